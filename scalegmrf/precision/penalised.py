"""What Glasso and DebiasedGlasso share: the penalty on the correlation scale, and warm starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scalegmrf.precision import rescue
from scalegmrf.precision.base import Problem
from scalegmrf.solvers import checks
from scalegmrf.solvers.glasso.penalised_likelihood import GlassoProblem

# Below this, graphs on correlated data are neither sparse nor quick to find.
_LEAST_AUTOMATIC_ALPHA = 0.01


def check_alpha(alpha: Any, n_features: int) -> None:
    if isinstance(alpha, str):
        if alpha != "auto":
            raise ValueError(f"alpha must be 'auto', a number or an n×n array, not {alpha!r}")
    else:
        checks.check_penalty(alpha, n_features)


def automatic_alpha(n_features: int, n_samples: float) -> float:
    """√(2 log n / N): about the largest of one column's chance correlations with the others."""
    return max(float(np.sqrt(2 * np.log(n_features) / max(n_samples, 1.0))), _LEAST_AUTOMATIC_ALPHA)


@dataclass(frozen=True)
class Standardised:
    """A Problem on the correlation scale."""

    glasso: GlassoProblem
    scales: np.ndarray
    """(n, n): what the covariance was divided by."""
    note: str | None

    @property
    def log_det(self) -> float:
        """What log det Q loses on its way back to the covariance's units."""
        return float(np.log(np.diagonal(self.scales)).sum())


def standardise(problem: Problem, alpha: Any) -> Standardised:
    S, note = rescue.with_variances(problem)
    n, deviations = len(S), np.sqrt(np.diagonal(S))
    scales = np.outer(deviations, deviations)
    if isinstance(alpha, str):
        penalty = automatic_alpha(n, problem.n_samples)
    else:
        penalty = checks.check_penalty(alpha, n)
    if problem.inferred_share and problem.previous is not None:
        # The earlier estimate's edges have paid their penalty. Any other must still pay in full.
        penalty = penalty * (1 - problem.inferred_share * (problem.previous != 0))
    start = None
    if "glasso_entries" in problem.state:
        start = np.zeros((n, n))
        rows, columns = np.divmod(problem.state["glasso_entries"], n)
        start[rows, columns] = start[columns, rows] = problem.state["glasso_values"]
    return Standardised(GlassoProblem(S / scales, penalty, start), scales, note)


def warm_start(precision: np.ndarray | None) -> dict[str, np.ndarray]:
    """The graphical lasso's estimate, on the correlation scale, as ``standardise`` reads it."""
    if precision is None:
        return {}
    entries = np.flatnonzero(np.triu(precision))
    return {"glasso_entries": entries, "glasso_values": precision.take(entries)}
