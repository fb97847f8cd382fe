"""The E-step and the M-step of one table, as pure functions of a run's state."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np

from scalegmrf.em.diagonal_splits import pull_apart_diagonals
from scalegmrf.em.e_step.choice import e_step_for
from scalegmrf.em.e_step.interface import EStep, Request, Summary
from scalegmrf.em.e_step.listing import Listing, Reading
from scalegmrf.em.floors import RELATIVE_FLOOR, Floor
from scalegmrf.em.moments import Moments
from scalegmrf.em.moves import Moves, pull_apart
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.run import Iterate, Objective
from scalegmrf.em.scoring.responsibilities import NEGLIGIBLE
from scalegmrf.em.shortlist import SignatureModel
from scalegmrf.em.statistics import Pattern, Statistics
from scalegmrf.em.tails import shrunken_columns, with_scalings
from scalegmrf.engine.e_step_tasks import mean_log_likelihood, sum_e_step
from scalegmrf.engine.gpus.placement import Placement
from scalegmrf.engine.passes import Table
from scalegmrf.fitting.evidence import evidence_of
from scalegmrf.fitting.m_step import best_parameters, matched_to_weights
from scalegmrf.fitting.settings import Settings
from scalegmrf.fitting.surveyed_rows import Data, as_block
from scalegmrf.fitting.taming import Taming
from scalegmrf.precision.base import Evidence, entries_read_by

_ROUGH_SHARE = 1e-3  # a batch or a shortlist already costs more than dropping such shares
_TAMING_ROWS = 2048  # for medians and a ninth decile


class Scoring(Enum):
    """Which components a row meets."""

    ALL = auto()
    SHORTLIST = auto()


@dataclass(frozen=True)
class Pass:
    """What one E-step reads, and how."""

    batch_rows: int | None
    """None for all the rows."""
    scoring: Scoring
    discount: float = 0.0
    """What the rows behind the last iterate still count for, beside this step's."""
    memory: float = 0.0
    """The rows that even a small component remembers, if an average one has so many."""
    is_monitored: bool = False
    allowed_gap: float = 0.0
    """The duality gap that will do for the M-step."""
    most_missed: float = 0.0
    """The share of rows whose shortlist may lack their best component."""

    @property
    def is_exact(self) -> bool:
        return self.batch_rows is None and self.scoring is Scoring.ALL


@dataclass(frozen=True)
class Expectation:
    """What an E-step found."""

    n_rows: int
    objective: Objective
    moments: Moments
    signatures: SignatureModel | None
    shortlist_width: float | None
    """As the audit left it."""
    sampling_loss: float
    may_reseed: bool = True
    """Whether a component that has lost its rows may be given a new start."""


