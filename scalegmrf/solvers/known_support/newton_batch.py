"""The linear algebra of Newton's method, for a batch of graphs on any array namespace.

A *packed* batch is (B, m): each row lists one matrix on its own graph and is padded with zeros.
One number for each problem is (B, 1). Only ``get`` and ``any`` wait for the device.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.conjugate_gradients import Array, Operator, Space
from scalegmrf.solvers.linalg.device_algebra import (
    checked_cholesky,
    cholesky,
    invert,
    invert_from_factor,
)
from scalegmrf.solvers.solution import EPSILON


class Batch(Space):
    """Graphs on the same n variables, on a device."""

    max_cg_steps = 400
    """Launching this many takes about as long as the host needs to factor a large Hessian."""
    max_unsolved_systems = 0
    """A problem that needs more steps leaves the batch, rather than hold up the device."""

    def __init__(self, graphs: Sequence[Graph], tables: dict[str, Array], device: Device) -> None:
        """``tables`` are those of ``_tables``, with a row for each graph or one for them all."""
        super().__init__(device)
        self.graphs, self.n, self._tables = graphs, graphs[0].n, tables
        self.weights, self.identity = tables["weights"], tables["identity"]
        self.length = self.weights.shape[1]
        self._flat_tables: dict[str, Array] = {}

    @classmethod
    def of(cls, graphs: Sequence[Graph], device: Device) -> Self:
        """The tables of a graph that all share stay on the device for as long as it is in use."""
        if all(graph is graphs[0] for graph in graphs):
            return cls(graphs, graphs[0].kept_for(device, _shared_tables), device)
        return cls(graphs, _tables(graphs, device), device)

    def subset(self, kept: np.ndarray) -> "Batch":
        """The batch of the problems at the positions ``kept``."""
        tables = self._tables
        if self.weights.shape[0] > 1:
            rows = self.device.put(kept)
            tables = {name: self.xp.take(table, rows, axis=0) for name, table in tables.items()}
        return Batch([self.graphs[k] for k in kept], tables, self.device)

    def put(self, packed: Sequence[np.ndarray]) -> Array:
        """A packed batch from one packed matrix for each graph."""
        return self.device.put(_padded(packed, self.length, np.float64))

    def get(self, packed: Array) -> list[np.ndarray]:
        rows = self.device.get(packed)
        return [row[: len(graph.rows)] for row, graph in zip(rows, self.graphs, strict=True)]

    def dot(self, a: Array, b: Array) -> Array:
        """tr(AB) for packed A and B."""
        return ((self.weights * a)[:, None, :] @ b[:, :, None])[:, :, 0]

    def pack(self, matrices: Array) -> Array:
        """Project (B, n, n) symmetric matrices onto the graphs."""
        return self._gather(matrices, "entries") * self._tables["present"]

    def unpack(self, packed: Array) -> Array:
        return self._gather(packed, "slots", self.n, self.n)

    def factor(self, Q: Array) -> tuple[Array, Array]:
        """Packed Q's Cholesky factor and log det Q, which is −∞ unless Q is positive definite."""
        return checked_cholesky(self.unpack(Q), self.device)

    def invert(self, factor: Array) -> Array:
        """(B, n, n) W = Q⁻¹."""
        return invert_from_factor(factor, self.xp)

    def hessian(self, W: Array) -> Operator:
        """Δ ↦ W Δ W, projected onto the graphs (Eq. 16)."""
        return lambda direction: self.pack(W @ self.unpack(direction) @ W)

    def neighbourhood_preconditioner(self, W: Array) -> Operator:
        """As the host's function of this name, with all neighbourhoods padded to one size."""
        if not self.graphs[0].has_small_neighbourhoods:
            return self.diagonal_preconditioner(W)
        xp, n, count = self.xp, self.n, W.shape[0]
        real = xp.reshape(self._tables["linked"], (-1, n, self._tables["linked"].shape[1] // n, 1))
        side = real.shape[2]
        identity = xp.eye(side, dtype=xp.float64, device=self.device.device)
        pairs = (real * xp.matrix_transpose(real)) > 0
        members = xp.reshape(self._tables["members"], (-1, n, side, 1))
        offsets = xp.reshape(xp.arange(count, device=self.device.device) * n, (-1, 1, 1, 1))
        positions = xp.reshape((offsets + members) * n + xp.matrix_transpose(members), (-1,))
        W_NN = xp.reshape(xp.take(xp.reshape(W, (-1,)), positions), (count, n, side, side))

        def inverse_factors(blocks: Array) -> Array:
            blocks = xp.where(pairs, blocks * (1 + n * EPSILON * identity), identity)
            inverses = invert(cholesky(xp.reshape(blocks, (-1, side, side)), xp), xp)
            return xp.reshape(inverses, blocks.shape) * real

        V = inverse_factors(W_NN)
        Y = V @ self._gather(cholesky(W, xp), "members", n, side, width=n)
        Y = self._gather(Y, "mirrors", n, side, width=n)
        T = inverse_factors(W_NN * (Y @ xp.matrix_transpose(Y)))
        row_inverses = xp.matrix_transpose(T) @ T

        def apply(R: Array) -> Array:
            whitened = V @ self._gather(R, "linked_slots", n, side, 1)
            solved = row_inverses @ self._gather(whitened, "mirrors", n, side, 1)
            restored = self._gather(solved, "mirrors", n, 1, side) @ V
            return (self._gather(restored, "upper") + self._gather(restored, "lower")) * halves

        halves = self._tables["present"] / 2
        return apply

    def diagonal_preconditioner(self, W: Array) -> Operator:
        """Division by the Hessian's diagonal (Eq. 17)."""
        xp = self.xp
        variances = xp.linalg.diagonal(W)
        products = self.pack(variances[:, :, None] * variances[:, None, :])
        diagonal = products + (1 - self.identity) * self.pack(W) ** 2
        diagonal = xp.where(self.weights > 0, diagonal, 1.0)
        return lambda residual: residual / diagonal

    def _gather(self, values: Array, name: str, *shape: int, width: int = 1) -> Array:
        """Each problem's items of ``width`` numbers, in the order of its table, and in a shape."""
        xp, count, table = self.xp, values.shape[0], self._tables[name]
        items = xp.reshape(values, (count, -1, width))
        if table.shape[0] == 1:
            taken = xp.take(items, table[0, :], axis=1)
        else:
            key = f"{name} {items.shape[1]}"
            if key not in self._flat_tables:
                offsets = xp.arange(count, device=self.device.device)[:, None] * items.shape[1]
                self._flat_tables[key] = xp.reshape(table + offsets, (-1,))
            taken = xp.take(xp.reshape(items, (-1, width)), self._flat_tables[key], axis=0)
        return xp.reshape(taken, (count, *(shape or [-1]), *([width] if width > 1 else [])))


def _shared_tables(graph: Graph, device: Device) -> dict[str, Array]:
    return _tables([graph], device)


def _tables(graphs: Sequence[Graph], device: Device) -> dict[str, Array]:
    """Index tables with a row for each graph. Neighbourhoods are (n, largest degree), flattened."""
    # At least one zero of padding, for entries off the graph to point at.
    n, length = graphs[0].n, max(len(graph.rows) for graph in graphs) + 1
    weights = _padded([graph.weights for graph in graphs], length, np.float64)
    tables = {
        "weights": weights,
        "present": np.minimum(weights, 1.0),
        "identity": _padded([graph.diagonal for graph in graphs], length, np.float64),
        "entries": _padded([graph.entries for graph in graphs], length, np.int64),
        "slots": np.full((len(graphs), n * n), length - 1, np.int32),
    }
    side = max(graph.largest_degree for graph in graphs)
    for name in ("linked", "members", "mirrors", "linked_slots"):
        tables[name] = np.zeros((len(graphs), n * side), float if name == "linked" else np.int64)
    tables["upper"], tables["lower"] = np.zeros((2, len(graphs), length), np.int64)
    for b, graph in enumerate(graphs):
        starts, members, slots, mirrors = graph.neighbours
        rows = np.repeat(np.arange(n), np.diff(starts))
        places = rows * side + np.arange(len(members)) - starts[rows]
        upper = rows <= members
        tables["slots"][b, rows * n + members] = tables["linked_slots"][b, places] = slots
        tables["linked"][b, places], tables["members"][b, places] = 1.0, members
        tables["mirrors"][b, places] = places[mirrors]
        tables["upper"][b, : len(graph.rows)] = places[upper]
        tables["lower"][b, : len(graph.rows)] = places[mirrors[upper]]
    return {name: device.put(table) for name, table in tables.items()}


def _padded(rows: Sequence[np.ndarray], length: int, dtype: type) -> np.ndarray:
    padded: np.ndarray = np.zeros((len(rows), length), dtype)
    for target, row in zip(padded, rows, strict=True):
        target[: len(row)] = row
    return padded


def bytes_needed(graph: Graph) -> int:
    """An upper estimate of one problem's share of a Batch at work, temporaries included."""
    n, side = graph.n, graph.largest_degree if graph.has_small_neighbourhoods else 0
    return 8 * (24 * n**2 + 2 * n**2 * side + 10 * n * side**2)
