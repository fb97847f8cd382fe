"""Unconstrained precision matrices."""

from collections.abc import Sequence

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.precision import rescue
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.solvers.linalg.lapack import inverse
from scalegmrf.solvers.solution import LARGEST_PRECISION


class Dense(PrecisionModel):
    """Q = S⁻¹: the ordinary Gaussian mixture with full covariances.

    Examples
    --------
    >>> from scalegmrf import GMRF
    >>> GMRF(precision=Dense(), reg_covar=0).fit([[-2.0], [2.0]]).precision_
    array([[0.25]])
    """

    def estimate(self, problems: Sequence[Problem], device: Device | None = None) -> list[Estimate]:
        # One inversion costs little more than moving S to a device and back, so it stays here.
        return [_invert(problem) for problem in problems]


def _invert(problem: Problem) -> Estimate:
    S, constant = rescue.with_variances(problem)
    n, variances = len(S), S.diagonal()
    for ridge in (0.0, *rescue.RIDGES):
        Q = inverse(rescue.with_ridge(S, ridge))
        if Q is not None and (Q.diagonal() * variances).max() < LARGEST_PRECISION:
            singular = rescue.ridge_note(ridge, "raise reg_covar") if ridge else None
            return Estimate(
                Q, n * (n + 1) // 2, warning=rescue.warning(problem, constant, singular)
            )
    indefinite = "its covariance is indefinite, so only its diagonal was used; raise reg_covar"
    return Estimate(np.diag(1 / variances), n, warning=rescue.warning(problem, indefinite))
