"""The search for a good start: short runs of EM that race on a sample, in this process."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scalegmrf.em.run import Iterate, Run
from scalegmrf.em.scoring.responsibilities import Responsibilities, hard_assignment
from scalegmrf.em.statistics import summarise
from scalegmrf.engine.gpus.placement import Placement
from scalegmrf.engine.passes import Table
from scalegmrf.fitting.convergence import outcome
from scalegmrf.fitting.loop import climb
from scalegmrf.fitting.schedules.choice import schedule_for
from scalegmrf.fitting.starts.partitions import Partition
from scalegmrf.fitting.starts.relocation import Relocations
from scalegmrf.fitting.steps import Steps
from scalegmrf.fitting.surveyed_rows import as_block
from scalegmrf.progress import Meter

MOST_STEPS = 160
"""Of all the runs together."""
_FIRST_ROUND, _LATER_ROUNDS = 4, 12  # steps; the better half goes on after the first round
_HORIZON = 8  # a run drops out if so many steps like its last would not bring it level
_LEAST_TOL = 1e-3  # a fit's default; a race need not be decided more finely
_TOL_PER_LOSS = 0.01  # of the loss to sampling, beside which a smaller gain tells runs apart poorly
_RELOCATION_WORK = 3e10  # multiply-adds of E-steps, a few seconds' worth


class StartSearch:
    """Finds parameters for ``sample`` with the precision model's cheap stand-in."""

    def __init__(self, steps: Steps, sample: Table, rng: np.random.Generator, meter: Meter) -> None:
        settings, data = steps.settings, steps.data.subset(sample)
        self._block, self._rng, self._meter = as_block(sample), rng, meter
        n, n_rows = data.n_columns, len(self._block.X)
        loss = settings.n_components * len(steps.pattern.entries) / (2 * n_rows)
        self._tol = max(_LEAST_TOL, _TOL_PER_LOSS * loss)
        # With zero means the graphs are what tells clusters apart, so no stand-in will do.
        self.model = model = settings.model if settings.zero_mean else settings.model.for_search()
        self._steps = Steps(
            data,
            replace(settings, model=model, tol=self._tol, max_iter=MOST_STEPS),
            Placement("cpu", sample.runner),
        )
        self._seed, self._steps_taken = [int(rng.integers(2**63))], 0
        self._step_work = settings.n_components * n**2 * (n_rows + 10 * n)

    def best_of(self, partitions: Sequence[Partition]) -> Iterate:
        """Race the partitions, then try to improve the winner by moving its components."""
        runs = []
        for partition in partitions:
            labels = partition.label(self._block.X, 0)
            runs.append(
                self._begin(hard_assignment(labels, len(partition.centres)), partition.centres)
            )
        runs = self._race(runs, _FIRST_ROUND)
        half = math.ceil(len(partitions) / 2)
        runs = runs[:half] + [run for run in runs[half:] if _is_gathering_pace(run)]
        best = self._race(runs, _LATER_ROUNDS)[0]
        if not self._steps.settings.zero_mean:
            best = self._relocate(best)
        return outcome(best)[0]

    def _relocate(self, best: Run) -> Run:
        """Keep moves that win a race against staying put. After a failure, try fewer at once."""
        affordable = int(_RELOCATION_WORK / self._step_work)
        last_step = min(self._steps_taken + affordable, MOST_STEPS) - _LATER_ROUNDS
        (_, X, weights), moves = self._block, None
        count = math.ceil(self._steps.settings.n_components / 4)
        while count and self._steps_taken <= last_step:
            if moves is None:
                in_rows = weights / self._steps.data.row_weight
                moves = Relocations(X, in_rows, outcome(best)[0], self._rng)
            if not (count := min(count, len(moves))):
                break
            challenger = self._begin(moves.applied(count), best.latest.parameters.means)
            best, has_moved = self._duel(best, challenger)
            moves, count = (None, count) if has_moved else (moves, count // 2)
        return best

    def _duel(self, holder: Run, challenger: Run) -> tuple[Run, bool]:
        """The better run, and whether that is the challenger."""
        for _ in range(_LATER_ROUNDS):
            holder, challenger = self._step(holder), self._step(challenger)
            if self._hope(challenger) < _objective(holder) + self._tol:
                break
            if _objective(challenger) > self._hope(holder) + self._tol:
                return challenger, True
        is_ahead = _objective(challenger) > _objective(holder) + self._tol
        return (challenger, True) if is_ahead else (holder, False)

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
        return _objective(run) + max(_HORIZON * abs(run.progress.gain), run.progress.outlook)

    def _step(self, run: Run) -> Run:
        stepped = next(climb(run, self._steps, self._seed), None)
        if stepped is None:
            return run
        self._steps_taken += 1
        self._meter.advance()
        return stepped

    def _begin(self, assigned: Responsibilities, centres: np.ndarray) -> Run:
        steps, (_, X, weights) = self._steps, self._block
        moments = steps.moments(summarise(X, weights, assigned, centres, steps.pattern), centres)
        iterate = steps.first_iterate(moments, schedule_for(steps).start_gap)
        return replace(schedule_for(steps).begin(iterate), batch_rows=None, most_moves=0)


def _objective(run: Run) -> float:
    return (run.best_objective or run.history[-1].objective).on_rows


def _is_gathering_pace(run: Run) -> bool:
    """As a run does while it leaves a saddle, when its rank says nothing yet."""
    gains = np.diff([step.objective.on_rows for step in run.history[-3:]])
    return len(gains) == 2 and bool(0 < gains[0] < gains[1])
