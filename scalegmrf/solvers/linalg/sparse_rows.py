"""Products of a sparse row with a dense matrix, with the sums held in vector registers."""

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.simd import fma, load, splat, store

TILE = 16
"""Columns summed at once. Dense matrices are padded to a multiple of it."""


@kernel
def padded(matrix: np.ndarray) -> np.ndarray:
    """A copy with whole tiles in each row, and an odd number of cache lines.

    With an even number, the entries of a column would evict each other from the cache.
    """
    n = len(matrix)
    result = np.zeros((n, -(-n // TILE) * TILE + TILE // 2))
    for i in range(n):
        source, target = matrix[i], result[i]
        for k in range(n):
            target[k] = source[k]
    return result


@kernel
def combine_rows(
    matrix: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """``out[: stop - start] = weights @ matrix[rows, start:stop]``, rounded up to whole tiles."""
    stride, count = matrix.shape[1], len(rows)
    for column in range(start, stop, TILE):
        # Two sums alternate, to hide the latency of each.
        even = odd = splat(0.0, load(matrix, 0, TILE))
        for pair in range(count // 2):
            row = load(matrix, rows[2 * pair] * stride + column, TILE)
            even = fma(splat(weights[2 * pair], even), row, even)
            row = load(matrix, rows[2 * pair + 1] * stride + column, TILE)
            odd = fma(splat(weights[2 * pair + 1], odd), row, odd)
        if count % 2:
            row = load(matrix, rows[count - 1] * stride + column, TILE)
            even = fma(splat(weights[count - 1], even), row, even)
        store(out, column - start, even + odd)
