"""Square blocks of packed matrices on one graph, in batches on any array namespace."""

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.conjugate_gradients import Array
from scalegmrf.solvers.linalg.device_algebra import checked_cholesky, invert
from scalegmrf.solvers.solution import LARGEST_PRECISION


class DeviceBlocks:
    """Index tables on a device, for the cliques that cover a graph.

    Packed matrices are (B, m). The blocks of all the cliques are laid end to end in one row.
    """

    def __init__(self, graph: Graph, device: Device) -> None:
        self.device, self.xp, self.n = device, device.xp, graph.n
        cliques = graph.cliques
        length, sizes, slots = len(graph.rows), cliques.sizes, cliques.slots.astype(np.int64)
        self.identity, self.weights = device.put(1.0 * graph.diagonal), device.put(graph.weights)
        self._slots = device.put(slots)
        self._dense = device.put(graph.unpack(np.arange(1, length + 1)).ravel())
        # Blocks of one size are inverted in one call.
        size_of = np.repeat(sizes, sizes**2)
        by_size = {m: np.flatnonzero(size_of == m) for m in set(sizes.tolist())}
        self._by_size = {m: device.put(positions) for m, positions in by_size.items()}
        self._restored = device.put(np.argsort(np.concatenate(list(by_size.values()))))
        # The array API has no scatter-add, and a GPU's atomic one adds in no fixed order. So each
        # entry gathers its terms from the blocks.
        counts = np.bincount(slots)
        terms = np.zeros((length, counts.max()), np.int64)
        terms[np.arange(counts.max()) < counts[:, None]] = np.argsort(slots, kind="stable") + 1
        self._terms = device.put(terms.ravel())
        self.bytes_needed = 8 * (10 * graph.n**2 + 8 * len(slots) + 2 * terms.size)
        """An upper estimate of one problem's share of a batch at work, temporaries included."""

    def unpack(self, packed: Array) -> Array:
        return self.xp.reshape(self._gather(packed, self._dense), (-1, self.n, self.n))

    def factor(self, Q: Array) -> tuple[Array, Array]:
        """Cholesky factors, and (B, 1) log det Q, which is −∞ if Q is indefinite or too large."""
        factors, log_dets = checked_cholesky(self.unpack(Q), self.device)
        bounded = self.xp.max(Q, axis=1, keepdims=True) < LARGEST_PRECISION
        return factors, self.xp.where(bounded, log_dets, -self.xp.inf)

    def blocks_of(self, packed: Array) -> Array:
        return self.xp.take(packed, self._slots, axis=1)

    def invert(self, blocks: Array) -> Array:
        xp, count, parts = self.xp, blocks.shape[0], []
        for m, positions in self._by_size.items():
            squares = xp.reshape(xp.take(blocks, positions, axis=1), (-1, m, m))
            parts.append(xp.reshape(invert(squares, xp), (count, -1)))
        return xp.take(xp.concat(parts, axis=1), self._restored, axis=1)

    def sum(self, blocks: Array) -> Array:
        """The packed sum of the blocks, each in its place."""
        shape = blocks.shape[0], self.weights.shape[0], -1
        terms = self.xp.reshape(self._gather(blocks, self._terms), shape)
        return self.xp.sum(terms, axis=2) / self.weights

    def _gather(self, values: Array, table: Array) -> Array:
        """The table counts from 1, and its zeros fetch a zero."""
        xp = self.xp
        return xp.take(xp.concat([xp.zeros_like(values[:, :1]), values], axis=1), table, axis=1)
