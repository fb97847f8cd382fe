"""A preconditioner for Δ ↦ W Δ W on any graph, which undoes one W and then the other.

Column j of Δ lives on j's neighbours N. With W_NN = C Cᵀ, multiplying the column by V = C⁻¹ undoes
the left W there exactly. In that basis, entry (i, j) stands for u_ij e_jᵀ, where u_ij is the row
of V that belongs to i. The Hessian then links the entries of row i by W_jl · u_ijᵀ W u_il, and
that block is inverted too. So a residual is whitened by columns, solved by rows, and taken back.
It is the exact inverse on a complete graph, and it links every two edges that meet.

The n small matrices are sorted by size and interleaved in groups, one to each lane of a vector,
so that the plain triangular algorithms run at full width.
"""

from collections.abc import Callable

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.simd import fma, load, splat, store
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.lapack import TRANSPOSED, UPPER, dsyrk, factor_in_place
from scalegmrf.solvers.linalg.sparse_rows import combine_rows, padded
from scalegmrf.solvers.solution import EPSILON

_LANES = 8  # float64 values in a cache line


def neighbourhood_preconditioner(graph: Graph, W: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The preconditioner at the (n, n) positive definite W, as a map of packed matrices."""
    starts, members, slots, mirrors = graph.neighbours
    degrees = np.diff(starts)
    order = np.argsort(-degrees, kind="stable")
    sides = degrees[order[::_LANES]]
    offsets = np.concatenate([[0], np.cumsum(sides * (sides + 1) // 2 * _LANES)])
    places = np.empty_like(order)
    places[order] = offsets[np.arange(graph.n) // _LANES] + np.arange(graph.n) % _LANES

    columns = _neighbourhood_blocks(W, starts, members, order, sides, offsets)
    rows = columns.copy()
    _invert_factors(columns, sides, offsets)
    _weigh_rows(rows, columns, _lower_factor(W), starts, members, mirrors, places, sides[0])
    _invert_factors(rows, sides, offsets)
    layout = starts, order, sides, offsets
    return lambda residual: _apply(residual, columns, rows, slots, mirrors, layout)


@kernel(inline="always")
def _row(a: int) -> int:
    """Where row a starts in a group of interleaved lower triangles."""
    return a * (a + 1) // 2 * _LANES


@kernel
def _neighbourhood_blocks(
    W: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    order: np.ndarray,
    sides: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """Each W_NN, padded with the identity to the side of its group."""
    blocks = np.zeros(offsets[-1])
    for group in range(len(sides)):
        for a in range(sides[group]):
            for lane in range(_LANES):
                target, rank = blocks[offsets[group] + _row(a) + lane :], group * _LANES + lane
                j = order[min(rank, len(order) - 1)]
                if rank >= len(order) or a >= starts[j + 1] - starts[j]:
                    target[a * _LANES] = 1.0
                    continue
                N = members[starts[j] :]
                source = W[N[a]]
                for b in range(a + 1):
                    target[b * _LANES] = source[N[b]]
    return blocks


@kernel
def _invert_factors(blocks: np.ndarray, sides: np.ndarray, offsets: np.ndarray) -> None:
    """Replace each matrix by the inverse of its lower Cholesky factor."""
    zero = splat(0.0, load(blocks, 0, _LANES))
    for group in range(len(sides)):
        A, side = blocks[offsets[group] :], sides[group]
        for b in range(side):
            pivot, squares = _row(b) + b * _LANES, zero
            for k in range(b):
                entry = load(A, _row(b) + k * _LANES, _LANES)
                squares = fma(entry, entry, squares)
            whole = load(A, pivot, _LANES)
            store(A, pivot, whole - squares + whole * splat(side * EPSILON, zero))
            for lane in range(pivot, pivot + _LANES):
                A[lane] = 1.0 / np.sqrt(max(abs(A[lane]), EPSILON**2))
            reciprocal = load(A, pivot, _LANES)
            for a in range(b + 1, side, 2):
                # Two rows share each load. An odd one out is paired with itself.
                one, two, first, second = _row(a), _row(min(a + 1, side - 1)), zero, zero
                for k in range(b):
                    entry = load(A, _row(b) + k * _LANES, _LANES)
                    first = fma(load(A, one + k * _LANES, _LANES), entry, first)
                    second = fma(load(A, two + k * _LANES, _LANES), entry, second)
                first = (load(A, one + b * _LANES, _LANES) - first) * reciprocal
                second = (load(A, two + b * _LANES, _LANES) - second) * reciprocal
                store(A, one + b * _LANES, first)
                store(A, two + b * _LANES, second)
        for a in range(side):
            # Row a of the inverse is a combination of the rows above it, summed in place.
            scale = zero - load(A, _row(a) + a * _LANES, _LANES)
            for k in range(a):
                weight = load(A, _row(a) + k * _LANES, _LANES) * scale
                store(A, _row(a) + k * _LANES, zero)
                for b in range(k + 1):
                    at, entry = _row(a) + b * _LANES, load(A, _row(k) + b * _LANES, _LANES)
                    store(A, at, fma(weight, entry, load(A, at, _LANES)))


@kernel
def _lower_factor(W: np.ndarray) -> np.ndarray:
    """Padded L with W = L Lᵀ, or the identity if rounding has made W indefinite."""
    upper = W.copy()
    if not np.isfinite(factor_in_place(upper)):
        upper = np.eye(len(W))
    lower = padded(upper)
    for first in range(0, len(W), 8):  # in strips, so that columns are written by cache lines
        for i in range(first, len(W)):
            for k in range(first, min(first + 8, i)):
                lower[i, k], lower[k, i] = lower[k, i], 0.0
    return lower


@kernel
def _weigh_rows(
    rows: np.ndarray,
    columns: np.ndarray,
    L: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    mirrors: np.ndarray,
    places: np.ndarray,
    largest_degree: int,
) -> None:
    """Multiply entry (j, l) of each row's block by u_ijᵀ W u_il, the product of two Lᵀu."""
    n, stride = L.shape
    u, Y = np.empty(largest_degree), np.empty((largest_degree, stride))
    products = np.empty(largest_degree * largest_degree)
    for i in range(n):
        m = starts[i + 1] - starts[i]
        if m == 0:
            continue
        for a in range(m):
            j = members[starts[i] + a]
            N, position = members[starts[j] :], mirrors[starts[i] + a] - starts[j]
            source = columns[places[j] + _row(position) :]
            for b in range(position + 1):
                u[b] = source[b * _LANES]
            combine_rows(L, N[: position + 1], u, Y[a], 0, i + 1)
        dsyrk((UPPER, TRANSPOSED, m, i + 1, 1.0, Y, stride, 0.0, products, m))
        for a in range(m):
            target, source = rows[places[i] + _row(a) :], products[a * m :]
            for b in range(a + 1):
                target[b * _LANES] *= source[b]


@kernel
def _apply(
    residual: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    slots: np.ndarray,
    mirrors: np.ndarray,
    layout: tuple,
) -> np.ndarray:
    whitened = _multiply(columns, residual, slots, layout, True, False)
    solved = _multiply(rows, whitened, mirrors, layout, True, True)
    restored = _multiply(columns, solved, mirrors, layout, False, True)
    result = np.empty_like(residual)
    for k in range(len(slots)):
        result[slots[k]] = 0.5 * (restored[k] + restored[mirrors[k]])
    return result


@kernel
def _multiply(
    triangles: np.ndarray,
    values: np.ndarray,
    sources: np.ndarray,
    layout: tuple,
    plain: bool,
    transposed: bool,
) -> np.ndarray:
    """V x, Vᵀ x or Vᵀ V x for each neighbourhood, where x is its part of ``values[sources]``."""
    starts, order, sides, offsets = layout
    result, x = np.empty(len(sources)), np.zeros((sides[0] + 1) * _LANES)
    zero = splat(0.0, load(x, 0, _LANES))
    for group in range(len(sides)):
        V, side = triangles[offsets[group] :], sides[group]
        nodes = order[group * _LANES : (group + 1) * _LANES]
        x.fill(0.0)
        for lane, j in enumerate(nodes):
            source, target = sources[starts[j] : starts[j + 1]], x[lane:]
            for a in range(len(source)):
                target[a * _LANES] = values[source[a]]
        for a in range(side - 1 if plain else -1, -1, -1):
            total = zero
            for b in range(a + 1):
                entry = load(V, _row(a) + b * _LANES, _LANES)
                total = fma(entry, load(x, b * _LANES, _LANES), total)
            store(x, a * _LANES, total)
        for a in range(side if transposed else 0):
            weight = load(x, a * _LANES, _LANES)
            store(x, a * _LANES, zero)
            for b in range(a + 1):
                entry = load(V, _row(a) + b * _LANES, _LANES)
                store(x, b * _LANES, fma(entry, weight, load(x, b * _LANES, _LANES)))
        for lane, j in enumerate(nodes):
            part, found = result[starts[j] : starts[j + 1]], x[lane:]
            for a in range(len(part)):
                part[a] = found[a * _LANES]
    return result
