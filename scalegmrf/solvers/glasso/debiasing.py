"""Algorithm 2: find the graph with the graphical lasso, then refit without the penalty."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from scalegmrf.scalar_checks import check_choice, check_count, check_number
from scalegmrf.solvers import checks
from scalegmrf.solvers.glasso.neighbourhood_selection import select_neighbours
from scalegmrf.solvers.glasso.penalised_likelihood import (
    GlassoProblem,
    checked_problem,
    minimise_penalised,
)
from scalegmrf.solvers.known_support.method_choice import MAX_ITER, Goal, on_host
from scalegmrf.solvers.known_support.scaled_problem import SupportProblem
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.solution import HARMLESS_GAP, Solution

Selector = Literal["glasso", "neighborhood"]
SELECTORS = ("glasso", "neighborhood")

NO_ESTIMATE = (
    "no maximum-likelihood estimate exists on the graph that was found: S is singular on it, as "
    "when there are too few rows or columns are collinear. Add a ridge (such as ridge=0.01 times a "
    "typical variance), or raise alpha"
)

# Tight enough that the graph does not depend on the start or the solver, but for a near tie.
_GRAPH_TOL = 1e-14


def solve_debiased_glasso(
    S: Any,
    alpha: Any,
    *,
    ridge: float = 0.0,
    selector: Selector = "glasso",
    start: Any = None,
    tol: float = 1e-10,
    max_iter: int = MAX_ITER,
) -> Solution:
    """The maximum-likelihood precision matrix on the graph that the graphical lasso finds.

    Parameters
    ----------
    S : (n, n) array
        A covariance matrix.
    alpha : float or symmetric (n, n) array
        The penalty that finds the graph, in the units of S, as for ``solve_glasso``.
    ridge : float
        Refit to S + ridge · I (Remark 7). The graph is found from S itself.
    selector : "glasso" or "neighborhood"
        "neighborhood" finds the graph by one lasso regression for each variable (Remark 6), and
        links two variables if either regression uses the other.
    start : (n, n) array, optional
        A guess at the *graphical lasso's* solution.
    tol, max_iter
        For the refit, as for ``solve_known_support``. The result's ``n_iter``, ``gap`` and
        ``method`` are the refit's too; it has converged only if both stages did.

    Raises
    ------
    NoEstimateError
        If the refit has no minimum. A ridge is the remedy.

    Examples
    --------
    >>> S = [[1.0, 0.5, 0.1], [0.5, 1.0, 0.1], [0.1, 0.1, 1.0]]
    >>> solve_debiased_glasso(S, 0.3).precision.round(3)
    array([[ 1.333, -0.667,  0.   ],
           [-0.667,  1.333,  0.   ],
           [ 0.   ,  0.   ,  1.   ]])
    """
    problem = checked_problem(S, alpha, False, start)
    ridged = problem.S + check_number("ridge", ridge) * np.eye(len(problem.S))
    check_choice("selector", selector, SELECTORS)
    tol = check_number("tol", tol, positive=True)
    max_iter = check_count("max_iter", max_iter)

    found = find_graph(problem, selector)
    refit = SupportProblem(found.graph, ridged, found.precision)
    solution = on_host(refit, Goal(tol, max_iter, certified=True))
    if solution.converged and not found.settled:
        solution = replace(solution, status="stalled")
    return checks.reported(solution, "solve_debiased_glasso", NO_ESTIMATE)


@dataclass(frozen=True)
class FoundGraph:
    """A graph, and the graphical lasso's estimate on it if that is what found it."""

    graph: Graph
    precision: np.ndarray | None
    settled: bool
    """False if the search stopped short, so that some edges may be wrong."""


def find_graph(problem: GlassoProblem, selector: Selector, tol: float = 0.0) -> FoundGraph:
    """The first stage of Algorithm 2, to within a duality gap of ``tol`` if that is not tiny.

    It always runs on the CPU. There coordinate descent is 30 to 120 times faster than proximal
    Newton steps, which would also take a device many thousands of launches.
    """
    if selector == "neighborhood":
        mask, converged = select_neighbours(problem)
        return FoundGraph(Graph(mask), None, converged)
    (solution,) = minimise_penalised([problem], tol=max(_GRAPH_TOL, tol))
    settled = solution.converged or solution.gap <= HARMLESS_GAP or not np.any(problem.penalty)
    return graph_of(problem, solution.precision, settled)


def graph_of(problem: GlassoProblem, precision: np.ndarray, settled: bool = True) -> FoundGraph:
    """The graph of a penalised estimate."""
    # An entry with no penalty is an edge, even if S is too singular to give it a value.
    return FoundGraph(Graph((precision != 0) | (problem.penalty == 0)), precision, settled)
