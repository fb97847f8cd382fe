"""Scoring each row against a shortlist of the components, with no state kept per row.

A row is first scored against a few pivot components. The logarithms of those Mahalanobis
distances are its signature. Each component is modelled as a Student t distribution over the
signatures of the rows that it held in the previous pass, and a row's shortlist is the components
under which its signature is plausible. Every pass refits that model and audits it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from scalegmrf.em.panels import Scorer
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.responsibilities import Responsibilities, rescore, standardise, survivors
from scalegmrf.em.scores import score_all, score_pairs
from scalegmrf.em.statistics import Pattern, Statistics, summarise
from scalegmrf.jit import kernel

N_PIVOTS = 12
_DEGREES_OF_FREEDOM = 10  # Gaussian signatures miss four times as many rows at the same length
_PRIOR_ROWS = 0.5  # of the pooled covariance, which keeps a rare component's model proper
_AUDITED_ROWS = 64

NEGLIGIBLE = 1e-3
"""The share below which a shortlisted pass drops a component; its misses lose more."""
SLACK = 1e-3
"""The duality gap at which the M-step after a shortlisted pass may stop, for the same reason."""


class Reach(NamedTuple):
    """How long shortlists are, and the share of rows whose best component they may miss."""

    plausible_nats: float
    most_missed: float


# On RGB patches at K=200, these list 24 and 13 components, and miss for 0.5% and 1.5% of the rows.
CAREFUL = Reach(7.5, 0.03)
ROUGH = Reach(5.5, 0.06)


def pays_off(parameters: Parameters, n_rows: int) -> bool:
    """Whether scoring costs enough, and rows are many enough to learn the shortlists from."""
    n_components = len(parameters.weights)
    nonzeros = np.mean([len(component.entries) for component in parameters.components])
    return bool(n_components >= 64 and nonzeros >= 500 and n_rows >= 300 * n_components)


def choose_pivots(parameters: Parameters) -> Parameters:
    """Components spread evenly from the broadest to the sharpest."""
    order = np.argsort(parameters.log_peaks, kind="stable")
    chosen = order[((np.arange(N_PIVOTS) + 0.5) * len(order) / N_PIVOTS).astype(int)]
    pivots = (replace(parameters.components[k], state={}) for k in chosen)
    return Parameters.of(np.ones(N_PIVOTS), pivots)


@dataclass(frozen=True)
class Router:
    """What one pass hands to the next: pivots, and each component's moments of the signatures."""

    pivots: Parameters
    signatures: Statistics

    def after_splits(self, donors: dict[int, int]) -> "Router":
        """Each component that was split off another suits the same rows as its donor."""
        old = self.signatures
        moments = old.counts.copy(), old.first.copy(), old.second.copy()
        for k, donor in donors.items():
            for moment in moments:
                moment[k] = moment[donor] = moment[donor] / 2
        return Router(self.pivots, Statistics(*moments, old.log_likelihood))


@dataclass(frozen=True)
class Audit:
    """How well the shortlists did."""

    rows: int = 0
    missed: int = 0
    """Audited rows whose best component was not on their shortlist."""
    listed: float = 0
    """The audited rows' shortlist lengths, as summed fractions of K."""

    def __add__(self, other: "Audit") -> "Audit":
        return Audit(self.rows + other.rows, self.missed + other.missed, self.listed + other.listed)

    def passes(self, reach: Reach) -> bool:
        """Few misses, and lists short enough to save time."""
        return self.missed <= reach.most_missed * self.rows and self.listed <= 0.5 * self.rows


@dataclass(frozen=True)
class Signer:
    """Computes signatures, and their statistics for the next ``Router``."""

    pivots: Scorer
    pattern: Pattern

    @classmethod
    def of(cls, pivots: Parameters) -> Self:
        return cls(Scorer.of(pivots), Pattern.of(np.ones((N_PIVOTS, N_PIVOTS), bool)))

    def sign(self, X: np.ndarray) -> np.ndarray:
        """(m, N_PIVOTS) float32."""
        Z, _ = standardise(X, self.pivots.centre, self.pivots.inverse_scale)
        peaks = self.pivots.exact.constants.astype(np.float32)
        distances = np.nan_to_num(peaks - score_all(Z, self.pivots.screen).T).clip(0, 1e30)
        return np.log(distances + X.shape[1] / 16, order="C")

    def summarise(
        self, signatures: np.ndarray, weights: np.ndarray, assigned: Responsibilities
    ) -> Statistics:
        origins = np.zeros((len(assigned.bounds) - 1, N_PIVOTS))
        return summarise(signatures, weights, assigned, origins, self.pattern, NEGLIGIBLE)


