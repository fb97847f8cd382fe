"""A support as the solvers see it: its entries in a list, and cliques that cover them."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scalegmrf.backend import Device
from scalegmrf.jit import kernel

T = TypeVar("T")

# About 50 MB with their cliques and neighbours: a hundred graphs the size of a colour patch's.
_MOST_SHARED_ENTRIES = 2**19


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
    """Every entry of both triangles, in order: row i is ``members[starts[i]:starts[i + 1]]``."""

    starts: np.ndarray
    members: np.ndarray
    slots: np.ndarray
    """Where each entry is in a packed matrix."""
    mirrors: np.ndarray
    """For each entry (i, j), where (j, i) is in this list."""


class Graph:
    """The entries of an upper triangle, row by row. A *packed* matrix lists its values there.

    It holds no (n, n) array. Only ``mask``, ``pack`` and ``unpack`` deal in them.
    """

    def __init__(self, links: Any) -> None:
        """From the nonzeros of a symmetric (n, n) array or SciPy sparse matrix.

        A solver's graph has the whole diagonal among them.
        """
        n = links.shape[0]
        if sparse.issparse(links):
            rows, columns = links.nonzero()
            entries = np.unique(rows.astype(np.int64) * n + columns)
        else:
            entries = np.flatnonzero(links)
        rows, columns = np.divmod(entries, n)
        self._hold(n, entries[rows <= columns])

    @classmethod
    def from_entries(cls, n: int, entries: np.ndarray) -> Self:
        """From the increasing positions ``i * n + j``, with i ≤ j."""
        graph = cls.__new__(cls)
        graph._hold(n, entries)
        return graph

    def _hold(self, n: int, entries: np.ndarray) -> None:
        self.n = int(n)
        self.entries = np.asarray(entries, np.int64)
        """Where each packed value is in the flattened (n, n) matrix."""
        self.rows, self.columns = np.divmod(self.entries, self.n)
        self.diagonal = self.rows == self.columns
        self.weights = np.where(self.diagonal, 1.0, 2.0)
        """tr(AB) = Σ weights · a · b for packed a and b."""
        self.bandwidth = int((self.columns - self.rows).max(initial=0))
        self._lower = self.columns * self.n + self.rows
        self._kept: dict[tuple, Any] = {}

    @property
    def n_missing(self) -> int:
        """The entries of the upper triangle that are off the graph."""
        return self.n * (self.n + 1) // 2 - len(self.entries)

    @property
    def mask(self) -> np.ndarray:
        """(n, n) booleans, made anew each time."""
        return self.unpack(np.ones(len(self.entries), bool))

    def among(self, members: np.ndarray) -> "Graph":
        """The graph on these variables, which are in increasing order."""
        numbers = np.full(self.n, -1)
        numbers[members] = np.arange(len(members))
        rows, columns = numbers[self.rows], numbers[self.columns]
        entries = rows * len(members) + columns
        return Graph.from_entries(len(members), entries[(rows >= 0) & (columns >= 0)])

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
        """Each variable's connected component."""
        starts = np.searchsorted(self.rows, np.arange(self.n + 1))
        upper = sparse.csr_array((self.weights, self.columns, starts), (self.n, self.n))
        return connected_components(upper, directed=False)[1]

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
        starts, members = _greedy_cover(self.neighbours[:3], len(self.entries))
        order = np.argsort(-members[starts[:-1]], kind="stable")
        sizes = np.diff(starts)[order]
        shifts = np.repeat(starts[order] - (np.cumsum(sizes) - sizes), sizes)
        members = members[np.arange(len(members)) + shifts]
        starts = np.concatenate([[0], np.cumsum(sizes)])
        slots = _all_block_slots(self.neighbours[:3], starts, members, int(sizes @ sizes))
        return Cliques(starts, members, slots)


_shared: dict[tuple[int, bytes], Graph] = {}  # the most recently used is last
_sharing = threading.Lock()


