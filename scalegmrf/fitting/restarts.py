"""A whole fit: each restart from its start to its end, with its progress shown."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scalegmrf.em.run import Phase, Run
from scalegmrf.fitting.convergence import outcome
from scalegmrf.fitting.loop import climb
from scalegmrf.fitting.schedules.choice import schedule_for
from scalegmrf.fitting.starts.first_run import first_run
from scalegmrf.fitting.steps import Steps
from scalegmrf.fitting.watching import remark
from scalegmrf.progress import progress


def best_run(steps: Steps, runs: list[Run], on_step: Callable[[], None]) -> Run:
    """Carry on every restart, updating ``runs`` in place, and return the likeliest."""
    settings, schedule, seed = steps.settings, schedule_for(steps), steps.data.seed
    for restart in range(settings.n_init):
        if restart == len(runs):
            runs.append(first_run(steps, np.random.default_rng([seed, restart, 2])))
            on_step()
        title = f"Restart {restart + 1} of {settings.n_init}: EM" if settings.n_init > 1 else "EM"
        done = schedule.passes(runs[restart])
        with progress(title, settings.max_iter, show=settings.verbose, done=done) as meter:
            for run in climb(runs[restart], steps, [seed, restart, 1]):
                runs[restart] = run
                on_step()
                passes = run.history[-1].n_rows / schedule.n_rows
                note = _describe(run) + remark(run.latest.parameters, schedule.passes(run))
                meter.advance(passes, note, schedule.passes_left(run))
    return max(runs[: settings.n_init], key=lambda run: _merit(run, runs[0]))


def _merit(run: Run, reference: Run) -> float:
    (_, objective), (_, first) = outcome(run), outcome(reference)
    if objective is None or first is None:
        return -math.inf
    if objective.is_whole != first.is_whole and None in (objective.on_monitor, first.on_monitor):
        first = replace(first, is_whole=True)
        objective = replace(objective, is_whole=True)
    return objective - first


def _describe(run: Run) -> str:
    step = run.history[-1]
    if run.phase is Phase.GROWING:
        return f"{len(run.latest.parameters.weights):,} components so far"
    objective = step.objective
    if objective.is_whole:
        return f"log-likelihood {objective.on_rows:.4f}"
    value = objective.on_rows if objective.on_monitor is None else objective.on_monitor
    return f"log-likelihood about {value:.4f}, batches of {step.n_rows or run.batch_rows or 0:,}"
