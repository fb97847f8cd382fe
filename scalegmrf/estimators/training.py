"""One call of ``fit`` or ``partial_fit``: the survey, the loop, and what the user is told."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from numbers import Integral
from typing import Any, TypeVar

import joblib
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from scalegmrf.em.parameters import Parameters
from scalegmrf.em.run import Iterate, Objective, Run
from scalegmrf.engine.gpus.placement import Placement
from scalegmrf.engine.passes import Table
from scalegmrf.engine.rows.checksums import RowsChangedError
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.engine.runners.choice import current_runner
from scalegmrf.engine.survey import digest
from scalegmrf.errors import warn
from scalegmrf.estimators.arguments.validation import check_enough_rows, check_observed
from scalegmrf.estimators.fitted import Fitted
from scalegmrf.estimators.records.encoding import encode
from scalegmrf.fitting.convergence import Stop, outcome
from scalegmrf.fitting.edge_audit import audit_edges, audit_piles
from scalegmrf.fitting.restarts import best_run
from scalegmrf.fitting.schedules.choice import schedule_for
from scalegmrf.fitting.settings import Settings
from scalegmrf.fitting.steps import Steps
from scalegmrf.fitting.streaming import Seen, absorb
from scalegmrf.fitting.surveyed_rows import Data
from scalegmrf.fitting.tail_audit import audit_tails
from scalegmrf.precision.debiased import DebiasedGlasso
from scalegmrf.progress import logger
from scalegmrf.storage.checkpoints import Checkpoint
from scalegmrf.storage.locations import redact

T = TypeVar("T")

_MOST_WARNINGS_SHOWN = 3


def train(rows: Rows, settings: Settings, arguments: dict[str, Any], warm: Fitted | None) -> Fitted:
    """Fit, resuming from ``arguments["checkpoint"]`` if that file exists."""
    fitted, run = run_to_end(rows, settings, arguments, warm)
    assert fitted.iterate is not None
    _warn(fitted.iterate, run.n_reseeded, settings.max_iter if not fitted.converged else 0)
    return fitted


@one_blas_thread()
def run_to_end(
    rows: Rows,
    settings: Settings,
    arguments: dict[str, Any],
    warm: Fitted | None,
    starts: Callable[[Steps], Iterator[Run]] | None = None,
    watch: Callable[[list[Run]], None] | None = None,
) -> tuple[Fitted, Run]:
    """The result and the winning run, with no warning given of how EM went.

    ``starts`` stands in for the loop's own. ``watch`` sees all the restarts after each step.
    """
    seed, checkpoint = _seed(arguments["random_state"]), None
    if arguments["checkpoint"] is not None:
        checkpoint = Checkpoint(arguments["checkpoint"], arguments["storage_options"])
        model = _model_identity(arguments["precision"], checkpoint)
        checkpoint.claim(_identity(rows, settings, arguments) | model)
        seed = checkpoint.seed = seed if checkpoint.seed is None else checkpoint.seed
    steps = _surveyed(rows, settings, arguments["device"], seed, fingerprint=bool(checkpoint))
    problem = _problem(steps)
    if warm is not None:
        steps = _from_warm_start(steps, warm, problem)
    runs: list[Run] = []
    if checkpoint is not None:
        _prepare_to_resume(checkpoint, steps, arguments["checkpoint"])
        runs = checkpoint.runs

    def on_step() -> None:
        if checkpoint is not None:
            checkpoint.save_if_due()
        if watch is not None:
            watch(runs)

    def carry_on(steps: Steps) -> tuple[Fitted, Run]:
        if starts is not None and len(runs) < settings.n_init:
            runs.extend([*islice(starts(steps), len(runs), settings.n_init)])
        run = best_run(steps, runs, on_step)
        if checkpoint is not None:  # the last solve may be long
            checkpoint.save()
        return _finished(run, steps, problem), run

    try:
        return _in_any_order(steps, carry_on)
    finally:
        if checkpoint is not None:
            checkpoint.save()


@one_blas_thread()
def train_further(
    rows: Rows, settings: Settings, arguments: dict[str, Any], earlier: Fitted | None
) -> Fitted:
    """Take in one more batch. The first is fitted in full, as the start."""
    if earlier is None:
        fitted, run = run_to_end(rows, settings, arguments, None)
        fitted = replace(fitted, bounds=fitted.bounds[-1:], problem=None)
    else:
        seed = _seed(arguments["random_state"])
        steps = _surveyed(rows, settings, arguments["device"], seed, least_rows=1)
        rng = np.random.default_rng([seed, len(earlier.bounds)])
        iterate = _to_carry_on_from(earlier, settings)
        run, seen = _in_any_order(steps, partial(absorb, iterate, earlier.seen, rng=rng))
        assert run.best_objective is not None
        bounds = (*earlier.bounds, run.best_objective.on_rows)
        _warn_of_false_edges(run.latest, steps)
        fitted = Fitted(run.latest.parameters, bounds, False, iterate=run.latest, seen=seen)
    assert fitted.iterate is not None
    _warn(fitted.iterate, run.n_reseeded, 0)
    return replace(fitted, converged=False, stop_reason="partial_fit", bound=None)


def _to_carry_on_from(earlier: Fitted, settings: Settings) -> Iterate:
    """If the degrees of freedom have been changed, the earlier rows were weighed for others."""
    iterate, start = earlier.iterate or Iterate(earlier.parameters), settings.start.whole()
    assert start is not None
    now, before = start.degrees_of_freedom, iterate.parameters.degrees_of_freedom
    is_same = now is before if now is None or before is None else np.array_equal(now, before)
    return iterate if is_same else Iterate(start, floor=iterate.floor)


def _surveyed(
    rows: Rows,
    settings: Settings,
    device: str,
    seed: int,
    *,
    fingerprint: bool = False,
    least_rows: int | None = None,
) -> Steps:
    runner = current_runner()
    placement = Placement(device, runner)
    data = Data.of(Table(rows, runner, settings.n_components), seed, fingerprint=fingerprint)
    check_enough_rows(data.n_rows, least_rows or settings.n_components)
    if least_rows is None:  # a later batch may lack a column
        check_observed(data.survey.columns.observed, rows.names)
    return Steps(data, settings, placement)


def _in_any_order(steps: Steps, job: Callable[[Steps], T]) -> T:
    """``job(steps)``, taken up again if the rows come in a new order at each reading."""
    try:
        return job(steps)
    except RowsChangedError:
        if (data := steps.data.reordered()) is None:
            raise
    return job(replace(steps, data=data))


def _finished(run: Run, steps: Steps, problem: str | None) -> Fitted:
    schedule, data = schedule_for(steps), steps.data
    (iterate, objective), stop = outcome(run), schedule.stop(run)
    iterate, bounds = steps.finish(iterate), schedule.lower_bounds(run)
    _warn_of_false_edges(iterate, steps)
    _warn_of_heavy_tails(iterate, steps)
    assert stop is not None
    logger.info("EM stopped after %.3g passes: %s", schedule.passes(run), stop.value)
    is_whole = objective is not None and objective.is_whole
    weight = data.survey.columns.weight / data.row_weight
    return Fitted(
        iterate.parameters,
        bounds,
        converged=stop is not Stop.OUT_OF_PASSES,
        stop_reason=stop.value,
        bound=objective.on_rows if objective and is_whole else None,
        iterate=iterate,
        seen=Seen(weight, data.row_weight, steps.floor.spacing, run.shortlist_width),
        problem=problem if is_whole else None,
    )


def _problem(steps: Steps) -> str:
    """A digest of what decides the objective. Two tables hardly ever share their moments."""
    settings, columns = steps.settings, steps.data.survey.columns
    arrays: dict[str, np.ndarray] = {}
    model = encode(settings.model, arrays, listed=False)  # as it is once saved and loaded too
    facts = [model, arrays, settings.zero_mean, settings.exact, vars(settings.floor)]
    facts += [] if settings.tails is None else [vars(settings.tails)]
    return str(joblib.hash([*facts, sorted(settings.fixed), vars(columns)]))


def _from_warm_start(steps: Steps, warm: Fitted, problem: str) -> Steps:
    """On the same problem, the first step can be compared with the last fit's last."""
    start = replace(steps.settings.start, origin=_origin(warm.parameters))
    if warm.problem == problem and warm.iterate is not None and warm.bound is not None:
        start = replace(start, floor=warm.iterate.floor, objective=Objective(warm.bound))
    return replace(steps, settings=replace(steps.settings, start=start))


