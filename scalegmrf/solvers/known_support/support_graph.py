"""A support as the solvers see it: its entries in a list, and cliques that cover them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.jit import kernel
from scalegmrf.solvers.linalg.connected_components import components

T = TypeVar("T")


@dataclass(frozen=True)
class Cliques:
    """Clique c is ``members[starts[c]:starts[c + 1]]``, in increasing order."""

    starts: np.ndarray
    members: np.ndarray
    slots: np.ndarray
    """For each clique in turn, where each entry of its square block is in a packed matrix."""

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)


class Neighbours(NamedTuple):
    """Every entry of a mask, row by row: row i is ``members[starts[i]:starts[i + 1]]``."""

    starts: np.ndarray
    members: np.ndarray
    slots: np.ndarray
    """Where each entry is in a packed matrix."""
    mirrors: np.ndarray
    """For each entry (i, j), where (j, i) is in this list."""


class Graph:
    """The upper triangle of a mask, row by row. A *packed* matrix lists its values there."""

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = np.array(mask, order="C")
        self.n = len(mask)
        self.rows, self.columns = _upper_entries(self.mask, np.count_nonzero(self.mask))
        self.diagonal = self.rows == self.columns
        self.weights = np.where(self.diagonal, 1.0, 2.0)
        """tr(AB) = Σ weights · a · b for packed a and b."""
        self.bandwidth = int((self.columns - self.rows).max(initial=0))
        self.entries = self.rows * self.n + self.columns
        """Where each packed value is in the flattened (n, n) matrix."""
        self._lower = self.columns * self.n + self.rows
        self._kept: dict[tuple, Any] = {}

    def kept_for(self, device: Device, build: Callable[["Graph", Device], T]) -> T:
        """``build(self, device)``, which is made once and lives as long as the graph."""
        key = build, id(device.xp), repr(device.device)
        if key not in self._kept:
            self._kept[key] = build(self, device), device  # keeps the namespace's id in use
        return self._kept[key][0]

    def pack(self, matrix: np.ndarray) -> np.ndarray:
        return np.take(matrix, self.entries)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        matrix = np.zeros(self.n * self.n, packed.dtype)
        matrix[self.entries] = matrix[self._lower] = packed
        return matrix.reshape(self.n, self.n)

    @cached_property
    def components(self) -> np.ndarray:
        return components(self.mask)

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(*_neighbours(self.n, self.rows, self.columns))

    @cached_property
    def largest_degree(self) -> int:
        """The most entries in a row, the diagonal's included."""
        return int(np.diff(self.neighbours.starts).max())

    @property
    def has_small_neighbourhoods(self) -> bool:
        """Whether a matrix for each variable's neighbours fits in about 256 MB, all together."""
        degrees = np.diff(self.neighbours.starts)
        return bool(degrees @ degrees <= 2**25)

    @cached_property
    def cliques(self) -> Cliques:
        """Maximal cliques that cover every entry, ordered by falling first member."""
        starts, members = _greedy_cover(self.mask)
        order = np.argsort(-members[starts[:-1]], kind="stable")
        sizes = np.diff(starts)[order]
        shifts = np.repeat(starts[order] - (np.cumsum(sizes) - sizes), sizes)
        return self.as_cliques(members[np.arange(len(members)) + shifts], sizes)

    def as_cliques(self, members: np.ndarray, sizes: np.ndarray) -> Cliques:
        """The cliques of these sizes whose members are laid end to end."""
        starts = np.concatenate([[0], np.cumsum(sizes)])
        slot_of = self.unpack(np.arange(len(self.rows)))
        return Cliques(starts, members, _blocks(slot_of, starts, members, int(sizes @ sizes)))


def shared_graph(mask: np.ndarray) -> Graph:
    """The Graph of a mask that will be seen again, kept by content for this process."""
    return _graph_of_bits(np.packbits(mask).tobytes(), len(mask))


@lru_cache(maxsize=256)
def _graph_of_bits(bits: bytes, n: int) -> Graph:
    return Graph(np.unpackbits(np.frombuffer(bits, np.uint8), count=n * n).reshape(n, n) != 0)


@kernel
def _upper_entries(mask: np.ndarray, n_links: int) -> tuple[np.ndarray, np.ndarray]:
    n, count = len(mask), 0
    rows, columns = np.empty((2, (n_links + n) // 2 + 1), np.int64)
    for i in range(n):
        for j in range(i, n):
            rows[count], columns[count] = i, j
            count += mask[i, j]
    return rows[:count], columns[:count]


@kernel
def _neighbours(n: int, rows: np.ndarray, columns: np.ndarray) -> tuple:
    starts = np.zeros(n + 1, np.int64)
    for k in range(len(rows)):
        starts[rows[k] + 1] += 1
        starts[columns[k] + 1] += rows[k] != columns[k]
    starts = np.cumsum(starts)
    ends = starts.copy()
    members, slots, mirrors = np.empty((3, starts[n]), np.uint32)
    for k in range(len(rows)):
        i, j = rows[k], columns[k]
        here, there = ends[i], ends[j]
        members[here], slots[here], mirrors[here] = j, k, there
        members[there], slots[there], mirrors[there] = i, k, here
        ends[i], ends[j] = here + 1, there + 1
    return starts, members, slots, mirrors


@kernel
def _greedy_cover(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Grow a clique from each entry not yet covered, by the vertex that covers most new ones.

    On a grid this finds exactly the blocks of half a window, so no geometry is needed.
    """
    n = len(mask)
    covered = np.zeros((n, n), np.bool_)
    candidates, gains = np.empty(n, np.int64), np.empty(n, np.int64)
    inside = np.zeros(n, np.bool_)
    starts, members = [0], [0][:0]
    for i in range(n):
        for shift in range(1, n - i + 1):
            j = i + shift if i + shift < n else i  # the diagonal last, for isolated vertices
            if not mask[i, j] or covered[i, j]:
                continue
            inside[i] = inside[j] = True
            count = 0
            for v in range(n):
                if mask[i, v] and mask[j, v] and not inside[v]:
                    candidates[count] = v
                    gains[count] = 2 - int(covered[i, v]) - int(covered[j, v])
                    count += 1
            while count:
                best = 0
                for k in range(count):
                    if gains[k] > gains[best]:
                        best = k
                chosen, kept = candidates[best], 0
                inside[chosen] = True
                for k in range(count):
                    v = candidates[k]
                    if v != chosen and mask[chosen, v]:
                        candidates[kept], gains[kept] = v, gains[k] + 1 - int(covered[chosen, v])
                        kept += 1
                count = kept
            for v in range(n):
                if inside[v]:
                    members.append(v)
                    inside[v] = False
            for a in range(starts[-1], len(members)):
                for b in range(starts[-1], len(members)):
                    covered[members[a], members[b]] = True
            starts.append(len(members))
    return np.array(starts), np.array(members)


@kernel
def _blocks(matrix: np.ndarray, starts: np.ndarray, members: np.ndarray, total: int) -> np.ndarray:
    blocks = np.empty(total, np.uint32)
    at = 0
    for c in range(len(starts) - 1):
        for a in range(starts[c], starts[c + 1]):
            for b in range(starts[c], starts[c + 1]):
                blocks[at] = matrix[members[a], members[b]]
                at += 1
    return blocks
