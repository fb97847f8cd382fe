"""Inverses of small positive definite matrices, where LAPACK spends its time on calls."""

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.simd import fma, load, splat, store
from scalegmrf.solvers.linalg.lapack import factor_in_place, invert_factor_in_place

_LANES = 4  # float64 values in an AVX2 register
# Beyond this the matrix leaves the first-level cache, and LAPACK's blocking wins.
_LARGEST_SMALL = 64


@kernel
def inversion_space(m: int) -> np.ndarray:
    """Scratch for ``invert_block`` on matrices of up to m rows."""
    side = min(m, _LARGEST_SMALL) + _LANES
    return np.zeros(side * side)


@kernel
def invert_block(block: np.ndarray, m: int, space: np.ndarray) -> bool:
    """Invert the m×m matrix at the start of flat ``block``. False unless it is positive definite.

    Gauss-Jordan elimination needs no pivoting on such a matrix, and each step is a rank-one update
    of whole rows, which suits vector instructions.
    """
    A = block[: m * m].reshape(m, m)
    if m > _LARGEST_SMALL:
        if not np.isfinite(factor_in_place(A)):
            return False
        invert_factor_in_place(A)
        return True
    stride = -(-m // _LANES) * _LANES
    rows = space[: m * stride].reshape(m, stride)
    for a in range(m):
        for b in range(m):
            rows[a, b] = A[a, b]
        for b in range(m, stride):
            rows[a, b] = 0.0
    # Only the lower triangle is kept up to date, so each pivot's row is put together first.
    pivot_row = space[m * stride : (m + 1) * stride]
    pivot_row.fill(0.0)
    for p in range(m):
        if not rows[p, p] > 0.0:
            return False
        reciprocal = 1.0 / rows[p, p]
        for b in range(p):
            pivot_row[b] = rows[p, b]
        for a in range(p, m):
            pivot_row[a] = rows[a, p]
        for first in range(0, m, _LANES):
            part = load(pivot_row, first, _LANES)
            part = part * splat(-reciprocal, part)
            for a in range(np.uint64(first), np.uint64(m)):
                at = np.int64(a) * stride + first
                store(space, at, fma(splat(pivot_row[a], part), part, load(space, at, _LANES)))
        for b in range(p):
            rows[p, b] = pivot_row[b] * reciprocal
        for a in range(p, m):
            rows[a, p] = pivot_row[a] * reciprocal
        rows[p, p] = -reciprocal
    for a in range(m):
        for b in range(a + 1):
            A[a, b] = A[b, a] = -rows[a, b]
    return True


@kernel
def invert_blocks(blocks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The inverses of square blocks laid end to end; NaN for one that is not positive definite."""
    inverses, space = blocks.copy(), inversion_space(max(sizes))
    at = 0
    for m in sizes:
        if not invert_block(inverses[at:], m, space):
            inverses[at : at + m * m] = np.nan
        at += m * m
    return inverses
