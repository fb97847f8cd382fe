"""The M-step: from summed statistics to one independent problem per component, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.parameters import Component, symmetric
from scalegmrf.errors import NoEstimateError
from scalegmrf.precision.base import PrecisionModel, Problem


@dataclass(frozen=True)
class Update:
    """All that one component's M-step needs."""

    index: int
    n_samples: float
    mean: np.ndarray
    shift: np.ndarray
    """``mean`` less the centre about which ``moments`` were taken."""
    moments: np.ndarray
    """(F,): the weighted means of dᵢdⱼ on the pattern."""
    floor: np.ndarray
    """(n,): added to the variances."""
    previous: Component | None
    slack: float = 0.0


@dataclass(frozen=True)
class Problems(Sequence[Problem]):
    """The updates as a precision model takes them. Each dense matrix is built on demand."""

    updates: list[Update]
    entries: np.ndarray
    pooled: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.updates)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return Problems(self.updates[position], self.entries, self.pooled)
        update = self.updates[position]
        shift, previous, n = update.shift, update.previous, len(update.mean)
        rows, columns = np.divmod(self.entries, n)
        covariance = symmetric(self.entries, update.moments - shift[rows] * shift[columns], n)
        covariance.flat[:: n + 1] += update.floor
        Q, state = (previous.precision(), previous.state) if previous else (None, {})
        return Problem(
            update.index, covariance, update.n_samples, Q, state, update.slack, self.pooled
        )


def maximize(
    problems: Problems, model: PrecisionModel, device: Device | None
) -> list[tuple[Component, str | None]]:
    """Each component's new parameters, with the solver's warning if it gave one."""
    results = []
    for update, estimate in zip(problems.updates, model.estimate([*problems], device), strict=True):
        try:
            component = Component.from_dense(
                update.mean, estimate.precision, estimate.n_parameters, estimate.state
            )
        except np.linalg.LinAlgError:
            raise NoEstimateError(
                f"The covariance of component {update.index} is singular to working precision. "
                "Raise reg_covar, or leave it at its default."
            ) from None
        results.append((component, estimate.warning))
    return results
