"""Scoring each row against a shortlist of the components, with no state kept per row.

A row is first scored against a few pivot components. The logarithms of those Mahalanobis
distances are its signature. Each component is modelled as a Student t distribution over the
signatures of the rows that it has held, and a row's shortlist is the components under which its
signature is plausible. A row that none of them explains is scored against all the components.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.scoring.kernels import score_all, score_grid, score_pairs
from scalegmrf.em.scoring.quadratic_forms import Quadratics, Scorer
from scalegmrf.em.scoring.responsibilities import (
    Candidates,
    Responsibilities,
    candidates,
    cutoff,
    score_at_least,
    score_at_most,
    scored,
    standardise,
)
from scalegmrf.em.statistics import Pattern, Statistics, summarise
from scalegmrf.jit import kernel

N_PIVOTS = 12  # each is scored for every row, so this is most of the fixed cost of a shortlist
FIRST_WIDTH = 7.0
"""In nats. On RGB patches with K = 200, the rows that it misses cost a tenth of a nat."""
_DEGREES_OF_FREEDOM = 10  # Gaussian signatures miss four times as many rows at the same length
_PRIOR_ROWS = 0.5  # of the pooled covariance, which keeps a rare component's model proper
_AUDITED_ROWS = 32  # in each block: one tile of the kernel, and a few percent of the block's time
_ROWS_PER_SLAB = 256  # of like size, which are compared with the same components
_DEVIATIONS = 4.5  # in the size of a row, beyond which a component is not considered for it
# In multiply-adds a row, measured: the pivots and a short list, and passing over a component.
_FIXED_SCORINGS, _COST_OF_PASSING_OVER = 28, 30


def pays_off(parameters: Parameters) -> bool:
    """Whether shortlists should at least halve the cost of scoring a row."""
    nonzeros = [len(component.entries) for component in parameters.components]
    cost = _FIXED_SCORINGS * np.mean(nonzeros) + _COST_OF_PASSING_OVER * len(nonzeros)
    return bool(2 * cost < sum(nonzeros))


def choose_pivots(parameters: Parameters) -> Parameters:
    """Components spread evenly from the broadest to the sharpest."""
    order = np.argsort(parameters.log_peaks, kind="stable")
    chosen = order[((np.arange(N_PIVOTS) + 0.5) * len(order) / N_PIVOTS).astype(int)]
    pivots = (replace(parameters.components[k], state={}) for k in chosen)
    return Parameters.of(np.ones(N_PIVOTS), pivots)


@dataclass(frozen=True)
class SignatureModel:
    """What one step hands to the next, from which it draws up shortlists."""

    pivots: Parameters
    moments: Moments
    """Of the signatures of each component's rows."""


@dataclass(frozen=True)
class Audit:
    """How well the shortlists did on a few rows that were also scored against everything."""

    rows: int = 0
    missed: int = 0
    """Audited rows whose shortlist lacked most of their density."""
    listed: float = 0
    """The lengths of their shortlists, summed."""

    def __add__(self, other: "Audit") -> "Audit":
        return Audit(self.rows + other.rows, self.missed + other.missed, self.listed + other.listed)


@dataclass(frozen=True)
class Signatures:
    """Computes the rows' signatures, and their statistics."""

    pivots: Scorer
    pattern: Pattern

    @classmethod
    def of(cls, pivots: Parameters) -> Self:
        return cls(Scorer.of(pivots), Pattern.complete(len(pivots.weights)))

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """(m, pivots) float32."""
        Z, _ = standardise(X, self.pivots.centre, self.pivots.inverse_scale)
        peaks = self.pivots.exact.constants.astype(np.float32)
        distances = np.nan_to_num(peaks - score_all(Z, self.pivots.screen).T).clip(0, 1e30)
        return np.log(distances + X.shape[1] / 16, order="C")

    def summarise(
        self, signatures: np.ndarray, weights: np.ndarray, assigned: Responsibilities
    ) -> Statistics:
        origins = np.zeros((len(assigned.bounds) - 1, signatures.shape[1]))
        return summarise(signatures, weights, assigned, origins, self.pattern)

    def moments(self, statistics: Statistics, n_components: int, row_weight: float) -> Moments:
        origins = np.zeros((n_components, statistics.first.shape[1]))
        return Moments.of(statistics, origins, self.pattern.entries, row_weight=row_weight)


