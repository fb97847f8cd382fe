"""The one place that decides which E-step a mixture gets."""

import numpy as np

from scalegmrf.em.e_step.incomplete import IncompleteEStep
from scalegmrf.em.e_step.interface import EStep
from scalegmrf.em.e_step.plain import PlainEStep
from scalegmrf.em.e_step.tied import TiedEStep
from scalegmrf.em.e_step.tied_scoring import TiedScorer
from scalegmrf.em.missing.incomplete_rows import Conditionals
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.scoring.quadratic_forms import Scorer


def e_step_for(
    parameters: Parameters,
    peaks: np.ndarray | None = None,
    *,
    allow_nan: bool = False,
    needs_each_scatter: bool = False,
) -> EStep:
    """``peaks`` stand in for ``parameters.log_peaks``, as a floor's term requires.

    ``needs_each_scatter`` rules out the tied E-step, which sums the components' scatters into one.
    """
    peaks = parameters.log_peaks if peaks is None else peaks
    tied = None if needs_each_scatter else TiedScorer.of(parameters, peaks)
    if tied and not allow_nan:
        return TiedEStep(tied)
    scorer = Scorer.of(parameters, peaks)
    complete = TiedEStep(tied) if tied else PlainEStep(scorer)
    return IncompleteEStep(complete, Conditionals.of(parameters, scorer)) if allow_nan else complete
