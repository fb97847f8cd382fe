"""Weights that keep far rows from deciding the start of a Student t fit.

The fit would give such a row next to no weight. But k-means would give it a cell of its own, and it
would swell a cell's first covariance until that component lost all its other rows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

_UNTOUCHED = 0.9  # of the rows; enough for a small cluster that lies apart to keep some weight


@dataclass(frozen=True)
class Taming:
    """No row adds more to a sum of squares than one at a certain distance from the middle."""

    middle: np.ndarray
    scale: np.ndarray
    """(n,) each. The scale of a constant column is 0."""
    reach: float
    """That distance, squared."""

    @classmethod
    def of(cls, X: np.ndarray, weights: np.ndarray) -> Self:
        """From a sample of complete (m, n) rows."""
        weights = np.broadcast_to(weights[:, None], X.shape)
        middle = np.quantile(X, 0.5, axis=0, weights=weights, method="inverted_cdf")
        # A column's scale comes from its distinct values, since a pile could make it zero.
        spreads = (np.unique(np.abs(column)) for column in (X - middle).T)
        scale = np.array([each[len(each) // 2] for each in spreads])
        distances = cls(middle, scale, 0.0)._distances(X)
        reach = np.quantile(distances, _UNTOUCHED, weights=weights[:, 0], method="inverted_cdf")
        return cls(middle, scale, max(float(reach), 1.0))

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """(m,): each row's weight, which is at most 1."""
        return np.asarray(self.reach / np.maximum(self._distances(X), self.reach))

    def _distances(self, X: np.ndarray) -> np.ndarray:
        Z = (X - self.middle) / np.where(self.scale > 0, self.scale, np.inf)
        return np.asarray(np.vecdot(Z, Z))


def tamed(X: np.ndarray, weights: np.ndarray, taming: Taming | None) -> np.ndarray:
    """The (m,) weights with which rows enter a first partition."""
    return weights if taming is None else weights * taming(X)
