"""Which components explain each row, and how much.

Components are screened in float32, unless even their peak is too low for a row. Only those that
could hold a noticeable share of it, allowing for rounding error, are scored again in float64 about
their own mean.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from scalegmrf.em.scoring.densities import owners
from scalegmrf.em.scoring.kernels import score_grid, score_pairs
from scalegmrf.em.scoring.quadratic_forms import Quadratics, Scorer
from scalegmrf.jit import kernel

NEGLIGIBLE = 1e-10
"""A component is dropped from a row below this share, so a row loses at most K times as much."""

_MOST_COMPONENTS_UNSCREENED = 4  # so few cost less to score in float64 at once
_MOST_SCORES_AT_ONCE = 2**22  # keeps the (K, m) arrays to 16 MB
_COMPONENTS_PER_STAGE = 16  # enough to repay gathering the rows that are still in play
BEYOND_FLOAT32 = 1e37
"""A form whose float32 value has overflowed has fallen by at least this much."""


class Responsibilities(NamedTuple):
    """Sparse (K, m): component k holds ``shares[i]`` of row ``members[i]`` for i in its bounds."""

    bounds: np.ndarray
    members: np.ndarray
    shares: np.ndarray
    log_densities: np.ndarray
    """(m,): the log of the mixture's density at each row."""

    def dense(self) -> np.ndarray:
        """(m, K)."""
        matrix = np.zeros((len(self.log_densities), len(self.bounds) - 1))
        matrix[self.members, owners(self.bounds)] = self.shares
        return matrix


class Candidates(NamedTuple):
    """For i in its bounds, component k may matter to row ``members[i]``, with ``scores[i]``."""

    bounds: np.ndarray
    members: np.ndarray
    scores: np.ndarray

    @classmethod
    def join(cls, parts: list["Candidates"]) -> "Candidates":
        """The candidates of different rows, together."""
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate([owners(part.bounds) for part in parts]), kind="stable")
        bounds, members, scores = zip(*parts, strict=True)
        return cls(
            np.sum(bounds, axis=0), np.concatenate(members)[order], np.concatenate(scores)[order]
        )

    def without(self, dropped: np.ndarray) -> "Candidates":
        """Those of the rows that are not in an (m,) mask."""
        kept = np.flatnonzero(~dropped[self.members])
        return Candidates(np.searchsorted(kept, self.bounds), self.members[kept], self.scores[kept])

    def share(self, n_rows: int, negligible: float) -> Responsibilities:
        """Share each row among the candidates that are not negligible beside its best."""
        return Responsibilities(*_normalise(*self, n_rows, cutoff(negligible)))


def responsibilities(
    X: np.ndarray, scorer: Scorer, negligible: float = NEGLIGIBLE
) -> Responsibilities:
    """For the rows of a C-contiguous float (m, n) block. ``negligible=0`` drops nothing."""
    return candidates(X, scorer, negligible).share(len(X), negligible)


def candidates(X: np.ndarray, scorer: Scorer, negligible: float) -> Candidates:
    """The float64 scores of every component that could hold more than a negligible share."""
    n_components, m = len(scorer.exact.constants), len(X)
    if n_components <= _MOST_COMPONENTS_UNSCREENED or negligible == 0:
        bounds = np.arange(n_components + 1) * m
        members = np.tile(np.arange(m, dtype=np.int32), n_components)
        return scored(X, scorer, bounds, members)
    peaks, profile = scorer.density.peaks, scorer.density.profile
    order = np.argsort(-peaks, kind="stable")
    parts, step = [], _MOST_SCORES_AT_ONCE // n_components
    for first in range(0, m, step):
        Z, energies = standardise(X[first : first + step], scorer.centre, scorer.inverse_scale)
        errors = (energies, scorer.error_slopes, scorer.error_offsets)
        screened = _screen(Z, scorer.screen, profile, peaks, order, *errors, cutoff(negligible))
        bounds, members = _survivors(*screened)
        members += first
        parts.append(scored(X, scorer, bounds, members))
    return Candidates.join(parts)


def scored(X: np.ndarray, scorer: Scorer, bounds: np.ndarray, members: np.ndarray) -> Candidates:
    """These pairs of component and row, with their float64 scores."""
    values = score_pairs(X, scorer.exact, bounds, members)
    return Candidates(bounds, members, scorer.density.scores_of_pairs(values, bounds))


def every_pair(scores: np.ndarray) -> Candidates:
    """From all the (K, m) scores."""
    n_components, m = scores.shape
    members = np.tile(np.arange(m, dtype=np.int32), n_components)
    return Candidates(np.arange(n_components + 1) * m, members, scores.ravel())


def hard_assignment(labels: np.ndarray, n_components: int) -> Responsibilities:
    """Responsibilities of 0 or 1."""
    bounds = np.append(0, np.cumsum(np.bincount(labels, minlength=n_components)))
    members = np.argsort(labels, kind="stable").astype(np.int32)
    return Responsibilities(bounds, members, np.ones(len(labels)), np.zeros(len(labels)))


