"""The graphical lasso by proximal Newton-PCG (Eq. 18 and 19), in batches on any array namespace.

The free set changes at every step, so it is kept as a mask on dense (B, n, n) arrays, and never
leaves the device. One number for each problem is (B, 1, 1).
"""

from dataclasses import dataclass

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.solvers.linalg.conjugate_gradients import Array, Operator, Space, conjugate_gradients
from scalegmrf.solvers.linalg.device_algebra import checked_cholesky, invert_from_factor, sign
from scalegmrf.solvers.linalg.line_search import Point, armijo
from scalegmrf.solvers.solution import LARGEST_PRECISION, Solution, rounding_floor, status_of

# Both limits only cut a direction short, since the best one found so far is used.
_MAX_SIGN_ROUNDS, _MAX_CG_STEPS = 12, 300
# With this much damping a step is a scaled gradient, so only rounding can make it fail.
_LARGEST_DAMPING = 1e6


@dataclass(frozen=True)
class _Objective:
    """−log det Q + tr(QS) + Σ penalty |Q|."""

    space: Space
    S: Array
    penalty: Array
    identity: Array

    def __call__(self, Q: Array) -> Point:
        factor, log_det = checked_cholesky(Q, self.space.device)
        linear = self.space.dot(Q, self.S + self.penalty * sign(Q, self.space.xp))
        return Point(Q, factor, linear - log_det[:, :, None])

    def gap(self, Q: Array, gradient: Array) -> Array:
        """tr(E²) for E = Q W̃ − I and a feasible W̃, which bounds the duality gap if under ¼."""
        xp = self.space.xp
        clipped = xp.minimum(xp.maximum(-gradient, -self.penalty), self.penalty)
        E = Q @ (self.S + xp.where(Q != 0, xp.copysign(self.penalty, Q), clipped)) - self.identity
        return xp.abs(self.space.dot(E, xp.matrix_transpose(E)))


def proximal_newton(
    S: np.ndarray, penalty: np.ndarray, start: np.ndarray, device: Device, tol: float, max_iter: int
) -> list[Solution]:
    """Solve (B, n, n) problems. S has a unit diagonal; a start need not be positive definite."""
    space, xp, n = Space(device), device.xp, S.shape[-1]
    objective = _Objective(space, device.put(S), device.put(penalty), device.put(np.eye(n)))
    point, warm = (
        objective(xp.zeros_like(objective.S) + objective.identity),
        objective(device.put(start)),
    )
    point = point.replaced(space, warm.value < point.value, warm)
    n_iter, damping = xp.zeros_like(point.value), xp.zeros_like(point.value)
    stalled = damping > 0
    for remaining in range(max_iter, -1, -1):
        W = _symmetric(xp, invert_from_factor(point.factor, xp))
        gradient = objective.S - W
        gap, trace = objective.gap(point.Q, gradient), space.dot(point.Q, objective.identity)
        converged = gap <= xp.maximum(rounding_floor(trace, n), min(tol, 0.25))
        running = ~converged & ~stalled & (trace < LARGEST_PRECISION)
        if not (remaining and space.any(running)):
            break
        direction, slope = _direction(objective, point.Q, W, gradient, damping, running)
        point, moved = armijo(space, objective, point, direction, slope, running & (slope > 0))
        damping = xp.where(moved, xp.where(damping > 1e-3, damping / 4, 0.0), 10 * damping + 0.1)
        stalled = stalled | (running & (damping > _LARGEST_DAMPING))
        n_iter = xp.where(running, n_iter + 1, n_iter)

    gap = xp.where(gap <= 0.25, gap, xp.inf)
    reports = zip(*(device.get(x).ravel() for x in (converged, stalled, n_iter, gap)), strict=True)
    return [
        Solution(
            Q,
            status_of(np.trace(Q), done, stuck),
            int(count),
            float(bound),
            method="proximal_newton",
        )
        for Q, (done, stuck, count, bound) in zip(device.get(point.Q), reports, strict=True)
    ]


def _direction(
    objective: _Objective, Q: Array, W: Array, gradient: Array, damping: Array, running: Array
) -> tuple[Array, Array]:
    """A step that lowers Eq. 19, and the objective's rate of fall along it: zero if none is found.

    With the signs held, the ℓ1 term is linear and PCG applies. Entries that would change sign are
    fixed at zero and the rest solved again. That can fail far from the optimum. The caller then
    raises ``damping``, which moves the Hessian towards its diagonal, where it cannot fail.
    """
    space, penalty = objective.space, objective.penalty
    xp = space.xp
    free = running & ((Q != 0) | (xp.abs(gradient) > penalty))  # the free set of Eq. 18
    signs = sign(xp.where(Q != 0, Q, -gradient), xp)
    gradient = gradient + penalty * signs
    variances = xp.linalg.diagonal(W)
    diagonal = variances[:, :, None] * variances[:, None, :] + (1 - objective.identity) * W**2

    def hessian(step: Array) -> Array:
        return _symmetric(xp, W @ step @ W) + damping * diagonal * step

    def on(free: Array) -> Operator:
        return lambda step: xp.where(free, hessian(step), 0.0)

    def target(norm: Array) -> Array:
        return norm * xp.minimum(xp.maximum(xp.sqrt(norm), 1e-4), 0.01)

    step = curved = best = xp.zeros_like(Q)
    lowest = xp.zeros_like(damping)
    for _ in range(_MAX_SIGN_ROUNDS):
        residual = xp.where(free, -gradient - curved, 0.0)
        change, _ = conjugate_gradients(
            space, on(free), lambda R: R / diagonal, residual, target, _MAX_CG_STEPS
        )
        crossed = ((Q + step + change) * signs < 0) & (penalty > 0)
        step = xp.where(crossed, -Q, step + change)
        curved = hessian(step)
        model = space.dot(gradient + curved / 2, step)
        best, lowest = xp.where(model < lowest, step, best), xp.minimum(model, lowest)
        unfinished = xp.any(crossed, axis=(1, 2), keepdims=True)
        if not space.any(unfinished):
            break
        free = free & ~crossed & unfinished
    return best, -space.dot(gradient, best)


def _symmetric(xp: Array, matrices: Array) -> Array:
    return (matrices + xp.matrix_transpose(matrices)) / 2
