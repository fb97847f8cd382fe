"""Each component's count, mean and covariance: what EM remembers of the rows that it has seen."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalegmrf.em.statistics import Statistics
from scalegmrf.symmetric import diagonal_slots

_EPSILON = np.finfo(np.float64).eps
_LEAST_COUNT = 1e-12  # so that a component with no rows still has a weight to divide by


@dataclass(frozen=True)
class Moments:
    """Central moments, which unlike ``Statistics`` can be pooled from one step to the next.

    Under a Student t, the means and covariances weigh each row by its u.
    """

    entries: np.ndarray
    """(F,): the sorted positions ``i * n + j``, with i ≤ j, at which covariances are kept."""
    counts: np.ndarray
    """(K,), in rows."""
    means: np.ndarray
    """(K, n)."""
    covariances: np.ndarray
    """(K, F)."""
    inferred_share: float = 0.0
    """Of the rows, those that are known only through a model that was fitted to them."""
    scalings: np.ndarray | None = None
    """(K, 2): the means of u and of log u. None if the rows were weighed as by Gaussians."""

    @classmethod
    def of(
        cls,
        statistics: Statistics,
        centres: np.ndarray,
        entries: np.ndarray,
        *,
        fixed_means: bool = False,
        row_weight: float = 1.0,
    ) -> Self:
        """From sums about (K, n) ``centres``. ``row_weight`` is the weight of one row.

        With ``fixed_means`` the centres stay the means, and the covariances are about them.
        """
        n_components, n = centres.shape
        counts, means = np.full(n_components, _LEAST_COUNT), centres.copy()
        covariances = np.zeros((n_components, len(entries)))
        touched, totals = statistics.touched, np.maximum(statistics.counts, 1e-300)[:, None]
        counts[touched] = np.maximum(statistics.counts / row_weight, _LEAST_COUNT)
        scalings = None
        if statistics.scalings is not None:
            scalings, has_rows = np.tile([1.0, 0.0], (n_components, 1)), statistics.counts > 1e-300
            scalings[touched[has_rows]] = (statistics.scalings / totals)[has_rows]
            totals = np.maximum(statistics.scalings[:, :1], 1e-300)
        is_tied = len(statistics.second) < len(touched)
        second = statistics.second / (totals.sum() if is_tied else totals)
        if not fixed_means:
            shifts = statistics.first / totals
            means[touched] += shifts
            products, squares = _products(shifts, entries), shifts**2
            if is_tied:
                shares = totals.T / totals.sum()
                products, squares = shares @ products, shares @ squares
            second -= products
            second[:, diagonal_slots(entries, n)] += 8 * _EPSILON * squares  # what that can lose
        covariances[touched] = second
        return cls(entries, counts, means, covariances, scalings=scalings)

    @property
    def weights(self) -> np.ndarray:
        """(K,)."""
        return self.counts / self.counts.sum()

    @property
    def variances(self) -> np.ndarray:
        """(K, n)."""
        return np.maximum(self.covariances[:, diagonal_slots(self.entries, self.means.shape[1])], 0)

    def overall(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n,) mean and (n,) variance of all the rows together."""
        mean = self.weights @ self.means
        return mean, self.weights @ (self.variances + (self.means - mean) ** 2)

    def tied(self) -> "Moments":
        """One component with all the rows, and their covariance about their own means."""
        weights = self.weights[None]
        count = self.counts.sum(keepdims=True)
        means, covariances = weights @ self.means, weights @ self.covariances
        return replace(self, counts=count, means=means, covariances=covariances, scalings=None)

    def take(self, components: np.ndarray) -> "Moments":
        """A copy with these components, which may repeat."""
        parts = self.counts, self.means, self.covariances
        counts, means, covariances = (part[components] for part in parts)
        scalings = None if self.scalings is None else self.scalings[components]
        return Moments(self.entries, counts, means, covariances, self.inferred_share, scalings)

    def about(self, means: np.ndarray) -> "Moments":
        """The same rows, with their covariances taken about (K, n) ``means``."""
        covariances = self.covariances + _products(self.means - means, self.entries)
        return replace(self, means=means, covariances=covariances)

    def pooled(self, other: "Moments", discount: float = 1.0, memory: float = 0.0) -> "Moments":
        """Each component on its rows here, times ``discount``, and its rows in ``other``.

        The new rows shape a component as if it had at least ``memory`` rows in all. Without that,
        a small component is fitted to its few rows, wins fewer of the next batch, and dies.
        """
        counts = discount * self.counts + other.counts
        share = (other.counts / np.maximum(counts, memory))[:, None]
        scalings = None
        if self.scalings is not None and other.scalings is not None:
            scalings = (1 - share) * self.scalings + share * other.scalings
            share = np.minimum(share * other.scalings[:, :1] / scalings[:, :1], 1)
        apart = other.means - self.means
        covariances = (1 - share) * self.covariances
        covariances += share * other.covariances
        if apart.any():
            covariances += _products(apart * np.sqrt(share * (1 - share)), self.entries)
        inferred = self.inferred_share * float(1 - other.counts.sum() / counts.sum())
        means = self.means + share * apart
        return Moments(self.entries, counts, means, covariances, inferred, scalings)


def _products(vectors: np.ndarray, entries: np.ndarray) -> np.ndarray:
    i, j = np.divmod(entries, vectors.shape[1])
    products = vectors.take(i, axis=1)
    products *= vectors.take(j, axis=1)
    return products
