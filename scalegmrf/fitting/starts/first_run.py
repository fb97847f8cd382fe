"""Where a run begins: given parameters, a search among first partitions, or a small mixture."""

from dataclasses import replace
from functools import partial

import numpy as np

from scalegmrf.em.run import Iterate, Phase, Run
from scalegmrf.em.scoring.responsibilities import hard_assignment
from scalegmrf.em.statistics import Pattern, Statistics, summarise
from scalegmrf.engine.passes import Table
from scalegmrf.engine.rows.interface import Block
from scalegmrf.engine.runners.blas import one_thread_for_all
from scalegmrf.fitting.moves.inspection import sample_size
from scalegmrf.fitting.schedules.choice import schedule_for
from scalegmrf.fitting.starts.partitions import EnergyBins, NearestCentre, Partition, metrics
from scalegmrf.fitting.starts.search import MOST_STEPS, StartSearch
from scalegmrf.fitting.steps import Steps
from scalegmrf.fitting.surveyed_rows import as_block
from scalegmrf.fitting.taming import Taming, tamed
from scalegmrf.progress import progress

_SEED_COMPONENTS = 16  # of a zero-mean mixture that grows; energy alone tells about so many apart
_RANDOM_PARTITIONS = 3  # with the bins by energy, as many rivals as free means have


def first_run(steps: Steps, rng: np.random.Generator) -> Run:
    """The start of one restart."""
    settings, schedule, given = steps.settings, schedule_for(steps), steps.settings.start
    if whole := given.whole():
        # A batch would undo the accuracy that these parameters may already have.
        run = schedule.begin(Iterate(whole, floor=given.floor))
        run = replace(run, batch_rows=None, most_moves=0)
        return replace(run, best_objective=given.objective, origin=given.origin)
    n_components, is_free = settings.n_components, given.means is None
    if schedule.searches and settings.zero_mean and settings.may_reorder and given.weights is None:
        n_components = min(n_components, _SEED_COMPONENTS)
    sample = steps.data.sample(sample_size(n_components), rng, least=2 * n_components)
    # On more rows than the sample holds, moves among the components find zero-mean clusters.
    is_small = sample.rows.n_rows == steps.data.n_rows and n_components == settings.n_components
    may_search = is_free or (settings.zero_mean and is_small)
    if schedule.searches and may_search and n_components > 1 and not given.components:
        run = _search(steps, sample, rng)
    else:
        table = steps.data.batch(schedule.first_batch(n_components), rng, n_components)
        run = schedule.begin(
            _fit_partition(steps, _partition(steps, sample, n_components, rng), table)
        )
    if n_components < settings.n_components:
        return replace(run, phase=Phase.GROWING)
    if given.weights is None and given.components is None and (is_free or settings.zero_mean):
        return run
    parameters = given.applied_to(steps.polish(run.latest).parameters)
    return replace(run, latest=Iterate(parameters, floor=run.latest.floor))


def _partition(
    steps: Steps, sample: Table, n_components: int, rng: np.random.Generator
) -> Partition:
    (X, weights), means = _rows_to_part(steps, sample), steps.settings.start.means
    with one_thread_for_all():
        if steps.settings.zero_mean:
            return EnergyBins.of(X, weights, n_components, rng)
        cells = NearestCentre.around(X[:1] if means is None else means, X, weights)
        if means is None and n_components == 1:
            return replace(cells, centres=cells.origin[None])
        return cells.by_k_means(X, weights, n_components, rng) if means is None else cells


def _rows_to_part(steps: Steps, sample: Table) -> tuple[np.ndarray, np.ndarray]:
    """With their weights. Bins by energy need no taming, since they go by rank."""
    _, X, weights = as_block(sample)
    return X, weights if steps.settings.zero_mean else tamed(X, weights, steps.taming)


def _fit_partition(steps: Steps, partition: Partition, table: Table) -> Iterate:
    statistics = table.reduce(
        partial(summarise_partition, partition, steps.pattern, taming=steps.taming), name="start"
    )
    moments = steps.moments(statistics, partition.centres)
    return steps.first_iterate(moments, schedule_for(steps).start_gap)


def summarise_partition(
    partition: Partition, pattern: Pattern, block: Block, taming: Taming | None = None
) -> Statistics:
    """The statistics of a hard partition."""
    assigned = hard_assignment(partition.label(block.X, block.first_row), len(partition.centres))
    weights = tamed(block.X, block.weights, taming)
    return summarise(block.X, weights, assigned, partition.centres, pattern)


def _search(steps: Steps, sample: Table, rng: np.random.Generator) -> Run:
    """Race several kinds of first partition on a sample, and begin from the winner."""
    settings, schedule = steps.settings, schedule_for(steps)
    is_all = sample.rows.n_rows == steps.data.n_rows
    with progress("Start", MOST_STEPS, show=settings.verbose) as meter:
        partitions = _rivals(steps, sample, rng)
        search = StartSearch(steps, sample, rng, meter)
        best = search.best_of(partitions)
    run = schedule.begin(best)
    if search.model is not settings.model or not is_all:
        plan = schedule.choose_pass(replace(run, phase=Phase.GROWING))
        found = steps.expect(replace(best, moments=None), plan, run.shortlist_width, rng)
        first = steps.first_iterate(found.moments, schedule.start_gap)
        run = replace(run, latest=replace(first, signatures=found.signatures))
    return replace(run, most_moves=0) if is_all and not settings.zero_mean else run


def _rivals(steps: Steps, sample: Table, rng: np.random.Generator) -> list[Partition]:
    """First partitions of different kinds."""
    (X, weights), n_components = _rows_to_part(steps, sample), steps.settings.n_components
    with one_thread_for_all():
        if steps.settings.zero_mean:
            bins = EnergyBins.of(X, weights, n_components, rng)
            return [bins, *(bins.at_random(rng) for _ in range(_RANDOM_PARTITIONS))]
        kinds = metrics(X, weights, steps.data.spacing.steps)
        return [kind.by_k_means(X, weights, n_components, rng) for kind in kinds]
