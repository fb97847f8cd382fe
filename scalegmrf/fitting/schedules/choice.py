"""The one place that decides which schedule a fit follows."""

from scalegmrf.fitting.convergence import LONGEST_TRIAL
from scalegmrf.fitting.moves.inspection import affordable_steps
from scalegmrf.fitting.schedules.interface import Schedule
from scalegmrf.fitting.schedules.plain import PlainSchedule
from scalegmrf.fitting.schedules.stepwise import StepwiseSchedule
from scalegmrf.fitting.steps import Steps


def schedule_for(steps: Steps) -> Schedule:
    kind = PlainSchedule if steps.settings.exact else StepwiseSchedule
    data, inspects = steps.data, affordable_steps(steps) >= LONGEST_TRIAL
    return kind(steps.settings, data.n_rows, len(steps.pattern.entries) / data.n_columns, inspects)
