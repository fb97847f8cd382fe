"""Independent columns: a variance for each, or one for them all."""

from collections.abc import Sequence

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.precision import rescue
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.support import Support, support_with
from scalegmrf.symmetric import SparseSymmetric, diagonal_entries


class Diagonal(PrecisionModel):
    """Independent columns within each component: scikit-learn's ``covariance_type="diag"``.

    Time and memory grow with the number of columns, not with its square. The fitted
    ``variances_`` is the whole of each covariance matrix.

    Examples
    --------
    >>> from scalegmrf import GMRFMixture
    >>> GMRFMixture(precision=Diagonal(), reg_covar=0).fit([[-1, -3], [1, 3]]).variances_.round(6)
    array([[1., 9.]])
    """

    @property
    def is_diagonal(self) -> bool:
        return True

    def pattern(self, n_features: int) -> Support:
        return support_with(diagonal_entries(n_features), n_features)

    def estimate(
        self, problems: Sequence[Problem[SparseSymmetric]], device: Device | None = None
    ) -> list[Estimate[SparseSymmetric]]:
        estimates = []
        for problem in problems:
            free = self._free_variances(problem.covariance.diagonal())
            variances, note = rescue.positive(np.full(problem.covariance.n, free))
            Q, warning = SparseSymmetric.from_diagonal(1 / variances), rescue.warning(problem, note)
            log_det = float(np.log(Q.values).sum())
            estimates.append(Estimate(Q, len(free), warning=warning, log_det=log_det))
        return estimates

    def _free_variances(self, variances: np.ndarray) -> np.ndarray:
        return variances


class Spherical(Diagonal):
    """One variance for each component: scikit-learn's ``covariance_type="spherical"``.

    It costs what ``Diagonal`` does, but depends on the columns' relative units.

    Examples
    --------
    >>> from scalegmrf import GMRFMixture
    >>> GMRFMixture(precision=Spherical(), reg_covar=0).fit([[-1, -3], [1, 3]]).variances_.round(6)
    array([[5., 5.]])
    """

    def compact_shape(self, n_features: int) -> tuple[int, ...]:
        return ()

    def _free_variances(self, variances: np.ndarray) -> np.ndarray:
        return variances.mean(keepdims=True)
