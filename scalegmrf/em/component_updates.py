"""The M-step: from summed statistics to one independent problem per component, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.parameters import Component
from scalegmrf.errors import NoEstimateError
from scalegmrf.precision.base import Estimate, Evidence, PrecisionModel, Problem
from scalegmrf.support import Support
from scalegmrf.symmetric import SparseSymmetric, diagonal_slots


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
    evidence: Evidence = field(default_factory=Evidence)


@dataclass(frozen=True)
class Problems(Sequence[Problem]):
    """The updates as a precision model takes them. Each matrix is built on demand."""

    updates: list[Update]
    entries: np.ndarray
    is_sparse: bool
    pooled: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, updates: list[Update], entries: np.ndarray, model: PrecisionModel) -> Self:
        """In the form that ``model`` takes, and with what it pools from them all."""
        problems = cls(updates, entries, isinstance(model.pattern(len(updates[0].mean)), Support))
        return replace(problems, pooled=model.pool(problems))

    def __len__(self) -> int:
        return len(self.updates)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return replace(self, updates=self.updates[position])
        update = self.updates[position]
        previous, n, values = update.previous, len(update.mean), update.covariance.copy()
        values[diagonal_slots(self.entries, n)] += update.floor
        in_form: Any = (lambda matrix: matrix) if self.is_sparse else np.asarray
        Q, state = (in_form(previous.matrix), previous.state) if previous else (None, {})
        return Problem(
            update.index,
            in_form(SparseSymmetric(n, self.entries, values)),
            update.n_samples,
            Q,
            state,
            update.allowed_gap,
            self.pooled,
            update.floor,
            update.inferred_share,
            update.evidence,
        )


def maximize(
    problems: Problems, model: PrecisionModel, device: Device | None
) -> list[tuple[Component, str | None]]:
    """Each component's new parameters, with the solver's warning if it gave one."""
    estimates = model.estimate([*problems], device)
    pairs = zip(problems.updates, estimates, strict=True)
    return [(_component(update, estimate), estimate.warning) for update, estimate in pairs]


def _component(update: Update, estimate: Estimate) -> Component:
    try:
        found = Component.of(
            update.mean, estimate.precision, estimate.n_parameters, estimate.log_det
        )
        return replace(found, state=estimate.state)
    except np.linalg.LinAlgError:
        raise NoEstimateError(
            f"The covariance of component {update.index} is singular to working precision. "
            "Raise reg_covar, or leave it at its default."
        ) from None
