"""One variable's lasso regression on the others, from their covariance."""

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.solvers.linalg.lapack import LOWER, dpotrs, factor_in_place

# A guard against cycling in rounding error. The caller is told if it is reached.
_MAX_ROUNDS = 200


@kernel(fastmath={"contract"})
def regress(
    W: np.ndarray,
    j: int,
    s: np.ndarray,
    penalty: np.ndarray,
    beta: np.ndarray,
    fitted: np.ndarray,
    active: np.ndarray,
    space: np.ndarray,
    tol: float,
) -> bool:
    """Minimise ½ βᵀWβ − sᵀβ + Σ penalty |β| with β_j = 0, from ``beta`` and in place.

    W has a unit diagonal, and may have spare columns. ``fitted`` becomes Wβ. ``active`` (n) and
    ``space`` (2n² + 5n) are scratch. Returns whether the optimality conditions hold to ``tol``.
    """
    n = len(s)
    for _ in range(_MAX_ROUNDS):
        count = 0
        for i in range(n):
            if beta[i] != 0.0:
                active[count] = i
                count += 1
        solved = _solve_active(W, s, penalty, beta, active[:count], space, tol)
        fitted.fill(0.0)
        for i in active[:count]:
            row, coefficient = W[i], beta[i]
            for k in range(n):
                fitted[k] += coefficient * row[k]
        # Admit the worst violator, and look again: that clears most of those correlated with it.
        admitted = 0
        while admitted < 8 + count:
            violators = 0
            for i in range(n):
                violators += (
                    (abs(s[i] - fitted[i]) - penalty[i] > tol) & (beta[i] == 0.0) & (i != j)
                )
            if violators == 0:
                break
            worst, excess = 0, 0.0
            for i in range(n):
                if abs(s[i] - fitted[i]) - penalty[i] > excess and beta[i] == 0.0 and i != j:
                    worst, excess = i, abs(s[i] - fitted[i]) - penalty[i]
            row, coefficient = W[worst], excess if s[worst] > fitted[worst] else -excess
            beta[worst] = coefficient
            for k in range(n):
                fitted[k] += coefficient * row[k]
            admitted += 1
        if admitted == 0:
            return solved
    return False


@kernel(fastmath={"contract"})
def _solve_active(
    W: np.ndarray,
    s: np.ndarray,
    penalty: np.ndarray,
    beta: np.ndarray,
    active: np.ndarray,
    space: np.ndarray,
    tol: float,
) -> bool:
    """Coordinate descent on the active variables, with a Newton step whenever it is slow."""
    m = len(active)
    b, residual, limits = space[:m], space[m : 2 * m], space[2 * m : 3 * m]
    G = space[3 * m : 3 * m + m * m].reshape(m, m)
    for a in range(m):
        b[a], residual[a], limits[a] = beta[active[a]], s[active[a]], penalty[active[a]]
    for a in range(m):
        row, copy = W[active[a]], G[a]
        for k in range(m):
            copy[k] = row[np.uint64(active[k])]
        for k in range(m):
            residual[k] -= b[a] * copy[k]
    passes_per_newton_step = 6 + m // 8
    largest = 0.0
    for count in range(1, _MAX_ROUNDS * passes_per_newton_step):
        largest = 0.0
        for a in range(m):
            free = b[a] + residual[a]
            change = free - min(max(free, -limits[a]), limits[a]) - b[a]
            if change != 0.0:
                b[a] += change
                largest = max(largest, abs(change))
                for k in range(m):
                    residual[k] -= change * G[a, k]
        if largest <= tol:
            break
        if count % passes_per_newton_step == 0:
            _newton_step(G, b, residual, limits, space[3 * m + m * m :])
    for a in range(m):
        beta[active[a]] = b[a]
    return largest <= tol


@kernel
def _newton_step(
    G: np.ndarray, b: np.ndarray, residual: np.ndarray, limits: np.ndarray, space: np.ndarray
) -> None:
    """Go to the minimum for the present signs, dropping each variable that reaches zero first."""
    m = len(b)
    step, H = space[:m], space[m : m + m * m].reshape(m, m)
    for _ in range(m):
        for a in range(m):
            for k in range(m):
                H[a, k] = G[a, k] if b[a] != 0.0 and b[k] != 0.0 else 0.0
            H[a, a] = 1.0 + 1e-13  # G is singular when columns repeat
            step[a] = 0.0 if b[a] == 0.0 else residual[a] - np.copysign(limits[a], b[a])
        if not np.isfinite(factor_in_place(H)):
            return
        dpotrs((LOWER, m, 1, H, m, step, m, np.zeros(1, np.int64)))
        length, blocker = 1.0, -1
        for a in range(m):
            if limits[a] > 0.0 and b[a] * (b[a] + length * step[a]) < 0.0:
                length, blocker = -b[a] / step[a], a
        for a in range(m):
            change = -b[a] if a == blocker else length * step[a]
            b[a] += change
            for k in range(m):
                residual[k] -= change * G[a, k]
        if blocker < 0:
            return
