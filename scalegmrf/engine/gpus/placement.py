"""Which workers have a GPU, and how fast each stage of a fit runs on each kind of worker."""

import math
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from scalegmrf.engine.gpus.gpu import GpuStatus, forgive_gpu, gpu_status, share_gpu
from scalegmrf.engine.gpus.rates import Rates
from scalegmrf.engine.runners.runner import Runner
from scalegmrf.errors import warn
from scalegmrf.progress import logger

T = TypeVar("T")

_MOST_WORKERS_NAMED = 3
_MOST_UNANSWERED_ROUNDS = 4  # as many deaths as Dask allows one task
# Multiply-adds for each thread, or 10 to 30 seconds. Starting CUDA should take a fraction of that.
_WORK_THAT_REPAYS_OPENING = 1e12
# Blocks or components for each thread. Timing a stage takes about as long as eight of them.
_ITEMS_THAT_REPAY_TIMING = 32


@dataclass(frozen=True)
class Stage:
    """A step that is about to run."""

    name: str
    n_items: int
    """Blocks of rows, or components."""
    work: float
    """Multiply-adds in all, roughly."""
    size_class: Hashable = None
    """Steps of one name and size class share their timings."""


class Placement:
    """Follows a cluster's GPUs through a fit, as workers come and go. Each is asked once."""

    def __init__(self, device: str, runner: Runner) -> None:
        self._runner, self.device = runner, device
        self._statuses: dict[str, GpuStatus] = {}
        self._had_gpus = False
        self._work = 0.0
        self._items: Counter[Hashable] = Counter()
        self._rates: dict[Hashable, Rates] = {}
        self._choices: dict[str, str] = {}
        if device == "auto":
            _first_answers(runner, forgive_gpu)
        elif device == "gpu":
            statuses = _first_answers(runner, partial(gpu_status, second_chance=True))
            if not any(status.usable for status in statuses.values()):
                raise RuntimeError(
                    f'device="gpu", but there is no usable GPU ({_by_detail(statuses)}). '
                    'Run `scalegmrf doctor`, or pass device="auto" to use the CPUs.'
                )
            self._take_in(statuses)
            self.gpus()

    def gpus(self) -> dict[str, str]:
        """The name of each GPU in service, by its worker's address. This opens any new ones."""
        if self.device == "cpu":
            return {}
        workers = self._runner.workers().keys()
        self._take_in(self._runner.ask_workers(gpu_status, workers - self._statuses.keys()))
        present = sorted(workers & self._statuses)
        self._statuses = {key: self._statuses[key] for key in present}
        self._warn_if_none_is_left()
        return {key: status.name for key, status in self._statuses.items() if status.usable}

    def rates(
        self, stage: Stage, make_trial: Callable[[], Callable[[], Rates]]
    ) -> dict[str, Rates]:
        """For "auto": each worker's rates, or none if the stage is to stay on the CPUs.

        It stays there until the fit has done, or is about to do, enough to repay opening the GPUs
        and timing it. The trial then runs on one worker of each kind.
        """
        if self.device != "auto":
            return {}
        key, n_threads = (stage.name, stage.size_class), self._runner.n_threads()
        self._work += stage.work / n_threads
        self._items[key] += math.ceil(stage.n_items / n_threads)
        if self._work < _WORK_THAT_REPAYS_OPENING or self._items[key] < _ITEMS_THAT_REPAY_TIMING:
            return {}
        if not (gpus := self.gpus()):
            return {}
        kinds = {address: (key, gpus.get(address)) for address in self._statuses}
        if untimed := {kind: at for at, kind in kinds.items() if kind not in self._rates}:
            addresses = list(untimed.values())
            trials = [make_trial()] * len(addresses)
            results = self._runner.map(trials, workers=addresses, name="timing")
            for (kind, address), rates in zip(untimed.items(), results, strict=True):
                logger.info("%s in %s: %s", stage.name, address, rates)
                self.note_failures(rates.failures)
                if address not in gpus or not rates.failures:  # else another of its kind will do
                    self._rates[kind] = rates
        kinds = {at: (key, s.name if s.usable else None) for at, s in self._statuses.items()}
        return {at: self._rates[kind] for at, kind in kinds.items() if kind in self._rates}

    def announce(self, stage: Stage, choice: str) -> None:
        """Log where a stage runs, whenever that changes."""
        if self._choices.get(stage.name) != choice:
            self._choices[stage.name] = choice
            logger.info("%s: %s", stage.name, choice)

    def note_failures(self, failures: dict[str, GpuStatus]) -> None:
        """Warn of GPUs that tasks found to have failed, and give them no more work."""
        if self._runner.is_local:  # even inside a worker's task
            failures = {key: failure for key in self._statuses for failure in failures.values()}
        news = {
            key: failure for key, failure in failures.items() if failure != self._statuses.get(key)
        }
        if news:
            self._take_in(news)
            self._warn_if_none_is_left()

    def _take_in(self, news: dict[str, GpuStatus]) -> None:
        _report(news)
        self._statuses |= news
        for card in {status.card for status in news.values() if status.card}:
            sharing = [key for key, status in self._statuses.items() if status.card == card]
            if len(sharing) > 1:
                self._runner.ask_workers(partial(share_gpu, len(sharing)), sharing)

    def _warn_if_none_is_left(self) -> None:
        has_gpus = any(status.usable for status in self._statuses.values())
        if self._had_gpus and not has_gpus:
            warn("No GPU is left, so the fit goes on with the CPUs.")
        self._had_gpus = has_gpus


def _first_answers(runner: Runner, question: Callable[[], T]) -> dict[str, T]:
    """The first question to the workers, which also finds those that cannot work at all."""
    asked: set[str] = set()
    for _ in range(_MOST_UNANSWERED_ROUNDS):  # those asked may all have just died
        workers = runner.workers()
        asked |= workers.keys()
        if answers := runner.ask_workers(question, workers):
            return answers
    runner.require_memory(asked)
    if asked != workers.keys():
        raise RuntimeError(
            f"The workers keep dying while they load scalegmrf, such as {min(asked)}. The usual "
            "cause is lack of memory: give each worker more."
        )
    raise ConnectionError(
        f"No worker answered the scheduler, such as {min(workers)}. Check that no firewall blocks "
        "their ports."
    )


def _report(statuses: dict[str, GpuStatus]) -> None:
    for finding, usable in (("A GPU", True), ("No GPU", False)):
        if alike := {key: status for key, status in statuses.items() if status.usable == usable}:
            logger.info("%s in %s", finding, _by_detail(alike))
    if failed := {key: s for key, s in statuses.items() if s.expected and not s.usable}:
        warn(f"Falling back to the CPU in {_by_detail(failed)}")


def _by_detail(statuses: dict[str, GpuStatus]) -> str:
    """Each finding once, after the first few workers that share it."""
    findings: dict[str, list[str]] = {}
    for address, status in sorted(statuses.items()):
        findings.setdefault(status.detail, []).append(address)
    parts = []
    for detail, addresses in findings.items():
        others = len(addresses) - _MOST_WORKERS_NAMED
        more = f" and {others} more" if others > 0 else ""
        parts.append(f"{', '.join(addresses[:_MOST_WORKERS_NAMED])}{more}: {detail}")
    return "; ".join(parts)
