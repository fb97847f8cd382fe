"""Covariance completion, column by column: the fast CPU path for irregular known supports.

The dual problem maximises log det W subject to W = S on the support. Each column of W in turn is
set by regressing its variable on its neighbours (Wermuth and Scheidt, 1977).
"""

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.solvers.glasso.coordinate_descent import (
    padded,
    primal_and_gap,
    replace_column,
    reviewed_relaxation,
)
from scalegmrf.solvers.known_support.proportional_scaling import Sweeps
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.lapack import LOWER, dpotrs, factor_in_place, inverse, log_det
from scalegmrf.solvers.solution import LARGEST_PRECISION, rounding_floor

# About as many sweeps as cost the same as a solve by Newton's method.
_SWEEP_BUDGET = 200


def complete(
    graph: Graph, S: np.ndarray, start: np.ndarray | None, tol: float, max_iter: int
) -> Sweeps:
    """Sweep until the duality gap is below ``tol`` or plainly will not be within the budget.

    S and ``start`` are packed, and S has a unit diagonal.
    """
    n, S = graph.n, graph.unpack(S)
    W = None if start is None else inverse(graph.unpack(start))
    if W is None:
        W = np.eye(n)
    deviations = np.sqrt(np.diagonal(W))
    W = padded(W / np.outer(deviations, deviations))
    B, diagonal, slack = np.zeros((n, n)), np.ones(n), np.where(graph.mask, 0.0, 2.0)
    budget, relaxation, gap_per_change = min(max_iter, _SWEEP_BUDGET), 1.0, 0.2
    changes: list[float] = []
    count = 0
    while count < budget:
        change, feasible = _sweep(W, S, graph.mask, B, diagonal, relaxation)
        count += 1
        if not (np.isfinite(change) and diagonal.max() < LARGEST_PRECISION):
            break
        if not feasible:
            relaxation, changes = 1.0, []
            if count >= budget // 4:
                break
            continue
        changes.append(change)
        goal = max(min(tol, 0.2), rounding_floor(diagonal.sum(), n))
        if change * gap_per_change <= goal:
            Q, gap = primal_and_gap(W, S, slack, B, diagonal)
            if gap <= goal and np.isfinite(log_det(Q)):
                return Sweeps(graph.pack(Q), count, gap)
            if change == 0:
                break
            gap_per_change = min(gap, 1.0) / change
        if len(changes) > 30:
            rate = min(change / changes[-11], 1.0) ** 0.1
            if change * rate ** (2 * (budget - count)) > goal:
                break
        relaxation = reviewed_relaxation(relaxation, changes)
    return Sweeps(graph.pack(primal_and_gap(W, S, slack, B, diagonal)[0]), count, np.inf)


@kernel(fastmath={"contract"})
def _sweep(
    W: np.ndarray,
    S: np.ndarray,
    mask: np.ndarray,
    B: np.ndarray,
    diagonal: np.ndarray,
    relaxation: float,
) -> tuple[float, bool]:
    """Update each column of W. Return the change, and whether every column now agrees with S.

    A column goes only part of the way to S where the whole way would make W singular, or nearly.
    So any positive definite W will do as a start.
    """
    n = len(S)
    neighbours, fitted = np.empty(n, np.int64), np.empty(n)
    space, sides, info = np.empty(n * n), np.empty((2, n)), np.zeros(1, np.int64)
    total, feasible = 0.0, True
    for j in range(n):
        m = 0
        for i in range(n):
            if mask[j, i] and i != j:
                neighbours[m], sides[0, m], sides[1, m] = i, W[j, i], S[j, i] - W[j, i]
                m += 1
        G = space[: m * m].reshape(m, m)
        for a in range(m):
            row, copy = W[neighbours[a]], G[a]
            for k in range(m):
                copy[k] = row[np.uint64(neighbours[k])]
        if m:
            if not np.isfinite(factor_in_place(G)):
                return np.nan, False
            dpotrs((LOWER, m, 2, G, m, sides, n, info))
        # A fraction t of the way to S leaves j a residual variance of now − t·slope − t²·curve.
        now, slope, curve = 1.0, 0.0, 0.0
        for a in range(m):
            present, gap = W[j, neighbours[a]], S[j, neighbours[a]] - W[j, neighbours[a]]
            now -= sides[0, a] * present
            slope += 2 * sides[0, a] * gap
            curve += sides[1, a] * gap
        if not now > 0:
            return np.nan, False
        fraction = 1.0
        while fraction * (slope + fraction * curve) > 0.75 * now:
            fraction, feasible = 0.8 * fraction, False
        fitted.fill(0.0)
        for a in range(m):
            row, coefficient = W[neighbours[a]], sides[0, a] + fraction * sides[1, a]
            B[j, neighbours[a]] = coefficient
            for k in range(n):
                fitted[k] += coefficient * row[k]
        total += replace_column(W, j, B[j], fitted, diagonal, relaxation)
    return total, feasible
