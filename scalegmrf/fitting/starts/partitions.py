"""First partitions of the rows, learned on a sample and then applied to any block."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from scalegmrf.em.spacing import fences, without_wild

_COMPONENTS_PER_ENERGY_BIN = 4  # rows of like energy still differ in direction
_K_MEANS_ITERATIONS = 30  # EM moves the centres again anyway
_SEEDINGS = 8  # centres drawn in all: with few centres, one unlucky draw decides everything
_LEAST_WHITENED = 0.1  # of the typical deviation
_WHITENING_ROWS = 8  # for each column; with fewer, chance alone spreads variances over fourfold
_NARROWEST_PEAK = 0.2  # of a column's deviation; one spike must not hide all the other columns
_NORMAL_SPACING = 3.147  # the median of 1 / density under the standard normal distribution


class Partition(Protocol):
    """Labels rows, and says about which (K, n) centres to take their moments."""

    @property
    def centres(self) -> np.ndarray: ...

    def label(self, X: np.ndarray, first_row: int) -> np.ndarray: ...


@dataclass(frozen=True)
class NearestCentre:
    """Cells around centres, by the length of ``(x - origin) / scale @ axes``."""

    centres: np.ndarray
    origin: np.ndarray
    scale: np.ndarray
    bounds: np.ndarray
    """(2, n): the ``fences``. A wild value counts as lying on one, which is still far away."""
    axes: np.ndarray | None = None
    """(n, n), with orthogonal columns."""

    @classmethod
    def around(cls, centres: np.ndarray, X: np.ndarray, weights: np.ndarray) -> Self:
        """With each column in units of its spread."""
        X = _tamed(X, bounds := fences(X))
        origin = X[0] + np.average(X - X[0], axis=0, weights=weights)
        return cls(centres, origin, _root_mean_square(X - origin, weights), bounds)

    def by_k_means(
        self, X: np.ndarray, weights: np.ndarray, n_components: int, rng: np.random.Generator
    ) -> Self:
        """The same metric, with centres from k-means."""
        from sklearn.cluster import k_means
        from sklearn.exceptions import ConvergenceWarning

        with warnings.catch_warnings():
            # With too few distinct rows some cells stay empty, and the fit re-seeds them.
            warnings.simplefilter("ignore", ConvergenceWarning)
            centres, *_ = k_means(
                self._coordinates(X),
                n_components,
                sample_weight=weights,
                n_init=max(_SEEDINGS // n_components, 1),
                max_iter=_K_MEANS_ITERATIONS,
                random_state=int(rng.integers(2**31)),
            )
        if self.axes is not None:
            centres = centres @ (self.axes / (self.axes**2).sum(axis=0)).T
        return replace(self, centres=centres * self.scale + self.origin)

    def label(self, X: np.ndarray, first_row: int) -> np.ndarray:
        centres = self._coordinates(self.centres)
        closeness = self._coordinates(X) @ centres.T - (centres**2).sum(axis=1) / 2
        return np.asarray(closeness.argmax(axis=1))

    def _coordinates(self, X: np.ndarray) -> np.ndarray:
        scaled = (X.clip(*self.bounds) - self.origin) / self.scale
        return np.asarray(scaled if self.axes is None else scaled @ self.axes)


def metrics(X: np.ndarray, weights: np.ndarray, steps: np.ndarray) -> list[NearestCentre]:
    """Ways to measure distance on a sample, each of which shows clusters that the others hide.

    None depends on the columns' units. ``steps`` is each column's recording step, or 0: adding it
    to a scale keeps a yes-or-no column from looking like two perfect clusters.
    """
    plain = NearestCentre.around(X[:1], X, weights)
    X = _tamed(X, plain.bounds)
    by_spread = replace(plain, scale=plain.scale + steps)
    ranges = np.ptp(X, axis=0)
    by_range = replace(plain, scale=np.where(ranges > 0, ranges + 2 * steps, 1))
    # Squared, so that one column with many peaks outweighs dozens of columns of noise.
    narrowing = np.clip(_peak_widths(X) / plain.scale, _NARROWEST_PEAK, 1) ** 2
    by_peaks = replace(plain, scale=plain.scale * narrowing + steps)
    if len(X) < _WHITENING_ROWS * X.shape[1]:
        return [by_spread, by_range, by_peaks]
    scaled = (X - plain.origin) / by_spread.scale
    variances, axes = np.linalg.eigh(scaled.T * weights @ scaled)
    # Whitening in full would make noise of the directions in which the rows hardly vary.
    softened = np.sqrt(np.abs(variances) + _LEAST_WHITENED**2 * variances.mean() + 1e-300)
    whitened = replace(by_spread, axes=axes * (softened[-1] / softened))
    return [by_spread, by_range, by_peaks, whitened]


def _peak_widths(X: np.ndarray) -> np.ndarray:
    """(n,): the deviation of the normal distribution that is as dense as each column.

    It is the column's own deviation if that is normal, and less if it has separate peaks.
    """
    ordered, apart = np.sort(X, axis=0), max(math.isqrt(len(X)), 1)
    if len(X) <= apart:
        return np.zeros(X.shape[1])
    spacings = np.median(ordered[apart:] - ordered[:-apart], axis=0)
    return np.asarray(spacings * len(X) / apart / _NORMAL_SPACING)


@dataclass(frozen=True)
class EnergyBins:
    """For zero means, where k-means is useless: bins of equal weight by |x|², split at random."""

    centres: np.ndarray
    scale: np.ndarray
    edges: np.ndarray
    first_components: np.ndarray
    """(bins + 1,): bin b is shared among the components from entry b up to entry b + 1."""
    seed: int

    @classmethod
    def of(
        cls, X: np.ndarray, weights: np.ndarray, n_components: int, rng: np.random.Generator
    ) -> Self:
        n_bins = max(n_components // _COMPONENTS_PER_ENERGY_BIN, min(n_components, 2))
        first_components = np.arange(n_bins + 1) * n_components // n_bins
        scale = _root_mean_square(_tamed(X, fences(X)), weights)
        energies = ((X / scale) ** 2).sum(axis=1)
        levels = first_components[1:-1] / n_components
        edges = np.quantile(energies, levels, weights=weights, method="inverted_cdf")
        edges *= 1 + 1e-9  # an edge is some row's own energy, whose bin must not hang on rounding
        centres = np.zeros((n_components, X.shape[1]))
        return cls(centres, scale, edges, first_components, int(rng.integers(2**63)))

    def at_random(self, rng: np.random.Generator) -> Self:
        """One bin for all, which presumes nothing about how the components differ."""
        ends, seed = self.first_components[[0, -1]], int(rng.integers(2**63))
        return replace(self, edges=self.edges[:0], first_components=ends, seed=seed)

    def label(self, X: np.ndarray, first_row: int) -> np.ndarray:
        bins = np.searchsorted(self.edges, ((X / self.scale) ** 2).sum(axis=1))
        rng = np.random.default_rng([self.seed, first_row])
        return rng.integers(self.first_components[bins], self.first_components[bins + 1])


def _tamed(X: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """With its column's median for each wild value."""
    is_wild = np.isnan(without_wild(X, bounds))
    return np.where(is_wild, np.median(X, axis=0), X) if is_wild.any() else X


def _root_mean_square(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.average(X**2, axis=0, weights=weights))
    return np.where(scale > 0, scale, 1)
