"""The E-step and the M-step of one table, as pure functions of a run's state."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np

from scalegmrf.em import floors, shortlist
from scalegmrf.em.diagonal_splits import pull_apart_diagonals
from scalegmrf.em.incomplete_rows import Conditionals
from scalegmrf.em.moments import Moments
from scalegmrf.em.moves import Moves, pull_apart
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.quadratic_forms import Scorer
from scalegmrf.em.responsibilities import NEGLIGIBLE
from scalegmrf.em.run import Iterate, Objective
from scalegmrf.em.shortlist import Shortlists, SignatureModel, Signatures
from scalegmrf.em.spacing import Spacing
from scalegmrf.em.statistics import Pattern, Statistics
from scalegmrf.em.tied_scoring import TiedScorer
from scalegmrf.engine.e_step_tasks import EStep, Sums, sum_e_step
from scalegmrf.engine.missing_e_step import MissingEStep
from scalegmrf.engine.passes import Table
from scalegmrf.engine.placement import Placement
from scalegmrf.engine.tied_e_step import TiedEStep
from scalegmrf.fitting.m_step import best_parameters, matched_to_weights
from scalegmrf.fitting.settings import Settings
from scalegmrf.fitting.surveyed_rows import Data
from scalegmrf.precision.diagonal import Diagonal
from scalegmrf.precision.tied import Tied, untied
from scalegmrf.progress import logger

_ROUGH_SHARE = 1e-3  # a batch or a shortlist already costs more than dropping such shares
_WIDENING = 2.0  # nats, which cuts the misses to a quarter
_WIDEST_SHORTLISTS = 20.0  # nats; if rows are still missed, signatures do not tell components apart
_TEACHING_ROWS = 64  # for each component: five for each number in a signature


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
        model, n = self.settings.model, self.data.n_columns
        is_diagonal = isinstance(untied(model), Diagonal)
        return Pattern.diagonal(n) if is_diagonal else Pattern.of(model.pattern(n))

    @cached_property
    def floor_rule(self) -> floors.Floor:
        settings = self.settings
        if (value := settings.reg_covar) is not None:
            return floors.GivenFloor(float(value), isinstance(value, floors.NoiseVariance))
        return floors.RelativeFloor(self.spacing, allows_for_steps=not settings.exact)

    @property
    def spacing(self) -> Spacing | None:
        """That of the rows, if the floor depends on it."""
        is_needed = self.settings.reg_covar is None and self.settings.n_components > 1
        return self.data.spacing if is_needed else None

    def expect(
        self, iterate: Iterate, plan: Pass, width: float | None, rng: np.random.Generator
    ) -> Expectation:
        """The E-step. ``width`` is that of the shortlists, if the pass takes them."""
        parameters, n_components = iterate.parameters, len(iterate.parameters.weights)
        table = self.data.batch_as_given(plan.batch_rows, rng, n_components)
        peaks = self._peaks(iterate)
        may_tie = isinstance(self.settings.model, Tied) and not self.data.has_missing
        work: EStep | MissingEStep | TiedEStep
        if may_tie and (tied := TiedScorer.of(parameters, peaks)):
            work, model, width = TiedEStep(tied, self.pattern), None, None
            sums: Sums = table.reduce(work, name="e-step")
        else:
            negligible = NEGLIGIBLE if plan.is_exact else _ROUGH_SHARE
            exact = EStep(Scorer.of(parameters, peaks), self.pattern, negligible)
            conditionals = (
                Conditionals.of(parameters, exact.scorer.exact) if self.data.has_missing else None
            )
            work, sums, model, width = self._read(
                table, exact, conditionals, iterate, plan, width, rng
            )
            work = work if conditionals is None else MissingEStep(work, conditionals)

        moments = self.moments(sums.statistics, parameters.means)
        on_monitor = None
        if plan.is_monitored:
            total, weight = self.data.monitor.reduce(work.log_likelihood, name="monitor")
            on_monitor = float(total / weight)
        on_rows = float(sums.statistics.log_likelihood / sums.statistics.counts.sum())
        objective = Objective(on_rows, plan.batch_rows is None, on_monitor)
        n_rows = table.rows.n_rows if plan.batch_rows else self.data.n_rows
        loss = self._sampling_loss(parameters, moments, n_rows)
        if plan.discount and iterate.moments is not None:
            typical = plan.discount * iterate.moments.counts.mean() + moments.counts.mean()
            moments = iterate.moments.pooled(moments, plan.discount, min(typical, plan.memory))
        return Expectation(n_rows, objective, moments, model, width, loss, self.settings.may_reseed)

    def maximize(
        self,
        iterate: Iterate,
        found: Expectation,
        moves: Moves,
        allowed_gap: float,
        rng: np.random.Generator,
    ) -> Iterate:
        """The M-step, after ``moves``, to within a duality gap of ``allowed_gap``."""
        settings, moments, signatures = self.settings, found.moments, found.signatures
        floor, previous = self.floor(moments, iterate.floor), iterate.parameters
        if moves:
            moments = moves.applied_to(moments)
            part = pull_apart_diagonals if self.pattern.is_diagonal else pull_apart
            moments = part(moments, moves, previous, rng, zero_mean=settings.zero_mean)
            ancestors = moves.ancestors(len(previous.weights))
            previous = Parameters(moments.weights, tuple(previous.components[k] for k in ancestors))
            if signatures:
                signatures = replace(signatures, moments=moves.applied_to(signatures.moments))
        solved = self.solve(moments, floor, previous, allowed_gap)
        return replace(solved, signatures=signatures)

    def solve(
        self, moments: Moments, floor: np.ndarray, previous: Parameters | None, allowed_gap: float
    ) -> Iterate:
        """The parameters that fit ``moments``, to within a duality gap of ``allowed_gap``."""
        settings = self.settings
        if previous is None:
            moments = matched_to_weights(moments, settings)
        rule = self.floor_rule
        parameters, warnings = best_parameters(
            moments, rule, floor, previous, allowed_gap, settings, self.data.runner, self.placement
        )
        has_own_widths = "precisions" not in settings.fixed and not isinstance(settings.model, Tied)
        warnings += [
            f"component {k}: it has collapsed onto identical rows, and only reg_covar gives it "
            "any width; use fewer components or raise reg_covar"
            for k in np.flatnonzero(
                floors.collapsed(moments, rule.of_each(moments, floor)) & has_own_widths
            )
        ]
        return Iterate(parameters, moments, floor, allowed_gap > 0, warnings=tuple(warnings))

    def polish(self, iterate: Iterate) -> Iterate:
        """``iterate``, solved to full accuracy."""
        if not iterate.is_rough or iterate.moments is None or iterate.floor is None:
            return iterate
        solved = self.solve(iterate.moments, iterate.floor, iterate.parameters, 0.0)
        return replace(solved, signatures=iterate.signatures)

    def moments(self, statistics: Statistics, centres: np.ndarray) -> Moments:
        return Moments.of(
            statistics,
            centres,
            self.pattern.entries,
            fixed_means=self.settings.holds_means,
            row_weight=self.data.row_weight,
        )

    def floor(self, moments: Moments, earlier: np.ndarray | None = None) -> np.ndarray:
        """(n,). It never rises within a run, since only a rise could lower the objective."""
        floor = self.floor_rule.shared(moments)
        return floor if earlier is None else np.minimum(floor, earlier)

    def _peaks(self, iterate: Iterate) -> np.ndarray:
        """(K,): each component's highest score in the E-step."""
        if "precisions" in self.settings.fixed:
            return iterate.parameters.log_peaks  # no floor is added to them
        return self.floor_rule.peaks(iterate.parameters, iterate.floor)

    def _read(
        self,
        table: Table,
        exact: EStep,
        conditionals: Conditionals | None,
        iterate: Iterate,
        plan: Pass,
        width: float | None,
        rng: np.random.Generator,
    ) -> tuple[EStep, Sums, SignatureModel | None, float | None]:
        """The task that read the table, its sums, and the shortlists' model and width, if any."""
        model, n_components = None, len(iterate.parameters.weights)
        # Only complete rows have signatures, so shortlists save little unless they are the most.
        if (
            plan.scoring is Scoring.SHORTLIST
            and 2 * self.data.survey.n_incomplete < self.data.n_rows
        ):
            model = iterate.signatures or self._learn_signatures(
                iterate.parameters, exact, conditionals, rng
            )
        while model and width:
            lists = Shortlists.of(model.moments, width)
            listing = replace(exact, signatures=Signatures.of(model.pivots), shortlists=lists)
            sums = self._sum(table, listing, conditionals)
            audit = sums.audit
            logger.debug(
                "Shortlists of %.1f components missed %d of %d audited rows",
                *(audit.listed / audit.rows, audit.missed, audit.rows),
            )
            if audit.listed > audit.rows * n_components / 2 or width > _WIDEST_SHORTLISTS:
                logger.info("Shortlists do not suit these rows, so each meets every component")
                model = width = None
            elif audit.missed > plan.most_missed * audit.rows:
                width += _WIDENING
            else:
                return listing, sums, self._updated(model, listing, sums, plan.discount), width
        return exact, self._sum(table, exact, conditionals), model, width

    def _sum(self, table: Table, work: EStep, conditionals: Conditionals | None) -> Sums:
        if conditionals is None:
            return sum_e_step(table, work, self.placement)
        return sum_e_step(
            table, work, self.placement, partial(MissingEStep, conditionals=conditionals)
        )

    def _learn_signatures(
        self,
        parameters: Parameters,
        exact: EStep,
        conditionals: Conditionals | None,
        rng: np.random.Generator,
    ) -> SignatureModel:
        """From a small batch, in which each row meets every component."""
        n_components, pivots = len(parameters.weights), shortlist.choose_pivots(parameters)
        table = self.data.batch_as_given(_TEACHING_ROWS * n_components, rng, n_components)
        work = replace(exact, signatures=Signatures.of(pivots))
        sums = self._sum(table, work, conditionals)
        return SignatureModel(pivots, self._signatures(work, sums))

    def _updated(
        self, model: SignatureModel, work: EStep, sums: Sums, discount: float
    ) -> SignatureModel:
        fresh = self._signatures(work, sums)
        return replace(
            model, moments=model.moments.pooled(fresh, discount, _TEACHING_ROWS if discount else 0)
        )

    def _signatures(self, work: EStep, sums: Sums) -> Moments:
        assert work.signatures is not None
        assert sums.signatures is not None
        n_components = len(work.scorer.exact.constants)
        return work.signatures.moments(sums.signatures, n_components, self.data.row_weight)

    def _sampling_loss(self, parameters: Parameters, moments: Moments, n_rows: int) -> float:
        """Akaike's d / 2N, plus how far the batch's columns are from the table's."""
        n_free = parameters.n_parameters + (0 if self.settings.zero_mean else moments.means.size)
        loss = n_free / (2 * n_rows)
        if n_rows < self.data.n_rows:
            loss += self.data.divergence_from(*moments.overall(), zero_mean=self.settings.zero_mean)
        return loss
