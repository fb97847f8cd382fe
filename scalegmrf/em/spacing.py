"""How closely each column's values lie: what the floor knows of the rows, whatever the mixture."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from scalegmrf.em.parameters import Parameters

_FENCE = 1e3  # in interquartile ranges; far beyond the tails of any real measurement


@dataclass(frozen=True)
class Spacing:
    """Four (n,) arrays. All come from distinct values, so a pile of equal ones sways none."""

    gaps: np.ndarray
    """The lower quartile of the gaps between adjacent values; infinite if there are none."""
    is_discrete: np.ndarray
    """Whether most values repeat."""
    widths: np.ndarray
    """The range that the values would fill, were they everywhere as dense as at their densest."""
    n_rows: np.ndarray
    """The rows from which the last two were judged."""

    @classmethod
    def of(cls, X: np.ndarray, counts: np.ndarray) -> Self:
        """From a sample of (m, n) rows, which may hold NaN, and how many rows each stands for."""
        n_rows = counts @ ~np.isnan(X)
        gaps, widths = np.full((2, X.shape[1]), np.inf)
        is_discrete = np.zeros(X.shape[1], bool)
        for j, column in enumerate(X.T):
            values = np.unique(column[~np.isnan(column)])
            if len(values) > 1:
                lag = math.isqrt(len(values))
                gaps[j] = np.sort(np.diff(values))[(len(values) - 2) // 4]
                widths[j] = (values[lag:] - values[:-lag]).min() * len(values) / lag
                is_discrete[j] = 2 * len(values) - 1 < n_rows[j]
        return cls(gaps, is_discrete, widths, n_rows)

    @classmethod
    def supposed(cls, parameters: Parameters, n_rows: float, steps: np.ndarray | None) -> Self:
        """For a model whose rows are gone, and of which at most the ``steps`` are known."""
        n = parameters.n_features
        widths = parameters.weights @ [each.diagonal() ** -0.5 for each in parameters.components]
        if steps is None:
            return cls(np.full(n, np.inf), np.zeros(n, bool), widths, np.full(n, n_rows))
        return cls(steps, steps > 0, widths, np.full(n, n_rows))

    @property
    def steps(self) -> np.ndarray:
        """(n,): the step in which each column was recorded, or 0 if it is continuous."""
        return np.where(self.is_discrete, self.gaps, 0.0)

    def updated(self, batch: "Spacing") -> "Spacing":
        """Any batch can show a finer gap, but only one as large as all before judges a column."""
        judges = (batch.n_rows >= self.n_rows) & np.isfinite(batch.gaps)
        return Spacing(
            np.minimum(self.gaps, batch.gaps),
            np.where(judges, batch.is_discrete, self.is_discrete),
            np.where(judges | np.isinf(self.widths), batch.widths, self.widths),
            np.maximum(self.n_rows, batch.n_rows),
        )


def fences(X: np.ndarray) -> np.ndarray:
    """(2, n): the bounds beyond which a value is wild, from (m, n) rows that may hold NaN.

    A start must not take a column's scale from such a value, or it would see nothing else there.
    """
    bounds = np.array([-np.inf, np.inf])[:, None].repeat(X.shape[1], axis=1)
    for j, column in enumerate(X.T):
        values = np.unique(column[~np.isnan(column)])
        if quarter := len(values) // 4:
            low, high = values[quarter], values[-1 - quarter]
            bounds[:, j] = low - _FENCE * (high - low), high + _FENCE * (high - low)
    return bounds


def without_wild(X: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """``X`` with NaN for the values beyond the (2, n) ``fences``."""
    return np.where((bounds[0] <= X) & (bounds[1] >= X), X, np.nan)
