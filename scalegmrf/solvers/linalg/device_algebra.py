"""Dense linear algebra on batches of matrices, for any array namespace. None of it waits."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.solvers.linalg.conjugate_gradients import Array
from scalegmrf.solvers.solution import EPSILON

# A GPU's batched routines give each matrix one block of threads, so large ones go one by one.
_LARGEST_BATCHED = 256


def checked_cholesky(matrices: Array, device: Device) -> tuple[Array, Array]:
    """Lower factors and (B, 1) log-determinants; I and −∞ where a matrix is not positive definite.

    CuPy returns rubbish for such a matrix, not always with a NaN in it. So a factor counts only
    if its diagonal is positive and it multiplies back to the matrix.
    """
    xp, n = device.xp, matrices.shape[-1]
    identity = xp.eye(n, dtype=xp.float64, device=device.device)
    factors = cholesky(matrices, xp)
    factors = xp.where(xp.abs(factors) < 1e100, factors, 0.0)
    scales = xp.sqrt(xp.abs(xp.linalg.diagonal(matrices)))
    errors = xp.abs(factors @ xp.matrix_transpose(factors) - matrices)
    allowed = (4 * (n + 1) * EPSILON) * scales[:, :, None] * scales[:, None, :]
    sound = xp.all(errors <= allowed, axis=(1, 2)) & xp.all(xp.linalg.diagonal(factors) > 0, axis=1)
    factors = xp.where(sound[:, None, None], factors, identity)
    log_det = 2 * xp.sum(xp.log(xp.linalg.diagonal(factors)), axis=1)
    return factors, xp.where(sound, log_det, -xp.inf)[:, None]


def cholesky(matrices: Array, xp: Any) -> Array:
    """Lower factors. That of a matrix which is not positive definite is rubbish."""
    return _each(xp.linalg.cholesky, matrices, xp)


def invert(matrices: Array, xp: Any) -> Array:
    """Inverses. That of a singular matrix is rubbish."""
    return _each(xp.linalg.inv, matrices, xp)


def invert_from_factor(factors: Array, xp: Any) -> Array:
    """(L Lᵀ)⁻¹ for each lower factor L."""
    roots = invert(factors, xp)
    return xp.matrix_transpose(roots) @ roots


def _each(routine: Callable[[Array], Array], matrices: Array, xp: Any) -> Array:
    """Where one bad matrix makes the namespace raise for all, give NaN for that one alone."""
    if matrices.ndim == 2 or matrices.shape[-1] <= _LARGEST_BATCHED:
        try:
            return routine(matrices)
        except (np.linalg.LinAlgError, getattr(xp.linalg, "LinAlgError", np.linalg.LinAlgError)):
            if matrices.ndim == 2:
                return xp.full_like(matrices, xp.nan)
    return xp.stack([_each(routine, matrices[b, ...], xp) for b in range(matrices.shape[0])])


def sign(values: Array, xp: Any) -> Array:
    """``xp.sign``, which on CuPy assigns through a mask and so waits for the device."""
    return xp.astype(values > 0, values.dtype) - xp.astype(values < 0, values.dtype)


def groups_that_fit(sizes: Sequence[int], device: Device) -> Iterator[slice]:
    """Runs of problems that fit on the device, given their bytes in falling order.

    Each is padded to the size of the first in its run. One too big for the device goes alone.
    """
    first = 0
    while first < len(sizes):
        last = min(first + max(device.budget() // sizes[first], 1), len(sizes))
        yield slice(first, last)
        first = last
