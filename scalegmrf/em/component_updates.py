"""The M-step: from summed statistics to one independent problem per component, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.parameters import Component, symmetric
from scalegmrf.errors import NoEstimateError
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.precision.diagonal import Diagonal


@dataclass(frozen=True)
class Update:
    """All that one component's M-step needs."""

    index: int
    n_samples: float
    mean: np.ndarray
    covariance: np.ndarray
    """(F,): on the pattern."""
    floor: np.ndarray
    """(n,): added to the variances."""
    previous: Component | None
    allowed_gap: float = 0.0
    inferred_share: float = 0.0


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
        previous, n = update.previous, len(update.mean)
        covariance = symmetric(self.entries, update.covariance, n)
        covariance.flat[:: n + 1] += update.floor
        Q, state = (previous.precision(), previous.state) if previous else (None, {})
        return Problem(
            update.index,
            covariance,
            update.n_samples,
            Q,
            state,
            update.allowed_gap,
            self.pooled,
            update.floor,
            update.inferred_share,
        )


def maximize(
    problems: Problems, model: PrecisionModel, device: Device | None
) -> list[tuple[Component, str | None]]:
    """Each component's new parameters, with the solver's warning if it gave one."""
    estimates = model.estimate([*problems], device)
    pairs = zip(problems.updates, estimates, strict=True)
    return [(_component(update, estimate), estimate.warning) for update, estimate in pairs]


def maximize_diagonal(update: Update, model: Diagonal) -> tuple[Component, str | None]:
    """As ``maximize``, for an update that holds only variances. It makes no (n, n) matrix."""
    diagonal, n_parameters, note = model.estimate_diagonal(update.covariance + update.floor)
    component = Component.from_diagonal(update.mean, diagonal, n_parameters)
    return component, note and f"component {update.index}: {note}"


def _component(update: Update, estimate: Estimate) -> Component:
    Q, entries, state = estimate.precision, estimate.entries, estimate.state
    if entries is not None and estimate.log_det is not None:
        values = Q.take(entries)
        return Component(
            update.mean,
            entries.astype(np.int32),
            values,
            estimate.log_det,
            estimate.n_parameters,
            state,
        )
    try:
        return Component.from_dense(update.mean, Q, estimate.n_parameters, state)
    except np.linalg.LinAlgError:
        raise NoEstimateError(
            f"The covariance of component {update.index} is singular to working precision. "
            "Raise reg_covar, or leave it at its default."
        ) from None
