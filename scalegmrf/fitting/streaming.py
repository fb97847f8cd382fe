"""Stepwise EM on batches that the caller brings (Cappé and Moulines, 2009)."""

from dataclasses import dataclass, replace

import numpy as np

from scalegmrf.em.moments import Moments
from scalegmrf.em.moves import Moves
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.run import Iterate, Run
from scalegmrf.em.spacing import Spacing
from scalegmrf.fitting.moves.choice import merges_and_cuts, reseeding
from scalegmrf.fitting.moves.hidden_clusters import CHANCE_GAIN
from scalegmrf.fitting.moves.inspection import cuts
from scalegmrf.fitting.schedules.choice import schedule_for
from scalegmrf.fitting.steps import Expectation, Pass, Steps

# Row i of N counts as (i / N) to this power. Old responsibilities go stale, yet the rows are still
# worth a third of their number.
_FORGETTING = 4
_LEAST_NEW_ROWS = 5  # of a cluster that a component is moved to; a wild row is not worth a merge


@dataclass(frozen=True)
class Seen:
    """What a later call needs to know of the rows behind a model."""

    n_rows: float
    """Their total weight, in rows."""
    row_weight: float
    spacing: Spacing | None = None
    shortlist_width: float | None = None


def absorb(
    iterate: Iterate, seen: Seen | None, steps: Steps, rng: np.random.Generator
) -> tuple[Run, Seen]:
    """One step from ``iterate``, on the rows of ``steps`` and the memory of the earlier ones."""
    schedule, settings = schedule_for(steps), steps.settings
    if seen is None:  # a model from elsewhere; suppose the rows that a first batch would have
        seen = Seen(schedule.rows_per_component * settings.n_components, steps.data.row_weight)
    steps = _knowing(steps, seen, iterate.parameters)
    iterate = _with_moments(iterate, steps, seen.n_rows)
    run = replace(schedule.begin(iterate), batch_rows=None)
    if seen.shortlist_width and run.shortlist_width:
        run = replace(run, shortlist_width=seen.shortlist_width)
    # One component has no responsibilities to go stale, and ends where ``fit`` would.
    forgetting = _FORGETTING if settings.n_components > 1 else 0
    n_rows = seen.n_rows + steps.data.survey.columns.weight / seen.row_weight
    plan = replace(schedule.choose_pass(run), discount=(seen.n_rows / n_rows) ** forgetting)
    found = steps.expect(iterate, plan, run.shortlist_width, rng)
    moves = reseeding(iterate, found)
    # The floor may rise, since the first batches may not have shown a column's spread.
    latest = steps.maximize(replace(iterate, floor=None), found, moves, 0.0, rng)
    if run.most_moves and schedule.inspects and not moves and _shows_every_column(steps):
        latest = _with_new_cluster(iterate, latest, found, plan, steps, rng)
    run = replace(run, latest=latest, best_objective=found.objective, n_reseeded=len(moves.splits))
    return run, Seen(n_rows, seen.row_weight, steps.floor.spacing, found.shortlist_width)


def _shows_every_column(steps: Steps) -> bool:
    return steps.data.n_rows >= _LEAST_NEW_ROWS and bool(steps.data.survey.columns.observed.all())


def _with_new_cluster(
    before: Iterate,
    stayed: Iterate,
    found: Expectation,
    plan: Pass,
    steps: Steps,
    rng: np.random.Generator,
) -> Iterate:
    """The step with a component moved to a cluster in the batch, if that beats ``stayed``.

    A stream cannot go back, so the move must win at once: on the batch, by more than a new
    component would by chance, and on all the remembered rows as their moments describe them.
    """
    memory = before.moments
    assert memory is not None
    seen = cuts(steps, before, None, rng, plan.discount * memory.counts)
    cut = next((each for each in seen if each.cluster.counts[0] >= _LEAST_NEW_ROWS), None)
    if cut is None:
        return stayed
    host = memory.take(np.array([cut.host]))
    moves = merges_and_cuts(
        before, found, [replace(cut, rest=host.pooled(cut.rest, plan.discount))]
    )
    placed = steps.maximize(replace(before, floor=None), found, moves, 0.0, rng)
    # The batch is shared out again, since several components may have held parts of the cluster.
    newcomer = replace(cut, rest=host, cluster=replace(cut.cluster, counts=np.full(1, 1e-12)))
    memory = replace(moves, cuts=(newcomer,)).applied_to(memory)
    again = steps.expect(replace(placed, moments=memory), plan, None, rng)
    gain = again.objective - steps.expect(stayed, plan, None, rng).objective
    n_rows = steps.data.survey.columns.weight / steps.data.row_weight
    if gain * n_rows < CHANCE_GAIN + steps.data.n_columns:
        return stayed
    moved = steps.maximize(replace(placed, floor=None), again, Moves(), 0.0, rng)
    return max(stayed, moved, key=_fit_to_moments)


def _fit_to_moments(iterate: Iterate) -> float:
    """The mean log-likelihood of the rows together with their components, but for a constant."""
    return float(iterate.parameters.weights @ iterate.parameters.log_peaks)


def _knowing(steps: Steps, seen: Seen, parameters: Parameters) -> Steps:
    """``steps``, with the batch's rows understood in the light of the earlier ones."""
    steps = replace(steps, data=replace(steps.data, known_row_weight=seen.row_weight))
    if steps.floor.spacing is None:
        return steps
    earlier = seen.spacing or Spacing.supposed(parameters, seen.n_rows, None)
    return replace(
        steps, data=replace(steps.data, known_spacing=earlier.updated(steps.floor.spacing))
    )


def _with_moments(iterate: Iterate, steps: Steps, n_rows: float) -> Iterate:
    """``iterate``, with moments that suit the settings, which may have been changed."""
    moments, parameters = iterate.moments, steps.settings.start.whole()
    assert parameters is not None
    if moments is None or not np.array_equal(moments.entries, steps.pattern.entries):
        moments = _inferred(iterate, steps, n_rows)
    if not np.array_equal(parameters.means, moments.means):  # as when zero_mean has been set
        return replace(iterate, parameters=parameters, moments=moments.about(parameters.means))
    return replace(iterate, moments=moments)


def _inferred(iterate: Iterate, steps: Steps, n_rows: float) -> Moments:
    """The model's own moments, less its floor, in place of those of rows that are gone."""
    parameters, entries = iterate.parameters, steps.pattern.entries
    covariances = np.stack([each.covariance_at(entries) for each in parameters.components])
    moments = Moments(
        entries, n_rows * parameters.weights + 1e-12, parameters.means, covariances, 1
    )
    floor = steps.blur(moments) if iterate.floor is None else iterate.floor
    covariances[:, entries % (parameters.n_features + 1) == 0] = np.maximum(
        moments.variances - floor, 0
    )
    return moments