def shared_graph(links: Any) -> Graph:
    """A Graph that will be seen again, or that of a matrix, so that its cliques are found once.

    This process keeps the most recent ones by their content, up to a fixed number of entries.
    """
    graph = links if isinstance(links, Graph) else Graph(links)
    if len(graph.entries) > _MOST_SHARED_ENTRIES:
        return graph
    key = graph.n, graph.entries.tobytes()
    with _sharing:
        _shared[key] = found = _shared.pop(key, graph)
        if found is graph:
            total = sum(len(each.entries) for each in _shared.values())
            while total > _MOST_SHARED_ENTRIES:
                total -= len(_shared.pop(next(iter(_shared))).entries)
    return found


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
def _greedy_cover(lists: tuple, n_entries: int) -> tuple[np.ndarray, np.ndarray]:
    """Grow a clique from each entry not yet covered, by the vertex that covers most new ones.

    On a grid this finds exactly the blocks of half a window, so no geometry is needed.
    """
    firsts, neighbours, slots = lists
    n = len(firsts) - 1
    covered = np.zeros(n_entries, np.bool_)
    candidates, gains, clique = np.empty((3, n), np.int64)
    starts, members = [0], [0][:0]
    for i in range(n):
        is_isolated = firsts[i + 1] - firsts[i] == 1
        for at in range(firsts[i], firsts[i + 1]):
            chosen = np.int64(neighbours[at])
            if covered[slots[at]] or (chosen == i and not is_isolated):
                continue
            clique[0], size, count = i, 1, 0
            for k in range(firsts[i], firsts[i + 1]):
                candidates[count], gains[count] = neighbours[k], not covered[slots[k]]
                count += neighbours[k] != i
            while count:
                _insert_in_order(chosen, clique, size)
                size += 1
                count = _keep_linked(lists, chosen, covered, candidates[:count], gains)
                best = 0
                for k in range(count):
                    if gains[k] > gains[best]:
                        best = k
                chosen = candidates[best]
            block = np.empty(size * size, np.uint32)
            _find_block_slots(lists, clique[:size], block)
            for slot in block:
                covered[slot] = True
            for k in range(size):
                members.append(clique[k])
            starts.append(len(members))
    return np.array(starts), np.array(members)


@kernel
def _insert_in_order(vertex: int, clique: np.ndarray, size: int) -> None:
    while size and clique[size - 1] > vertex:
        clique[size] = clique[size - 1]
        size -= 1
    clique[size] = vertex


@kernel
def _keep_linked(
    lists: tuple, vertex: int, covered: np.ndarray, candidates: np.ndarray, gains: np.ndarray
) -> int:
    """Move the neighbours of ``vertex`` to the front, add their new entries, and count them."""
    firsts, neighbours, slots = lists
    at, last, kept = firsts[vertex], firsts[vertex + 1] - 1, 0
    for k in range(len(candidates)):
        v = candidates[k]
        while at < last and neighbours[at] < v:
            at += 1
        if neighbours[at] == v and v != vertex:
            candidates[kept], gains[kept] = v, gains[k] + (not covered[slots[at]])
            kept += 1
    return kept


@kernel
def _find_block_slots(lists: tuple, clique: np.ndarray, block: np.ndarray) -> None:
    firsts, neighbours, slots = lists
    for a in range(len(clique)):
        at = firsts[clique[a]]
        for b in range(len(clique)):
            while neighbours[at] < clique[b]:
                at += 1
            block[a * len(clique) + b] = slots[at]


@kernel
def _all_block_slots(
    lists: tuple, starts: np.ndarray, members: np.ndarray, total: int
) -> np.ndarray:
    blocks, at = np.empty(total, np.uint32), 0
    for c in range(len(starts) - 1):
        clique = members[starts[c] : starts[c + 1]]
        _find_block_slots(lists, clique, blocks[at:])
        at += len(clique) ** 2
    return blocks
