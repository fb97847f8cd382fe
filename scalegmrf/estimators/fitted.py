"""A fitted mixture, with the dense and packed forms of its parameters made on demand."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.linalg

from scalegmrf.em.e_step.choice import e_step_for
from scalegmrf.em.e_step.incomplete import IncompleteEStep
from scalegmrf.em.e_step.interface import EStep
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.run import Iterate
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.fitting.streaming import Seen
from scalegmrf.limits import check_memory


@dataclass(frozen=True)
class Fitted:
    """The result of a fit."""

    parameters: Parameters
    bounds: tuple[float, ...]
    converged: bool
    stop_reason: str | None = None
    bound: float | None = None
    """Of these parameters, if they are not the last that the fit reached."""
    iterate: Iterate | None = None
    """With the floor and the statistics, from which ``partial_fit`` carries on."""
    seen: Seen | None = None
    problem: str | None = None
    """A digest of the data and settings, if the last bound was measured on all the rows."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted, tuple(getattr(self, f.name) for f in fields(self))  # not the cached forms

    @property
    def lower_bound(self) -> float:
        """EM's objective at its best."""
        if self.bound is not None:
            return self.bound
        return self.bounds[-1] if self.bounds else -np.inf

    @cached_property
    def e_step(self) -> EStep:
        return e_step_for(self.parameters)

    @cached_property
    def e_step_with_missing(self) -> IncompleteEStep:
        """For rows that may hold NaN."""
        return cast(IncompleteEStep, e_step_for(self.parameters, allow_nan=True))

    @cached_property
    def variances(self) -> np.ndarray:
        with one_blas_thread():
            components = self.parameters.components
            return read_only(np.stack([each.variances() * _inflation(each) for each in components]))

    @cached_property
    def precisions(self) -> np.ndarray:
        return self._stack(Component.precision)

    @cached_property
    def covariances(self) -> np.ndarray:
        return self._stack(_covariance)

    def e_step_for(self, rows: Rows) -> EStep:
        return self.e_step_with_missing if rows.allow_nan else self.e_step

    def sample(self, n_samples: int, rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
        """Rows, grouped by component, and their components."""
        weights, n = self.parameters.weights, self.parameters.n_features
        counts = rng.multinomial(n_samples, weights / weights.sum())
        draws = []
        for component, count in zip(self.parameters.components, counts, strict=True):
            if count:
                noise = rng.standard_normal((n, count))
                if (degrees := component.degrees_of_freedom) < np.inf:
                    noise /= np.sqrt(rng.chisquare(degrees, count) / degrees)
                draws.append(component.mean + _coloured(noise, component).T)
        return np.concatenate(draws), np.repeat(np.arange(len(counts)), counts)

    def _stack(self, matrix_of: Callable[[Component], np.ndarray]) -> np.ndarray:
        components, n = self.parameters.components, self.parameters.n_features
        check_memory(
            8 * len(components) * n**2,
            f"A dense ({len(components)}, {n}, {n}) array",
            "Use variances_, or graph(component), which is sparse.",
        )
        stack = np.empty((len(components), n, n))
        with one_blas_thread():
            for k, component in enumerate(components):
                stack[k] = matrix_of(component)
        return read_only(stack)


def _inflation(component: Component) -> float:
    """The covariance over the scale matrix: ν / (ν − 2)."""
    degrees = component.degrees_of_freedom
    return 1 / (1 - 2 / degrees) if degrees > 2 else np.inf


def _covariance(component: Component) -> np.ndarray:
    """Where the variances are infinite, the covariances do not exist."""
    if (inflation := _inflation(component)) < np.inf:
        return component.covariance() * inflation
    return np.where(np.eye(len(component.mean), dtype=bool), np.inf, np.nan)


def _coloured(noise: np.ndarray, component: Component) -> np.ndarray:
    """White (n, m) noise, given the component's covariance."""
    if component.is_diagonal:
        return np.asarray(noise / np.sqrt(component.values)[:, None])
    factor = scipy.linalg.cholesky(component.precision())
    return np.asarray(scipy.linalg.solve_triangular(factor, noise))


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that refuses writes, which would not reach the model."""
    view = array.view()
    view.flags.writeable = False
    return view
