"""Run any number of tasks a few at a time, here or on the Dask cluster."""

import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import dask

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
    results, calls = [], iter(calls)
    shared = common if runner.is_local else runner.share(common)

    def compute(wave: list[tuple[Any, ...]]) -> list[Any]:
        nodes = [task(name, function, shared, *map(_argument, call)) for call in wave]
        return list(runner.compute(task("gather", list, nodes)))

    while wave := list(
        itertools.islice(calls, 1 if runner.is_local else _TASKS_PER_THREAD * runner.n_threads())
    ):
        if runner.is_local:
            outcomes = [run_task(function, common, *wave[0])]
        else:
            outcomes = despite_lost_workers(partial(compute, wave))
        results += [outcome for outcome in outcomes if outcome is not None]
        meter.advance(len(wave))
    return results


def _argument(value: Any) -> Any:
    """Dask would otherwise search a dataclass field by field, or keep a slice's whole graph."""
    if dask.is_dask_collection(value):
        return value.rechunk(-1).to_delayed().item()
    return dask.delayed(value, traverse=False)
