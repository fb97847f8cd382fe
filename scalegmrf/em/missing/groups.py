"""The missing entries of a block, as the sets that can be solved for one at a time.

Given the observed entries, two missing ones are dependent only if a path of missing entries joins
them in the graph. So a row's missing columns fall into groups, which are small when the graph is
sparse. Rows that have the same group are listed together, and share one factorisation.
"""

from typing import NamedTuple, Self

import numpy as np

from scalegmrf.jit import kernel


class Links(NamedTuple):
    """A symmetric graph with loops: column j's sorted ``neighbours[starts[j] : starts[j + 1]]``."""

    starts: np.ndarray
    neighbours: np.ndarray


class MissingGroups(NamedTuple):
    """Group g is the sorted ``columns[firsts[g] : firsts[g] + sizes[g]]``.

    It is found in ``rows[bounds[g] : bounds[g + 1]]``.
    """

    firsts: np.ndarray
    sizes: np.ndarray
    columns: np.ndarray
    bounds: np.ndarray
    rows: np.ndarray
    largest: int

    @classmethod
    def of(cls, missing: np.ndarray, links: Links) -> Self:
        """From an (m, n) mask."""
        firsts, sizes, columns, rows, keys = _linked_sets(missing, links, int(missing.sum()))
        order = np.argsort(keys, kind="stable")
        firsts, sizes = firsts[order], sizes[order]
        new = np.flatnonzero(_differs_from_last(firsts, sizes, columns))
        bounds, largest = np.append(new, len(order)), int(sizes.max(initial=0))
        return cls(firsts[new], sizes[new], columns, bounds, rows[order], largest)


@kernel
def _linked_sets(missing: np.ndarray, links: Links, n_missing: int) -> tuple[np.ndarray, ...]:
    """Every row's groups by breadth-first search, each with a hash of its columns."""
    m, n = missing.shape
    firsts, sizes = np.empty(n_missing, np.int64), np.empty(n_missing, np.int64)
    columns, rows = np.empty(n_missing, np.int64), np.empty(n_missing, np.int64)
    keys, unvisited = np.empty(n_missing, np.int64), np.empty(n, np.int64)
    count = end = 0
    for row in range(m):
        row_end = end
        for j in range(n):
            unvisited[j] = missing[row, j]
            row_end += unvisited[j]
        for j in range(n):
            if not unvisited[j]:
                continue
            first = visit = end
            columns[end], unvisited[j] = j, 0
            end += 1
            while visit < end < row_end:
                for link in range(links.starts[columns[visit]], links.starts[columns[visit] + 1]):
                    other = links.neighbours[link]
                    if unvisited[other]:
                        columns[end], unvisited[other] = other, 0
                        end += 1
                visit += 1
            key = 0
            for i in range(first, end):  # an insertion sort, since they are nearly in order
                at, column = i, columns[i]
                while at > first and columns[at - 1] > column:
                    columns[at] = columns[at - 1]
                    at -= 1
                columns[at] = column
            for i in range(first, end):
                key = (key * 1_000_003 + columns[i] + 1) & (2**42 - 1)
            firsts[count], sizes[count], rows[count], keys[count] = first, end - first, row, key
            count += 1
    return firsts[:count], sizes[:count], columns, rows[:count], keys[:count]


@kernel
def _differs_from_last(firsts: np.ndarray, sizes: np.ndarray, columns: np.ndarray) -> np.ndarray:
    differs = np.empty(len(firsts), np.bool_)
    for g in range(len(firsts)):
        differs[g] = g == 0 or sizes[g] != sizes[g - 1]
        for i in range(sizes[g]):
            differs[g] = differs[g] or columns[firsts[g] + i] != columns[firsts[g - 1] + i]
    return differs
