"""Merges and splits are kept only if they gain."""

from dataclasses import replace

import numpy as np
import pytest

import scalegmrf as sg
from scalegmrf.em.floors import GivenFloor
from scalegmrf.em.moves import Moves
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.run import Iterate, Objective, Phase, Progress, Run
from scalegmrf.fitting.convergence import PATIENCE
from scalegmrf.fitting.schedules.stepwise import StepwiseSchedule
from scalegmrf.fitting.settings import Settings, Start
from scalegmrf.fitting.steps import Expectation

SETTINGS = Settings(1, sg.Dense(), False, GivenFloor(0), Start(), False, 1, 100, 1e-3, False)


def iterate_at(mean):
    return Iterate(Parameters(np.ones(1), (Component.of(np.full(1, mean), np.eye(1)),)))


@pytest.mark.parametrize(("objective", "is_kept"), [(-0.9, True), (-1.1, False)])
def test_a_trial_ends_by_keeping_the_better_of_its_result_and_what_it_left(objective, is_kept):
    before, moved = iterate_at(0.0), iterate_at(1.0)
    run = Run(moved, phase=Phase.TRIAL, best=before, best_objective=Objective(-1.0), most_moves=8)
    run = replace(run, progress=Progress(0.0, steps_behind=PATIENCE - 1))
    found = Expectation(100, Objective(objective), None, None, None, 0.0, may_reseed=False)

    run, moves = StepwiseSchedule(SETTINGS, 100, 1).review(run, found)

    assert run.phase is Phase.CLIMBING
    assert run.latest is run.best is (moved if is_kept else before)
    assert run.best_objective == Objective(max(objective, -1.0))
    # The statistics of an undone trial belong to the moved components, so no M-step may use them.
    assert (moves, run.most_moves) == ((Moves(), 8) if is_kept else (None, 2))
