"""Newton-PCG on the missing edges: the fast path for a nearly complete graph.

The dual problem maximises log det W over the entries off the graph, with W = S on it. Its unknowns
are few, S itself is a start close to the answer, and its Hessian Z ↦ Q Z Q has the same form as
the primal one, so the same products and preconditioner serve.
"""

from functools import partial

import numpy as np

from scalegmrf.solvers.known_support.host_batch import HostBatch
from scalegmrf.solvers.known_support.scaled_problem import Attempt, ScaledProblem
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.conjugate_gradients import conjugate_gradients
from scalegmrf.solvers.linalg.lapack import factor_in_place, inverse
from scalegmrf.solvers.linalg.line_search import Point, armijo
from scalegmrf.solvers.solution import LARGEST_PRECISION, rounding_floor

# A problem that needs more is not nearly solved by S itself, and is left to the primal method.
_MAX_STEPS, _MAX_CG_STEPS = 30, 200


def fill_missing(problem: ScaledProblem, tol: float, max_iter: int) -> Attempt:
    """Step until the duality gap is below ``tol`` or stops falling. All of S must be definite."""
    graph, (S, _) = problem.graph, problem.whole()
    if graph.mask.all():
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
    running, gap, count = np.isfinite(point.value), np.inf, 0
    while running.item() and count < min(max_iter, _MAX_STEPS):
        Q = missing.invert(point.factor)
        if not Q.max() < LARGEST_PRECISION:
            break
        ascent, count = missing.pack(Q), count + 1
        direction, _ = conjugate_gradients(
            missing,
            missing.hessian(Q),
            missing.neighbourhood_preconditioner(Q),
            ascent,
            partial(np.multiply, 1e-3 if count == 1 else 1e-6),
            _MAX_CG_STEPS,
        )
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
