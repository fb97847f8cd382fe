"""The M-step's tasks: groups of components, each on a GPU or on a core."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.component_updates import Problems, Update, maximize
from scalegmrf.em.parameters import Component
from scalegmrf.engine.gpus.gpu import GpuStatus, gpu_failures, on_gpu
from scalegmrf.engine.gpus.placement import Placement, Stage
from scalegmrf.engine.gpus.rates import Rates, Share, balance, seconds, share_out
from scalegmrf.engine.runners.runner import Runner, despite_lost_workers, run_task
from scalegmrf.precision.base import PrecisionModel

_GROUPS_PER_THREAD = 4  # solves differ in length, so spare groups keep the threads busy
_LEAST_WORK_PER_GROUP = 1e5  # components × n³, below which a task costs more than it saves
# Of one dense matrix per component; a group holds several such stacks.
_CPU_GROUP_BYTES = 2**24
_GPU_GROUP_BYTES = 2**27
_MULTIPLY_ADDS_PER_CUBE = 40  # an E-step does 40 n³ of them in the time of a warm solve on a grid
_TIMED_ON_CORE, _TIMED_ON_GPU = 3, 9  # components; a GPU needs more to show what a batch saves

_Solved = list[tuple[Component, str | None]]


class _Size(NamedTuple):
    """Of one solve: n³ and the bytes of an (n, n) matrix, unless that is diagonal."""

    work: int
    n_bytes: int

    @classmethod
    def of(cls, problems: Problems, model: PrecisionModel) -> "_Size":
        n = len(problems.updates[0].mean)
        return cls(n, 8 * n) if model.is_diagonal else cls(n**3, 8 * n**2)


def solve_updates(
    updates: list[Update],
    entries: np.ndarray,
    model: PrecisionModel,
    runner: Runner,
    placement: Placement,
) -> _Solved:
    """Each update's component and warning, in order."""
    problems = run_task(Problems.of, updates, entries, model)
    return despite_lost_workers(partial(_solve_all, problems, model, runner, placement))


def m_step_rates(problems: Problems, model: PrecisionModel) -> Rates:
    """Time a few of these components on this worker. Each first solve compiles, and is left out."""

    def timed(count: int, device: Device | None = None) -> float:
        return seconds(partial(maximize, _spread(problems, count), model, device))

    def timings(device: Device) -> tuple[float, float]:
        timed(1, device)
        return timed(1, device), timed(_TIMED_ON_GPU, device)

    timed(1)
    on_core = timed(_TIMED_ON_CORE) / min(_TIMED_ON_CORE, len(problems))
    if (found := on_gpu(timings)) is None:
        return Rates(on_core, failures=gpu_failures())
    (one, batch), count = found, min(_TIMED_ON_GPU, len(problems))
    # Noise can make the batch seem no slower than its first member.
    each = float(np.clip((batch - one) / max(count - 1, 1), batch / count / 100, batch / count))
    return Rates(on_core, each, batch - count * each)


def _spread(problems: Problems, count: int) -> Problems:
    """Up to ``count`` of the components, from all along the list."""
    count = min(count, len(problems))
    return _chosen(problems, (2 * np.arange(count) + 1) * len(problems) // (2 * count))


def _chosen(problems: Problems, positions: np.ndarray) -> Problems:
    return replace(problems, updates=[problems.updates[k] for k in positions])


def _solve_all(
    problems: Problems, model: PrecisionModel, runner: Runner, placement: Placement
) -> _Solved:
    updates = problems.updates
    n, size = len(updates[0].mean), _Size.of(problems, model)
    costs = np.array([len(u.previous.entries) if u.previous else n for u in updates], float)
    if placement.device == "gpu":
        gpus = list(placement.gpus())
        evenly = balance(costs, len(gpus)) if gpus else []
        shares = [Share(address, True, group) for address, group in zip(gpus, evenly, strict=False)]
    else:
        shares = _shares_by_speed(problems, model, costs, runner, placement)
    groups = [group for share in shares for group in _within_memory(share, size)]
    groups = groups or _for_any_core(costs, size, runner.n_threads())
    calls = [partial(_solve_group, _chosen(problems, g.items), model, g.on_gpu) for g in groups]
    workers = [group.worker for group in groups if group.worker]
    outcomes = runner.map(calls, workers=workers, name="m-step")
    placement.note_failures({key: why for _, failures in outcomes for key, why in failures.items()})
    solved = [result for results, _ in outcomes for result in results]
    return [solved[at] for at in np.argsort(np.concatenate([group.items for group in groups]))]


def _shares_by_speed(
    problems: Problems,
    model: PrecisionModel,
    costs: np.ndarray,
    runner: Runner,
    placement: Placement,
) -> list[Share]:
    """Empty unless a GPU would end the step sooner."""
    first, count = problems.updates[0], len(problems)
    accuracy = "Rough" if first.allowed_gap else "Exact"
    stage = Stage(
        f"{accuracy} M-step{'' if first.previous else ' from cold'}",
        n_items=count,
        work=float(_MULTIPLY_ADDS_PER_CUBE * count * _Size.of(problems, model).work),
    )

    def trial() -> Callable[[], Rates]:
        return partial(m_step_rates, _spread(problems, _TIMED_ON_GPU), model)

    if not (rates := placement.rates(stage, trial)):
        return []
    shares, costliest_first = share_out(count, runner.workers(), rates), np.argsort(-costs)
    on_gpus = sum(len(share.items) for share in shares if share.on_gpu)
    placement.announce(stage, f"{on_gpus} of {count} components on GPUs")
    if not on_gpus:
        return []
    return [share._replace(items=costliest_first[share.items]) for share in shares]


def _within_memory(share: Share, size: _Size) -> list[Share]:
    most = _GPU_GROUP_BYTES if share.on_gpu else _CPU_GROUP_BYTES
    n_groups = min(math.ceil(size.n_bytes * len(share.items) / most), len(share.items))
    return [share._replace(items=items) for items in np.array_split(share.items, n_groups)]


def _for_any_core(costs: np.ndarray, size: _Size, n_threads: int) -> list[Share]:
    """Small groups with no worker named, which Dask hands out as threads come free."""
    worthwhile = math.ceil(len(costs) * size.work / _LEAST_WORK_PER_GROUP)
    n_groups = min(worthwhile, _GROUPS_PER_THREAD * n_threads)
    n_groups = max(n_groups, math.ceil(size.n_bytes * len(costs) / _CPU_GROUP_BYTES))
    return [Share("", False, group) for group in balance(costs, n_groups)]


def _solve_group(
    problems: Problems, model: PrecisionModel, gpu: bool
) -> tuple[_Solved, dict[str, GpuStatus]]:
    solved = on_gpu(partial(maximize, problems, model)) if gpu else None
    return solved or maximize(problems, model, None), gpu_failures() if gpu else {}
