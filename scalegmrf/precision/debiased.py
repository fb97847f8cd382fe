"""Sparse precision matrices by the debiased graphical lasso."""

from collections.abc import Sequence
from typing import Any

from scalegmrf.backend import Device
from scalegmrf.precision import penalised, rescue
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.precision.refitting import refit
from scalegmrf.scalar_checks import check_choice, check_number
from scalegmrf.solvers.glasso.debiasing import SELECTORS, FoundGraph, Selector, find_graph, graph_of
from scalegmrf.solvers.known_support.scaled_problem import SupportProblem

# Q's error is the gap's square root, and should not depend on the start or the solver.
_TOL = 1e-17
_UNSETTLED = "the search for its graph stopped short, so some edges may be wrong; raise alpha"


class DebiasedGlasso(PrecisionModel):
    """Find each graph with the graphical lasso, then refit without the penalty (Algorithm 2).

    Parameters
    ----------
    alpha : float, symmetric (n, n) array or "auto"
        The ℓ1 penalty, on the correlation scale: larger is sparser, and 1 leaves no edges.
        "auto" is √(2 log n / N) for a component with N effective rows and n columns, but at
        least 0.01. scikit-learn's ``GraphicalLasso`` has its ``alpha`` on the covariance scale, so
        one number gives both the same graph only on standardised columns.
    ridge : float
        Refit with each variance raised by this fraction (Remark 7). It helps when rows are few.
    selector : "glasso" or "neighborhood"
        "neighborhood" finds the graph by a lasso regression for each variable (Remark 6).

    Examples
    --------
    >>> import numpy as np
    >>> from scalegmrf import GMRF
    >>> X = np.random.default_rng(0).normal(size=(500, 3))
    >>> X[:, 1] += X[:, 0]
    >>> [edge[:2] for edge in GMRF(precision=DebiasedGlasso(alpha=0.2)).fit(X).edges()]
    [(0, 1)]
    """

    def __init__(
        self, alpha: Any = "auto", ridge: float = 0.0, *, selector: Selector = "glasso"
    ) -> None:
        self.alpha = alpha
        self.ridge = ridge
        self.selector = selector

    def check(self, n_features: int, n_components: int) -> None:
        penalised.check_alpha(self.alpha, n_features)
        check_number("ridge", self.ridge)
        check_choice("selector", self.selector, SELECTORS)

    def estimate(self, problems: Sequence[Problem], device: Device | None = None) -> list[Estimate]:
        standardised = [penalised.standardise(problem, self.alpha) for problem in problems]
        graphs = [self._graph(*pair) for pair in zip(problems, standardised, strict=True)]
        refits = [
            SupportProblem(
                found.graph,
                rescue.with_ridge(item.glasso.S, self.ridge * (1 - problem.inferred_share)),
                found.precision if problem.previous is None else problem.previous * item.scales,
                problem.n_samples,
            )
            for problem, item, found in zip(problems, standardised, graphs, strict=True)
        ]
        remedy = "set ridge (0.1 to 0.5 suits few rows), or raise alpha"
        fits = refit(refits, problems[0].allowed_gap, device, remedy, _TOL)
        return [
            Estimate(
                fit.precision / item.scales,
                len(found.graph.rows),
                penalised.warm_start(found.precision),
                rescue.warning(problem, item.note, None if found.settled else _UNSETTLED, fit.note),
                None if fit.log_det is None else fit.log_det - item.log_det,
            )
            for problem, item, found, fit in zip(problems, standardised, graphs, fits, strict=True)
        ]

    def _graph(self, problem: Problem, item: penalised.Standardised) -> FoundGraph:
        """In a rough M-step, the last graph stays until the rows have evidence against it.

        Edges that come and go by chance make EM's objective fall, and spoil the refit's start.
        """
        last = item.glasso.start
        if problem.allowed_gap and last is not None:
            # Two samples of N rows differ by a gap of about 1 / N for each free entry of Q.
            by_chance = len(problem.state["glasso_entries"]) / max(problem.n_samples, len(last))
            if item.glasso.gap_at_start() <= max(problem.allowed_gap, by_chance):
                return graph_of(item.glasso, last)
        return find_graph(item.glasso, self.selector, problem.allowed_gap)
