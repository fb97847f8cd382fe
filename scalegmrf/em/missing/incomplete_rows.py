"""Exact EM for rows with missing values (Ghahramani and Jordan, 1994), in terms of precisions.

Each component completes a row with its own conditional mean. The row's score is that of the
completed row plus the log-volume of its missing part, and its statistics gain the conditional
covariance. A Student t has the same conditional mean, and the completed row's distance is that of
the observed part.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from scalegmrf.em.missing import kernels as conditional_kernels
from scalegmrf.em.missing.groups import Links, MissingGroups
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.scoring.densities import Density, owners
from scalegmrf.em.scoring.kernels import score_pairs
from scalegmrf.em.scoring.quadratic_forms import Quadratics, Scorer
from scalegmrf.em.scoring.responsibilities import Responsibilities
from scalegmrf.em.statistics import Pattern, Statistics, completed, summarise

_VALUES_IN_CACHE = 2**17  # every component passes over the same rows, in no order
_MOST_SCORES_AT_ONCE = 2**20  # keeps the (K, m) scores to 8 MB
_NO_NOISE = np.empty((0, 0))


@dataclass(frozen=True)
class Conditionals:
    """A mixture, laid out for finding the conditional moments of missing entries."""

    forms: Quadratics
    links: Links
    """The union of the components' graphs."""
    values: np.ndarray
    """(K, links): each precision matrix on it."""
    density: Density

    @classmethod
    def of(cls, parameters: Parameters, scorer: Scorer) -> Self:
        """``scorer`` is that of ``parameters``."""
        n, components = parameters.n_features, parameters.components
        graphs = {id(component.entries): component.entries for component in components}
        upper = np.unique(np.concatenate(list(graphs.values())))
        i, j = np.divmod(upper, n)
        entries, sources = np.unique(np.concatenate([upper, j * n + i]), return_index=True)
        values = np.zeros((len(components), len(upper)))
        for own, component in zip(values, components, strict=True):
            own[np.searchsorted(upper, component.entries)] = component.values
        values = values.take(sources % len(upper), axis=1)
        return cls(scorer.exact, _links(entries, n), values, scorer.density)

    def pieces(
        self, X: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, "IncompleteRows"]]:
        """The numbered rows of an (m, n) block, a few at a time, each few with their numbers."""
        n_components, n = self.forms.centres.shape
        size = max(min(_VALUES_IN_CACHE // n, _MOST_SCORES_AT_ONCE // n_components), 32)
        for at in range(0, len(rows), size):
            yield rows[at : at + size], IncompleteRows(self, X[rows[at : at + size]])


class IncompleteRows:
    """Some (m, n) rows with NaN in them, under a mixture."""

    def __init__(self, mixture: Conditionals, X: np.ndarray) -> None:
        self._mixture, self._X = mixture, np.array(X, np.float64, order="C")
        self._missing = np.isnan(self._X)
        self._groups = MissingGroups.of(self._missing, mixture.links)
        self._n_observed = self._X.shape[1] - self._missing.sum(axis=1)
        self._n_components = len(mixture.values)

    def scores(self) -> np.ndarray:
        """(K, m): log πₖ plus the log-density of each row's observed entries."""
        (values, log_volumes), k = self._measures, np.arange(self._n_components)[:, None]
        return log_volumes + self._mixture.density.scores(values, k, self._n_observed)

    def scalings(self) -> np.ndarray:
        """(K, m): each row's u, by which its observed entries multiply Q_MM."""
        values, k = self._measures[0], np.arange(self._n_components)[:, None]
        scalings = self._mixture.density.scalings(values, k, self._n_observed)
        return np.ones(values.shape) if scalings is None else scalings[0]

    def completed(self, k: int, noise: np.ndarray = _NO_NOISE) -> np.ndarray:
        """(m, n), with component k's conditional means; or a Gaussian's draws, given noise."""
        self._complete(k, np.ones(len(self._X)), noise)
        return self._X.copy()

    def summarise(
        self, weights: np.ndarray, assigned: Responsibilities, pattern: Pattern
    ) -> Statistics:
        """The expected statistics about each component's mean, given (m,) row weights."""
        mixture, (m, n), (bounds, members, _, _) = self._mixture, self._X.shape, assigned
        n_touched, wanted = np.count_nonzero(np.diff(bounds)), _links(pattern.entries, n)
        first, second = np.empty((n_touched, n)), np.empty((n_touched, len(pattern.entries)))
        scaled, scalings = assigned, None
        if mixture.density.profile is not None:
            values = self._measures[0][owners(bounds), members]
            scalings = mixture.density.scalings(values, owners(bounds), self._n_observed[members])
            assert scalings is not None
            scaled = assigned._replace(shares=assigned.shares * scalings[0])
        for t, (k, rows, shares) in enumerate(_by_component(assigned)):
            own = np.bincount(rows, shares, m) * weights
            self._complete(k, own)
            alone = scaled._replace(bounds=bounds[k : k + 2])
            found = summarise(self._X, weights, alone, mixture.forms.centres[k : k + 1], pattern)
            first[t], second[t] = found.first[0], found.second[0]
            # Given u, the covariance is Q_MM⁻¹ / u, so here u cancels.
            conditional_kernels.add_covariances(
                second[t], wanted, own, self._groups, mixture.links, mixture.values[k]
            )
        return completed(first, second, weights, assigned, scalings)

    def expected(self, assigned: Responsibilities, *, with_variances: bool) -> np.ndarray:
        """(1, m, n) conditional means under the whole mixture; or (2, m, n), with the variances."""
        mixture, m = self._mixture, len(self._X)
        means, squares, within = np.zeros((3, *self._X.shape))
        totals = np.zeros(m)
        for k, rows, shares in _by_component(assigned):
            own = np.bincount(rows, shares, m)
            self._complete(k, own)
            # West's running mean and variance, which leave the observed entries exact.
            totals[rows] += shares
            apart, part = self._X[rows] - means[rows], (shares / totals[rows])[:, None]
            means[rows] += part * apart
            if with_variances:
                conditional_kernels.write_variances(
                    within, own, self._groups, mixture.links, mixture.values[k]
                )
                values, n_observed = self._measures[0][k, rows], self._n_observed[rows]
                spreads = mixture.density.spreads(values, k, n_observed)[:, None]
                variances = within[rows] * np.where(self._missing[rows], spreads, 0)
                squares[rows] += shares[:, None] * ((1 - part) * apart**2 + variances)
        return np.stack([means, squares] if with_variances else [means])

    @cached_property
    def _measures(self) -> np.ndarray:
        """(2, K, m): each form's value at the row as it completes it, and the log-volume."""
        m, numbers = len(self._X), np.arange(self._n_components + 1)
        measures, rows = np.empty((2, self._n_components, m)), np.arange(m, dtype=np.int32)
        for k in range(self._n_components):
            measures[1, k] = self._complete(k, np.ones(m))
            measures[0, k] = score_pairs(self._X, self._mixture.forms, m * (numbers > k), rows)
        return measures

    def _complete(self, k: int, weights: np.ndarray, noise: np.ndarray = _NO_NOISE) -> np.ndarray:
        links, values, mean = (
            self._mixture.links,
            self._mixture.values[k],
            self._mixture.forms.centres[k],
        )
        return conditional_kernels.complete(
            self._X, weights, self._groups, links, values, mean, noise
        )


def _links(entries: np.ndarray, n: int) -> Links:
    """From sorted positions ``i * n + j``."""
    return Links(np.searchsorted(entries, np.arange(n + 1) * n), (entries % n).astype(np.int32))


def _by_component(assigned: Responsibilities) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each component that has rows, with their numbers and its shares of them."""
    bounds, members, shares, _ = assigned
    for k in np.flatnonzero(np.diff(bounds)):
        yield int(k), members[bounds[k] : bounds[k + 1]], shares[bounds[k] : bounds[k + 1]]
