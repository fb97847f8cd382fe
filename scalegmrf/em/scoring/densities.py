"""The components' family: how the score falls with the squared distance δ from the mean.

All the heavy work is on quadratic forms, whose values are the scores that Gaussians would give. A
density turns those values into its own scores, by a rising function for each component. So bounds
on a form are bounds on its score, and screening, shortlists and devices serve every family.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betaln, digamma, fdtri, gammaln

from scalegmrf.em.parameters import Parameters

Index = np.ndarray | int

_CHANCE_OF_A_STRAY = 1e-3  # so few rows cost little to score against every component


class Density(ABC):
    """K weighted components of one family.

    ``values`` are those of the forms of components ``k``, and ``n_observed`` counts the columns
    that each row has, by default all. The three broadcast against each other.
    """

    peaks: np.ndarray
    """(K,): no score of a complete row is higher."""

    @property
    def profile(self) -> np.ndarray | None:
        """``scores`` as a table for kernels and devices; None if the values are the scores."""
        return None

    @abstractmethod
    def scores(self, values: np.ndarray, k: Index, n_observed: Index | None = None) -> np.ndarray:
        """log πₖ plus the log-density, less the log-volume of any missing part."""

    def scores_of_pairs(self, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Of complete rows, where ``values[bounds[k] : bounds[k + 1]]`` are component k's."""
        return values if self.profile is None else self.scores(values, owners(bounds))

    @abstractmethod
    def stray_scores(self) -> np.ndarray:
        """(K,): a component hardly ever gives a lower score to a complete row of its own."""

    def scalings(
        self, values: np.ndarray, k: Index, n_observed: Index | None = None
    ) -> np.ndarray | None:
        """(2, ...): each row's weight u in the scatter, and log u. None if every u is 1."""
        return None

    def scalings_of_shares(
        self, bounds: np.ndarray, members: np.ndarray, shares: np.ndarray, log_densities: np.ndarray
    ) -> np.ndarray | None:
        """The same, from the fields of complete rows' ``Responsibilities``."""
        return None

    def spreads(self, values: np.ndarray, k: Index, n_observed: Index) -> np.ndarray:
        """What multiplies Q_MM⁻¹ in the covariance of the missing entries M."""
        return np.ones(values.shape)


def density_of(parameters: Parameters, peaks: np.ndarray) -> Density:
    """``peaks`` are the forms' values at their means."""
    if parameters.degrees_of_freedom is None:
        return Gaussian(peaks, parameters.n_features)
    return StudentT.of(parameters)


def owners(bounds: np.ndarray) -> np.ndarray:
    """The component of each pair, where component k has those from ``bounds[k]`` to the next."""
    return np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


@dataclass(frozen=True)
class Gaussian(Density):
    """The score falls by δ / 2."""

    peaks: np.ndarray
    n: int

    def scores(self, values: np.ndarray, k: Index, n_observed: Index | None = None) -> np.ndarray:
        return values

    def stray_scores(self) -> np.ndarray:
        return self.peaks - _far_for_a_gaussian(self.n) / 2


@dataclass(frozen=True)
class StudentT(Density):
    """The score falls by (ν + n) / 2 × log(1 + δ / ν).

    A floor ε lowers a form by tr(εQ) / 2, which here adds tr(εQ) to δ. The score is convex in δ, so
    that still bounds the mean score of a blurred row from below.
    """

    peaks: np.ndarray
    n: int
    degrees: np.ndarray
    """(K,): ν."""
    origins: np.ndarray
    """(K,): the value of each form where δ is 0."""

    @classmethod
    def of(cls, parameters: Parameters) -> Self:
        degrees, n = parameters.degrees_of_freedom, parameters.n_features
        origins = parameters.log_peaks
        assert degrees is not None
        # A component of no weight has the value −∞ everywhere, and so is infinitely far away.
        return cls(origins + _lift(degrees, n), n, degrees, np.where(origins > -np.inf, origins, 0))

    @property
    def profile(self) -> np.ndarray:
        """(K, 4): a, b, c and d, for the score a − b log(1 + c (d − value))."""
        return np.column_stack(
            [self.peaks, (self.degrees + self.n) / 2, 2 / self.degrees, self.origins]
        )

    def scores(self, values: np.ndarray, k: Index, n_observed: Index | None = None) -> np.ndarray:
        degrees, peaks, n = self.degrees[k], self.peaks[k], self._counted(n_observed)
        if n_observed is not None:
            peaks = peaks - _lift(degrees, self.n) + _lift(degrees, n)
        return np.asarray(peaks - (degrees + n) / 2 * np.log1p(self.distances(values, k) / degrees))

    def stray_scores(self) -> np.ndarray:
        far = self.n * fdtri(self.n, self.degrees, 1 - _CHANCE_OF_A_STRAY)  # δ / n is F(n, ν)
        values = self.origins - np.fmax(far, _far_for_a_gaussian(self.n)) / 2
        return self.scores(values, np.arange(len(values)))

    def scalings(self, values: np.ndarray, k: Index, n_observed: Index | None = None) -> np.ndarray:
        """The logarithm of an incomplete row's u is lowered, since its u is less well known."""
        degrees, n = self.degrees[k], self._counted(n_observed)
        # The cap keeps log u finite for a component of no weight, whose shares are 0.
        u = (degrees + n) / (degrees + np.minimum(self.distances(values, k), 1e300))
        return np.stack([u, np.log(u) - (jensen_gap(degrees + n) - jensen_gap(degrees + self.n))])

    def scalings_of_shares(
        self, bounds: np.ndarray, members: np.ndarray, shares: np.ndarray, log_densities: np.ndarray
    ) -> np.ndarray:
        k = owners(bounds)
        falls = self.peaks[k] - np.log(shares) - log_densities[members]
        log_u = np.log1p(self.n / self.degrees)[k] - falls * (2 / (self.degrees + self.n))[k]
        return np.stack([np.exp(log_u), log_u])

    def spreads(self, values: np.ndarray, k: Index, n_observed: Index) -> np.ndarray:
        """Infinite where ν + n_observed ≤ 2."""
        degrees = self.degrees[k]
        with np.errstate(divide="ignore"):
            spare = np.maximum(degrees + n_observed - 2, 0)
            return np.asarray((degrees + self.distances(values, k)) / spare)

    def distances(self, values: np.ndarray, k: Index) -> np.ndarray:
        """δ."""
        return np.asarray(2 * np.maximum(self.origins[k] - values, 0))

    def _counted(self, n_observed: Index | None) -> Index:
        return self.n if n_observed is None else n_observed


def jensen_gap(degrees: np.ndarray) -> np.ndarray:
    """log E u − E log u, for u proportional to a χ² variable with these degrees of freedom."""
    return np.asarray(np.log(degrees / 2) - digamma(degrees / 2))


def _lift(degrees: np.ndarray, n: Index) -> np.ndarray:
    """How far a t's log-density at its mean lies above a Gaussian's, in n dimensions.

    Through the beta function, since two log-gammas would cancel for a large ν.
    """
    half = np.maximum(n, 1) / 2
    lift = gammaln(half) - betaln(degrees / 2, half) - half * (np.log(degrees) - math.log(2))
    return np.where(n, lift, 0.0)


def _far_for_a_gaussian(n: int) -> float:
    """A squared distance whose chance is below 10⁻⁶ under χ² with any n degrees of freedom."""
    return 2 * n + 30