class Lists(NamedTuple):
    """Component k is listed for the rows ``members[bounds[k] : bounds[k + 1]]``."""

    bounds: np.ndarray
    members: np.ndarray


@dataclass(frozen=True)
class Shortlists:
    """Finds the components that suit each row's signature."""

    model: Quadratics
    """Form k is −(the t density of component k) ** (−2 / (ν + pivots)), which is quadratic.

    They share one centre, so their terms cancel. In float32 the last bit of a coefficient would
    change the lists, and fits that differ only by rounding would part.
    """
    ratio: float
    """A component is listed if its form is within this factor of the best."""
    sizes: np.ndarray
    """(2, K): the least and the most that the mean of a signature can be, for each component."""

    @classmethod
    def of(cls, signatures: Moments, width: float) -> Self:
        """List the components whose t density is within ``width`` nats of the best."""
        n_components, p = signatures.means.shape
        covariances = np.zeros((n_components, p, p))
        i, j = np.triu_indices(p)
        covariances[:, i, j] = covariances[:, j, i] = signatures.covariances
        pooled = np.tensordot(signatures.weights, covariances, 1)
        # However many rows there are, a component of average size counts for at most 300.
        rows = np.minimum(signatures.counts, 300 * n_components * signatures.weights)
        covariances += (_PRIOR_ROWS / (rows + _PRIOR_ROWS))[:, None, None] * pooled
        covariances += 1e-5 * np.eye(p)
        peaks = np.log(signatures.weights) - np.linalg.slogdet(covariances).logabsdet / 2
        offsets = np.exp(-2 * (peaks - peaks.max()) / (_DEGREES_OF_FREEDOM + p))
        precisions = np.linalg.inv(covariances) * (2 * offsets / _DEGREES_OF_FREEDOM)[:, None, None]
        entries = signatures.entries
        forms = Parameters(
            signatures.weights,
            tuple(
                Component(mean, entries, values, 0.0, len(entries))
                for mean, values in zip(signatures.means, precisions[:, i, j], strict=True)
            ),
        )
        margins = _DEVIATIONS * np.sqrt(covariances.mean(axis=(1, 2)))
        sizes = signatures.means.mean(axis=1) + np.array([-margins, margins])
        ratio = math.exp(2 * width / (_DEGREES_OF_FREEDOM + p))
        centre = signatures.weights @ signatures.means
        shifts = signatures.means - centre
        pulls = np.einsum("kij,kj->ki", precisions, shifts)
        model = Scorer.of(forms).exact
        model.centres[:], model.linear[:, :p] = centre, -2 * pulls
        model.constants[:] = -offsets - (pulls * shifts).sum(axis=1) / 2
        return cls(model, ratio, sizes)

    def draw_up(self, signatures: np.ndarray) -> Lists:
        """The shortlists of rows with these (m, pivots) signatures."""
        sizes = signatures.mean(axis=1)
        order = np.argsort(sizes, kind="stable").astype(np.int32)
        return Lists(*_plausible(signatures, self.model, order, sizes, self.sizes, self.ratio))


def listed_responsibilities(
    X: np.ndarray, lists: Lists, scorer: Scorer, negligible: float
) -> tuple[Responsibilities, Audit]:
    """As ``responsibilities`` would find them, if each row's components are on its list."""
    Z, energies = standardise(X, scorer.centre, scorer.inverse_scale)
    values, profile = score_pairs(Z, scorer.screen, *lists), scorer.density.profile
    errors = (energies, scorer.error_slopes, scorer.error_offsets)
    bounds, members = _listed_survivors(values, profile, *lists, *errors, cutoff(negligible))
    return share_listed(
        scored(X, scorer, bounds, members),
        len(lists.members) / len(X),
        lambda rows: candidates(X[rows], scorer, negligible),
        scorer,
        len(X),
        negligible,
    )


