"""Preconditioned conjugate gradients on a batch of symmetric matrices."""

from collections.abc import Callable
from typing import Any

from scalegmrf.backend import HOST, Device

Array = Any
Operator = Callable[[Array], Array]


class Space:
    """Batches of matrices on a device, with their inner product."""

    def __init__(self, device: Device) -> None:
        self.device, self.xp = device, device.xp
        # Asking whether all are done makes the host wait for the device, so it is done rarely.
        self.steps_between_tests = 1 if device is HOST else 8

    def dot(self, a: Array, b: Array) -> Array:
        """Σ A_ij B_ij for each problem, shaped to broadcast against them."""
        return self.xp.sum(a * b, axis=(1, 2), keepdims=True)

    def any(self, flags: Array) -> bool:
        """Whether any problem is flagged. This waits for the device."""
        return bool(self.device.get(flags).any())


def conjugate_gradients(
    space: Space,
    hessian: Operator,
    precondition: Operator,
    residual: Array,
    target: Operator,
    max_steps: int,
) -> tuple[Array, Array]:
    """Solve ``hessian(x) = residual`` from zero. Return x, and which problems met their target.

    ``target`` maps the first residual's squared preconditioned norm to the one to reach. A problem
    that reaches it stands still, so its answer does not depend on the rest of the batch.
    """
    xp = space.xp
    x, direction = xp.zeros_like(residual), precondition(residual)
    norm = space.dot(residual, direction)
    goal = target(norm)
    running = norm > goal
    for step in range(max_steps):
        if step % space.steps_between_tests == 0 and not space.any(running):
            break
        product = hessian(direction)
        curvature = space.dot(direction, product)
        running = running & (curvature > 0)
        length = xp.where(running, norm, 0.0) / xp.where(running, curvature, 1.0)
        x = x + length * direction
        residual = residual - length * product
        preconditioned = precondition(residual)
        previous, norm = norm, space.dot(residual, preconditioned)
        running = running & (norm > goal)
        inertia = xp.where(running, norm, 0.0) / xp.where(running, previous, 1.0)
        direction = preconditioned + inertia * direction
    return x, xp.abs(norm) <= goal
