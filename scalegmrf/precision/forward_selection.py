"""Ranking edges by regressing each variable on the others, adding one neighbour at a time."""

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from scalegmrf.jit import kernel

# A variable can matter only once another has entered, so a few weak steps do not end the search.
_PATIENCE = 3


def edge_gains(covariances: np.ndarray, rows: np.ndarray, most: int) -> np.ndarray:
    """(n, n): twice the log-likelihood that each variable's regression gains from each neighbour.

    The (G, n, n) ``covariances``, with (G,) ``rows`` behind them, share their neighbours, of which
    a variable gets at most ``most``. Without an edge, a gain is about χ² on G degrees of freedom.
    """
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    correlations = covariances / deviations[:, :, None] / deviations[:, None, :]
    return _select(correlations, np.asarray(rows, float), most)


def most_neighbours(n: int, rows: float) -> int:
    """A limit that keeps the search's cost near that of a few inversions, and rows to spare."""
    return int(min(n - 1, 5 * math.sqrt(n), rows / 2 + 1))


def check_rate(rate: Any) -> None:
    if not isinstance(rate, Real) or not 0 < float(rate) < 1:
        raise ValueError(f"false_discovery_rate must be between 0 and 1, not {rate!r}")


def discovery_threshold(gains: np.ndarray, freedom: int, rate: float) -> float:
    """The least gain that Benjamini and Hochberg's rule accepts at this false discovery rate.

    The threshold adapts: it is high if edges are few, and low if they are many.
    """
    either, n_pairs = np.maximum(gains, gains.T), max(math.comb(len(gains), 2), 1)
    ranked = np.sort(either[np.triu(either > 0)])[::-1]
    passes = chdtrc(freedom, ranked) <= rate * np.arange(1, len(ranked) + 1) / n_pairs
    count = np.flatnonzero(passes).max(initial=0) + 1
    return float(chdtri(freedom, rate * count / n_pairs))


def regression_gain(covariances: np.ndarray, rows: np.ndarray, mask: np.ndarray) -> float:
    """Twice the log-likelihood gained by regressing each variable on its neighbours."""
    total = 0.0
    for j, row in enumerate(mask):
        family = np.r_[np.setdiff1d(np.flatnonzero(row), j), j]
        roots = np.linalg.cholesky(covariances[:, family[:, None], family])
        total += rows @ np.log(covariances[:, j, j] / roots[:, -1, -1] ** 2)
    return total


@kernel(fastmath={"contract", "reassoc"})
def _select(R: np.ndarray, rows: np.ndarray, most: int) -> np.ndarray:
    """Each step extends a Cholesky factor by one row, so m neighbours cost n·m² operations."""
    G, n = R.shape[:2]
    result, factor = np.zeros((n, n)), np.empty((G, most, n))
    # What the chosen neighbours leave of each variable's variance, and of its covariance with j.
    variances, covariances = np.empty((G, n)), np.empty((G, n))
    scores, gains, order = np.empty(n), np.empty(most), np.empty(most, np.int64)
    for j in range(n):
        # Loops, since Numba takes seconds to compile an assignment of one array to another.
        for g in range(G):
            for i in range(n):
                variances[g, i], covariances[g, i] = 1.0, R[g, j, i]
        count, weak = np.int64(0), 0  # a literal 0 would compile `_extend` twice
        while count < most and weak < _PATIENCE:
            scores[:] = 0.0
            for g in range(G):
                weight = max(rows[g] - count, 0.0) / variances[g, j]
                for i in range(n):
                    scores[i] += weight * covariances[g, i] ** 2 / variances[g, i]
            scores[j] = -1.0
            for step in range(count):
                scores[order[step]] = -1.0
            best, gain = np.int64(0), 0.0
            for i in range(n):
                best = np.int64(i) if scores[i] > scores[best] else best
            for g in range(G):
                new, before = factor[g, count], variances[g, j]
                _extend(factor[g], count, R[g, best], best, variances[g, best])
                along = new[j]
                for i in range(n):
                    covariances[g, i] -= along * new[i]
                    variances[g, i] = max(variances[g, i] - new[i] ** 2, 1e-12)
                gain += max(rows[g] - count, 0.0) * math.log(before / variances[g, j])
            order[count], gains[count] = best, gain
            count += 1
            # About what the best of the remaining variables gains by chance.
            weak = weak + 1 if gain < G + 2 * math.log(n / count) else 0
        _level(gains[:count])
        for step in range(count):
            result[j, order[step]] = gains[step]
    return result


@kernel(fastmath={"contract", "reassoc"})
def _extend(factor: np.ndarray, count: int, row: np.ndarray, pivot: int, variance: float) -> None:
    new, scale = factor[count], 1 / math.sqrt(variance)
    for i in range(len(new)):
        new[i] = row[i] * scale
    for earlier in range(count):
        old = factor[earlier]
        multiple = old[pivot] * scale
        for i in range(len(new)):
            new[i] -= multiple * old[i]


@kernel
def _level(gains: np.ndarray) -> None:
    """Average each weak step with the stronger ones that it led to, so that gains never rise."""
    first = 0
    while first < len(gains):
        total, highest, end = 0.0, -math.inf, first + 1
        for last in range(first, len(gains)):
            total += gains[last]
            mean = total / (last + 1 - first)
            if mean > highest:
                highest, end = mean, last + 1
        for step in range(first, end):
            gains[step] = highest
        first = end
