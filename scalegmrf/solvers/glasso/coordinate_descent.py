"""The graphical lasso by block coordinate descent on its dual (Friedman, Hastie and Tibshirani).

The dual maximises log det W subject to |W − S| ≤ penalty. Each column of W in turn is set by a
lasso regression on the others. From a feasible, positive definite start, W stays so.
"""

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.solvers.glasso.lasso_regression import regress
from scalegmrf.solvers.linalg.column_updates import (
    primal_and_gap,
    replace_column,
    reviewed_relaxation,
)
from scalegmrf.solvers.linalg.lapack import inverse, log_det
from scalegmrf.solvers.linalg.sparse_rows import padded
from scalegmrf.solvers.solution import LARGEST_PRECISION, Solution, Status, rounding_floor

_NAME = "coordinate_descent"


def descend(
    S: np.ndarray, penalty: np.ndarray, start: np.ndarray | None, tol: float, max_iter: int
) -> Solution:
    """Sweep until the duality gap is below ``tol``. Q is positive definite however it ends.

    S has a unit diagonal, and ``penalty`` a zero one.
    """
    solution = _descend(S, penalty, start, tol, max_iter, cautious=False)
    if solution.status == "stalled":
        solution = _descend(S, penalty, None, tol, max_iter, cautious=True)
    return solution


def _descend(
    S: np.ndarray,
    penalty: np.ndarray,
    start: np.ndarray | None,
    tol: float,
    max_iter: int,
    cautious: bool,
) -> Solution:
    """Rough regressions and over-relaxation can make W indefinite; ``cautious`` uses neither."""
    n = len(S)
    W, B, diagonal = _starting_point(S, penalty, start)
    W = padded(W)
    accuracy = 1e-13 if cautious else 1e-3 * penalty.mean()
    relaxation, gap_per_change, changes = 1.0, 0.2, []
    status: Status = "max_iter"
    for count in range(1, max_iter + 1):
        change = _sweep(W, S, penalty, B, diagonal, accuracy, relaxation)
        if not (np.isfinite(change) and diagonal.max() < LARGEST_PRECISION):
            return Solution(np.eye(n), "stalled", count, np.inf, method=_NAME)
        changes.append(change)
        goal = max(min(tol, 0.2), rounding_floor(diagonal.sum(), n))
        if change * gap_per_change <= goal or count == max_iter:
            Q, gap = primal_and_gap(W, S, penalty, B, diagonal)
            if gap <= goal:
                status = "converged"
                break
            if change == 0:
                status = "stalled"
                break
            gap_per_change = min(gap, 1.0) / change
        accuracy = max(min(accuracy, 0.3 * np.sqrt(change) / diagonal.max() / n), 1e-15)
        if not cautious:
            relaxation = reviewed_relaxation(relaxation, changes)
    if np.isnan(log_det(Q)):
        return Solution(
            np.eye(n), "stalled" if status == "converged" else status, count, np.inf, method=_NAME
        )
    return Solution(Q, status, count, gap if gap < 0.25 else np.inf, method=_NAME)


def dual_point(S: np.ndarray, penalty: np.ndarray, Q: np.ndarray) -> np.ndarray | None:
    """The W within the penalty of S that goes with Q, or None unless Q is positive definite."""
    if (W := inverse(Q)) is None:
        return None
    return S + np.where(Q != 0, np.copysign(penalty, Q), np.clip(W - S, -penalty, penalty))


def _starting_point(
    S: np.ndarray, penalty: np.ndarray, start: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A feasible W, each column's regression, and the diagonal of Q."""
    n = len(S)
    W = None if start is None else dual_point(S, penalty, start)
    if start is not None and W is not None and np.isfinite(log_det(W)):
        diagonal = np.diagonal(start).copy()
        return W, np.eye(n) - start / diagonal[:, None], diagonal
    # S is moved towards I as far as the penalty allows, which makes it positive definite.
    beyond = np.abs(S) > penalty
    np.fill_diagonal(beyond, False)
    W = S * (1 - (penalty[beyond] / np.abs(S[beyond])).min(initial=1.0))
    np.fill_diagonal(W, 1.0)
    return W, np.zeros((n, n)), np.ones(n)


@kernel(fastmath={"reassoc", "contract"})
def _sweep(
    W: np.ndarray,
    S: np.ndarray,
    penalty: np.ndarray,
    B: np.ndarray,
    diagonal: np.ndarray,
    accuracy: float,
    relaxation: float,
) -> float:
    """Update each column of W, and its regression ``B[j]``. Return the change."""
    n = len(S)
    fitted, active, space = np.empty(n), np.empty(n, np.int64), np.empty(2 * n * n + 5 * n)
    total = 0.0
    for j in range(n):
        regress(W, j, S[j], penalty[j], B[j], fitted, active, space, accuracy)
        total += replace_column(W, j, B[j], fitted, diagonal, relaxation)
        if np.isnan(total):
            break
    return total
