"""Newton's method on the missing edges: the fast path for a small or nearly complete graph.

The dual problem maximises log det W over the entries off the graph, with W = S on it. Its unknowns
are few, S itself is a start close to the answer, and its Hessian Z ↦ Q Z Q has the same form as
the primal one, so the same products and preconditioner serve.
"""

from functools import partial

import numpy as np

from scalegmrf.solvers.known_support.host_batch import HostBatch
from scalegmrf.solvers.known_support.scaled_problem import Attempt, ScaledProblem, SupportProblem
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.conjugate_gradients import conjugate_gradients
from scalegmrf.solvers.linalg.lapack import factor_in_place, inverse
from scalegmrf.solvers.linalg.line_search import Point, armijo
from scalegmrf.solvers.solution import LARGEST_PRECISION, rounding_floor

# A problem that needs more is not nearly solved by S itself, and is left to the primal method.
_MAX_STEPS, _MAX_CG_STEPS = 30, 200
# Factoring the Hessian of this many unknowns costs about as much as Python's share of a step.
_FEW_UNKNOWNS = 200


def misses_few_edges(problem: SupportProblem) -> bool:
    """Whether to try this method first, as for every graph on up to 20 variables if S is whole.

    It needs little compiled code, so the first fit of a narrow table starts much sooner.
    """
    return problem.is_whole and problem.graph.n_missing <= _FEW_UNKNOWNS


def fill_missing(problem: ScaledProblem, tol: float, max_iter: int) -> Attempt:
    """Step until the duality gap is below ``tol`` or stops falling. All of S must be definite."""
    graph, (S, start) = problem.graph, problem.whole()
    if not graph.n_missing:
        Q = inverse(S)
        if Q is None or not Q.max() < LARGEST_PRECISION:
            return Attempt(problem.S, 0, np.inf)
        return Attempt(graph.pack(Q), 0, 0.0)
    missing = HostBatch(Graph(~graph.mask))

    def evaluate(Z: np.ndarray) -> Point:
        factor = S + missing.unpack(Z)
        log_det = factor_in_place(factor[0])
        return Point(Z, factor, np.full((1, 1), -log_det if np.isfinite(log_det) else np.inf))

    point, best = evaluate(np.zeros((1, missing.length))), graph.diagonal.astype(np.float64)
    if start is not None and (guess := inverse(start)) is not None:
        warm = evaluate(missing.pack(guess - S))
        point = point.replaced(missing, warm.value < point.value, warm)
    running, gap, count = np.isfinite(point.value), np.inf, 0
    while running.item() and count < min(max_iter, _MAX_STEPS):
        Q = missing.invert(point.factor)
        if not Q.max() < LARGEST_PRECISION:
            break
        ascent, count = missing.pack(Q), count + 1
        direction = _direction(missing, Q, ascent, 1e-3 if count == 1 else 1e-6)
        slope = missing.dot(ascent, direction)
        point, running = armijo(missing, evaluate, point, direction, slope, running)
        # The next Q to first order. It is zero off the graph if the system was solved exactly.
        primal = graph.pack(Q - Q @ missing.unpack(direction) @ Q)
        error = graph.unpack(primal) @ (S + missing.unpack(point.Q)[0]) - np.eye(graph.n)
        # The square of a matrix similar to a symmetric one. Under ¼, it bounds the duality gap.
        previous, gap = gap, abs(float(np.sum(error * error.T)))
        if gap <= max(min(tol, 0.2), rounding_floor(primal[graph.diagonal].sum(), graph.n)):
            return Attempt(primal, count, gap)
        if slope.item() < 1e-3 and gap > previous / 2:
            break
        best = primal
    return Attempt(best, count, np.inf)


def _direction(missing: HostBatch, Q: np.ndarray, ascent: np.ndarray, share: float) -> np.ndarray:
    """Newton's direction: exact, or by PCG to that share of the residual's squared norm."""
    if missing.length <= _FEW_UNKNOWNS and (solve := missing.inverse_hessian(Q[0])) is not None:
        return np.asarray(solve(ascent))
    direction, _ = conjugate_gradients(
        missing,
        missing.hessian(Q),
        missing.neighbourhood_preconditioner(Q),
        ascent,
        partial(np.multiply, share),
        _MAX_CG_STEPS,
    )
    return np.asarray(direction)
