"""Algorithm 1: projected Newton-PCG for −log det Q + tr(QS) on a known support."""

from collections.abc import Sequence
from dataclasses import dataclass, field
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

# A rough step settles for this share of the first residual's squared norm, or this many products,
# which cost about as much as building the preconditioner.
_ROUGH_RESIDUAL, _ROUGH_CG_STEPS = 0.02, 12
# After a step with a smaller squared decrement, W has moved too little to spoil a preconditioner.
_SMALL_MOVE = 0.5


def newton(
    batch: Batch,
    S: Array,
    starts: Sequence[Array],
    tol: float,
    max_iter: int,
    preconditioner: Preconditioner = "neighbourhood",
    small_gains: Array | None = None,
) -> list[Solution]:
    """Minimise from the best of ``starts``, until the Newton decrement bounds the gap by ``tol``.

    S is packed and has a unit diagonal. The starts need not be positive definite. Given (B, 1)
    ``small_gains``, the steps are rough, and the first that promises less is the last.
    """
    rough, point = small_gains is not None, _best_start(batch, S, starts)
    enough = small_gains if rough else batch.xp.full_like(point.value, tol)
    progress = [_Progress(batch.max_unsolved_systems) for _ in batch.graphs]
    running, precondition = list(progress), None
    for remaining in range(max_iter - 1, -1, -1):
        W = batch.invert(point.factor)
        precondition = precondition or getattr(batch, f"{preconditioner}_preconditioner")(W)
        point, reports = _step(batch, S, point, W, precondition, enough, rough)
        for each, report in zip(running, reports, strict=True):
            each.record(*report)
        going_on = np.array([each.status == "max_iter" for each in running])
        if not (remaining and going_on.any()):
            break
        if rough or not going_on.all() or max(each.gap for each in running) > _SMALL_MOVE:
            precondition = None
        if not going_on.all():  # those that have finished leave the batch
            _collect(batch, S, point, running)
            kept = np.flatnonzero(going_on)
            batch, running = batch.subset(kept), [running[k] for k in kept]
            rows = batch.device.put(kept)
            S, enough, *parts = (
                batch.xp.take(each, rows, axis=0)
                for each in (S, enough, point.Q, point.factor, point.value)
            )
            point = Point(*parts)
    _collect(batch, S, point, running)
    return [each.solution for each in progress]


def _evaluate(batch: Batch, S: Array, Q: Array) -> Point:
    """The objective −log det Q + tr(QS)."""
    factor, log_det = batch.factor(Q)
    return Point(Q, factor, batch.dot(Q, S) - log_det)


def _best_start(batch: Batch, S: Array, starts: Sequence[Array]) -> Point:
    """Each start is tried at its best multiple, for which tr(QS) = n, against the identity."""
    best = _evaluate(batch, S, batch.xp.zeros_like(S) + batch.identity)
    for Q in starts:
        trace = batch.dot(Q, S)
        point = _evaluate(batch, S, Q * batch.n / batch.xp.where(trace > 0, trace, 1.0))
        best = best.replaced(batch, point.value < best.value, point)
    return best


def _step(
    batch: Batch,
    S: Array,
    point: Point,
    W: Array,
    precondition: Operator,
    enough: Array,
    rough: bool,
) -> tuple[Point, list[list[float]]]:
    """One Newton step, and for each problem the arguments of ``_Progress.record``."""
    xp, descent = batch.xp, batch.pack(W) - S
    goal = xp.maximum(rounding_floor(batch.dot(point.Q, batch.identity), batch.n), enough)

    def target(norm: Array) -> Array:
        """Eq. 16 is solved roughly when far away, then well enough for quadratic convergence."""
        if rough:
            return _ROUGH_RESIDUAL * norm
        return xp.minimum(0.01 * norm, xp.maximum(norm * xp.maximum(norm, 1e-8), 0.01 * goal))

    max_steps = _ROUGH_CG_STEPS if rough else batch.max_cg_steps
    direction, accurate = conjugate_gradients(
        batch, batch.hessian(W), precondition, descent, target, max_steps
    )
    squared_decrement = xp.abs(batch.dot(descent, direction))
    if rough:
        gap = squared_decrement / 2
    else:
        # Rescaling Q alone shows that λ² ≥ (tr QS − n)² / n. When Q diverges, tr QS stays short of
        # n, while rounding hides that direction from PCG, which would report convergence.
        shortfall = (batch.dot(point.Q, S) - batch.n) ** 2
        accurate = accurate & (shortfall < 4 * batch.n * squared_decrement + 0.25)
        # By self-concordance, λ² bounds the gap once the decrement λ is under 0.68.
        gap = xp.where(accurate & (squared_decrement < 0.46), squared_decrement, xp.inf)
    objective, everyone = partial(_evaluate, batch, S), point.value < xp.inf
    point, moved = armijo(batch, objective, point, direction, squared_decrement, everyone)
    columns = [gap, goal, xp.max(point.Q, axis=1, keepdims=True), moved, accurate | rough]
    reports = xp.concat([xp.astype(column, xp.float64) for column in columns], axis=1)
    return point, batch.device.get(reports).tolist()


@dataclass
class _Progress:
    """One problem's course, kept on the host. It is running while its status is "max_iter"."""

    max_unsolved_systems: int
    status: Status = "max_iter"
    n_iter: int = 0
    gap: float = np.inf
    unsolved_systems: int = 0
    solution: Solution = field(init=False)

    def record(self, gap: float, goal: float, largest: float, moved: float, solved: float) -> None:
        self.n_iter, self.gap = self.n_iter + 1, gap
        self.unsolved_systems += not solved
        stalled = not moved or self.unsolved_systems > self.max_unsolved_systems
        self.status = status_of(largest, gap <= goal, stalled)
        # A finite gap proves that a minimum exists. With none, the Hessian of a diverging Q becomes
        # singular to rounding when Q is only near the square root of the limit.
        if stalled and not np.isfinite(gap) and largest**2 >= LARGEST_PRECISION:
            self.status = "no_estimate"


def _collect(batch: Batch, S: Array, point: Point, running: list[_Progress]) -> None:
    """Bring the present point to the host, as each problem's solution."""
    log_dets = batch.device.get(batch.dot(point.Q, S) - point.value)[:, 0].tolist()
    found = zip(running, batch.graphs, batch.get(point.Q), log_dets, strict=True)
    for each, graph, Q, log_det in found:
        each.solution = Solution(
            graph.unpack(Q), each.status, each.n_iter, each.gap, log_det, "newton"
        )
