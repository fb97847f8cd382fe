"""Exact EM for rows with missing values (Ghahramani and Jordan, 1994), in terms of precisions.

Each component completes a row with its own conditional mean. The row's score is that of the
completed row plus the log-volume of its missing part, and its statistics gain the conditional
covariance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from scalegmrf.em.missing import kernels as conditional_kernels
from scalegmrf.em.missing.groups import Links, MissingGroups
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.scoring.kernels import score_pairs
from scalegmrf.em.scoring.quadratic_forms import Quadratics
from scalegmrf.em.scoring.responsibilities import Responsibilities
from scalegmrf.em.statistics import Pattern, Statistics, summarise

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

    @classmethod
    def of(cls, parameters: Parameters, forms: Quadratics) -> Self:
        """``forms`` are the exact ones of a ``Scorer`` of ``parameters``."""
        n, components = parameters.n_features, parameters.components
        graphs = {id(component.entries): component.entries for component in components}
        upper = np.unique(np.concatenate(list(graphs.values())))
        i, j = np.divmod(upper, n)
        entries, sources = np.unique(np.concatenate([upper, j * n + i]), return_index=True)
        values = np.zeros((len(components), len(upper)))
        for own, component in zip(values, components, strict=True):
            own[np.searchsorted(upper, component.entries)] = component.values
        return cls(forms, _links(entries, n), values.take(sources % len(upper), axis=1))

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
        self._groups = MissingGroups.of(np.isnan(self._X), mixture.links)
        self._n_components = len(mixture.values)

    def scores(self) -> np.ndarray:
        """(K, m): log πₖ plus the log-density of each row's observed entries."""
        m, numbers = len(self._X), np.arange(self._n_components + 1)
        scores, rows, ones = (
            np.empty((self._n_components, m)),
            np.arange(m, dtype=np.int32),
            np.ones(m),
        )
        for k in range(self._n_components):
            scores[k] = self._complete(k, ones)
            scores[k] += score_pairs(self._X, self._mixture.forms, m * (numbers > k), rows)
        return scores

    def completed(self, k: int, noise: np.ndarray = _NO_NOISE) -> np.ndarray:
        """(m, n), with component k's conditional means; or its draws, given (m, n) white noise."""
        self._complete(k, np.ones(len(self._X)), noise)
        return self._X.copy()

    def summarise(
        self, weights: np.ndarray, assigned: Responsibilities, pattern: Pattern
    ) -> Statistics:
        """The expected statistics about each component's mean, given (m,) row weights."""
        mixture, (m, n), touched = (
            self._mixture,
            self._X.shape,
            np.flatnonzero(np.diff(assigned.bounds)),
        )
        counts, first = np.empty(len(touched)), np.empty((len(touched), n))
        second, wanted = np.empty((len(touched), len(pattern.entries))), _links(pattern.entries, n)
        for t, (k, rows, shares) in enumerate(_by_component(assigned)):
            own = np.bincount(rows, shares, m) * weights
            self._complete(k, own)
            alone = assigned._replace(bounds=assigned.bounds[k : k + 2])
            found = summarise(self._X, weights, alone, mixture.forms.centres[k : k + 1], pattern)
            counts[t], first[t], second[t] = found.counts[0], found.first[0], found.second[0]
            conditional_kernels.add_covariances(
                second[t], wanted, own, self._groups, mixture.links, mixture.values[k]
            )
        log_likelihood = float((weights * assigned.log_densities).sum())
        return Statistics(touched, counts, first, second, log_likelihood)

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
                squares[rows] += shares[:, None] * ((1 - part) * apart**2 + within[rows])
        return np.stack([means, squares] if with_variances else [means])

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
