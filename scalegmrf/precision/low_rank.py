"""Probabilistic PCA: the paper's mixture-of-PCA baseline."""

from collections.abc import Sequence

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.precision import rescue
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.scalar_checks import check_count
from scalegmrf.solvers.solution import LARGEST_PRECISION


class LowRank(PrecisionModel):
    """Keep the covariance's largest eigenvalues, and replace the others by their mean.

    This is the maximum-likelihood estimate of Tipping and Bishop. Like all PCA, and unlike the
    other precision models, it depends on the columns' relative units.

    Parameters
    ----------
    rank : int
        How many principal directions to keep: from 0 to the number of columns.

    Examples
    --------
    >>> from scalegmrf import GMRF
    >>> X = np.diag([9.0, 3.0, 3.0, 3.0]) ** 0.5 * 2
    >>> GMRF(precision=LowRank(1), zero_mean=True).fit(X).covariance_.diagonal().round(3)
    array([9., 3., 3., 3.])
    """

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def check(self, n_features: int, n_components: int) -> None:
        if check_count("rank", self.rank, least=0) > n_features:
            raise ValueError(f"rank is {self.rank}, but the data have only {n_features} columns")

    def estimate(self, problems: Sequence[Problem], device: Device | None = None) -> list[Estimate]:
        return [self._estimate(problem) for problem in problems]

    def _estimate(self, problem: Problem) -> Estimate:
        S, constant = rescue.with_variances(problem)
        n = len(S)
        rank = min(self.rank, n - 1)  # the last direction is fixed by the others
        variances, directions = np.linalg.eigh(S)
        variances[: n - rank] = variances[: n - rank].mean()
        floor, floored = variances[-1] / LARGEST_PRECISION, None
        if variances[0] < floor:
            floored = (
                f"it has no variance outside {rank} directions, so a tiny one was added; "
                "lower rank, or raise reg_covar, which is a ridge"
            )
        root = directions / np.sqrt(np.maximum(variances, floor))
        n_parameters = n * rank - rank * (rank - 1) // 2 + 1
        return Estimate(
            root @ root.T, n_parameters, warning=rescue.warning(problem, constant, floored)
        )
