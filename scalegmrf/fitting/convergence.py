"""The one stopping rule, and the iterate that a run returns."""

import math
from dataclasses import replace
from enum import StrEnum

from scalegmrf.em.run import Iterate, Objective, Phase, Progress, Run, Step
from scalegmrf.fitting.steps import Expectation

PATIENCE = 3
"""Steps that a run gets to recover from a fall, or to profit from merges and splits."""
LONGEST_TRIAL = 12
"""Steps that a rival gets while it is catching up."""
HORIZON = 8
"""A rival is catching up if so many steps like its last would bring it level."""
_SLOWEST_RATE = 0.99  # of shrinking gains; nearer 1, their sum is all noise


class Stop(StrEnum):
    """Why a fit ended."""

    CONVERGED = "tol"
    PAST_ITS_BEST = "no_new_best"
    OUT_OF_PASSES = "max_iter"


def recorded(run: Run, n_rows: int, objective: Objective) -> Run:
    """``run``, with one more step in its history."""
    return replace(run, history=(*run.history, Step(n_rows, objective)))


def measured(run: Run, found: Expectation) -> Run:
    """``run``, with its latest iterate compared with its best."""
    gain = found.objective - run.best_objective if run.best_objective else math.inf
    if run.best is None:  # with nothing to return to, a fall is only a change
        gain = abs(gain)
    if gain < 0:
        behind = run.progress.steps_behind + 1
        return replace(run, progress=Progress(gain, 0.0, found.sampling_loss, behind))
    earlier = run.progress.gain
    rate = min(gain / earlier, _SLOWEST_RATE) if 0 < earlier < math.inf else 0.0
    return replace(
        run,
        progress=Progress(gain, rate and gain * rate / (1 - rate), found.sampling_loss),
        best_objective=found.objective,
        best=None if run.latest.moments is None else run.latest,
    )


def has_stalled(progress: Progress, tol: float) -> bool:
    """The stopping rule: the best objective has gained less than ``tol``, and promises no more.

    A fall gets a few steps to recover, and a crawl goes on while what it should still gain is
    more than both ``tol`` and the loss to sampling.
    """
    if progress.steps_behind >= PATIENCE:
        return tol > 0
    return abs(progress.gain) < tol and progress.outlook < max(tol, progress.sampling_loss)


def afresh(run: Run) -> Run:
    """After a change of course, earlier objectives prove nothing about convergence."""
    return replace(run, best=None, best_objective=None, progress=Progress())


def outcome(run: Run) -> tuple[Iterate, Objective | None]:
    """The iterate to return, and the last objective on the way to it.

    If the last E-step set a new best, its M-step has climbed further still.
    """
    last = run.history[-1].objective if run.history and run.history[-1].n_rows else None
    if run.best is None or (run.phase is Phase.CLIMBING and last == run.best_objective):
        return run.latest, last
    return run.best, run.best_objective
