"""What every solver returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Status = Literal["converged", "max_iter", "stalled", "no_estimate"]
"""From best to worst."""

EPSILON = float(np.finfo(np.float64).eps)

LARGEST_PRECISION = 1e12
"""A larger Q_ii · S_ii means that the others explain variable i to within rounding error."""

HARMLESS_GAP = 1e-8
"""The M-steps aim far below this, only so that every machine finds the same model."""


def rounding_floor(trace: Any, n: int) -> Any:
    """The least gap that can be resolved, given tr Q on the correlation scale."""
    floor = n * (4 * EPSILON * trace) ** 2
    return floor / (1 + 1000 * floor)  # a gap above 0.001 is never called converged


def status_of(largest: float, converged: bool, stalled: bool) -> Status:
    """Why a Newton method stopped. Where no minimum exists, Q's ``largest`` entry diverges."""
    if largest >= LARGEST_PRECISION:
        return "no_estimate"
    return "converged" if converged else "stalled" if stalled else "max_iter"


def in_turn(methods: Iterable[str]) -> str:
    """``Solution.method`` for methods that ran one after the other, or on separate blocks."""
    return "+".join(dict.fromkeys(name for each in methods for name in each.split("+")))


@dataclass(frozen=True)
class Solution:
    """A precision matrix, and how near it is to the optimum.

    Attributes
    ----------
    precision : (n, n) array
        Symmetric and positive definite, with exact zeros off its graph, whatever the status.
    status : str
        "converged"; "max_iter" if it ran out of iterations; "stalled" if rounding error stopped
        it first. The ``solve_*`` functions raise NoEstimateError in place of "no_estimate".
    n_iter : int
        Sweeps and Newton steps taken.
    gap : float
        A bound on how far the objective is above its minimum; infinite if none is known.
    log_det : float or None
        The log-determinant of ``precision``, if the solver came by it on the way.
    method : str
        What found it: "proportional_scaling", "covariance_completion", "dual_newton", "newton",
        "coordinate_descent", "proximal_newton" or "closed_form". If several took part, "+" joins
        their names in the order in which they ran.
    """

    precision: np.ndarray
    status: Status
    n_iter: int
    gap: float
    log_det: float | None = None
    method: str = "closed_form"

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return self.status == "converged"
