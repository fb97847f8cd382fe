"""Covariance completion, column by column: the fast CPU path for irregular known supports.

The dual problem maximises log det W subject to W = S on the support. Each column of W in turn is
set by regressing its variable on its neighbours (Wermuth and Scheidt, 1977).
"""

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.solvers.known_support.scaled_problem import Attempt, ScaledProblem
from scalegmrf.solvers.linalg.column_updates import (
    primal_and_gap,
    replace_column,
    reviewed_relaxation,
)
from scalegmrf.solvers.linalg.lapack import LOWER, dpotrs, factor_in_place, inverse, log_det
from scalegmrf.solvers.linalg.sparse_rows import TILE, combine_rows, padded
from scalegmrf.solvers.solution import LARGEST_PRECISION, rounding_floor

# About as many sweeps as cost the same as a solve by Newton's method.
_SWEEP_BUDGET = 200
# A correlation that leaves a variable under a tenth of its variance.
_NEAR_COPY = 0.95


def suits_completion(problem: ScaledProblem) -> bool:
    """Whether the typical variable is not nearly a copy of a neighbour.

    Such pairs move only together, so updates of one column at a time crawl.
    """
    graph = problem.graph
    strengths = np.where(graph.diagonal, 0.0, np.abs(problem.S))[graph.neighbours.slots]
    strongest = np.maximum.reduceat(strengths, graph.neighbours.starts[:-1])
    return bool(2 * np.count_nonzero(strongest > _NEAR_COPY) < graph.n)


def complete(problem: ScaledProblem, tol: float, max_iter: int) -> Attempt:
    """Sweep until the duality gap is below ``tol`` or plainly will not be within the budget."""
    graph, (S, start) = problem.graph, problem.whole()
    n, mask = graph.n, graph.mask
    W = padded(_first_completion(mask, S, start))
    B, diagonal = np.zeros((n, n)), np.ones(n)
    # This is the graphical lasso with no penalty on the graph, and off it one that forbids edges.
    penalty = np.where(mask, 0.0, 2.0)
    budget, relaxation, gap_per_change = min(max_iter, _SWEEP_BUDGET), 1.0, 0.2
    changes: list[float] = []
    count = 0
    while count < budget:
        change, feasible = _sweep(W, S, mask, B, diagonal, relaxation)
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
            Q, gap = primal_and_gap(W, S, penalty, B, diagonal)
            if gap <= goal and np.isfinite(determinant := log_det(Q)):
                return Attempt(graph.pack(Q), count, gap, determinant)
            if change == 0:
                break
            gap_per_change = min(gap, 1.0) / change
        if len(changes) > 30:  # by now the relaxation, and so the rate, has settled
            rate = min(change / changes[-11], 1.0) ** 0.1
            if change * rate ** (2 * (budget - count)) > goal:
                break
        relaxation = reviewed_relaxation(relaxation, changes)
    return Attempt(graph.pack(primal_and_gap(W, S, penalty, B, diagonal)[0]), count, np.inf)


def _first_completion(mask: np.ndarray, S: np.ndarray, start: np.ndarray | None) -> np.ndarray:
    """The best W that agrees with S on the graph, or else a guess that is positive definite."""
    guess = None if start is None else inverse(start)
    if guess is None:
        guess = np.eye(len(S))
    else:
        deviations = np.sqrt(np.diagonal(guess))
        guess /= np.outer(deviations, deviations)
    candidates = [np.where(mask, S, guess), S]
    values = np.nan_to_num([log_det(W) for W in candidates], nan=-np.inf)
    # A nearly singular S is feasible, but slower to leave than the guess is to repair.
    if values.max() > log_det(guess) - len(S):
        return candidates[values.argmax()]
    return guess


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
    neighbours, fitted = np.empty(n, np.int64), np.empty(n + TILE)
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
        for a in range(m):
            B[j, neighbours[a]] = sides[0, a] = sides[0, a] + fraction * sides[1, a]
        combine_rows(W, neighbours[:m], sides[0], fitted, 0, n)
        total += replace_column(W, j, B[j], fitted[:n], diagonal, relaxation)
    return total, feasible
