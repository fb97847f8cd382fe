"""Kernels that evaluate sparse quadratic forms, at about the speed of a dense GEMM.

Rows are transposed into a tile with one row per SIMD lane. The tile stays in cache while each
component's triples stream past it, so the work is one multiply-add per nonzero per row.
"""

import numpy as np
from numba import njit

from scalegmrf.em.scoring.quadratic_forms import Quadratics
from scalegmrf.jit import kernel
from scalegmrf.simd import WIDE, convert, fma, load, load_bytes, splat, store, transpose


def score_all(X: np.ndarray, forms: Quadratics) -> np.ndarray:
    """(K, m): every form at every row. All forms must share one centre."""
    return score_grid(X, forms, np.arange(len(forms.constants)), np.arange(len(X), dtype=np.int32))


@kernel
def score_grid(
    X: np.ndarray, forms: Quadratics, chosen: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """``score_all(X, forms)[chosen][:, members]``, without computing the rest."""
    m = len(members)
    tile = _new_tile(forms)
    lanes = tile.shape[1]
    scores = np.empty((len(chosen), m), tile.dtype)
    result = np.empty(lanes, tile.dtype)
    rows = np.empty(lanes, np.int32)
    for first in range(0, m, lanes):
        for lane in range(lanes):
            rows[lane] = members[min(first + lane, m - 1)]
        _fill_tile(tile, X, rows, forms.centres[0])
        for i, k in enumerate(chosen):
            if first + lanes <= m:
                store(scores, i * m + first, _evaluate(tile, forms, k))
            else:
                store(result, 0, _evaluate(tile, forms, k))
                for lane in range(m - first):
                    scores[i, first + lane] = result[lane]
    return scores


@kernel
def score_pairs(
    X: np.ndarray, forms: Quadratics, bounds: np.ndarray, members: np.ndarray
) -> np.ndarray:
    """Form k at the rows ``members[bounds[k] : bounds[k + 1]]``, in the order of ``members``."""
    tile = _new_tile(forms)
    lanes = tile.shape[1]
    scores = np.empty(len(members) + lanes, tile.dtype)
    rows = np.empty(lanes, np.int32)
    for k in range(len(bounds) - 1):
        for first in range(bounds[k], bounds[k + 1], lanes):
            for lane in range(lanes):
                rows[lane] = members[min(first + lane, bounds[k + 1] - 1)]
            _fill_tile(tile, X, rows, forms.centres[k])
            store(scores, first, _evaluate(tile, forms, k))  # the next store mends any overrun
    return scores[: len(members)]


@njit(inline="always")
def _new_tile(forms: Quadratics) -> np.ndarray:
    """(padded n, lanes) zeros that start on a cache line."""
    height, itemsize = forms.linear.shape[1], forms.linear.itemsize
    lanes = WIDE // itemsize
    spare = np.zeros((height + 1) * lanes, forms.linear.dtype)
    skip = (64 - np.int64(spare.ctypes.data) % 64) // itemsize
    return spare[skip : skip + height * lanes].reshape(height, lanes)


@kernel
def _fill_tile(tile: np.ndarray, X: np.ndarray, rows: np.ndarray, centre: np.ndarray) -> None:
    """``tile[:n] = (X[rows] - centre).T``, in squares of 8 by 8."""
    n, lanes = X.shape[1], tile.shape[1]
    for lane in range(0, lanes, 8):
        at = rows[lane : lane + 8]
        a, b, c, d = at[0] * n, at[1] * n, at[2] * n, at[3] * n
        e, f, g, h = at[4] * n, at[5] * n, at[6] * n, at[7] * n
        for j in range(0, n - 7, 8):
            square = transpose(
                (
                    load(X, a + j, 8),
                    load(X, b + j, 8),
                    load(X, c + j, 8),
                    load(X, d + j, 8),
                    load(X, e + j, 8),
                    load(X, f + j, 8),
                    load(X, g + j, 8),
                    load(X, h + j, 8),
                )
            )
            for i in range(8):
                column = convert(square[i], tile)
                store(tile, (j + i) * lanes + lane, column - splat(centre[j + i], column))
        for j in range(n - n % 8, n):
            for i in range(8):
                tile[j, lane + i] = X[at[i], j] - centre[j]


@njit(inline="always")
def _evaluate(tile: np.ndarray, forms: Quadratics, k: int) -> object:
    """Form k in every lane of the tile, as one vector."""
    lanes = WIDE // tile.itemsize
    total = splat(0, load_bytes(tile, 0, WIDE))
    for p in range(forms.starts.shape[1] - 1):
        i = 3 * p
        a = splat(forms.linear[k, i], total)
        b = splat(forms.linear[k, i + 1], total)
        c = splat(forms.linear[k, i + 2], total)
        # Unsigned indices spare the test for negative ones.
        for e in range(np.uintp(forms.starts[k, p]), np.uintp(forms.starts[k, p + 1])):
            x = load_bytes(tile, forms.columns[e] * lanes, WIDE)
            a = fma(splat(forms.coefficients[e, 0], x), x, a)
            b = fma(splat(forms.coefficients[e, 1], x), x, b)
            c = fma(splat(forms.coefficients[e, 2], x), x, c)
        total = fma(a, load_bytes(tile, i * lanes, WIDE), total)
        total = fma(b, load_bytes(tile, (i + 1) * lanes, WIDE), total)
        total = fma(c, load_bytes(tile, (i + 2) * lanes, WIDE), total)
    return fma(splat(-0.5, total), total, splat(forms.constants[k], total))
