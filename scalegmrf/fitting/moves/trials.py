"""Every move is a trial: the run holds on to its best, and goes back unless the move beats it."""

import math
from dataclasses import replace

from scalegmrf.em.leaps import leap
from scalegmrf.em.moves import Moves
from scalegmrf.em.run import Move, Phase, Progress, Run
from scalegmrf.fitting.convergence import HORIZON, LONGEST_TRIAL, PATIENCE, afresh, recorded
from scalegmrf.fitting.steps import Expectation

FIRST_LEAP = 16.0
"""The most that a first leap's length may be."""
_LONGEST_LEAP = 64.0  # a leap magnifies rounding errors by the square of its length
# A leap stirs up the quick directions, which hide the crawl for the next few steps. Meanwhile the
# crawl is taken to have twice the leap's gain still to come, and that guess fades at each step.
_STILL_TO_COME, _FADING = 2, 0.8
_LEAST_GAIN = 1e-9  # in nats a row; the direction of a smaller step is mostly rounding


def begin_trial(run: Run, move: Move) -> Run:
    progress = replace(run.progress, steps_behind=0)
    return replace(run, phase=Phase.TRIAL, progress=progress, move=move, trial_lead=-math.inf)


def try_leap(before: Run, run: Run, found: Expectation, worthwhile: float) -> tuple[Run, Moves]:
    """Begin a leap if the plain step from ``before`` to ``run`` was part of a crawl."""
    gain, start = run.progress.gain, before.best
    outlook = _FADING * run.leap_outlook
    run = replace(run, leap_outlook=outlook if outlook > worthwhile else 0.0)
    if start is None or start.moments is None or start is run.latest:
        return run, Moves()
    if before.progress.steps_behind or not run.longest_leap or not _LEAST_GAIN < gain < math.inf:
        return run, Moves()
    length, ahead = leap(start.moments, run.latest, found.moments, run.longest_leap)
    if ahead and (run.leap_outlook or _STILL_TO_COME * 2 * length * gain > worthwhile):
        return begin_trial(run, Move.LEAP), Moves(leap=ahead)
    return run, Moves()


def follow_trial(run: Run, found: Expectation, is_last_size: bool) -> tuple[Run, bool]:
    """Record a step of a trial, and end it if the outcome is clear. True if it was undone."""
    best, before = run.best, run.best_objective
    assert best is not None
    assert before is not None
    n_steps, lead = run.progress.steps_behind + 1, found.objective - before
    if _goes_on(run, n_steps, lead):
        run = replace(run, progress=replace(run.progress, steps_behind=n_steps), trial_lead=lead)
        return recorded(run, found.n_rows, before), False
    without_moves = min(n_steps * max(run.progress.gain, 0), run.progress.outlook)
    run = replace(run, phase=Phase.CLIMBING, progress=Progress())
    run = recorded(run, found.n_rows, found.objective if lead > 0 else before)
    if lead > 0:
        run = replace(run, best=run.latest, best_objective=found.objective)
        if run.move is Move.LEAP:
            longest = min(2 * run.longest_leap, _LONGEST_LEAP)
            outlook = max(_STILL_TO_COME * lead, run.leap_outlook)
            return replace(run, leap_outlook=outlook, longest_leap=longest), False
        return replace(run, trial_gain=max(lead - without_moves, 0.0)), False
    run = replace(run, latest=best)
    if run.move is Move.LEAP:  # the run had not stalled, so the next step must not say so
        return afresh(replace(run, longest_leap=run.longest_leap / 4)), True
    fewer = run.most_moves // 4
    if run.move is Move.CUTS:
        fewer = max(run.most_moves // 2, 0 if is_last_size else 1)
    return replace(run, most_moves=fewer, progress=Progress(-math.inf)), True


def _goes_on(run: Run, n_steps: int, lead: float) -> bool:
    """Splits get a fixed number of steps. The others get more, or fewer, by how they catch up."""
    if run.move is Move.SPLITS or lead > 0:
        return n_steps < PATIENCE and run.move is not Move.LEAP
    return n_steps < LONGEST_TRIAL and lead + HORIZON * (lead - run.trial_lead) > 0
