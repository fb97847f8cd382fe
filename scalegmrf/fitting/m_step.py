"""From moments to parameters, but for whatever is held fixed."""

from dataclasses import replace
from itertools import cycle

import numpy as np

from scalegmrf.em.component_updates import Update
from scalegmrf.em.floors import collapsed
from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.tails import with_degrees
from scalegmrf.engine.gpus.placement import Placement
from scalegmrf.engine.m_step_tasks import solve_updates
from scalegmrf.engine.runners.runner import Runner
from scalegmrf.fitting.settings import Settings
from scalegmrf.precision.base import Evidence


def best_parameters(
    moments: Moments,
    floors: np.ndarray,
    previous: Parameters | None,
    allowed_gap: float,
    evidence: list[Evidence],
    settings: Settings,
    runner: Runner,
    placement: Placement,
) -> tuple[Parameters, list[str]]:
    """Those that fit ``moments`` and (K, n) ``floors`` to within ``allowed_gap``; and warnings.

    ``evidence`` is of all the rows together, or of each component's.
    """
    model, start, warnings = settings.model, settings.start, []
    holds_scale, degrees = "precisions" in settings.fixed, None
    if settings.tails is not None:
        learned = None if previous is None else previous.degrees_of_freedom
        moments, degrees = settings.tails.maximize(
            moments, learned, is_tied=model.is_tied, holds_scale=holds_scale
        )
    if holds_scale:
        assert start.components is not None
        components = list(start.components)
    else:
        distinct = moments
        if model.is_tied:  # the least floor, so that no component raises the others'
            distinct, floors = moments.tied(), floors.min(axis=0, keepdims=True)
        if degrees is not None and model.promised_rate is not None:
            evidence = _of_student_rows(evidence, degrees, moments.means.shape[1])
        updates = _updates(distinct, floors, previous, allowed_gap, evidence)
        solved = solve_updates(updates, moments.entries, model, runner, placement)
        components = [component for component, _ in solved]
        warnings = [warning for _, warning in solved if warning]
        if model.is_tied:  # the first alone counts the parameters, and keeps the warm start
            copy = replace(components[0], n_parameters=0, state={})
            components += [copy] * (len(moments.counts) - 1)
        else:
            warnings += [
                f"component {k}: it has collapsed onto identical rows, and only reg_covar gives it "
                "any width; use fewer components or raise reg_covar"
                for k in np.flatnonzero(collapsed(moments, floors))
            ]
    weights = start.weights if "weights" in settings.fixed else moments.weights
    assert weights is not None
    pairs = zip(with_degrees(components, degrees), moments.means, strict=True)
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
    return moments.take(order) if settings.treats_components_alike else moments


def _of_student_rows(evidence: list[Evidence], degrees: np.ndarray, n: int) -> list[Evidence]:
    """A t row tells a little less of the scale matrix's shape than a Gaussian row would."""
    return [
        replace(own, per_row=own.per_row * float((nu + n) / (nu + n + 2)))
        for own, nu in zip(cycle(evidence), degrees)
    ]


def _updates(
    moments: Moments,
    floors: np.ndarray,
    previous: Parameters | None,
    allowed_gap: float,
    evidence: list[Evidence],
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
            evidence=evidence[k % len(evidence)],
        )
        for k in range(len(moments.counts))
    ]
