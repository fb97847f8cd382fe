"""Algorithm 1: projected Newton-PCG for −log det Q + tr(QS) on a known support."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from scalegmrf.solvers.known_support.newton_batch import Batch
from scalegmrf.solvers.linalg.conjugate_gradients import Array, Operator, conjugate_gradients
from scalegmrf.solvers.linalg.line_search import Point, armijo
from scalegmrf.solvers.solution import (
    LARGEST_PRECISION,
    Solution,
    Status,
    rounding_floor,
    status_of,
)

Preconditioner = Literal["neighbourhood", "clique", "diagonal"]

# Where no minimum exists, the Newton systems soon become too hard; this keeps that from hanging.
_MAX_UNSOLVED_SYSTEMS = 4
# A rough step settles for this share of the first residual's squared norm, or this many products.
_ROUGH_RESIDUAL, _ROUGH_CG_STEPS = 0.02, 16
# After a step with a smaller squared decrement, W has moved too little to spoil a preconditioner.
_SMALL_MOVE = 0.5


def _evaluate(batch: Batch, S: Array, Q: Array) -> Point:
    """The objective −log det Q + tr(QS)."""
    factor, log_det = batch.factor(Q)
    return Point(Q, factor, batch.dot(Q, S) - log_det)


def newton(
    batch: Batch,
    S: Array,
    starts: Sequence[Array],
    tol: float,
    max_iter: int,
    preconditioner: Preconditioner = "neighbourhood",
    small_gain: float = 0.0,
) -> list[Solution]:
    """Minimise from the best of ``starts``, until the Newton decrement bounds the gap by ``tol``.

    S is packed and has a unit diagonal. The starts need not be positive definite. Given a
    ``small_gain``, the steps are rough, and the first that gains less is the last.
    """
    xp = batch.xp
    objective, point = partial(_evaluate, batch, S), _best_start(batch, S, starts)
    running = point.value < xp.inf
    converged, stalled = ~running, ~running
    n_iter, gap = xp.zeros_like(point.value), xp.full_like(point.value, xp.inf)
    unsolved = xp.zeros_like(n_iter)
    precondition = None
    for _ in range(max_iter):
        if not batch.any(running):
            break
        W = batch.invert(point.factor)
        descent = xp.where(running, batch.pack(W) - S, 0.0)
        goal = xp.maximum(rounding_floor(batch.dot(point.Q, batch.identity), batch.n), tol)
        precondition = precondition or getattr(batch, f"{preconditioner}_preconditioner")(W)
        direction, accurate = _newton_direction(batch, W, descent, goal, precondition, small_gain)
        squared_decrement = xp.abs(batch.dot(descent, direction))
        # Rescaling Q alone shows that λ² ≥ (tr QS − n)² / n. When Q diverges, tr QS stays short of
        # n, while rounding hides that direction from PCG, which would report convergence.
        shortfall = (batch.dot(point.Q, S) - batch.n) ** 2
        accurate = accurate & (shortfall < 4 * batch.n * squared_decrement + 0.25)
        point, moved = armijo(batch, objective, point, direction, squared_decrement, running)

        n_iter = xp.where(running, n_iter + 1, n_iter)
        # By self-concordance, λ² bounds the gap once the decrement λ is under 0.68.
        bound = xp.where(accurate & (squared_decrement < 0.46), squared_decrement, xp.inf)
        gap = xp.where(running, bound, gap)
        if small_gain:
            gap = xp.where(running, squared_decrement / 2, gap)
            goal, accurate = xp.maximum(goal, small_gain), running
        converged = converged | (running & (gap <= goal))
        unsolved = xp.where(accurate, unsolved, unsolved + 1)
        stalled = stalled | (running & (~moved | (unsolved > _MAX_UNSOLVED_SYSTEMS)))
        bounded = xp.max(point.Q, axis=1, keepdims=True) < LARGEST_PRECISION
        running = running & ~converged & ~stalled & bounded
        if small_gain or batch.any(running & ~(accurate & (squared_decrement < _SMALL_MOVE))):
            precondition = None

    log_dets = batch.dot(point.Q, S) - point.value
    columns = [converged, stalled, n_iter, gap, log_dets]
    reports = batch.device.get(xp.concat([xp.astype(x, xp.float64) for x in columns], axis=1))
    return [
        Solution(graph.unpack(Q), _status(Q.max(), done, stuck, bound), int(count), bound, log_det)
        for graph, Q, (done, stuck, count, bound, log_det) in zip(
            batch.graphs, batch.get(point.Q), reports.tolist(), strict=True
        )
    ]


def _best_start(batch: Batch, S: Array, starts: Sequence[Array]) -> Point:
    """Each start is tried at its best multiple, for which tr(QS) = n, against the identity."""
    best = _evaluate(batch, S, batch.identity)
    for Q in starts:
        trace = batch.dot(Q, S)
        point = _evaluate(batch, S, Q * batch.n / batch.xp.where(trace > 0, trace, 1.0))
        best = best.replaced(batch, point.value < best.value, point)
    return best


def _newton_direction(
    batch: Batch, W: Array, descent: Array, goal: Array, precondition: Operator, rough: float
) -> tuple[Array, Array]:
    """Solve Eq. 16: roughly when far away, then well enough for quadratic convergence."""
    xp = batch.xp

    def target(norm: Array) -> Array:
        return xp.minimum(0.01 * norm, xp.maximum(norm * xp.maximum(norm, 1e-8), 0.01 * goal))

    hessian = batch.hessian(W)
    if rough:
        return conjugate_gradients(
            batch, hessian, precondition, descent, lambda n: _ROUGH_RESIDUAL * n, _ROUGH_CG_STEPS
        )
    return conjugate_gradients(batch, hessian, precondition, descent, target, batch.max_cg_steps)


def _status(largest: float, converged: bool, stalled: bool, gap: float) -> Status:
    # A finite gap proves that a minimum exists. With none, the Hessian of a diverging Q becomes
    # singular to rounding when Q is only near the square root of the limit.
    if stalled and not np.isfinite(gap) and largest**2 >= LARGEST_PRECISION:
        return "no_estimate"
    return status_of(largest, converged, stalled)
