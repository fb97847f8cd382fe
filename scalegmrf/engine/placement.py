"""Which workers have a GPU, and which of them takes which M-steps."""

import warnings
from functools import partial

import numpy as np

from scalegmrf.engine.gpu import GpuStatus, gpu_status
from scalegmrf.engine.runner import Runner
from scalegmrf.progress import logger

_MOST_WORKERS_NAMED = 3
_MOST_UNANSWERED_ROUNDS = 4


class Placement:
    """Follows a cluster's GPUs through a fit, as workers come and go. Each is asked once."""

    def __init__(self, device: str, runner: Runner) -> None:
        self._runner = runner
        self._statuses: dict[str, GpuStatus] = {}
        self._had_gpus = False
        self.wants_gpu = device != "cpu"
        if self.wants_gpu:
            self._statuses = _first_statuses(runner)
        if device == "gpu" and not any(status.usable for status in self._statuses.values()):
            raise RuntimeError(
                f'device="gpu", but there is no usable GPU ({_by_detail(self._statuses)}). '
                'Run `scalegmrf doctor`, or pass device="auto" to use the CPUs.'
            )
        _report(self._statuses)
        self.started_on_gpu = bool(self.gpu_workers())

    def gpu_workers(self) -> list[str]:
        """The addresses of the workers whose GPU passed its self-check."""
        if not self.wants_gpu:
            return []
        workers = self._runner.workers().keys()
        news = self._runner.ask_workers(gpu_status, workers - self._statuses.keys())
        _report(news)
        self._statuses |= news
        usable = sorted(key for key in workers & self._statuses if self._statuses[key].usable)
        if self._had_gpus and not usable:
            warnings.warn("No GPU is left, so the fit goes on with the CPUs.", stacklevel=2)
        self._had_gpus = bool(usable)
        return usable

    def doubt(self, address: str) -> None:
        """Ask this worker again, since it did not use its GPU."""
        self._statuses.pop(address, None)


def _first_statuses(runner: Runner) -> dict[str, GpuStatus]:
    asked: set[str] = set()
    for _ in range(_MOST_UNANSWERED_ROUNDS):  # those asked may all have just died
        workers = runner.workers()
        asked |= workers.keys()
        if statuses := runner.ask_workers(partial(gpu_status, second_chance=True), workers):
            return statuses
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
    for place, usable in (("GPU", True), ("CPU", False)):
        if alike := {key: status for key, status in statuses.items() if status.usable == usable}:
            logger.info("Using the %s in %s", place, _by_detail(alike))
    if failed := {key: s for key, s in statuses.items() if s.expected and not s.usable}:
        warnings.warn(f"Falling back to the CPU in {_by_detail(failed)}", stacklevel=2)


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


def balance(costs: np.ndarray, n_groups: int) -> list[np.ndarray]:
    """Split indices into at most ``n_groups`` groups of about equal cost, costliest first."""
    loads = np.zeros(n_groups)
    groups = np.empty(len(costs), int)
    for index in np.argsort(-costs, kind="stable"):
        groups[index] = loads.argmin()
        loads[groups[index]] += costs[index]
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]
