"""This process's GPU, used only after it has reproduced the CPU's answer to a small problem.

All of its work runs on one thread that lasts as long as the process. That keeps each task's memory
budget its own, and CuPy's handles, which belong to a thread, alive between passes.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

from scalegmrf import backend
from scalegmrf.backend import Device
from scalegmrf.engine.dask_internals import is_started_for_a_gpu
from scalegmrf.engine.gpus.self_check import difference_from_cpu
from scalegmrf.engine.runners.runner import current_worker
from scalegmrf.errors import NoEstimateError

T = TypeVar("T")

_LARGEST_DIFFERENCE = 1e-5  # the solvers' tolerance is well below this


@dataclass(frozen=True)
class GpuStatus:
    """The outcome of a process's self-check."""

    usable: bool
    detail: str
    """The self-check's finding, or why there is no GPU to use."""
    expected: bool
    """Whether the process was plainly meant to have a GPU."""
    name: str = ""
    """The model of a usable GPU."""
    card: str = ""
    """As ``Device.card``."""


@dataclass
class _Gpu:
    status: GpuStatus
    device: Device | None = None
    failed_at_work: bool = False
    n_processes: int = 1


@dataclass
class _Process:
    gpu: _Gpu | None = None
    thread: ThreadPoolExecutor = field(
        default_factory=lambda: ThreadPoolExecutor(1, "scalegmrf-gpu")
    )
    opening: threading.Lock = field(default_factory=threading.Lock)
    queued: set[int] = field(default_factory=set)
    """The threads that hold a place in the GPU's queue."""
    queueing: threading.Lock = field(default_factory=threading.Lock)


_process = _Process()
if hasattr(os, "register_at_fork"):  # neither the thread nor CUDA survives a fork
    os.register_at_fork(after_in_child=lambda: vars(_process).update(vars(_Process())))


def gpu_status(*, second_chance: bool = False) -> GpuStatus:
    """Runs the self-check once per process; for a ``second_chance``, again after a failed task."""
    if second_chance:
        forgive_gpu()
    with _process.opening:
        gpu = _process.gpu = _process.gpu or _open_and_check()
    return gpu.status


def forgive_gpu() -> None:
    """Let a GPU that failed at work be checked afresh. This opens nothing."""
    if (gpu := _process.gpu) and gpu.failed_at_work:
        forget_gpu()


def forget_gpu() -> None:
    """Make the next ``gpu_status`` open and check the device afresh."""
    _process.gpu = None


def share_gpu(n_processes: int) -> None:
    """Keep to this process's share of the memory of a card that so many use."""
    if gpu := _process.gpu:
        gpu.n_processes = n_processes


def gpu_failures() -> dict[str, GpuStatus]:
    """This worker's address and status if its GPU has failed at work, for a task to hand back."""
    gpu, worker = _process.gpu, current_worker()
    if gpu is None or not gpu.failed_at_work:
        return {}
    return {"this process" if worker is None else worker.address: gpu.status}


@contextmanager
def place_in_queue(places: dict[str, float]) -> Iterator[bool]:
    """Whether there is a GPU in service with room in its queue, which has ``places[its name]``."""
    most, me = places.get(gpu_status().name, 0) if places else 0, threading.get_ident()
    with _process.queueing:
        if has_place := len(_process.queued) + 1 <= most:
            _process.queued.add(me)
    try:
        yield has_place
    finally:
        _process.queued.discard(me)


def on_gpu(work: Callable[[Device], T]) -> T | None:
    """``work(device)``, after the GPU's earlier work. None means that the CPU must do it.

    If it fails, for lack of memory say, the GPU goes out of service and ``gpu_failures`` says why.
    """
    return _process.thread.submit(_attempt, work).result() if gpu_status().usable else None


def _attempt(work: Callable[[Device], T]) -> T | None:
    gpu = _process.gpu
    if gpu is None or gpu.device is None:  # the work ahead in the queue failed
        return None
    device = replace(gpu.device, memory=gpu.device.memory // gpu.n_processes)
    try:
        return _entering(device, work)
    except NoEstimateError:
        raise
    except Exception as error:  # if the GPU was not at fault, the CPU raises it again
        status = GpuStatus(False, f"{device.name} failed at work: {error!r}", True)
        _process.gpu = _Gpu(status, failed_at_work=True)
        return None


def _entering(device: Device, work: Callable[[Device], T]) -> T:
    with device.entered():
        return work(device)


def _open_and_check() -> _Gpu:
    try:
        device = backend.open_gpu()
    except Exception as error:  # a broken CUDA installation can raise anything
        return _Gpu(GpuStatus(False, str(error), _is_meant_to_have_gpu()))
    try:
        difference = _process.thread.submit(_entering, device, difference_from_cpu).result()
    except Exception as error:
        return _Gpu(GpuStatus(False, f"{device.name} failed its self-check: {error!r}", True))
    finding = f"its self-check: it differs from the CPU by {difference:.0e}"
    if not difference < _LARGEST_DIFFERENCE:
        return _Gpu(GpuStatus(False, f"{device.name} failed {finding}", True))
    status = GpuStatus(True, f"{device.name} passed {finding}", True, device.name, device.card)
    return _Gpu(status, device)


def _is_meant_to_have_gpu() -> bool:
    """A cluster's CPU workers often share the GPU workers' packages, so there CuPy is no sign."""
    if (worker := current_worker()) is not None:
        return is_started_for_a_gpu(worker)
    return "cupy" in sys.modules