@dataclass(frozen=True)
class Shortlister:
    """Finds responsibilities among the components that suit each row's signature."""

    model: Scorer
    """Form k is −(the t density of component k) ** (−2 / (ν + pivots)), which is quadratic."""
    ratio: float
    """A component is listed if its form is within this factor of the best."""

    @classmethod
    def of(cls, signatures: Statistics, reach: Reach) -> Self:
        counts = np.maximum(signatures.counts / signatures.counts.sum(), 1e-12)
        rows = 300 * len(counts) * counts[:, None, None]  # as few as `pays_off` allows
        means = signatures.first / signatures.counts.sum() / counts[:, None]
        moments = np.zeros((len(counts), N_PIVOTS, N_PIVOTS))
        i, j = np.triu_indices(N_PIVOTS)
        moments[:, i, j] = moments[:, j, i] = signatures.second / signatures.counts.sum()
        covariances = moments / counts[:, None, None] - means[:, :, None] * means[:, None, :]
        pooled = np.tensordot(counts, covariances, 1)
        covariances += _PRIOR_ROWS * pooled / (rows + _PRIOR_ROWS) + 1e-5 * np.eye(N_PIVOTS)
        peaks = np.log(counts) - np.linalg.slogdet(covariances).logabsdet / 2
        floors = np.exp(-2 * (peaks - peaks.max()) / (_DEGREES_OF_FREEDOM + N_PIVOTS))
        precisions = np.linalg.inv(covariances) * (2 * floors / _DEGREES_OF_FREEDOM)[:, None, None]
        parameters = Parameters.of(counts, map(Component.from_dense, means, precisions))
        ratio = math.exp(2 * reach.plausible_nats / (_DEGREES_OF_FREEDOM + N_PIVOTS))
        return cls(Scorer.of(parameters, peaks=-floors), ratio)

    def responsibilities(
        self, X: np.ndarray, signatures: np.ndarray, scorer: Scorer
    ) -> tuple[Responsibilities, Audit]:
        signatures, _ = standardise(signatures, self.model.centre, self.model.inverse_scale)
        plausibility = score_all(signatures, self.model.screen)
        best = np.fmax.reduce(plausibility, axis=0)
        bounds, members = survivors(plausibility, np.minimum(best, best * self.ratio))
        listed = len(members) / (len(X) * (len(bounds) - 1))
        Z, energies = standardise(X, scorer.centre, scorer.inverse_scale)
        scores = score_pairs(Z, scorer.screen, bounds, members)
        errors = (energies, scorer.error_slopes, scorer.error_offsets)
        kept = _listed_survivors(scores, bounds, members, *errors, -np.log(NEGLIGIBLE))
        assigned = rescore(X, scorer, *kept)

        audited = slice(None, None, max(len(X) // _AUDITED_ROWS, 1))
        least = score_all(Z[audited].copy(), scorer.screen)
        least -= np.outer(scorer.error_slopes, energies[audited]) + scorer.error_offsets[:, None]
        missed = least.max(axis=0) > assigned.log_densities[audited]
        return assigned, Audit(len(missed), int(missed.sum()), listed * len(missed))


@kernel
def _listed_survivors(
    scores: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    energies: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
    gap: float,
) -> tuple[np.ndarray, np.ndarray]:
    """For each component, its listed rows where it is not surely ``gap`` nats behind another."""
    bar = np.full(len(energies), -np.inf)
    for k in range(len(slopes)):
        for i in range(bounds[k], bounds[k + 1]):
            row = members[i]
            least = scores[i] - (slopes[k] * energies[row] + offsets[k]) - gap
            bar[row] = max(bar[row], least if least < np.inf else -np.inf)
    kept_bounds = np.zeros_like(bounds)
    kept = np.empty(len(members) + 1, np.int32)
    size = np.uintp(0)
    for k in range(len(slopes)):
        for i in range(bounds[k], bounds[k + 1]):
            kept[size] = row = members[i]
            size += np.uintp(not scores[i] + (slopes[k] * energies[row] + offsets[k]) < bar[row])
        kept_bounds[k + 1] = size
    return kept_bounds, kept[:size]
