"""The search for a good start: short runs of EM that race on a sample, in this process."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scalegmrf.em.run import Iterate, Progress, Run
from scalegmrf.em.scoring.responsibilities import hard_assignment
from scalegmrf.em.statistics import summarise
from scalegmrf.engine.gpus.placement import Placement
from scalegmrf.engine.passes import Table
from scalegmrf.fitting.convergence import HORIZON, LONGEST_TRIAL, outcome
from scalegmrf.fitting.loop import climb
from scalegmrf.fitting.moves.inspection import affordable_steps
from scalegmrf.fitting.schedules.choice import schedule_for
from scalegmrf.fitting.starts.partitions import Partition
from scalegmrf.fitting.steps import Steps
from scalegmrf.fitting.surveyed_rows import as_block
from scalegmrf.fitting.taming import tamed
from scalegmrf.progress import Meter

MOST_STEPS = 160
"""Of all the runs together."""
_FIRST_ROUND = 4  # steps, after which the better half goes on
_LEAST_TOL = 1e-3  # a fit's default; a race need not be decided more finely
_TOL_PER_LOSS = 0.01  # of the loss to sampling, beside which a smaller gain tells runs apart poorly


class StartSearch:
    """Finds parameters for ``sample`` with the precision model's cheap stand-in."""

    def __init__(self, steps: Steps, sample: Table, rng: np.random.Generator, meter: Meter) -> None:
        settings, data = steps.settings, steps.data.subset(sample)
        self._block, self._meter = as_block(sample), meter
        loss = settings.n_components * len(steps.pattern.entries) / (2 * data.n_rows)
        self._tol = max(_LEAST_TOL, _TOL_PER_LOSS * loss)
        # With zero means the graphs are what tells clusters apart, so no stand-in will do.
        self.model = model = settings.model if settings.zero_mean else settings.model.for_search()
        self._steps = Steps(
            data,
            replace(settings, model=model, tol=self._tol, max_iter=MOST_STEPS),
            Placement("cpu", sample.runner),
        )
        self._seed, self._steps_taken = [int(rng.integers(2**63))], 0

    def best_of(self, partitions: Sequence[Partition]) -> Iterate:
        """Race the partitions, then try to improve the winner by moving its components."""
        runs = self._race([self._begin(partition) for partition in partitions], _FIRST_ROUND)
        half = math.ceil(len(partitions) / 2)
        runs = runs[:half] + [run for run in runs[half:] if _is_gathering_pace(run)]
        best = self._race(runs, LONGEST_TRIAL)[0]
        return outcome(self._improve(best))[0]

    def _improve(self, run: Run) -> Run:
        """Carry on with moves and leaps, which cost less here than in the fit itself."""
        schedule = schedule_for(self._steps)
        if not schedule.inspects:
            return run
        last_step = min(self._steps_taken + affordable_steps(self._steps), MOST_STEPS)
        fresh = schedule.begin(run.latest)
        most_moves = fresh.most_moves and math.ceil(self._steps.settings.n_components / 4)
        run = replace(run, most_moves=most_moves, longest_leap=fresh.longest_leap)
        if schedule.stop(run):
            run = replace(run, progress=Progress())
        while self._steps_taken < last_step and not schedule.stop(run):
            run = self._step(run)
        return run

    def _race(self, runs: list[Run], n_steps: int) -> list[Run]:
        """The runs that could still win after ``n_steps``, from the likeliest."""
        for _ in range(n_steps):
            if len(runs) == 1:
                break
            runs = [self._step(run) for run in runs]
            lead = max(map(_objective, runs))
            runs = [run for run in runs if self._hope(run) >= lead - self._tol]
            # Rounding must not decide between runs that found the same clusters.
            runs.sort(key=lambda run: round((lead - _objective(run)) / self._tol))
        return runs

    def _hope(self, run: Run) -> float:
        """The most that the run's objective is likely to reach."""
        if schedule_for(self._steps).stop(run):
            return _objective(run)
        return _objective(run) + max(HORIZON * abs(run.progress.gain), run.progress.outlook)

    def _step(self, run: Run) -> Run:
        stepped = next(climb(run, self._steps, self._seed), None)
        if stepped is None:
            return run
        self._steps_taken += 1
        self._meter.advance()
        return stepped

    def _begin(self, partition: Partition) -> Run:
        steps, (_, X, weights), centres = self._steps, self._block, partition.centres
        assigned = hard_assignment(partition.label(X, 0), len(centres))
        weights = tamed(X, weights, steps.taming)
        moments = steps.moments(summarise(X, weights, assigned, centres, steps.pattern), centres)
        iterate = steps.first_iterate(moments, schedule_for(steps).start_gap)
        return replace(
            schedule_for(steps).begin(iterate), batch_rows=None, most_moves=0, longest_leap=0
        )


def _objective(run: Run) -> float:
    return (run.best_objective or run.history[-1].objective).on_rows


def _is_gathering_pace(run: Run) -> bool:
    """As a run does while it leaves a saddle, when its rank says nothing yet."""
    gains = np.diff([step.objective.on_rows for step in run.history[-3:]])
    return len(gains) == 2 and bool(0 < gains[0] < gains[1])
