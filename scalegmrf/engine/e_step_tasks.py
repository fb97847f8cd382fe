"""The E-step's tasks: what each does to a block, and on which device."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.device.mixture import DeviceMixture
from scalegmrf.em.e_step.interface import EStep, Outcome, Request, Summary
from scalegmrf.em.shortlist import Lists
from scalegmrf.engine.gpus.gpu import GpuStatus, gpu_failures, on_gpu, place_in_queue
from scalegmrf.engine.gpus.placement import Placement, Stage
from scalegmrf.engine.gpus.rates import Rates, seconds
from scalegmrf.engine.passes import Table
from scalegmrf.engine.rows.interface import Block, Rows
from scalegmrf.engine.runners.runner import despite_lost_workers

_LONGEST_QUEUE = 3  # keeps a GPU busy; any further thread does better to work on its own core
_SAVING_OF_SHORTLISTS = 3  # measured on colour patches with K = 200
_TIMINGS = 2  # of which the shorter counts, since a first run compiles


@dataclass(frozen=True)
class _Sums:
    summary: Summary
    failures: dict[str, GpuStatus]

    def __sizeof__(self) -> int:
        return self.summary.__sizeof__()

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.summary + other.summary, self.failures | other.failures)


@dataclass
class EStepTask:
    """Summarises blocks, on this worker's GPU if it has room for them."""

    e_step: EStep
    request: Request
    queue_places: dict[str, float] = field(default_factory=dict)
    """For each model of GPU, how many blocks may queue for it. Any others go to the CPU."""
    _uploaded: DeviceMixture | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_uploaded": None}  # device arrays stay with their worker

    def __call__(self, block: Block) -> _Sums:
        summary = self.e_step.summarise(block.X, block.weights, self.request, self._offload)
        return _Sums(summary, gpu_failures() if self.queue_places else {})

    def rates(self, block: Block) -> Rates:
        """Time a block of complete rows on this worker."""
        summarise = partial(self.e_step.summarise, block.X, block.weights, self.request)
        on_core = min(seconds(summarise) for _ in range(_TIMINGS))

        def timings(device: Device) -> list[tuple[float, float]]:
            tasks = (replace(self) for _ in range(_TIMINGS))  # each uploads the mixture afresh
            return [
                (
                    seconds(partial(task._mixture_on, device)),
                    seconds(partial(summarise, partial(task._on_device, device=device))),
                )
                for task in tasks
            ]

        if (timed := on_gpu(timings)) is None:
            return Rates(on_core, failures=gpu_failures())
        set_up, each = map(min, zip(*timed, strict=True))
        return Rates(on_core, each, set_up)

    def _offload(self, X: np.ndarray, weights: np.ndarray, lists: Lists | None) -> Outcome | None:
        with place_in_queue(self.queue_places) as has_place:
            return on_gpu(partial(self._on_device, X, weights, lists)) if has_place else None

    def _on_device(
        self, X: np.ndarray, weights: np.ndarray, lists: Lists | None, device: Device
    ) -> Outcome:
        return self._mixture_on(device).expect(X, weights, self.request.negligible, lists)

    def _mixture_on(self, device: Device) -> DeviceMixture:
        if self._uploaded is None:
            assert self.e_step.scorer is not None
            self._uploaded = DeviceMixture(self.e_step.scorer, self.request.pattern, device)
        return self._uploaded


def sum_e_step(table: Table, e_step: EStep, placement: Placement, request: Request) -> Summary:
    """Over the table's blocks, on the devices that ``placement`` allows."""
    task = EStepTask(e_step, request)
    # Diagonal matrices can be far too wide for a device's (n, n) tables.
    if e_step.scorer is not None and not request.pattern.is_diagonal:
        if placement.device == "gpu":
            task.queue_places = dict.fromkeys(placement.gpus().values(), math.inf)
        else:
            task.queue_places = _places_by_speed(table, replace(task), placement)
    sums: _Sums = table.reduce(task, name="e-step")
    placement.note_failures(sums.failures)
    return sums.summary


def mean_log_likelihood(table: Table, e_step: EStep, request: Request) -> float:
    """What ``sum_e_step`` would find of it, on the CPU."""
    total, weight = table.reduce(partial(_log_likelihood, e_step, request), name="monitor")
    return float(total / weight)


def _log_likelihood(e_step: EStep, request: Request, block: Block) -> np.ndarray:
    return np.array([e_step.log_likelihood(block.X, block.weights, request), block.weights.sum()])


def _places_by_speed(table: Table, task: EStepTask, placement: Placement) -> dict[str, float]:
    """A block joins a GPU's queue only if it would still be done sooner than on its own core."""
    assert task.e_step.scorer is not None
    n_rows, forms, request = table.rows.n_rows, task.e_step.scorer.exact, task.request
    cost = forms.coefficients.size + len(request.pattern.entries)
    stage = Stage(
        "E-step" if request.shortlists is None else "E-step on shortlists",
        n_items=math.ceil(n_rows / table.block_size),
        work=n_rows * cost / (1 if request.shortlists is None else _SAVING_OF_SHORTLISTS),
        size_class=(len(forms.constants).bit_length(), request.negligible),
    )
    rates = despite_lost_workers(partial(placement.rates, stage, partial(_trial, table, task)))
    if not rates:
        return {}
    blocks_each, places = math.ceil(stage.n_items / table.runner.n_threads()), {}
    for address, name in placement.gpus().items():
        if address in rates and (ratio := rates[address].gpu_items_per_core_item(blocks_each)) > 1:
            places[name] = min(ratio, _LONGEST_QUEUE)
    placement.announce(stage, "on " + " and ".join([*sorted(places), "the CPUs"]))
    return places


def _trial(table: Table, task: EStepTask) -> Callable[[], Rates]:
    first = table.parts(keep=True)[0].task("timing", _first_block, table.block_size)
    return partial(task.rates, table.runner.compute(first))


def _first_block(rows: Rows, size: int) -> Block:
    block = next(rows.blocks(size))
    return block._replace(X=np.nan_to_num(block.X))  # it is only timed, so any value will do
