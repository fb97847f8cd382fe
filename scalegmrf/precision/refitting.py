"""The M-step on given graphs: what every model that knows or has chosen its graph ends with."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.precision import rescue
from scalegmrf.solvers.known_support.method_choice import Goal, maximise_likelihoods
from scalegmrf.solvers.known_support.scaled_problem import SupportProblem

# Q's error is the gap's square root. Each further factor of 50 would cost a grid one more sweep.
_TOL = 1e-14


@dataclass(frozen=True)
class Refit:
    """A precision matrix that is zero off its graph."""

    precision: np.ndarray
    log_det: float | None
    note: str | None
    """Says if a ridge was needed or the solver stopped short, for ``rescue.warning``."""


def refit(
    problems: Sequence[SupportProblem],
    allowed_gap: float,
    device: Device | None,
    remedy: str,
    tol: float = _TOL,
) -> list[Refit]:
    """The maximum-likelihood precision matrices: to ``tol``, or roughly if a gap is allowed.

    Give the whole of each S where it is known, and the last precision matrix as a start even if
    its graph was another. ``remedy`` tells the user what to change if no estimate exists.
    """
    solved = rescue.solutions_with_ridges(
        problems,
        lambda batch: maximise_likelihoods(
            batch, Goal(max(tol, allowed_gap), rough=allowed_gap > 0), device
        ),
        "the refit",
        remedy,
    )
    return [Refit(solution.precision, solution.log_det, note) for solution, note in solved]
