"""Plain EM, as scikit-learn runs it."""

import math
from collections.abc import Callable
from dataclasses import replace

from scalegmrf.em.moves import Cut, Moves
from scalegmrf.em.run import Iterate, Progress, Run
from scalegmrf.fitting.convergence import afresh, recorded
from scalegmrf.fitting.moves.choice import reseeding
from scalegmrf.fitting.schedules.interface import Schedule
from scalegmrf.fitting.steps import Expectation, Pass, Scoring


class PlainSchedule(Schedule):
    """Every step reads every row and solves in full. The run never goes back."""

    start_gap, searches = 0.0, False

    def begin(self, iterate: Iterate) -> Run:
        return Run(iterate)

    def first_batch(self, n_components: int) -> None:
        return None

    def choose_pass(self, run: Run) -> Pass:
        return Pass(None, Scoring.ALL, memory=self.memory)

    def review(
        self, run: Run, found: Expectation, find_cuts: Callable[[], list[Cut]] = list
    ) -> tuple[Run, Moves]:
        change = abs(found.objective - run.best_objective) if run.best_objective else math.inf
        moves = reseeding(run.latest, found)
        run = replace(
            recorded(run, found.n_rows, found.objective),
            progress=Progress(change, sampling_loss=found.sampling_loss),
            best_objective=found.objective,
            n_reseeded=run.n_reseeded + len(moves.splits),
        )
        return afresh(run) if moves else run, moves
