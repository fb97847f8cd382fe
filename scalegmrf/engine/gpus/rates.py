"""A stage's measured speed on a worker, and the division of work that ends it soonest."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scalegmrf.engine.gpus.gpu import GpuStatus


@dataclass(frozen=True)
class Rates:
    """Seconds for one item of a stage: a block of rows, or a component."""

    on_core: float
    on_gpu: float = math.inf
    gpu_set_up: float = 0.0
    """Paid once in each step, whatever the number of items."""
    failures: dict[str, GpuStatus] = field(default_factory=dict)

    def __str__(self) -> str:
        text = f"{1000 * self.on_core:,.1f} ms each on a core"
        if self.on_gpu < math.inf:
            text += f", {1000 * self.on_gpu:,.1f} ms on the GPU"
            text += f" after {1000 * self.gpu_set_up:,.1f} ms of set-up"
        return text

    def gpu_items_per_core_item(self, n_items: float) -> float:
        """How many items the GPU ends while a core ends one, if the core has ``n_items`` to do."""
        return max(self.on_core - self.gpu_set_up / n_items, 0.0) / self.on_gpu


class Share(NamedTuple):
    """The items that one GPU or one thread takes."""

    worker: str
    on_gpu: bool
    items: np.ndarray


def seconds(work: Callable[[], object]) -> float:
    """By the clock, since a GPU's time is not this process's."""
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def share_out(n_items: int, threads: dict[str, int], rates: dict[str, Rates]) -> list[Share]:
    """Give each item in turn to the GPU or thread that would finish it first.

    A GPU takes one of its worker's threads, so it is used only if it outruns that thread.
    """
    cores = [
        (key, False) for key in sorted(rates) for _ in range(min(threads.get(key, 0), n_items))
    ]
    if not cores:
        return []
    shares, end = _earliest(n_items, cores, rates)
    places = list(cores)
    for key, own in rates.items():
        if threads.get(key) and own.gpu_items_per_core_item(end / own.on_core) > 1:
            places[places.index((key, False))] = key, True
    with_gpus, end_with_gpus = _earliest(n_items, places, rates)
    return with_gpus if end_with_gpus < end else shares


def _earliest(
    n_items: int, places: list[tuple[str, bool]], rates: dict[str, Rates]
) -> tuple[list[Share], float]:
    """The shares, and when the last of them ends."""
    counts = np.arange(1, n_items + 1)
    ends = np.concatenate(
        [
            rates[key].gpu_set_up + rates[key].on_gpu * counts
            if gpu
            else rates[key].on_core * counts
            for key, gpu in places
        ]
    )
    first = np.argsort(ends, kind="stable")[:n_items]
    takers = first // n_items
    shares = [
        Share(key, gpu, np.flatnonzero(takers == at))
        for at, (key, gpu) in enumerate(places)
        if at in takers
    ]
    return shares, float(ends[first[-1]])


def balance(costs: np.ndarray, n_groups: int) -> list[np.ndarray]:
    """Split indices into at most ``n_groups`` groups of about equal cost, costliest first."""
    loads = np.zeros(n_groups)
    groups = np.empty(len(costs), int)
    for index in np.argsort(-costs, kind="stable"):
        groups[index] = loads.argmin()
        loads[groups[index]] += costs[index]
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]
