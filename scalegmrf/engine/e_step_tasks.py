"""The E-step's tasks: what each does to a block, and on which device."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.device_e_step import DeviceMixture
from scalegmrf.em.partitions import Partition, hard_assignment
from scalegmrf.em.quadratic_forms import Scorer
from scalegmrf.em.responsibilities import Responsibilities, responsibilities
from scalegmrf.em.shortlist import Audit, Lists, Shortlists, Signatures, listed_responsibilities
from scalegmrf.em.statistics import Pattern, Statistics, summarise
from scalegmrf.engine.gpu import GpuStatus, gpu_failures, on_gpu, place_in_queue
from scalegmrf.engine.passes import Table
from scalegmrf.engine.placement import Placement, Stage
from scalegmrf.engine.rates import Rates, seconds
from scalegmrf.engine.rows.interface import Block, Rows
from scalegmrf.engine.runner import despite_lost_workers

_LONGEST_QUEUE = 3  # keeps a GPU busy; any further thread does better to work on its own core
_SAVING_OF_SHORTLISTS = 3  # measured on colour patches with K = 200
_TIMINGS = 2  # of which the shorter counts, since a first run compiles

_Outcome = tuple[Statistics, Responsibilities, Audit]


@dataclass(frozen=True)
class Sums:
    """What an E-step found in some blocks."""

    statistics: Statistics
    signatures: Statistics | None = None
    audit: Audit = field(default_factory=Audit)
    failures: dict[str, GpuStatus] = field(default_factory=dict)

    def __sizeof__(self) -> int:
        return self.statistics.__sizeof__() + self.signatures.__sizeof__()

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.statistics + other.statistics,
            self.signatures and other.signatures and self.signatures + other.signatures,
            self.audit + other.audit,
            self.failures | other.failures,
        )


def summarise_partition(partition: Partition, pattern: Pattern, block: Block) -> Statistics:
    """The statistics of a hard partition."""
    assigned = hard_assignment(partition.label(block.X, block.first_row), len(partition.centres))
    return summarise(block.X, block.weights, assigned, partition.centres, pattern)


@dataclass
class EStep:
    """Summarises blocks under one set of parameters.

    The host draws up the shortlists for every device. They follow from thresholds on float32
    signatures, which another order of addition would move.
    """

    scorer: Scorer
    pattern: Pattern
    negligible: float
    signatures: Signatures | None = None
    shortlists: Shortlists | None = None
    queue_places: dict[str, float] = field(default_factory=dict)
    """For each model of GPU, how many blocks may queue for it. Any others go to the CPU."""
    _uploaded: DeviceMixture | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_uploaded": None}  # device arrays stay with their worker

    def __call__(self, block: Block) -> Sums:
        signatures = self._signatures_of(block.X)
        lists = self._lists(signatures)
        with place_in_queue(self.queue_places if len(block.X) else {}) as has_place:
            outcome = on_gpu(partial(self._on_device, block, lists)) if has_place else None
        statistics, assigned, audit = outcome or self._on_core(block, lists)
        of_signatures = None
        if self.signatures is not None and signatures is not None:
            of_signatures = self.signatures.summarise(signatures, block.weights, assigned)
        return Sums(statistics, of_signatures, audit, gpu_failures() if self.queue_places else {})

    def log_likelihood(self, block: Block) -> np.ndarray:
        """Only the weighted sum of the rows' log-densities, and the sum of their weights."""
        assigned, _ = self._assign(block.X, self._lists(self._signatures_of(block.X)))
        return np.array([block.weights @ assigned.log_densities, block.weights.sum()])

    def rates(self, block: Block) -> Rates:
        """Time the part of a block's work that a GPU can take, on this worker."""
        lists = self._lists(self._signatures_of(block.X))
        on_core = min(seconds(partial(self._on_core, block, lists)) for _ in range(_TIMINGS))

        def timings(device: Device) -> list[tuple[float, float]]:
            steps = (replace(self) for _ in range(_TIMINGS))  # each uploads the mixture afresh
            return [
                (
                    seconds(partial(step._mixture_on, device)),
                    seconds(partial(step._on_device, block, lists, device)),
                )
                for step in steps
            ]

        if (timed := on_gpu(timings)) is None:
            return Rates(on_core, failures=gpu_failures())
        set_up, each = map(min, zip(*timed, strict=True))
        return Rates(on_core, each, set_up)

    def _signatures_of(self, X: np.ndarray) -> np.ndarray | None:
        return None if self.signatures is None else self.signatures(X)

    def _lists(self, signatures: np.ndarray | None) -> Lists | None:
        if self.shortlists is None or signatures is None:
            return None
        return self.shortlists.draw_up(signatures)

    def _assign(self, X: np.ndarray, lists: Lists | None) -> tuple[Responsibilities, Audit]:
        if lists is None:
            return responsibilities(X, self.scorer, self.negligible), Audit()
        return listed_responsibilities(X, lists, self.scorer, self.negligible)

    def _on_core(self, block: Block, lists: Lists | None) -> _Outcome:
        assigned, audit = self._assign(block.X, lists)
        centres = self.scorer.exact.centres
        return summarise(block.X, block.weights, assigned, centres, self.pattern), assigned, audit

    def _on_device(self, block: Block, lists: Lists | None, device: Device) -> _Outcome:
        return self._mixture_on(device).expect(block.X, block.weights, self.negligible, lists)

    def _mixture_on(self, device: Device) -> DeviceMixture:
        if self._uploaded is None:
            self._uploaded = DeviceMixture(self.scorer, self.pattern, device)
        return self._uploaded


