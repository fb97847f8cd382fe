"""Stepwise EM on batches that the caller brings (Cappé and Moulines, 2009)."""

from dataclasses import dataclass, replace

import numpy as np

from scalegmrf.em.moments import Moments
from scalegmrf.em.run import Iterate, Run
from scalegmrf.fitting.move_choice import reseeding
from scalegmrf.fitting.schedule import Schedule
from scalegmrf.fitting.steps import Steps

# Row i of N counts as (i / N) to this power. Old responsibilities go stale, yet the rows are still
# worth a third of their number.
_FORGETTING = 4


@dataclass(frozen=True)
class Seen:
    """What a later call needs to know of the rows behind a model."""

    n_rows: float
    """Their total weight, in rows."""
    row_weight: float
    recording_steps: np.ndarray | None = None
    """(n,): see ``em.floors``."""
    shortlist_width: float | None = None


def absorb(
    iterate: Iterate, seen: Seen | None, steps: Steps, rng: np.random.Generator
) -> tuple[Run, Seen]:
    """One step from ``iterate``, on the rows of ``steps`` and the memory of the earlier ones."""
    data, schedule = steps.data, Schedule.of(steps)
    run = replace(schedule.begin(iterate), batch_rows=None)
    if seen is None:  # a model from elsewhere; suppose the rows that a first batch would have
        seen = Seen(schedule.rows_per_component * steps.settings.n_components, data.row_weight)
    elif seen.shortlist_width and run.shortlist_width:
        run = replace(run, shortlist_width=seen.shortlist_width)
    # One component has no responsibilities to go stale, and ends where ``fit`` would.
    forgetting = _FORGETTING if steps.settings.n_components > 1 else 0
    if iterate.moments is None or not np.array_equal(
        iterate.moments.entries, steps.pattern.entries
    ):
        iterate = replace(iterate, moments=_implied(iterate, steps, seen.n_rows / (forgetting + 1)))
    n_rows = seen.n_rows + data.survey.columns.weight / data.row_weight
    plan = replace(schedule.choose_pass(run), discount=(seen.n_rows / n_rows) ** forgetting)
    found = steps.expect(iterate, plan, run.shortlist_width, rng)
    moves = reseeding(iterate, found)
    # The floor may rise, since the first batches may not have shown a column's spread.
    latest = steps.maximize(replace(iterate, floor=None), found, moves, 0.0, rng)
    run = replace(run, latest=latest, best_objective=found.objective, n_reseeded=len(moves.splits))
    return run, replace(seen, n_rows=n_rows, shortlist_width=found.shortlist_width)


def _implied(iterate: Iterate, steps: Steps, n_rows: float) -> Moments:
    """Moments from which the M-step would give these parameters."""
    parameters, entries = iterate.parameters, steps.pattern.entries
    covariances = np.empty((len(parameters.weights), len(entries)))
    floor = (steps.settings.reg_covar or 0) if iterate.floor is None else iterate.floor
    on_diagonal = entries % (parameters.n_features + 1) == 0
    for row, component in zip(covariances, parameters.components, strict=True):
        row[:] = component.covariance_at(entries)
        row[on_diagonal] = np.maximum(row[on_diagonal] - floor, 0)
    return Moments(entries, n_rows * parameters.weights + 1e-12, parameters.means, covariances)
