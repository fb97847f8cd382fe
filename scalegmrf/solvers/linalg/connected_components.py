"""Splitting a problem into the connected components of its graph."""

from collections.abc import Callable
from typing import get_args

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.solvers.solution import Solution, Status, in_turn

# Smaller components are solved together, since a call costs more than their arithmetic.
_SMALL_BLOCK = 48


def solve_by_blocks(
    labels: np.ndarray, variances: np.ndarray, solve: Callable[[np.ndarray], Solution]
) -> Solution:
    """Join the solutions that ``solve(members)`` gives for the components with an edge."""
    n, sizes = len(labels), np.bincount(labels)
    if sizes.max() == n > 1:
        return solve(np.arange(n))
    small = (sizes > 1) & (sizes < _SMALL_BLOCK)
    blocks = np.where(small, -1 - np.cumsum(sizes * small) // _SMALL_BLOCK, np.arange(len(sizes)))
    Q, parts = np.diag(1 / variances), []
    for block in np.unique(blocks[sizes > 1]):
        members = np.flatnonzero((blocks[labels] == block) & (sizes[labels] > 1))
        parts.append(solve(members))
        Q[np.ix_(members, members)] = parts[-1].precision
    return Solution(
        Q,
        max((part.status for part in parts), key=get_args(Status).index, default="converged"),
        max((part.n_iter for part in parts), default=0),
        float(sum(part.gap for part in parts)),
        method=in_turn(part.method for part in parts) or "closed_form",
    )


def block_of(matrix: np.ndarray, members: np.ndarray) -> np.ndarray:
    return matrix if len(members) == len(matrix) else matrix.take(members, 0).take(members, 1)


@kernel
def components(linked: np.ndarray) -> np.ndarray:
    """Label each vertex by its component's first. SciPy's needs a sparse copy, ten times dearer."""
    n = len(linked)
    labels, stack = np.full(n, -1), np.empty(n, np.int64)
    for root in range(n):
        if labels[root] >= 0:
            continue
        labels[root], stack[0], height = root, root, 1
        while height:
            height -= 1
            row = linked[stack[height]]
            for v in range(n):
                if row[v] and labels[v] < 0:
                    labels[v], stack[height] = root, v
                    height += 1
    return labels