def _origin(parameters: Parameters) -> str:
    """Of the weights and means, which the last, accurate M-step of a fit leaves as they were.

    They are rounded to float32, in which ``GaussianMixture`` may keep them.
    """
    with np.errstate(over="ignore"):
        parts = parameters.weights.astype(np.float32), parameters.means.astype(np.float32)
    return b"".join(map(digest, parts)).hex()


def _prepare_to_resume(checkpoint: Checkpoint, steps: Steps, path: Any) -> None:
    totals, origin, runs = steps.data.survey, steps.settings.start.origin, checkpoint.runs
    digests = {"the data": totals.values_digest, "the sample weights": totals.weights_digest}
    checkpoint.claim({key: value.hex() for key, value in digests.items()})
    if runs and origin is not None and runs[0].origin != origin:
        if all(_origin(outcome(run)[0].parameters) != origin for run in runs):
            raise ValueError(
                f"warm_start=True, but the checkpoint {redact(path)} holds work that did not lead "
                "to this model. Set warm_start=False to resume it, or choose another path."
            )
        runs.clear()  # it is the fit that this one carries on from
    if runs:
        logger.info("Resuming after step %d", len(runs[-1].history))


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    return int(check_random_state(random_state).randint(2**32, dtype=np.int64))


def _identity(rows: Rows, settings: Settings, arguments: dict[str, Any]) -> dict[str, Any]:
    """What a resumed fit must share with the first. Keys with "the" hold digests."""
    random_state, reg_covar = arguments["random_state"], arguments["reg_covar"]
    starts = [arguments[f"{name}_init"] for name in ("weights", "means", "precisions")]
    starts += sorted(settings.fixed)  # nothing by default, as in version 1
    if "init_params" in arguments:
        starts.append(arguments["init_params"])
    return {
        "rows": rows.n_rows,
        "columns": rows.n_columns,
        "n_components": settings.n_components,
        "zero_mean": settings.zero_mean,
        "degrees_of_freedom": settings.tails and (list(settings.tails.held or ()) or "auto"),
        "reg_covar": None if reg_covar is None else float(reg_covar),
        "exact": bool(arguments["exact"]),
        "random_state": int(random_state) if isinstance(random_state, Integral) else None,
        "the choice of the default precision model": arguments["precision"] is None,
        "the initial parameters": _fingerprint(starts),
    }


