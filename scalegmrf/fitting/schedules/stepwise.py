"""The default policy: growing batches, shortlists, and merges and splits.

One idea runs through it. Parameters fitted to B rows lose about d / 2B nats to sampling, so it is
not worth refining them much further than that. When a step's gain is small beside that loss, the
run first tries moving components, then doubles its batch, and at the last size stops.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from scalegmrf.em import shortlist
from scalegmrf.em.moves import Cut, Moves
from scalegmrf.em.run import Iterate, Move, Phase, Run
from scalegmrf.fitting.convergence import PATIENCE, afresh, has_stalled, measured, recorded
from scalegmrf.fitting.moves.choice import growth, merges_and_cuts, merges_and_splits, reseeding
from scalegmrf.fitting.moves.trials import FIRST_LEAP, begin_trial, follow_trial, try_leap
from scalegmrf.fitting.schedules.interface import Schedule
from scalegmrf.fitting.steps import Expectation, Pass, Scoring

ROUGH_GAP = 1e-3
"""The duality gap of an M-step on sampled rows, far below what sampling costs."""
_LEAST_BATCH_ROWS = 2**15  # twice the monitor's; a smaller step is mostly fixed costs
# The next three were chosen on RGB patches with K = 200, by likelihood against time.
_DISCOUNT = 0.3  # on the last step's statistics, which steadies a batch at little lag
_WORTHWHILE_SHARE = 0.05  # of the loss to sampling; a smaller gain comes cheaper from more rows
_GROWTH = 0.3  # share of the components split at each step, so that each settles for a few
_COMPONENTS_PER_MOVE = 12  # more moves at once hide the good ones among the bad
# In nats. What a list of the first width misses costs about a quarter of this loss to sampling.
_LOSS_AT_FIRST_WIDTH = 0.5
_MOST_MISSED = 0.06  # of the rows, at that width; about three times what patches show
_MISSES_PER_NAT = 0.7  # the rate at which misses grow as lists narrow, measured on patches
_MOST_NARROWING = 2.5  # nats; narrower lists save little beside the pivots


class StepwiseSchedule(Schedule):
    """Spends on each step only what its rows can repay."""

    start_gap, searches = ROUGH_GAP, True

    def begin(self, iterate: Iterate) -> Run:
        n_components, moves = len(iterate.parameters.weights), 0
        if self.settings.may_reorder:
            moves = math.ceil(self.settings.n_components / _COMPONENTS_PER_MOVE)
        width = shortlist.FIRST_WIDTH - self._narrowing(iterate)
        run = Run(iterate, self.first_batch(n_components), most_moves=moves, shortlist_width=width)
        return replace(run, longest_leap=FIRST_LEAP * self.inspects)

    def first_batch(self, n_components: int) -> int | None:
        rows = self.rows_per_component * n_components
        return self._batch(max(math.ceil(rows), _LEAST_BATCH_ROWS))

    def choose_pass(self, run: Run) -> Pass:
        listed = run.shortlist_width is not None and shortlist.pays_off(run.latest.parameters)
        follows_batch = bool(run.history) and not run.history[-1].objective.is_whole
        is_batch = run.batch_rows is not None
        allowed_gap = ROUGH_GAP if is_batch or listed else min(self.settings.tol / 10, ROUGH_GAP)
        return Pass(
            run.batch_rows,
            Scoring.SHORTLIST if listed else Scoring.ALL,
            discount=_DISCOUNT if is_batch else 0.0,
            memory=self.memory,
            is_monitored=run.phase is not Phase.GROWING and (is_batch or follows_batch),
            allowed_gap=allowed_gap,
            most_missed=_MOST_MISSED * math.exp(_MISSES_PER_NAT * self._narrowing(run.latest)),
        )

    def review(
        self, run: Run, found: Expectation, find_cuts: Callable[[], list[Cut]] = list
    ) -> tuple[Run, Moves | None]:
        run = replace(run, shortlist_width=found.shortlist_width)
        if run.phase is Phase.GROWING:
            return self._grow(recorded(run, 0, found.objective), found)
        reseeded = reseeding(run.latest, found)
        if run.phase is Phase.TRIAL:
            run, is_undone = follow_trial(run, found, self._is_last_size(run))
            return run, None if is_undone else reseeded
        before, run = run, measured(run, found)
        run = recorded(run, found.n_rows, found.objective)
        run = replace(run, n_reseeded=run.n_reseeded + len(reseeded.splits))
        if reseeded and run.batch_rows is None:
            return afresh(run), reseeded
        tol, loss = self.settings.tol, found.sampling_loss
        is_last_size = self._is_last_size(run)
        worthwhile = max(tol if is_last_size else ROUGH_GAP, _WORTHWHILE_SHARE * loss)
        is_stalled = has_stalled(run.progress, worthwhile)
        if is_stalled and run.best and not reseeded and run.trial_gain > PATIENCE * worthwhile:
            run, moves = self._move(run, found, find_cuts, worthwhile)
            if moves:
                return run, moves
        if run.batch_rows is None:
            return try_leap(before, run, found, worthwhile)
        if not is_stalled:
            return run, reseeded
        if is_last_size:
            return run, Moves()
        run = replace(run, batch_rows=self._batch(2 * run.batch_rows))
        # More rows may show a cluster that these did not.
        return afresh(replace(run, trial_gain=math.inf) if self.inspects else run), reseeded

    def _move(
        self, run: Run, found: Expectation, find_cuts: Callable[[], list[Cut]], worthwhile: float
    ) -> tuple[Run, Moves]:
        """Begin a trial of merges, if there is somewhere to put the components that they free."""
        if not self.inspects:
            moves = merges_and_splits(run.latest, found, run.most_moves)
            return begin_trial(run, Move.SPLITS) if moves else run, moves
        # The last move is kept for the last size, at which a rare cluster shows best.
        if run.most_moves < (1 if self._is_last_size(run) else 2):
            return run, Moves()
        cuts = [cut for cut in find_cuts()[: run.most_moves] if cut.gain > worthwhile]
        if moves := merges_and_cuts(run.latest, found, cuts):
            return begin_trial(replace(run, most_moves=len(moves.cuts)), Move.CUTS), moves
        return replace(run, trial_gain=0.0), moves

    def _narrowing(self, iterate: Iterate) -> float:
        """Nats off the shortlists' width. Misses may cost in step with what sampling costs anyway.

        That loss grows with K, so the lists stay about as long.
        """
        parameters = iterate.parameters
        n_free = parameters.n_parameters * self.settings.n_components / len(parameters.weights)
        excess = max(n_free / (2 * self.n_rows) / _LOSS_AT_FIRST_WIDTH, 1)
        return min(math.log(excess) / _MISSES_PER_NAT, _MOST_NARROWING)

    def _batch(self, rows: int) -> int | None:
        return rows if 2 * rows <= self.n_rows else None

    def _grow(self, run: Run, found: Expectation) -> tuple[Run, Moves]:
        have, wanted = len(found.moments.counts), self.settings.n_components
        total = min(have + math.ceil(_GROWTH * have), wanted)
        run = replace(
            run,
            phase=Phase.GROWING if total < wanted else Phase.CLIMBING,
            batch_rows=self.first_batch(total),
        )
        return run, growth(run.latest, found, total)
