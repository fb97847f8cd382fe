"""The E-step of components that share one precision matrix.

With d = x − c and sₖ = μₖ − c, a row's distance from component k is dᵀQd − 2 dᵀQsₖ + sₖᵀQsₖ. Only
the middle term depends on both, so a row costs one quadratic form and K inner products. Likewise
the M-step needs one scatter matrix, not K.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import softmax

from scalegmrf.em.parameters import Parameters
from scalegmrf.em.scoring.densities import Density, density_of
from scalegmrf.em.scoring.kernels import score_pairs
from scalegmrf.em.scoring.quadratic_forms import Quadratics, Scorer
from scalegmrf.em.scoring.responsibilities import Responsibilities
from scalegmrf.em.statistics import Pattern, Statistics, summarise

# Of sₖᵀQsₖ. Working about one centre loses that factor in accuracy, which leaves ten digits.
_FARTHEST_MEAN = 1e6
_MOST_VALUES_AT_ONCE = 2**20  # of an (m, K) or (m, n) array


@dataclass(frozen=True)
class TiedScorer:
    """A tied mixture about its overall mean c."""

    common: Quadratics
    """The one form −dᵀQd / 2."""
    shifts: np.ndarray
    """(K, n): sₖ."""
    pulls: np.ndarray
    """(K, n): Qsₖ."""
    constants: np.ndarray
    density: Density

    @classmethod
    def of(cls, parameters: Parameters, peaks: np.ndarray) -> Self | None:
        """None if the components are not tied, or lie too far apart to share a centre."""
        if not parameters.is_tied:
            return None
        means = parameters.means
        centre = np.average(means, axis=0, weights=parameters.weights)
        shifts, component = means - centre, replace(parameters.components[0], mean=centre)
        pulls = np.ascontiguousarray(shifts @ component.matrix.to_scipy())
        distances = np.vecdot(pulls, shifts)
        if distances.max() > _FARTHEST_MEAN:
            return None
        common = Scorer.of(Parameters(np.ones(1), (component,)), np.zeros(1)).exact
        return cls(common, shifts, pulls, peaks - distances / 2, density_of(parameters, peaks))

    def scores(self, X: np.ndarray) -> np.ndarray:
        """(m, K): log πₖ plus the log-density, for the rows of a C-contiguous (m, n) block."""
        values = self._own_terms(X - self.common.centres) + self._common_term(X)[:, None]
        return self.density.scores(values, np.arange(len(self.shifts)))

    def summarise(self, X: np.ndarray, weights: np.ndarray, pattern: Pattern) -> Statistics:
        """The block's statistics about each mean, with the components' scatters summed."""
        (n_components, n), m = self.shifts.shape, len(X)
        counts, sums = np.zeros(n_components), np.zeros((n_components, n))
        log_densities, numbers = self._common_term(X), np.arange(n_components)
        scalings = None if self.density.profile is None else np.zeros((n_components, 2))
        row_scalings = np.ones(m)
        step = max(_MOST_VALUES_AT_ONCE // max(n_components, n), 1)
        for rows in (slice(at, at + step) for at in range(0, m, step)):
            d = X[rows] - self.common.centres
            scores, own = self._own_terms(d), None
            if scalings is not None:  # only among Gaussians does the common term cancel
                values, log_densities[rows] = scores + log_densities[rows, None], 0
                scores = self.density.scores(values, numbers)
                own = self.density.scalings(values, numbers)
            shares = softmax(scores, axis=1)
            log_densities[rows] += scores.max(axis=1) - np.log(shares.max(axis=1))
            shares[shares < 1e-100] = 0  # products of subnormal numbers are very slow
            counts += weights[rows] @ shares
            if scalings is not None and own is not None:
                scalings += (weights[rows] @ (shares * own)).T
                shares *= own[0]
                row_scalings[rows] = shares.sum(axis=1)
            shares *= weights[rows, None]
            sums += shares.T @ d
        every_row = np.array([0, m]), np.arange(m, dtype=np.int32), row_scalings, log_densities
        whole = summarise(X, weights, Responsibilities(*every_row), self.common.centres, pattern)
        first = sums - (counts if scalings is None else scalings[:, 0])[:, None] * self.shifts
        # Σ w (d − s)(d − s)ᵀ = Σ w ddᵀ − s hᵀ − h sᵀ, where h = Σ w (d − s / 2).
        halfway = (sums + first) / 2
        second = whole.second - pattern.symmetric_products(self.shifts, halfway)
        return Statistics(numbers, counts, first, second, whole.log_likelihood, scalings)

    def _own_terms(self, d: np.ndarray) -> np.ndarray:
        return np.asarray(d @ self.pulls.T + self.constants)

    def _common_term(self, X: np.ndarray) -> np.ndarray:
        return score_pairs(X, self.common, np.array([0, len(X)]), np.arange(len(X), dtype=np.int32))
