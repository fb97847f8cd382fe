"""Armijo's line search among positive definite matrices, for a batch of problems."""

from collections.abc import Callable
from dataclasses import dataclass

from scalegmrf.solvers.linalg.conjugate_gradients import Array, Space

_MAX_HALVINGS = 40  # to a step of 10⁻¹², where a fall is lost in rounding
_SUFFICIENT_FALL = 1e-4  # the customary constant of Armijo's condition


@dataclass(frozen=True)
class Point:
    """Q, its (B, n, n) Cholesky factor, and the objective there: infinite unless Q ≻ 0."""

    Q: Array
    factor: Array
    value: Array

    def replaced(self, space: Space, where: Array, other: "Point") -> "Point":
        """``other`` for the problems marked in ``where``, and this point for the rest."""
        if not space.any(~where):
            return other
        xp = space.xp
        return Point(
            xp.where(where, other.Q, self.Q),
            xp.where(xp.reshape(where, (-1, 1, 1)), other.factor, self.factor),
            xp.where(where, other.value, self.value),
        )


def armijo(
    space: Space,
    objective: Callable[[Array], Point],
    start: Point,
    direction: Array,
    slope: Array,
    running: Array,
) -> tuple[Point, Array]:
    """Step along a Newton direction on which the objective falls at the rate ``slope``.

    Returns the new point, and which of the ``running`` problems moved.
    """
    point, searching, step = start, running, 1.0
    # Here self-concordance promises a fall from the full step, which rounding could hide.
    near = slope < 0.01
    for _ in range(_MAX_HALVINGS):
        if not space.any(searching):
            break
        trial = objective(start.Q + step * direction)
        falls = trial.value <= start.value - _SUFFICIENT_FALL * step * slope
        accepted = searching & (falls | (near & (trial.value < space.xp.inf)))
        point, searching = point.replaced(space, accepted, trial), searching & ~accepted
        step /= 2
    return point, running & ~searching
