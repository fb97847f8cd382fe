"""From moments to parameters, for each structure of model and whatever is held fixed."""

from dataclasses import replace

import numpy as np

from scalegmrf.em.component_updates import Update, maximize_diagonal
from scalegmrf.em.floors import Floor
from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.engine.m_step_tasks import solve_updates
from scalegmrf.engine.placement import Placement
from scalegmrf.engine.runner import Runner
from scalegmrf.fitting.settings import Settings
from scalegmrf.precision.diagonal import Diagonal
from scalegmrf.precision.tied import Tied, untied


def best_parameters(
    moments: Moments,
    rule: Floor,
    floor: np.ndarray,
    previous: Parameters | None,
    allowed_gap: float,
    settings: Settings,
    runner: Runner,
    placement: Placement,
) -> tuple[Parameters, list[str]]:
    """The parameters that fit ``moments`` to within ``allowed_gap``, and solvers' warnings."""
    model, start, warnings = untied(settings.model), settings.start, []
    if "precisions" in settings.fixed:
        assert start.components is not None
        components = list(start.components)
    else:
        is_tied = isinstance(settings.model, Tied)
        distinct, floors = moments, rule.of_each(moments, floor)
        if is_tied:  # the least, so that no component raises the others'
            distinct, floors = moments.tied(), floors.min(axis=0, keepdims=True)
        updates = _updates(distinct, floors, previous, allowed_gap)
        if isinstance(model, Diagonal):
            solved = [maximize_diagonal(update, model) for update in updates]
        else:
            solved = solve_updates(updates, moments.entries, model, runner, placement)
        components = [component for component, _ in solved]
        warnings = [warning for _, warning in solved if warning]
        if is_tied:
            components += [_copy_of_tied(components[0])] * (len(moments.counts) - 1)
    weights = start.weights if "weights" in settings.fixed else moments.weights
    assert weights is not None
    pairs = zip(components, moments.means, strict=True)
    return Parameters.of(weights, (replace(each, mean=mean) for each, mean in pairs)), warnings


def matched_to_weights(moments: Moments, settings: Settings) -> Moments:
    """A first partition, renumbered so that its largest cell gets the largest fixed weight."""
    start = settings.start
    is_numbered = start.means is not None or start.components is not None
    if "weights" not in settings.fixed or is_numbered:
        return moments
    assert start.weights is not None
    ranks = np.argsort(np.argsort(start.weights, kind="stable"))
    order = np.argsort(moments.counts, kind="stable")[ranks]
    return moments.take(order) if settings.model.treats_components_alike() else moments


def _updates(
    moments: Moments, floors: np.ndarray, previous: Parameters | None, allowed_gap: float
) -> list[Update]:
    return [
        Update(
            index=k,
            n_samples=float(moments.counts[k]),
            mean=moments.means[k],
            covariance=moments.covariances[k],
            floor=floors[k],
            previous=previous.components[k] if previous else None,
            allowed_gap=allowed_gap,
            inferred_share=moments.inferred_share,
        )
        for k in range(len(moments.counts))
    ]


def _copy_of_tied(first: Component) -> Component:
    """The first component alone counts the parameters, and keeps the solver's warm start."""
    return replace(first, n_parameters=0, state={})
