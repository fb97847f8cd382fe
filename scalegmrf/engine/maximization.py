"""The M-step's tasks: groups of components, sent to the GPU workers if there are any."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from scalegmrf.em.maximization import Problems, Update, maximize
from scalegmrf.em.parameters import Component
from scalegmrf.engine.gpu import claim_gpu
from scalegmrf.engine.placement import Placement, balance
from scalegmrf.engine.runner import Runner, despite_lost_workers, run_task
from scalegmrf.precision.base import PrecisionModel

_GROUPS_PER_THREAD = 4
_LEAST_WORK_PER_GROUP = 1e5  # components × n³, below which a task costs more than it saves
# Of one dense matrix per component; a group holds several such stacks.
_CPU_GROUP_BYTES = 2**24
_GPU_GROUP_BYTES = 2**27


def solve_updates(
    updates: list[Update],
    entries: np.ndarray,
    model: PrecisionModel,
    runner: Runner,
    placement: Placement,
) -> list[tuple[Component, str | None]]:
    """Each update's component and warning, in order."""
    problems = Problems(updates, entries, run_task(model.pool, Problems(updates, entries)))
    return despite_lost_workers(partial(_solve_all, problems, model, runner, placement))


def _solve_all(
    problems: Problems,
    model: PrecisionModel,
    runner: Runner,
    placement: Placement,
) -> list[tuple[Component, str | None]]:
    updates = problems.updates
    n = len(updates[0].mean)
    costs = np.array([len(u.previous.entries) if u.previous else n for u in updates], float)
    dense_bytes = 8 * n**2 * len(updates)
    gpus = placement.gpu_workers()
    if gpus:
        n_groups = len(gpus) * math.ceil(dense_bytes / _GPU_GROUP_BYTES / len(gpus))
    else:
        worthwhile = math.ceil(len(updates) * n**3 / _LEAST_WORK_PER_GROUP)
        n_groups = min(worthwhile, _GROUPS_PER_THREAD * runner.n_threads())
        n_groups = max(n_groups, math.ceil(dense_bytes / _CPU_GROUP_BYTES))
    groups = balance(costs, n_groups)
    calls = [
        partial(
            _solve_group, replace(problems, updates=[updates[k] for k in group]), model, bool(gpus)
        )
        for group in groups
    ]
    workers = [gpus[index % len(gpus)] for index in range(len(calls))] if gpus else []
    outcomes = runner.map(calls, workers=workers, name="m-step")
    for address, (_, on_gpu) in zip(workers, outcomes, strict=False):
        if not on_gpu:
            placement.doubt(address)
    solved = [result for results, _ in outcomes for result in results]
    return [solved[position] for position in np.argsort(np.concatenate(groups))]


def _solve_group(
    problems: Problems, model: PrecisionModel, gpu: bool
) -> tuple[list[tuple[Component, str | None]], bool]:
    """The results, and whether this worker's GPU was in service."""
    with claim_gpu(gpu) as device:
        if device is not None:
            return maximize(problems, model, device), True
    return maximize(problems, model, None), False
