"""Sparse precision matrices by the graphical lasso."""

from collections.abc import Sequence
from typing import Any

from scalegmrf.backend import Device
from scalegmrf.precision import penalised, rescue
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.solvers.glasso.penalised_likelihood import minimise_penalised

# The likelihood is not stationary at a penalised optimum, so its error is the gap's square root.
_TOL = 1e-19


class Glasso(PrecisionModel):
    """The graphical lasso, with an unpenalised diagonal. It shrinks the edges that it keeps.

    Parameters
    ----------
    alpha : float, symmetric (n, n) array or "auto"
        The ℓ1 penalty, on the correlation scale: larger is sparser, and 1 leaves no edges.
        "auto" is as for ``DebiasedGlasso``. scikit-learn's ``GraphicalLasso`` has its ``alpha`` on
        the covariance scale, so one number gives both the same graph only on standardised columns.

    Examples
    --------
    >>> from scalegmrf import GMRF
    >>> X = [[1.0, 1.0], [-1.0, -1.0]]
    >>> GMRF(precision=Glasso(alpha=0.25)).fit(X).covariance_.round(3)
    array([[1.  , 0.75],
           [0.75, 1.  ]])
    """

    def __init__(self, alpha: Any = "auto") -> None:
        self.alpha = alpha

    def check(self, n_features: int, n_components: int) -> None:
        penalised.check_alpha(self.alpha, n_features)

    def estimate(self, problems: Sequence[Problem], device: Device | None = None) -> list[Estimate]:
        standardised = [penalised.standardise(problem, self.alpha) for problem in problems]
        # Only the CPU's coordinate descent can say where a rough solve ends, on any hardware.
        allowed_gap = problems[0].allowed_gap
        place, tol = (None, allowed_gap) if allowed_gap else (device, _TOL)
        fits = rescue.solutions_with_ridges(
            [item.glasso for item in standardised],
            lambda batch: minimise_penalised(batch, place, tol=tol),
            "the graphical lasso",
            "raise alpha or reg_covar",
        )
        estimates = []
        for problem, item, (solution, trouble) in zip(problems, standardised, fits, strict=True):
            Q = solution.precision
            state, warning = penalised.warm_start(Q), rescue.warning(problem, item.note, trouble)
            estimates.append(Estimate(Q / item.scales, len(state["glasso_values"]), state, warning))
        return estimates
