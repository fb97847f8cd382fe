"""Validation and reporting at the boundary of the ``solve_*`` functions."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from scalegmrf.errors import NoEstimateError, warn
from scalegmrf.scalar_checks import check_number
from scalegmrf.solvers.linalg.lapack import log_det
from scalegmrf.solvers.solution import Solution

# Covariances computed in float32 are symmetric and semidefinite only to about this much.
_ROUNDING = 1e-6


def check_symmetric(name: str, matrix: Any, n: int | None = None) -> np.ndarray:
    """A new float64 array that is finite, square and exactly symmetric."""
    array = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ValueError(f"{name} must be a square matrix, but its shape is {array.shape}")
    if n is not None and len(array) != n:
        raise ValueError(f"{name} is {len(array)}×{len(array)}, but there are {n} variables")
    array = np.array(array, dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        i, j = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(f"{name} holds NaN or infinity: entry ({i}, {j}) is {array[i, j]}")
    if np.array_equal(array, array.T):
        return array
    scales = np.sqrt(np.abs(np.diag(array)))
    allowed = 10 * _ROUNDING * np.maximum(np.outer(scales, scales), np.abs(array))
    if (uneven := np.abs(array - array.T) > allowed).any():
        i, j = np.argwhere(uneven)[0]
        raise ValueError(
            f"{name} is not symmetric: entry ({i}, {j}) is {array[i, j]:g} "
            f"but ({j}, {i}) is {array[j, i]:g}"
        )
    return (array + array.T) / 2


def check_penalty(alpha: Any, n: int) -> Any:
    """A float, or a symmetric (n, n) array that may hold infinities."""
    if np.ndim(alpha) == 0:
        return check_number("alpha", alpha.item() if isinstance(alpha, np.ndarray) else alpha)
    values = alpha.toarray() if sparse.issparse(alpha) else np.asarray(alpha)
    forbidden = values == np.inf
    penalty = check_symmetric("alpha", np.where(forbidden, 0, values), n)
    if (penalty < 0).any():
        raise ValueError(f"alpha must not be negative, but it holds {penalty.min():g}")
    penalty[forbidden | forbidden.T] = np.inf
    return penalty


def check_semidefinite(S: np.ndarray) -> None:
    scales = np.sqrt(np.abs(np.diag(S)))
    scales[scales == 0] = scales.max() or 1.0
    correlation = S / scales / scales[:, None]
    allowance = _ROUNDING * max(1.0, len(S) / 8)
    correlation.flat[:: len(S) + 1] += allowance
    if np.isnan(log_det(correlation)):
        smallest = np.linalg.eigvalsh(correlation)[0] - allowance
        raise ValueError(
            "S is indefinite, but a covariance matrix is positive semidefinite: on the correlation "
            f"scale its smallest eigenvalue is {smallest:.3g}. If S was estimated pair by pair, "
            "set its negative eigenvalues to zero first"
        )


def check_variances(variances: np.ndarray, remedy: str) -> None:
    if (variances <= 0).any():
        raise NoEstimateError(
            f"variable {np.argmin(variances)} has no variance, so its precision is infinite; "
            f"remove it, or {remedy}"
        )


def reported(solution: Solution, solver: str, no_estimate: str) -> Solution:
    """Raise if no estimate exists, and warn the solver's caller if it stopped short."""
    if solution.status == "no_estimate":
        raise NoEstimateError(no_estimate)
    if not solution.converged:
        if solution.status == "stalled":
            remedy = "the problem is too ill-conditioned; add a ridge to S, or raise tol"
        elif np.isfinite(solution.gap):
            remedy = "raise max_iter"
        else:
            remedy = "raise max_iter or, since no minimum may exist, add a ridge to S"
        warn(
            f"{solver} stopped after {solution.n_iter} iterations with a gap of "
            f"{solution.gap:.2g}: {remedy}",
            ConvergenceWarning,
        )
    return solution
