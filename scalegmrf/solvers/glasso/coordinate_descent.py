"""The graphical lasso by block coordinate descent on its dual (Friedman, Hastie and Tibshirani).

The dual maximises log det W subject to |W − S| ≤ penalty. Each column of W in turn is set by a
lasso regression on the others. From a feasible, positive definite start, W stays so.
"""

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.solvers.glasso.lasso_regression import regress
from scalegmrf.solvers.linalg.lapack import inverse, log_det
from scalegmrf.solvers.linalg.sparse_rows import padded
from scalegmrf.solvers.solution import LARGEST_PRECISION, Solution, Status, rounding_floor

# Over-relaxation saves a factor of 2 to 3 in sweeps on patches, grids and genes alike.
_FIRST_RELAXATION, _LARGEST_RELAXATION = 1.35, 1.85
_SWEEPS_PER_REVIEW = 5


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
            return Solution(np.eye(n), "stalled", count, np.inf)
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
        return Solution(np.eye(n), "stalled" if status == "converged" else status, count, np.inf)
    return Solution(Q, status, count, gap if gap < 0.25 else np.inf)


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


def reviewed_relaxation(relaxation: float, changes: list[float]) -> float:
    """Young's best relaxation for the rate of convergence just seen, if that is a larger one."""
    count = len(changes)
    if count == 2:
        return _FIRST_RELAXATION
    if count % _SWEEPS_PER_REVIEW != 2:
        return relaxation
    rate = (changes[-1] / changes[-3]) ** 0.25
    if rate >= 1:
        return (1 + relaxation) / 2 if count > 20 else relaxation
    if rate <= relaxation - 1:
        return relaxation
    unrelaxed_rate = (rate + relaxation - 1) ** 2 / (rate * relaxation**2)
    best = 2 / (1 + np.sqrt(max(1 - unrelaxed_rate, 0.0)))
    return min(best, relaxation + 0.15, _LARGEST_RELAXATION)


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


@kernel(fastmath={"reassoc", "contract"})
def replace_column(
    W: np.ndarray,
    j: int,
    beta: np.ndarray,
    fitted: np.ndarray,
    diagonal: np.ndarray,
    relaxation: float,
) -> float:
    """Move row and column j of W to ``fitted`` = Wβ, or beyond, and set Q_jj in ``diagonal``.

    Returns Σ_i Q_ii Q_jj ΔW_ij², or NaN if W would no longer be positive definite.
    """
    n, row = len(fitted), W[j]
    fitted[j] = 1.0
    explained, change = 0.0, 0.0
    for i in range(n):
        explained += beta[i] * fitted[i]
        change += diagonal[i] * (fitted[i] - row[i]) ** 2
    if not explained < 1.0:
        return np.nan
    diagonal[j] = 1.0 / (1.0 - explained)
    for i in range(n):
        row[i] += relaxation * (fitted[i] - row[i])
    for i in range(n):
        W[i, j] = row[i]
    return diagonal[j] * change


@kernel(fastmath={"reassoc", "contract"})
def primal_and_gap(
    W: np.ndarray, S: np.ndarray, penalty: np.ndarray, B: np.ndarray, diagonal: np.ndarray
) -> tuple[np.ndarray, float]:
    """Q from the regressions, and tr(E²) for E = Q W̃ − I, where W̃ is Q's dual point.

    W̃ is feasible and has the penalty's sign wherever Q is not zero. So the duality gap is
    tr E − log det(I + E), which tr(E²) < ¼ bounds, without the cancellation of two determinants.
    """
    n = len(S)
    Q, dual, E = np.zeros((n, n)), np.empty((n, n)), np.zeros((n, n))
    for i in range(n):
        for j in range(n):
            dual[i, j] = S[i, j] + min(max(W[i, j] - S[i, j], -penalty[i, j]), penalty[i, j])
        for j in range(i):
            if penalty[i, j] == 0.0 or (B[i, j] != 0.0 and B[i, j] * B[j, i] > 0.0):
                Q[i, j] = Q[j, i] = -0.5 * (B[i, j] * diagonal[i] + B[j, i] * diagonal[j])
                dual[i, j] = dual[j, i] = S[i, j] + np.copysign(penalty[i, j], Q[i, j])
        Q[i, i] = diagonal[i]
    for i in range(n):
        row = E[i]
        for j in range(n):
            if Q[i, j] != 0.0:
                value, other = Q[i, j], dual[j]
                for k in range(n):
                    row[k] += value * other[k]
        row[i] -= 1.0
    total = 0.0
    for first in range(0, n, 8):  # in strips, so that columns are read by whole cache lines
        for k in range(n):
            for i in range(first, min(first + 8, n)):
                total += E[i, k] * E[k, i]
    return Q, abs(total)
