"""Run any number of tasks a few at a time, here or on the Dask cluster."""

import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import dask
from dask.delayed import Delayed

from scalegmrf.engine.runners.runner import Runner, despite_lost_workers, run_task, task
from scalegmrf.progress import Meter

# Enough that few threads idle at a wave's end, and that an adaptive cluster sees work waiting.
_TASKS_PER_THREAD = 4


def in_waves(
    runner: Runner,
    name: str,
    function: Callable[..., Any],
    common: Any,
    calls: Iterable[tuple[Any, ...]],
    meter: Meter,
) -> list[Any]:
    """The results, other than None, of ``function(common, *call)`` for each of ``calls``.

    A worker is sent ``common`` once. A Dask array in a call is computed on the cluster. Without
    one, the calls run in turn, so that memory holds one block however many cores there are.
    """
    if runner.is_local:
        outcomes = []
        for call in calls:
            outcomes.append(run_task(function, common, *call))
            meter.advance()
    else:
        shared = runner.share(common)

        def build(call: tuple[Any, ...]) -> Delayed:
            return task(name, function, shared, *map(argument, call))

        outcomes = compute_in_waves(runner, (partial(build, call) for call in calls), meter)
    return [outcome for outcome in outcomes if outcome is not None]


def compute_in_waves(
    runner: Runner,
    builders: Iterable[Callable[[], Delayed]],
    meter: Meter,
    per_thread: int = _TASKS_PER_THREAD,
) -> list[Any]:
    """The values of the graphs that ``builders`` return, on the cluster or on local threads."""

    def compute(wave: list[Callable[[], Delayed]]) -> list[Any]:
        return list(runner.compute(task("gather", list, [build() for build in wave])))

    results, builders = [], iter(builders)
    while wave := list(itertools.islice(builders, per_thread * max(runner.n_threads(), 1))):
        results += despite_lost_workers(partial(compute, wave))
        meter.advance(len(wave))
    return results


def argument(value: Any) -> Any:
    """Dask would otherwise search a dataclass field by field, or keep a slice's whole graph."""
    if dask.is_dask_collection(value):
        return value.rechunk(-1).to_delayed().item()
    return dask.delayed(value, traverse=False)