def sum_e_step(
    table: Table,
    work: EStep,
    placement: Placement,
    around: Callable[[EStep], Callable[[Block], Sums]] = lambda work: work,
) -> Sums:
    """``around(work)``, summed over the table's blocks on the devices that ``placement`` allows."""
    places: dict[str, float]
    if len(work.pattern.entries) == table.rows.n_columns:
        places = {}  # diagonal matrices can be far too wide for a device's (n, n) tables
    elif placement.device == "gpu":
        places = dict.fromkeys(placement.gpus().values(), math.inf)
    else:
        places = _places_by_speed(table, work, placement)
    sums: Sums = table.reduce(around(replace(work, queue_places=places)), name="e-step")
    placement.note_failures(sums.failures)
    return sums


def _places_by_speed(table: Table, work: EStep, placement: Placement) -> dict[str, float]:
    """A block joins a GPU's queue only if it would still be done sooner than on its own core."""
    n_rows, n_components = table.rows.n_rows, len(work.scorer.exact.constants)
    cost = work.scorer.exact.coefficients.size + len(work.pattern.entries)
    stage = Stage(
        "E-step" if work.shortlists is None else "E-step on shortlists",
        n_items=math.ceil(n_rows / table.block_size),
        work=n_rows * cost / (1 if work.shortlists is None else _SAVING_OF_SHORTLISTS),
        size_class=(n_components.bit_length(), work.negligible),
    )
    rates = despite_lost_workers(partial(placement.rates, stage, partial(_trial, table, work)))
    if not rates:
        return {}
    blocks_each, places = math.ceil(stage.n_items / table.runner.n_threads()), {}
    for address, name in placement.gpus().items():
        if address in rates and (ratio := rates[address].gpu_items_per_core_item(blocks_each)) > 1:
            places[name] = min(ratio, _LONGEST_QUEUE)
    placement.announce(stage, "on " + " and ".join([*sorted(places), "the CPUs"]))
    return places


def _trial(table: Table, work: EStep) -> Callable[[], Rates]:
    first = table.parts(keep=True)[0].task("timing", _first_block, table.block_size)
    return partial(work.rates, table.runner.compute(first))


def _first_block(rows: Rows, size: int) -> Block:
    block = next(rows.blocks(size))
    return block._replace(X=np.nan_to_num(block.X))  # it is only timed, so any value will do
