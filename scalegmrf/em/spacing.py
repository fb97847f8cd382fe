"""How closely each column's values lie: what the floor knows of the rows, whatever the mixture.

A value that repeats stands for an interval. That is the step in which its column was recorded, or
for a pile, such as a detection limit makes, the room that its rows would take if they lay as
densely as the rows beside them.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from scalegmrf.em.parameters import Parameters

_FENCE = 1e3  # in interquartile ranges; far beyond the tails of any real measurement
MOST_PILES = 4  # of a column: zero, a limit at each end, and a value that was filled in
_LEAST_PILE = 8  # other values whose rows it outweighs; chance ties come to fewer
_STEEPEST_MODE = 32  # times the rows of the next value, as for counts with a mean of 0.03
_MOST_BLUR = 0.3  # of the column's deviation; a blur as wide as the clusters lie apart melts them
_REACH = 3  # in a component's deviations; further off, a pile is at most a tenth of its rows
_SLICES = 8  # of the rows beside a pile, so that a few gaps between clusters do not count


@dataclass(frozen=True)
class Spacing:
    """The first three are (n,), and come from distinct values, so that no pile sways them."""

    gaps: np.ndarray
    """The lower quartile of the gaps between adjacent values; infinite if there are none."""
    is_discrete: np.ndarray
    """Whether most values repeat."""
    widths: np.ndarray
    """The range that the values would fill, were they everywhere as dense as at their densest."""
    piles: np.ndarray
    """(2, MOST_PILES, n): the values of the largest piles, and their intervals; 0 for none."""
    n_rows: np.ndarray
    """(n,): the rows from which the last three were judged."""

    @classmethod
    def of(cls, X: np.ndarray, counts: np.ndarray) -> Self:
        """From a sample of (m, n) rows, which may hold NaN, and how many rows each stands for."""
        n_rows = counts @ ~np.isnan(X)
        gaps, widths = np.full((2, X.shape[1]), np.inf)
        is_discrete, piles = np.zeros(X.shape[1], bool), np.zeros((2, MOST_PILES, X.shape[1]))
        for j, column in enumerate(X.T):
            is_known = ~np.isnan(column)
            values, which = np.unique(column[is_known], return_inverse=True)
            if len(values) > 1:
                lag = math.isqrt(len(values))
                gaps[j] = np.sort(np.diff(values))[(len(values) - 2) // 4]
                widths[j] = (values[lag:] - values[:-lag]).min() * len(values) / lag
                is_discrete[j] = 2 * len(values) - 1 < n_rows[j]
                rows = np.bincount(which, counts[is_known])
                if rows.max() > _LEAST_PILE * rows.min():
                    piles[..., j] = _piles(values, rows)
        return cls(gaps, is_discrete, widths, piles, n_rows)

    @classmethod
    def supposed(cls, parameters: Parameters, n_rows: float, steps: np.ndarray | None) -> Self:
        """For a model whose rows are gone, and of which at most the ``steps`` are known."""
        n = parameters.n_features
        widths = parameters.weights @ [each.diagonal() ** -0.5 for each in parameters.components]
        rest = widths, np.zeros((2, MOST_PILES, n)), np.full(n, n_rows)
        if steps is None:
            return cls(np.full(n, np.inf), np.zeros(n, bool), *rest)
        return cls(steps, steps > 0, *rest)

    @property
    def steps(self) -> np.ndarray:
        """(n,): the step in which each column was recorded, or 0 if it is continuous."""
        return np.where(self.is_discrete, self.gaps, 0.0)

    def rounding(self, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The variance of a value within its interval, for components with these (K, n) moments.

        A step holds all along its column, and a pile only for the components that reach it. The
        result is (n,) if no pile is wider than its column's step, and otherwise (K, n).
        """
        rounding = self.steps**2 / 12
        for values, intervals in zip(*self.piles, strict=True):
            if (intervals > self.steps).any():
                own = intervals**2 / 12
                reaches = (means - values) ** 2 < _REACH**2 * (variances + own)
                rounding = np.maximum(rounding, reaches * own)
        return rounding

    def updated(self, batch: "Spacing") -> "Spacing":
        """Any batch can show a finer gap, but only one as large as all before judges a column.

        One that has been constant is discrete once it varies, since most of its values repeat.
        """
        varies = np.isfinite(batch.gaps)
        judges, was_constant = varies & (batch.n_rows >= self.n_rows), np.isinf(self.widths)
        return Spacing(
            np.minimum(self.gaps, batch.gaps),
            np.where(judges, batch.is_discrete, self.is_discrete | (was_constant & varies)),
            np.where(judges | was_constant, batch.widths, self.widths),
            np.where(judges, batch.piles, self.piles),
            np.maximum(self.n_rows, batch.n_rows),
        )


def _piles(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(2, MOST_PILES), from a column's sorted, distinct values and the rows that each has."""
    piles, largest = np.zeros((2, MOST_PILES)), np.argsort(-rows, kind="stable")[:MOST_PILES]
    beside = np.maximum(np.append(0, rows[:-1]), np.append(rows[1:], 0))[largest]
    # Counts fall off from their commonest value, whereas a pile stands alone.
    is_mode = (beside > _LEAST_PILE * rows.min()) & (beside > rows[largest] / _STEEPEST_MODE)
    largest = largest[(rows[largest] > _LEAST_PILE * np.median(rows)) & ~is_mode]
    others = np.delete(values, largest)
    ranks = np.append(0, np.cumsum(np.delete(rows, largest)))
    widest = _MOST_BLUR * math.sqrt(12 * np.cov(values, aweights=rows, ddof=0))
    for pile, at in zip(piles.T, largest, strict=False):
        # As many other rows as the pile has, half on each side if there are so many.
        size = min(rows[at], ranks[-1])
        first = np.clip(ranks[np.searchsorted(others, values[at])] - size / 2, 0, ranks[-1] - size)
        edges = np.interp(
            first + np.linspace(0, size, _SLICES + 1), (ranks[:-1] + ranks[1:]) / 2, others
        )
        if np.ptp(np.searchsorted(others, edges)) >= _LEAST_PILE:
            pile[:] = values[at], min(_SLICES * np.median(np.diff(edges)), widest)
    return piles


def fences(X: np.ndarray) -> np.ndarray:
    """(2, n): the bounds beyond which a value is wild, from (m, n) rows that may hold NaN.

    A start must not take a column's scale from such a value, or it would see nothing else there.
    """
    ordered, columns = np.sort(X, axis=0), np.arange(X.shape[1])  # NaN goes last
    ranks = np.cumsum(np.diff(ordered, axis=0, prepend=-np.inf) > 0, axis=0)  # of distinct values
    quarter = ranks[-1] // 4
    low = ordered[(ranks > quarter).argmax(axis=0), columns]
    high = ordered[(ranks >= ranks[-1] - quarter).argmax(axis=0), columns]
    reach = _FENCE * (high - low)
    return np.where(quarter > 0, [low - reach, high + reach], [[-np.inf], [np.inf]])


def without_wild(X: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """``X`` with NaN for the values beyond the (2, n) ``fences``."""
    return np.where((bounds[0] <= X) & (bounds[1] >= X), X, np.nan)
