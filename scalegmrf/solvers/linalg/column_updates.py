"""Ascent on log det W one column at a time, which solves the dual of either problem.

Each column is set by regressing its variable on others. Row j of B holds those coefficients, from
which Q = W⁻¹ follows without an inversion.
"""

import numpy as np

from scalegmrf.jit import kernel

# Over-relaxation saves a factor of 2 to 3 in sweeps on patches, grids and genes alike.
_FIRST_RELAXATION, _LARGEST_RELAXATION = 1.35, 1.85
# The rate of convergence takes a few sweeps to settle after the relaxation changes.
_SWEEPS_PER_REVIEW = 5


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