def share_listed(
    listed: Candidates,
    mean_length: float,
    in_full: Callable[[np.ndarray], Candidates],
    scorer: Scorer,
    n_rows: int,
    negligible: float,
) -> tuple[Responsibilities, Audit]:
    """Share each row among its listed candidates, or among all if those do not explain it.

    ``in_full(rows)`` gives those rows' candidates among all the components, numbering the rows
    from 0. Only float64 scores decide, so it does not matter how the candidates were screened.
    """
    if (strays := _unexplained(listed, scorer, n_rows, negligible)).any():
        rows = np.flatnonzero(strays).astype(np.int32)
        found = in_full(rows)
        listed = Candidates.join(
            [listed.without(strays), found._replace(members=rows[found.members])]
        )
        mean_length += len(rows) * (len(listed.bounds) - 1) / n_rows
    assigned = listed.share(n_rows, negligible)

    audited = np.unique(np.arange(_AUDITED_ROWS) * n_rows // _AUDITED_ROWS)
    exact = in_full(audited).share(len(audited), negligible).log_densities
    missed = int(np.count_nonzero(exact > assigned.log_densities[audited] + math.log(2)))
    return assigned, Audit(len(audited), missed, mean_length * len(audited))


def _unexplained(listed: Candidates, scorer: Scorer, n_rows: int, negligible: float) -> np.ndarray:
    """(m,): whether a row is far from all of the candidates that would share it.

    One such row could stretch a tight cluster over its neighbours.
    """
    best = np.full(n_rows, -np.inf)
    np.maximum.at(best, listed.members, listed.scores)
    near = listed.scores > np.repeat(scorer.density.stray_scores(), np.diff(listed.bounds))
    strays = np.ones(n_rows, bool)
    strays[listed.members[near & (listed.scores >= best[listed.members] - cutoff(negligible))]] = (
        False
    )
    return strays


@kernel
def _plausible(
    signatures: np.ndarray,
    forms: Quadratics,
    order: np.ndarray,
    sizes: np.ndarray,
    ranges: np.ndarray,
    ratio: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows go in slabs by size, and each slab meets only the components of about that size."""
    n_components, n_slabs = ranges.shape[1], -(-len(order) // _ROWS_PER_SLAB)
    lengths = np.zeros((n_slabs, n_components), np.int32)
    slabs = []
    for slab in range(n_slabs):
        rows = order[slab * _ROWS_PER_SLAB : (slab + 1) * _ROWS_PER_SLAB]
        near = np.flatnonzero((ranges[0] <= sizes[rows[-1]]) & (ranges[1] >= sizes[rows[0]]))
        scores = score_grid(signatures, forms, near, rows)
        bars = np.full(len(rows), -np.inf)
        for found in scores:
            for i in range(len(rows)):
                bars[i] = found[i] if found[i] > bars[i] else bars[i]
        for i in range(len(rows)):
            bars[i] = min(bars[i], bars[i] * ratio)
        listed = np.empty(scores.size + 1, np.int32)
        size = np.uintp(0)
        for at in range(len(near)):
            before, found = size, scores[at]
            for i in range(len(rows)):
                listed[size] = rows[i]
                size += np.uintp(found[i] >= bars[i])
            lengths[slab, near[at]] = size - before
        slabs.append(listed[:size].copy())
    bounds = np.zeros(n_components + 1, np.int64)
    for k in range(n_components):
        bounds[k + 1] = bounds[k] + lengths[:, k].sum()
    members, ends = np.empty(bounds[-1], np.int32), bounds[:-1].copy()
    for slab, listed in enumerate(slabs):
        taken = 0
        for k in range(n_components):
            for _ in range(lengths[slab, k]):
                members[ends[k]] = listed[taken]
                ends[k] += 1
                taken += 1
    return bounds, members


@kernel
def _listed_survivors(
    values: np.ndarray,
    profile: np.ndarray | None,
    bounds: np.ndarray,
    members: np.ndarray,
    energies: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
    cutoff: float,
) -> tuple[np.ndarray, np.ndarray]:
    """For each component, its listed rows where it is not surely ``cutoff`` nats behind another."""
    bar = np.full(len(energies), -np.inf)
    for k in range(len(slopes)):
        for i in range(bounds[k], bounds[k + 1]):
            row = members[i]
            least = values[i] - (slopes[k] * energies[row] + offsets[k])
            if profile is not None:
                least = score_at_least(profile, k, least)
            bar[row] = max(bar[row], least - cutoff if least < np.inf else -np.inf)
    kept_bounds = np.zeros_like(bounds)
    kept = np.empty(len(members) + 1, np.int32)
    size = np.uintp(0)
    for k in range(len(slopes)):
        for i in range(bounds[k], bounds[k + 1]):
            kept[size] = row = members[i]
            most = values[i] + (slopes[k] * energies[row] + offsets[k])
            if profile is not None:
                most = score_at_most(profile, k, most)
            size += np.uintp(not most < bar[row])
        kept_bounds[k + 1] = size
    return kept_bounds, kept[:size]