@dataclass(frozen=True)
class Steps:
    """The two halves of an EM step."""

    data: Data
    settings: Settings
    placement: Placement

    @cached_property
    def pattern(self) -> Pattern:
        n = self.data.n_columns
        return Pattern.of(entries_read_by(self.settings.model, n), n)

    @cached_property
    def floor(self) -> Floor:
        """Among several components it may depend on the rows."""
        floor = self.settings.floor
        return (
            floor.among_several(lambda: self.data.spacing)
            if self.settings.n_components > 1
            else floor
        )

    @cached_property
    def taming(self) -> Taming | None:
        """For the rows of a first partition; None for Gaussians."""
        if self.settings.tails is None:
            return None
        sample = self.data.sample(_TAMING_ROWS, np.random.default_rng([self.data.seed, 9]))
        return Taming.of(*as_block(sample)[1:])

    @property
    def lone_spreads(self) -> np.ndarray | None:
        """(n,): the columns' spreads, if the model is one Student t.

        Unlike one Gaussian it can shrink onto a pile, and no other component holds the floor up.
        """
        return self.taming.scale if self.settings.n_components == 1 and self.taming else None

    def blur(self, moments: Moments) -> np.ndarray:
        """As ``Floor.blur``. Components that share a covariance share the least."""
        blur = self.floor.blur(moments)
        return blur.min(axis=0) if blur.ndim == 2 and self.settings.model.is_tied else blur

    @property
    def tests_edges(self) -> bool:
        settings = self.settings
        return settings.model.promised_rate is not None and "precisions" not in settings.fixed

    @cached_property
    def evidence(self) -> list[Evidence]:
        """Of all the rows together."""
        return evidence_of(self.data) if self.tests_edges else [Evidence()]

    def expect(
        self, iterate: Iterate, plan: Pass, width: float | None, rng: np.random.Generator
    ) -> Expectation:
        """The E-step. ``width`` is that of the shortlists, if the pass takes them."""
        parameters, e_step = iterate.parameters, self.e_step(iterate)
        table = self.data.batch_as_given(plan.batch_rows, rng, len(parameters.weights))
        reading = self._read(table, e_step, iterate, plan, width, rng)
        statistics, on_monitor = reading.summary.statistics, None
        if plan.is_monitored:
            on_monitor = mean_log_likelihood(self.data.monitor, e_step, reading.request)
        on_rows = float(statistics.log_likelihood / statistics.counts.sum())
        objective = Objective(on_rows, plan.batch_rows is None, on_monitor)
        n_rows = table.rows.n_rows if plan.batch_rows else self.data.n_rows
        moments = self.moments(statistics, parameters.means)
        loss = self._sampling_loss(parameters, moments, n_rows)
        if plan.discount and iterate.moments is not None:
            typical = plan.discount * iterate.moments.counts.mean() + moments.counts.mean()
            earlier = with_scalings(iterate.moments, parameters)
            moments = earlier.pooled(moments, plan.discount, min(typical, plan.memory))
        shortlists = reading.signatures, reading.width
        return Expectation(n_rows, objective, moments, *shortlists, loss, self.settings.may_reseed)

    def maximize(
        self,
        iterate: Iterate,
        found: Expectation,
        moves: Moves,
        allowed_gap: float,
        rng: np.random.Generator,
    ) -> Iterate:
        """The M-step, after ``moves``, to within a duality gap of ``allowed_gap``."""
        settings, moments, signatures = self.settings, moves.leap or found.moments, found.signatures
        floor, previous = self.blur(moments), iterate.parameters
        if iterate.floor is not None:  # within a run, only a rise could lower the objective
            if self.lone_spreads is not None:
                floor = np.maximum(floor, RELATIVE_FLOOR * self.lone_spreads**2)
            floor = np.minimum(floor, iterate.floor)
        if moves:
            moments = moves.applied_to(moments)
            if not moves.cuts:
                part = pull_apart_diagonals if settings.model.is_diagonal else pull_apart
                moments = part(moments, moves, previous, rng, zero_mean=settings.zero_mean)
            ancestors = moves.ancestors(len(previous.weights))
            previous = Parameters(moments.weights, tuple(previous.components[k] for k in ancestors))
            if floor.ndim == 2:  # a moved component may reach other piles
                floor, moved = floor[ancestors], np.unique(moves.merges + moves.splits)
                floor[moved] = np.broadcast_to(self.blur(moments), floor.shape)[moved]
            if signatures:
                halved = replace(moves, cuts=()).applied_to(signatures.moments)
                signatures = replace(signatures, moments=halved)
        return replace(self._solve(moments, floor, previous, allowed_gap), signatures=signatures)

    def first_iterate(self, moments: Moments, allowed_gap: float) -> Iterate:
        """The M-step of a start, which has no earlier parameters."""
        floor = self.blur(moments)
        return self._solve(matched_to_weights(moments, self.settings), floor, None, allowed_gap)

    def polish(self, iterate: Iterate) -> Iterate:
        """``iterate``, solved to full accuracy."""
        if not iterate.is_rough or iterate.moments is None or iterate.floor is None:
            return iterate
        solved = self._solve(iterate.moments, iterate.floor, iterate.parameters, 0.0)
        return replace(solved, signatures=iterate.signatures)

    def finish(self, iterate: Iterate) -> Iterate:
        """``polish``, with edges tested anew, since EM chose them before it had settled."""
        if not self.tests_edges or iterate.moments is None or iterate.floor is None:
            return self.polish(iterate)
        parameters = iterate.parameters
        is_one = len(parameters.weights) == 1 or self.settings.model.is_tied
        evidence = self.evidence if is_one else evidence_of(self.data, parameters)
        final = [replace(each, is_final=True) for each in evidence]
        solved = self._solve(iterate.moments, iterate.floor, parameters, 0.0, final)
        return replace(solved, signatures=iterate.signatures)

    def moments(self, statistics: Statistics, centres: np.ndarray) -> Moments:
        return Moments.of(
            statistics,
            centres,
            self.pattern.entries,
            fixed_means=self.settings.holds_means,
            row_weight=self.data.row_weight,
        )

    def e_step(self, iterate: Iterate) -> EStep:
        """The mixture of ``iterate``, laid out with its floor's term."""
        parameters, has_missing = iterate.parameters, self.data.has_missing
        has_floor = "precisions" not in self.settings.fixed
        return e_step_for(
            parameters,
            self.floor.peaks(parameters, iterate.floor) if has_floor else None,
            allow_nan=has_missing,
            needs_each_scatter=has_missing or not self.settings.model.is_tied,
        )

    def _read(
        self,
        table: Table,
        e_step: EStep,
        iterate: Iterate,
        plan: Pass,
        width: float | None,
        rng: np.random.Generator,
    ) -> Reading:
        data, parameters = self.data, iterate.parameters
        request = Request(self.pattern, NEGLIGIBLE if plan.is_exact else _ROUGH_SHARE)
        read = partial(sum_e_step, table, e_step, self.placement)

        def read_batch(request: Request, n_rows: int) -> Summary:
            batch = data.batch_as_given(n_rows, rng, len(parameters.weights))
            return sum_e_step(batch, e_step, self.placement, request)

        if e_step.scorer is None:
            width = None
        # Only complete rows have signatures, so shortlists save little unless they are the most.
        if not width or plan.scoring is Scoring.ALL or 2 * data.survey.n_incomplete >= data.n_rows:
            return Reading(request, read(request), None, width)
        listing = Listing(parameters, data.row_weight, plan.most_missed, plan.discount)
        model = iterate.signatures or listing.taught(request, read_batch)
        return listing.read(request, read, model, width)

    def _solve(
        self,
        moments: Moments,
        floor: np.ndarray,
        previous: Parameters | None,
        allowed_gap: float,
        evidence: list[Evidence] | None = None,
    ) -> Iterate:
        floors, where = self.floor.of_each(moments, floor), (self.data.runner, self.placement)
        parameters, warnings = best_parameters(
            moments, floors, previous, allowed_gap, evidence or self.evidence, self.settings, *where
        )
        if self.lone_spreads is not None:
            warnings += shrunken_columns(moments, floors, self.lone_spreads)
        return Iterate(parameters, moments, floor, allowed_gap > 0, warnings=tuple(warnings))

    def _sampling_loss(self, parameters: Parameters, moments: Moments, n_rows: int) -> float:
        """Akaike's d / 2N, plus how far the batch's columns are from the table's.

        A Student t does not fit the columns' variances, which with heavy tails no batch matches.
        """
        n_free = parameters.n_parameters + (0 if self.settings.zero_mean else moments.means.size)
        loss = n_free / (2 * n_rows)
        if n_rows < self.data.n_rows and self.settings.tails is None:
            loss += self.data.divergence_from(*moments.overall(), zero_mean=self.settings.zero_mean)
        return loss
