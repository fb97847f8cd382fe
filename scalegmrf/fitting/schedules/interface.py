"""What every policy of a fit decides: which rows the next step reads, and when the run stops."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import ClassVar

from scalegmrf.em.moves import Cut, Moves
from scalegmrf.em.run import Iterate, Phase, Run
from scalegmrf.fitting.convergence import PATIENCE, Stop, has_stalled
from scalegmrf.fitting.settings import Settings
from scalegmrf.fitting.steps import Expectation, Pass

# Both were chosen on RGB patches with K = 200, by likelihood against time.
_ROWS_PER_ENTRY = 16  # in a component's first batch, for each entry in a row of its precision
_LEAST_MEMORY = 1.5  # first batches' worth of rows that shape even a small component


@dataclass(frozen=True)
class Schedule(ABC):
    """Pure decisions about a run on ``n_rows`` rows."""

    settings: Settings
    n_rows: int
    entries_per_column: float
    """Of the covariance that the M-step reads."""
    inspects: bool = False
    """Whether the fit can afford to look at rows for its moves, and to leap."""

    start_gap: ClassVar[float]
    """The duality gap that will do for the start's M-step."""
    searches: ClassVar[bool]
    """Whether the start may be chosen among rivals, or grown from fewer components."""

    @abstractmethod
    def begin(self, iterate: Iterate) -> Run:
        """A run that has taken no step."""

    @abstractmethod
    def first_batch(self, n_components: int) -> int | None:
        """The rows that a step needs for so many components; None if that is most of them."""

    @abstractmethod
    def choose_pass(self, run: Run) -> Pass:
        """The next E-step."""

    @abstractmethod
    def review(
        self, run: Run, found: Expectation, find_cuts: Callable[[], list[Cut]] = list
    ) -> tuple[Run, Moves | None]:
        """Record an E-step, and choose the moves for its M-step; None if a trial was undone."""

    @property
    def rows_per_component(self) -> float:
        """In a first batch."""
        return _ROWS_PER_ENTRY * self.entries_per_column

    @property
    def memory(self) -> float:
        """As for ``Pass``."""
        return _LEAST_MEMORY * self.rows_per_component

    def stop(self, run: Run) -> Stop | None:
        """Why the run is over, or None if it is not."""
        may_end = run.phase is Phase.CLIMBING and self._is_last_size(run)
        is_leaping = run.leap_outlook > self.settings.tol
        if may_end and not is_leaping and has_stalled(run.progress, self.settings.tol):
            return Stop.PAST_ITS_BEST if run.progress.steps_behind >= PATIENCE else Stop.CONVERGED
        rows_after_next = sum(step.n_rows for step in run.history) + (run.batch_rows or self.n_rows)
        if (
            run.phase is not Phase.GROWING
            and rows_after_next > self.settings.max_iter * self.n_rows
        ):
            return Stop.OUT_OF_PASSES
        return None

    def passes(self, run: Run) -> float:
        """How many times over the run has read the rows, since its start."""
        return sum(step.n_rows for step in run.history) / self.n_rows

    def passes_left(self, run: Run) -> float:
        """A guess for the progress bar, supposing that gains go on shrinking at the same rate."""
        if self.stop(run):
            return 0.0
        (gain, outlook, _, _), tol = astuple(run.progress), self.settings.tol
        guess = math.inf if tol == 0 else PATIENCE + 2.0 * (run.batch_rows is not None)
        if run.batch_rows is None and 0 < tol < gain and outlook > 0:
            guess = 1 + math.log(tol / gain) / math.log(outlook / (gain + outlook))
        return min(guess, self.settings.max_iter - self.passes(run))

    def lower_bounds(self, run: Run) -> tuple[float, ...]:
        """The objective at the end of each pass's worth of rows.

        Values from the monitor are shifted to agree with the last step that measured both.
        """
        steps = [step for step in run.history if step.n_rows]
        both = [step.objective for step in steps if step.objective.on_monitor is not None]
        anchor = next((each for each in both if each.is_whole), both[-1] if both else None)
        offset = 0.0 if anchor is None else anchor.on_rows - (anchor.on_monitor or 0.0)
        bounds, rows = {}, 0
        for step in steps:
            rows, (on_rows, is_whole, on_monitor) = rows + step.n_rows, astuple(step.objective)
            bounds[(rows - 1) // self.n_rows] = on_rows if is_whole else on_monitor + offset
        return tuple(bounds.values())

    def _is_last_size(self, run: Run) -> bool:
        """Whether more rows are not to be had, or could gain nothing beside ``tol``."""
        return run.batch_rows is None or run.progress.sampling_loss < self.settings.tol / 10
