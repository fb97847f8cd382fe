"""A Batch of one problem on the CPU, where LAPACK and sparse kernels do the costly work."""

from collections.abc import Callable

import numpy as np

from scalegmrf.backend import HOST
from scalegmrf.jit import kernel
from scalegmrf.solvers.known_support.neighbourhood_preconditioner import (
    neighbourhood_preconditioner,
)
from scalegmrf.solvers.known_support.newton_batch import Batch
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.conjugate_gradients import Operator, Space
from scalegmrf.solvers.linalg.lapack import (
    LOWER,
    PLAIN,
    TRANSPOSED,
    dgemm,
    dpotrs,
    factor_in_place,
    invert_factor_in_place,
)
from scalegmrf.solvers.linalg.small_inverses import invert_blocks
from scalegmrf.solvers.linalg.sparse_rows import TILE, combine_rows, padded

_STRIP = 4 * TILE  # columns of Δ W found at once, few enough to stay in the cache
_LARGEST_HESSIAN = 4000  # unknowns, for 128 MB
# Most graphs take tens of steps. Scattered edges on colour patches can take thousands.
_MAX_CG_STEPS = 4000


class HostBatch(Batch):
    """One graph. Its packed matrices need no padding."""

    max_cg_steps = _MAX_CG_STEPS
    max_unsolved_systems = 4
    """Where no minimum exists, the systems soon become too hard; this keeps that from hanging."""

    def __init__(self, graph: Graph) -> None:
        Space.__init__(self, HOST)
        self.graph, self.graphs = graph, [graph]
        self.n, self.length = graph.n, len(graph.rows)
        self.weights, self.identity = graph.weights[None], 1.0 * graph.diagonal[None]
        self._steps = 0
        self._affordable_steps = max(self._factoring_cost() / self._step_cost(), 30.0)

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.vecdot(self.weights * a, b)[:, None]

    def pack(self, matrices: np.ndarray) -> np.ndarray:
        return self.graph.pack(matrices)[None]

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        return self.graph.unpack(packed[0])[None]

    def factor(self, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = self.unpack(Q)
        log_det = factor_in_place(factor[0])
        return factor, np.full((1, 1), log_det if np.isfinite(log_det) else -np.inf)

    def invert(self, factor: np.ndarray) -> np.ndarray:
        W = factor.copy()
        invert_factor_in_place(W[0])
        return W

    def hessian(self, W: np.ndarray) -> Operator:
        # Per multiplication, GEMM is about twice as fast as the sparse kernel.
        if 3 * self.length > self.n**2:
            return super().hessian(W)
        wide, graph = padded(W[0]), self.graph
        lists = graph.neighbours[:3], graph.rows, graph.columns
        return lambda direction: _sparse_sandwich(wide, *lists, direction[0])[None]

    def neighbourhood_preconditioner(self, W: np.ndarray) -> Operator:
        if not self.graph.has_small_neighbourhoods:
            return self._until_slow(W, lambda: self.diagonal_preconditioner(W))

        def build() -> Operator:
            apply = neighbourhood_preconditioner(self.graph, W[0])
            return lambda residual: apply(residual[0])[None]

        return self._until_slow(W, build)

    def clique_preconditioner(self, W: np.ndarray) -> Operator:
        """R ↦ Σ_C W_CC⁻¹ R_CC W_CC⁻¹ over the cliques that cover the graph."""

        def build() -> Operator:
            slots, sizes = self.graph.cliques.slots, self.graph.cliques.sizes
            inverses = invert_blocks(self.graph.pack(W)[slots], sizes)
            return lambda residual: _sum_over_cliques(inverses, sizes, slots, residual[0])[None]

        return self._until_slow(W, build)

    def _until_slow(self, W: np.ndarray, build: Callable[[], Operator]) -> Operator:
        """A preconditioner, until it has cost more than factoring the Hessian itself would."""
        self.max_cg_steps = int(min(self._affordable_steps + 1, _MAX_CG_STEPS))
        too_slow = self._steps > self._affordable_steps
        if too_slow and (exact := self.inverse_hessian(W[0])) is not None:
            return exact
        precondition, self._steps = build(), 0

        def counted(residual: np.ndarray) -> np.ndarray:
            self._steps += 1
            return precondition(residual)

        return counted

    def _step_cost(self) -> float:
        """Of one PCG step, in GEMM multiplications. The constant is Python's share."""
        n, degrees = self.n, np.diff(self.graph.neighbours.starts)
        return 1e6 + min(2 * n**3, 6 * n * self.length) + 12 * float(degrees @ degrees)

    def _factoring_cost(self) -> float:
        m = self.length
        return m**3 / 4 + 60 * m**2 if m <= _LARGEST_HESSIAN else np.inf

    def inverse_hessian(self, W: np.ndarray) -> Operator | None:
        """By Cholesky's factorisation, for (n, n) W. None if rounding makes it indefinite."""
        factor = _hessian_matrix(W, self.graph.rows, self.graph.columns)
        if not np.isfinite(factor_in_place(factor)):
            return None
        return lambda residual: 2 * _solve(factor, residual) / self.weights


@kernel
def _hessian_matrix(W: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The upper triangle of the symmetric H for which W Δ W is H (weights · Δ / 2), when packed."""
    m = len(rows)
    H = np.empty((m, m))
    for e in range(m):
        first, second, line = W[rows[e]], W[columns[e]], H[e]
        for f in range(np.uint64(e), np.uint64(m)):
            k, r = np.uint64(rows[f]), np.uint64(columns[f])
            line[f] = first[k] * second[r] + first[r] * second[k]
        line[e] *= 1 + 1e-14  # its condition number is the square of W's
    return H


@kernel
def _solve(factor: np.ndarray, side: np.ndarray) -> np.ndarray:
    m, result = len(factor), side.copy()
    dpotrs((LOWER, m, 1, factor, m, result, m, np.zeros(1, np.int64)))
    return result


@kernel(fastmath={"reassoc", "contract"})
def _sparse_sandwich(
    W: np.ndarray, neighbours: tuple, rows: np.ndarray, columns: np.ndarray, packed: np.ndarray
) -> np.ndarray:
    """W Δ W on the graph, for padded W, from one strip of Δ W at a time."""
    starts, members, slots = neighbours
    n, values, result = len(W), packed[slots], np.empty_like(packed)
    strip, line = np.empty((n, _STRIP + TILE // 2)), np.zeros(W.shape[1])
    entry, width = 0, -(-n // TILE) * TILE
    for first in range(0, n, _STRIP):
        for i in range(n):
            part = slice(starts[i], starts[i + 1])
            combine_rows(W, members[part], values[part], strip[i], first, min(first + _STRIP, n))
        for i in range(first, min(first + _STRIP, n)):
            for k in range(n):
                line[k] = strip[k, i - first]
            while entry < len(packed) and rows[entry] == i:
                row, total = W[columns[entry]], 0.0
                for k in range(width):
                    total += line[k] * row[k]
                result[entry] = total
                entry += 1
    return result


@kernel
def _sum_over_cliques(
    inverses: np.ndarray, sizes: np.ndarray, slots: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    result = np.zeros_like(residual)
    largest = 0
    for m in sizes:
        largest = max(largest, m * m)
    R, half = np.empty(largest), np.empty(largest)
    at = 0
    for m in sizes:
        P, where = inverses[at:], slots[at:]
        for k in range(m * m):
            R[k] = residual[where[k]]
        dgemm((PLAIN, PLAIN, m, m, m, 1.0, P, m, R, m, 0.0, half, m))
        dgemm((PLAIN, TRANSPOSED, m, m, m, 1.0, half, m, P, m, 0.0, R, m))
        for a in range(m):
            for k in range(a * m, a * m + a + 1):
                result[where[k]] += R[k]
        at += m * m
    return result
