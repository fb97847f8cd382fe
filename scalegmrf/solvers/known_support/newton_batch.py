"""The linear algebra of Newton's method, for a batch of graphs on any array namespace.

A *packed* batch is (B, m): each row lists one matrix on its own graph and is padded with zeros.
One number for each problem is (B, 1). Only ``get`` and ``any`` wait for the device.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.solvers.known_support.device_cliques import DeviceCliques
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.conjugate_gradients import Array, Operator, Space
from scalegmrf.solvers.solution import EPSILON


class Batch(Space):
    """Graphs on the same n variables, on a device."""

    max_cg_steps = 4000
    """Grids take tens of steps. Learned graphs on colour patches can take thousands."""

    def __init__(self, graphs: Sequence[Graph], device: Device) -> None:
        super().__init__(device)
        self.graphs, self.n = graphs, graphs[0].n
        # At least one zero of padding, for entries off the graph to point at.
        self.length = max(len(graph.rows) for graph in graphs) + 1
        self.weights = self.put([graph.weights for graph in graphs])
        self.identity = self.put([graph.diagonal for graph in graphs])

    def put(self, packed: Sequence[np.ndarray]) -> Array:
        """A packed batch from one packed matrix for each graph."""
        return self.device.put(self._padded(packed, np.float64))

    def get(self, packed: Array) -> list[np.ndarray]:
        rows = self.device.get(packed)
        return [row[: len(graph.rows)] for row, graph in zip(rows, self.graphs, strict=True)]

    def dot(self, a: Array, b: Array) -> Array:
        """tr(AB) for packed A and B."""
        return self.xp.sum(self.weights * a * b, axis=1, keepdims=True)

    def pack(self, matrices: Array) -> Array:
        """Project (B, n, n) symmetric matrices onto the graphs."""
        values = self.xp.take(self.xp.reshape(matrices, (-1,)), self._dense_slots)
        return self.xp.where(self.weights > 0, self.xp.reshape(values, (-1, self.length)), 0.0)

    def unpack(self, packed: Array) -> Array:
        values = self.xp.take(self.xp.reshape(packed, (-1,)), self._packed_slots)
        return self.xp.reshape(values, (-1, self.n, self.n))

    def factor(self, Q: Array) -> tuple[Array, Array]:
        """Packed Q's Cholesky factor and log det Q, which is −∞ unless Q is positive definite."""
        return checked_cholesky(self.unpack(Q), self.device)

    def invert(self, factor: Array) -> Array:
        """(B, n, n) W = Q⁻¹."""
        root = self.xp.linalg.inv(factor)
        return self.xp.matrix_transpose(root) @ root

    def hessian(self, W: Array) -> Operator:
        """Δ ↦ W Δ W, projected onto the graphs (Eq. 16)."""
        return lambda direction: self.pack(W @ self.unpack(direction) @ W)

    def clique_preconditioner(self, W: Array) -> Operator:
        """R ↦ Σ_C W_CC⁻¹ R_CC W_CC⁻¹ over the cliques that cover each graph."""
        return self._cliques.preconditioner(self.pack(W))

    def diagonal_preconditioner(self, W: Array) -> Operator:
        """Division by the Hessian's diagonal (Eq. 17)."""
        xp = self.xp
        variances = xp.linalg.diagonal(W)
        products = self.pack(variances[:, :, None] * variances[:, None, :])
        diagonal = products + (1 - self.identity) * self.pack(W) ** 2
        diagonal = xp.where(self.weights > 0, diagonal, 1.0)
        return lambda residual: residual / diagonal

    def _padded(self, rows: Sequence[np.ndarray], dtype: type) -> np.ndarray:
        padded: np.ndarray = np.zeros((len(rows), self.length), dtype)
        for target, row in zip(padded, rows, strict=True):
            target[: len(row)] = row
        return padded

    @cached_property
    def _dense_slots(self) -> Array:
        n = self.n
        slots = [(b * n + graph.rows) * n + graph.columns for b, graph in enumerate(self.graphs)]
        return self.device.put(self._padded(slots, np.int64).ravel())

    @cached_property
    def _packed_slots(self) -> Array:
        slots = [
            np.where(g.mask, g.unpack(np.arange(len(g.rows))), self.length - 1) + b * self.length
            for b, g in enumerate(self.graphs)
        ]
        return self.device.put(np.ravel(slots))

    @cached_property
    def _cliques(self) -> DeviceCliques:
        return DeviceCliques(self.graphs, self.length, self.device)


def checked_cholesky(matrices: Array, device: Device) -> tuple[Array, Array]:
    """Lower factors and (B, 1) log-determinants; I and −∞ where a matrix is not positive definite.

    CuPy returns rubbish for such a matrix, not always with a NaN in it. So a factor counts only
    if its diagonal is positive and it multiplies back to the matrix.
    """
    xp, n = device.xp, matrices.shape[-1]
    identity = xp.eye(n, dtype=xp.float64, device=device.device)
    factors = _cholesky(matrices, xp)
    factors = xp.where(xp.abs(factors) < 1e100, factors, 0.0)
    scales = xp.sqrt(xp.abs(xp.linalg.diagonal(matrices)))
    errors = xp.abs(factors @ xp.matrix_transpose(factors) - matrices)
    allowed = (4 * (n + 1) * EPSILON) * scales[:, :, None] * scales[:, None, :]
    sound = xp.all(errors <= allowed, axis=(1, 2)) & xp.all(xp.linalg.diagonal(factors) > 0, axis=1)
    factors = xp.where(sound[:, None, None], factors, identity)
    log_det = 2 * xp.sum(xp.log(xp.linalg.diagonal(factors)), axis=1)
    return factors, xp.where(sound, log_det, -xp.inf)[:, None]


def _cholesky(matrices: Array, xp: Any) -> Array:
    """Where one bad matrix makes the namespace raise for all, give zeros for that one alone."""
    try:
        return xp.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        count = matrices.shape[0]
        if count == 1:
            return xp.zeros_like(matrices)
        return xp.concat([_cholesky(matrices[b : b + 1, ...], xp) for b in range(count)])


def groups_that_fit(sizes: Sequence[int], memory: int) -> Iterator[slice]:
    """Runs of problems whose bytes fit in ``memory``; a problem too big for it goes alone."""
    first, total = 0, 0
    for index, size in enumerate(sizes):
        if index > first and total + size > memory:
            yield slice(first, index)
            first, total = index, 0
        total += size
    if sizes:
        yield slice(first, len(sizes))


def bytes_needed(graph: Graph) -> int:
    """An upper estimate of one problem's share of a Batch at work, temporaries included."""
    return 8 * (24 * graph.n**2 + 16 * len(graph.cliques.slots))
