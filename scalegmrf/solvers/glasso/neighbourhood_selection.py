"""Neighbourhood selection (Meinshausen and Bühlmann; the paper's Remark 6), from S alone."""

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.solvers.glasso.lasso_regression import regress
from scalegmrf.solvers.glasso.penalised_likelihood import GlassoProblem


def select_neighbours(problem: GlassoProblem) -> tuple[np.ndarray, bool]:
    """Regress each variable on the rest by the lasso, and link two if either uses the other.

    Variable j's coefficients minimise ½ βᵀSβ − S_jᵀβ + Σ penalty_ij |β_i|. Returns the (n, n) mask,
    and whether every regression converged.
    """
    S, penalty, _, _ = problem.scaled()
    coefficients, converged = _regress_all(S, penalty)
    used = coefficients != 0
    return used | used.T | np.eye(len(S), dtype=bool), converged


@kernel
def _regress_all(S: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, bool]:
    n = len(S)
    fitted, active, space = np.empty(n), np.empty(n, np.int64), np.empty(2 * n * n + 5 * n)
    B, converged = np.zeros((n, n)), True
    for j in range(n):
        converged &= regress(S, j, S[j], penalty[j], B[j], fitted, active, space, 1e-10)
    return B, converged
