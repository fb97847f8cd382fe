"""The parameters of a mixture, with each precision matrix held as its nonzeros."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy.linalg

from scalegmrf.symmetric import SparseSymmetric, diagonal_entries, symmetric


@dataclass(frozen=True)
class Component:
    """One Gaussian, or one Student t. A t's "covariance" here is its scale matrix."""

    mean: np.ndarray
    entries: np.ndarray
    """Of the precision's nonzeros, in the sense of ``symmetric``."""
    values: np.ndarray
    log_det: float
    """Of the precision matrix."""
    n_parameters: int
    """Free parameters in the precision matrix."""
    state: dict[str, np.ndarray] = field(default_factory=dict)
    """The precision model's warm start."""
    degrees_of_freedom: float = math.inf
    """Infinite for a Gaussian."""

    @classmethod
    def of(
        cls,
        mean: np.ndarray,
        precision: np.ndarray | SparseSymmetric,
        n_parameters: int | None = None,
        log_det: float | None = None,
    ) -> Self:
        """Without ``log_det``, raises LinAlgError unless ``precision`` is positive definite."""
        Q = (
            SparseSymmetric.from_dense(precision)
            if isinstance(precision, np.ndarray)
            else precision
        )
        if log_det is None:
            log_det = 2 * float(
                np.log(np.linalg.cholesky(np.asarray(precision).T).diagonal()).sum()
            )
        return cls(mean, Q.entries, Q.values, log_det, n_parameters or len(Q.entries))

    @classmethod
    def from_diagonal(cls, mean: np.ndarray, diagonal: np.ndarray, n_parameters: int) -> Self:
        """From the positive (n,) diagonal of a precision matrix that has no other entry."""
        log_det = float(np.log(diagonal).sum())
        return cls.of(mean, SparseSymmetric.from_diagonal(diagonal), n_parameters, log_det)

    @property
    def matrix(self) -> SparseSymmetric:
        """The precision matrix."""
        return SparseSymmetric(len(self.mean), self.entries, self.values)

    @property
    def is_diagonal(self) -> bool:
        return len(self.entries) == len(self.mean)

    def scaled(self, factor: float) -> Self:
        """With its precision matrix multiplied by ``factor``."""
        log_det = self.log_det + len(self.mean) * math.log(factor)
        return replace(self, values=factor * self.values, log_det=log_det)

    def diagonal(self) -> np.ndarray:
        """(n,): the diagonal of the precision matrix."""
        return self.matrix.diagonal()

    def covariance(self) -> np.ndarray:
        """The dense (n, n) inverse of the precision matrix."""
        factor = scipy.linalg.cholesky(self.precision(), check_finite=False)
        root, _ = scipy.linalg.lapack.dtrtri(factor)
        return np.asarray(root @ root.T)

    def covariance_at(self, entries: np.ndarray) -> np.ndarray:
        """The covariance at positions ``i * n + j``. A diagonal one is never made dense."""
        if not self.is_diagonal:
            return self.covariance().take(entries)
        i, j = np.divmod(entries, len(self.mean))
        return np.where(i == j, 1 / self.values[i], 0.0)

    def variances(self) -> np.ndarray:
        """(n,): the diagonal of the covariance matrix."""
        return self.covariance_at(diagonal_entries(len(self.mean)))

    def precision(self) -> np.ndarray:
        """The dense (n, n) precision matrix."""
        return symmetric(self.entries, self.values, len(self.mean))


@dataclass(frozen=True)
class Parameters:
    """A mixture."""

    weights: np.ndarray
    components: tuple[Component, ...]

    @classmethod
    def of(cls, weights: np.ndarray, components: Iterable[Component]) -> Self:
        """Normalise the weights, and let neighbours on the same graph share its description."""
        shared: list[Component] = []
        for component in components:
            if shared and np.array_equal(component.entries, shared[-1].entries):
                component = replace(component, entries=shared[-1].entries)
            shared.append(component)
        return cls(weights / weights.sum(), tuple(shared))

    @property
    def n_features(self) -> int:
        return len(self.components[0].mean)

    @property
    def means(self) -> np.ndarray:
        """(K, n)."""
        return np.stack([component.mean for component in self.components])

    @property
    def degrees_of_freedom(self) -> np.ndarray | None:
        """(K,), or None for Gaussians. The components are all of one family."""
        if self.components[0].degrees_of_freedom == math.inf:
            return None
        return np.array([component.degrees_of_freedom for component in self.components])

    @property
    def is_tied(self) -> bool:
        """Whether there are several components, all with one precision matrix."""
        first, *others = self.components
        return bool(others) and all(
            other.log_det == first.log_det
            and (other.values is first.values or np.array_equal(other.values, first.values))
            and (other.entries is first.entries or np.array_equal(other.entries, first.entries))
            for other in others
        )

    @property
    def n_parameters(self) -> int:
        """Free parameters in the precision matrices."""
        return sum(component.n_parameters for component in self.components)

    @property
    def log_peaks(self) -> np.ndarray:
        """(K,): log πₖ + log N(μₖ; μₖ, Qₖ⁻¹), the highest score that each gives as a Gaussian."""
        log_dets = np.array([component.log_det for component in self.components])
        with np.errstate(divide="ignore"):
            return np.log(self.weights) + (log_dets - self.n_features * np.log(2 * np.pi)) / 2