def cutoff(negligible: float) -> float:
    """How many nats a negligible component lies behind a row's best."""
    return -math.log(negligible) if negligible else math.inf


@kernel(fastmath={"reassoc"})
def standardise(
    X: np.ndarray, centre: np.ndarray, inverse_scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The float32 rows that screening acts on, and their squared norms."""
    Z = np.empty(X.shape, np.float32)
    energies = np.empty(len(X), np.float32)
    for row in range(len(X)):
        energy = 0.0
        for j in range(X.shape[1]):
            z = (X[row, j] - centre[j]) * inverse_scale[j]
            Z[row, j] = z
            energy += z * z
        energies[row] = energy
    return Z, energies


@njit(inline="always")
def score_at_least(profile: np.ndarray, k: int, value: float) -> float:
    """From a lower bound on form k's value. NaN if that has overflowed upwards."""
    return profile[k, 0] - profile[k, 1] * np.log1p(profile[k, 2] * (profile[k, 3] - value))


@njit(inline="always")
def score_at_most(profile: np.ndarray, k: int, value: float) -> float:
    """From an upper bound on form k's value, which may have overflowed."""
    fall = min(profile[k, 3] - value, BEYOND_FLOAT32) if value < profile[k, 3] else 0.0
    return profile[k, 0] - profile[k, 1] * np.log1p(profile[k, 2] * fall)


@kernel
def _screen(
    Z: np.ndarray,
    forms: Quadratics,
    profile: np.ndarray | None,
    peaks: np.ndarray,
    order: np.ndarray,
    energies: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
    cutoff: float,
) -> tuple[np.ndarray, np.ndarray]:
    """(K, m) upper bounds on the scores that matter, and (m,) bars ``cutoff`` under the best score.

    No score is above its component's peak. So the components go in ``order``, from the sharpest to
    the broadest, and a row leaves once its bar is above all the peaks still to come.
    """
    ceilings = np.full((len(peaks), len(Z)), -np.inf, np.float32)
    bars = np.full(len(Z), -np.inf, np.float32)
    rows = np.arange(len(Z)).astype(np.int32)
    for first in range(0, len(order), _COMPONENTS_PER_STAGE):
        stage = order[first : first + _COMPONENTS_PER_STAGE]
        rows = rows[bars[rows] <= peaks[stage[0]]]
        scores, sizes, raised = score_grid(Z, forms, stage, rows), energies[rows], bars[rows]
        for at, k in enumerate(stage):
            found, slope, offset = scores[at], slopes[k], offsets[k]
            for i in range(len(rows)):
                error = slope * sizes[i] + offset
                least, most = found[i] - error, found[i] + error
                if profile is not None:
                    most = np.float32(score_at_most(profile, k, most))
                    may_raise = most - cutoff > raised[i]  # seldom, which spares a logarithm
                    least = np.float32(score_at_least(profile, k, least) if may_raise else -np.inf)
                bar = least - np.float32(cutoff)
                raised[i] = bar if raised[i] < bar < np.inf else raised[i]
                found[i] = most
            for i in range(len(rows)):
                ceilings[k, np.uintp(rows[i])] = found[i]
        for i, row in enumerate(rows):
            bars[row] = raised[i]
    return ceilings, bars


@kernel
def _survivors(scores: np.ndarray, bars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each component, the rows at which its (K, m) score is not under the (m,) bar."""
    n_components, m = scores.shape
    bounds = np.zeros(n_components + 1, np.int64)
    members = np.empty(n_components * m + 1, np.int32)
    size = np.uintp(0)
    for k in range(n_components):
        for row in range(m):
            members[size] = row
            # Negated so that NaN, from an overflow in float32, survives.
            size += np.uintp(not scores[k, row] < bars[row])
        bounds[k + 1] = size
    return bounds, members[:size]


@kernel
def _normalise(
    bounds: np.ndarray, members: np.ndarray, scores: np.ndarray, m: int, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of ``Responsibilities``.

    What is dropped depends on the float64 scores alone, and so not on how they were screened.
    """
    peaks = np.full(m, -np.inf)
    for i, row in enumerate(members):
        peaks[row] = max(peaks[row], scores[i])
    totals = np.zeros(m)
    kept_bounds, kept, shares = np.zeros_like(bounds), np.empty_like(members), np.empty_like(scores)
    size = 0
    for k in range(len(bounds) - 1):
        for i in range(bounds[k], bounds[k + 1]):
            row = members[i]
            if not scores[i] < peaks[row] - cutoff:
                kept[size], shares[size] = row, np.exp(scores[i] - peaks[row])
                totals[row] += shares[size]
                size += 1
        kept_bounds[k + 1] = size
    for i in range(size):
        shares[i] /= totals[kept[i]]
    for row in range(m):
        peaks[row] += np.log(totals[row])
    return kept_bounds, kept[:size], shares[:size], peaks
