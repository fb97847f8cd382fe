"""The maximum-likelihood precision matrix on a known support."""

from typing import Any, Literal

import numpy as np

from scalegmrf.scalar_checks import check_choice, check_count, check_number
from scalegmrf.solvers import checks
from scalegmrf.solvers.known_support.method_choice import MAX_ITER, Goal, by_newton_alone, on_host
from scalegmrf.solvers.known_support.scaled_problem import SupportProblem
from scalegmrf.solvers.known_support.support_graph import Graph, shared_graph
from scalegmrf.solvers.solution import Solution
from scalegmrf.support import as_support

NO_ESTIMATE = (
    "no maximum-likelihood estimate exists on this support: S is singular on it, or nearly, as "
    "when a clique is larger than the sample or columns are collinear. Add a ridge (such as "
    "ridge=0.01 times a typical variance), or use a sparser support"
)


def solve_known_support(
    S: Any,
    support: Any,
    *,
    ridge: float = 0.0,
    start: Any = None,
    method: Literal["auto", "newton"] = "auto",
    preconditioner: Literal["clique", "diagonal"] = "clique",
    tol: float = 1e-10,
    max_iter: int = MAX_ITER,
) -> Solution:
    """Minimise −log det Q + tr(QS) over positive definite Q that are zero off ``support``.

    Parameters
    ----------
    S : (n, n) array
        A covariance matrix. Only its entries on the support matter; the rest may all be zero.
    support : Support, (n, n) boolean mask or SciPy sparse matrix
    ridge : float
        Solve for S + ridge · I. It is in the units of S.
    start : (n, n) array, optional
        A guess at Q. It is projected onto the support, and passed over if it is no help.
    method : "auto" or "newton"
        "newton" is the paper's Newton-PCG alone. "auto" first tries the cheaper method that suits
        the graph, if one does. Newton-PCG finishes if need be.
    preconditioner : "clique" or "diagonal"
        "clique" inverts W on the graph's cliques. On an irregular graph ``method="auto"`` inverts
        it on each variable's neighbours instead, which is much stronger there. "diagonal" is the
        paper's Eq. 17, which is too weak for ill-conditioned S.
    tol : float
        The gap to reach. It does not depend on the units of S.
    max_iter : int
        The most sweeps and Newton steps. A ConvergenceWarning says if they were too few.

    Raises
    ------
    NoEstimateError
        If the objective has no minimum. A ridge is the remedy.

    Examples
    --------
    >>> S = [[1.0, 0.5, 0.4], [0.5, 1.0, 0.5], [0.4, 0.5, 1.0]]
    >>> solve_known_support(S, np.eye(3, k=1)).precision.round(3)
    array([[ 1.333, -0.667,  0.   ],
           [-0.667,  1.667, -0.667],
           [ 0.   , -0.667,  1.333]])
    """
    S, mask = checks.check_symmetric("S", S), as_support(support).mask
    n = len(S)
    if len(mask) != n:
        raise ValueError(f"the support is for {len(mask)} variables, but S has {n}")
    check_choice("method", method, ("auto", "newton"))
    check_choice("preconditioner", preconditioner, ("clique", "diagonal"))
    graph = shared_graph(mask)
    S.flat[:: n + 1] += check_number("ridge", ridge)
    _check_semidefinite_where_given(S, graph)
    checks.check_variances(np.diag(S), "add a ridge")
    problem = SupportProblem(
        graph, S, None if start is None else checks.check_symmetric("start", start, n)
    )
    goal = Goal(
        check_number("tol", tol, positive=True),
        check_count("max_iter", max_iter),
        certified=True,
    )
    if method == "newton":
        solution = by_newton_alone(problem, goal, preconditioner)
    else:
        solution = on_host(problem, goal, None if preconditioner == "clique" else preconditioner)
    hint = " (try preconditioner='clique')" if preconditioner == "diagonal" else ""
    return checks.reported(solution, f"solve_known_support{hint}", NO_ESTIMATE)


def _check_semidefinite_where_given(S: np.ndarray, graph: Graph) -> None:
    if S[~graph.mask].any():
        checks.check_semidefinite(S)
        return
    for clique in np.split(graph.cliques.members, graph.cliques.starts[1:-1]):
        checks.check_semidefinite(S[np.ix_(clique, clique)])
