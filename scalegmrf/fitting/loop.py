"""The EM loop."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from scalegmrf.em.run import Run
from scalegmrf.fitting.moves.inspection import cuts
from scalegmrf.fitting.schedules.choice import schedule_for
from scalegmrf.fitting.steps import Steps


def climb(run: Run, steps: Steps, seed: list[int]) -> Iterator[Run]:
    """The run after each further step. Chance follows from the seed and the step's number."""
    schedule = schedule_for(steps)
    while schedule.stop(run) is None:
        rng = np.random.default_rng([*seed, len(run.history)])
        plan = schedule.choose_pass(run)
        found = steps.expect(run.latest, plan, run.shortlist_width, rng)
        run, moves = schedule.review(
            run, found, partial(cuts, steps, run.latest, plan.batch_rows, rng)
        )
        if moves is not None:
            run = replace(
                run, latest=steps.maximize(run.latest, found, moves, plan.allowed_gap, rng)
            )
        yield run