def _model_identity(precision: Any, checkpoint: Checkpoint) -> dict[str, str]:
    # Version 1 named its default, DebiasedGlasso(), and such a fit resumes with today's.
    key, model = "the precision model", precision or DebiasedGlasso()
    fingerprint = _fingerprint(model)
    if checkpoint.identity.get(key, fingerprint) != fingerprint:
        fingerprint = _fingerprint(model, as_masks=True)  # as releases up to 0.2.0 took it
    return {key: fingerprint}


def _fingerprint(value: Any, *, as_masks: bool = False) -> str:
    arrays: dict[str, np.ndarray] = {}
    # Numbers are read back as floats, so that ridge=0 and ridge=0.0 agree.
    plain = json.loads(json.dumps(encode(value, arrays, as_masks=as_masks)), parse_int=float)
    text = json.dumps(plain, sort_keys=True).encode()
    return hashlib.sha256(text + b"".join(map(digest, arrays.values()))).hexdigest()


def _warn_of_false_edges(iterate: Iterate, steps: Steps) -> None:
    """Not of patches, which are the rows with a transform: a prior's graph is for restoring."""
    if steps.tests_edges and iterate.moments and steps.data.table.rows.transform is None:
        model = steps.settings.model
        messages = audit_piles(steps.data, steps.floor.spacing, iterate)
        for message in messages + audit_edges(
            steps.data, iterate.parameters, model, iterate.moments
        ):
            warn(message)


def _warn_of_heavy_tails(iterate: Iterate, steps: Steps) -> None:
    """Only where our default fit of Gaussians sought clusters, which have means of their own."""
    settings, is_patches = steps.settings, steps.data.table.rows.transform is not None
    if settings.tails is None and not (settings.exact or settings.holds_means or is_patches):
        for message in audit_tails(steps.data, iterate.parameters):
            warn(message)


def _warn(iterate: Iterate, n_reseeded: int, spent_passes: int) -> None:
    """``spent_passes`` is ``max_iter`` if that ended the fit, else 0."""
    messages = list(iterate.warnings[:_MOST_WARNINGS_SHOWN])
    if len(iterate.warnings) > _MOST_WARNINGS_SHOWN:
        messages[-1] += f" ({len(iterate.warnings) - _MOST_WARNINGS_SHOWN} more like these)"
    if n_reseeded:
        messages.append(
            f"A component lost all its rows {n_reseeded} time(s), and was re-seeded by "
            "splitting the largest. The data may support fewer components."
        )
    if spent_passes:
        messages.append(
            f"EM did not converge in max_iter={spent_passes} iterations. Raise max_iter or tol."
        )
    for message in messages:
        warn(message, ConvergenceWarning)
