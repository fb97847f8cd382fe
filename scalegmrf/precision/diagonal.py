"""Independent columns: a variance for each, or one for them all."""

from collections.abc import Sequence

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.precision import rescue
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem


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

    def pattern(self, n_features: int) -> np.ndarray:
        return np.eye(n_features, dtype=bool)

    def estimate(self, problems: Sequence[Problem], device: Device | None = None) -> list[Estimate]:
        estimates = []
        for problem in problems:
            diagonal, n_parameters, note = self.estimate_diagonal(problem.covariance.diagonal())
            warning = rescue.warning(problem, note)
            estimates.append(Estimate(np.diag(diagonal), n_parameters, warning=warning))
        return estimates

    def estimate_diagonal(self, variances: np.ndarray) -> tuple[np.ndarray, int, str | None]:
        """From (n,) variances: the precision's diagonal, its free parameters, and any trouble."""
        constant = variances <= 1e-290
        if not constant.any():
            return 1 / variances, len(variances), None
        tiny = np.finfo(np.float64).eps * (1.0 if constant.all() else variances.max())
        note = (
            f"column {constant.argmax()} has no variance, so it was given a tiny one; "
            "raise reg_covar"
        )
        return 1 / np.where(constant, tiny, variances), len(variances), note


class Spherical(Diagonal):
    """One variance for each component: scikit-learn's ``covariance_type="spherical"``.

    It costs what ``Diagonal`` does, but depends on the columns' relative units.

    Examples
    --------
    >>> from scalegmrf import GMRFMixture
    >>> GMRFMixture(precision=Spherical(), reg_covar=0).fit([[-1, -3], [1, 3]]).variances_.round(6)
    array([[5., 5.]])
    """

    def estimate_diagonal(self, variances: np.ndarray) -> tuple[np.ndarray, int, str | None]:
        diagonal, _, note = super().estimate_diagonal(np.full(len(variances), variances.mean()))
        return diagonal, 1, note
