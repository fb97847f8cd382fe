"""This process's GPU, used only after it has reproduced the CPU's answer to a small problem."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np

from scalegmrf import backend
from scalegmrf.backend import Device
from scalegmrf.em.device import DeviceMixture
from scalegmrf.em.panels import Scorer
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.responsibilities import responsibilities
from scalegmrf.em.statistics import Pattern, summarise
from scalegmrf.engine.runner import current_worker
from scalegmrf.errors import NoEstimateError
from scalegmrf.precision.base import Problem
from scalegmrf.precision.debiased import DebiasedGlasso

_LARGEST_DIFFERENCE = 1e-5  # the solvers' tolerance is well below this
_lock = threading.RLock()


@dataclass(frozen=True)
class GpuStatus:
    """The outcome of a process's self-check."""

    usable: bool
    detail: str
    """The device's name, or why there is none to use."""
    expected: bool
    """Whether the process was plainly meant to have a GPU."""


@dataclass(frozen=True)
class _Gpu:
    status: GpuStatus
    device: Device | None = None
    failed_at_work: bool = False


_gpu: _Gpu | None = None


def gpu_status(*, second_chance: bool = False) -> GpuStatus:
    """Runs the self-check once per process; for a ``second_chance``, again after a failed task."""
    with _lock:
        if second_chance and _checked_gpu().failed_at_work:
            forget_gpu()
        return _checked_gpu().status


@contextmanager
def claim_gpu(wanted: bool) -> Iterator[Device | None]:
    """The GPU, if wanted and usable, for one task at a time: each may fill its memory.

    If the block fails on the GPU, for lack of memory say, the GPU is taken out of service and the
    error is swallowed. So return from the block, and put the CPU's version of the work after it.
    """
    global _gpu
    with _lock if wanted else nullcontext():
        if wanted and (device := _checked_gpu().device) is not None:
            try:
                yield device
            except NoEstimateError:
                raise
            except Exception as error:  # if the GPU was not at fault, the CPU raises it again
                status = GpuStatus(False, f"{device.name} failed at work: {error!r}", True)
                _gpu = _Gpu(status, failed_at_work=True)
            return
    yield None


def forget_gpu() -> None:
    """Make the next use open and check the device afresh."""
    global _gpu
    _gpu = None


def _checked_gpu() -> _Gpu:
    global _gpu
    _gpu = _gpu or _open_and_check()
    return _gpu


def _open_and_check() -> _Gpu:
    try:
        device = backend.open_gpu()
    except Exception as error:  # a broken CUDA installation can raise anything
        return _Gpu(GpuStatus(False, str(error), _is_meant_to_have_gpu()))
    try:
        difference = _difference_from_cpu(device)
    except Exception as error:
        return _Gpu(GpuStatus(False, f"{device.name} failed its self-check: {error!r}", True))
    agrees = difference < _LARGEST_DIFFERENCE
    verdict = "passed" if agrees else "failed"
    detail = f"{device.name} {verdict} its self-check: it differs from the CPU by {difference:.0e}"
    return _Gpu(GpuStatus(agrees, detail, True), device if agrees else None)


def _is_meant_to_have_gpu() -> bool:
    """A cluster's CPU workers often share the GPU workers' packages, so there CuPy is no sign."""
    if (worker := current_worker()) is not None:
        makers = {type(plugin).__module__.split(".")[0] for plugin in worker.plugins.values()}
        return "dask_cuda" in makers or "GPU" in worker.state.total_resources
    return "cupy" in sys.modules


def _difference_from_cpu(device: Device) -> float:
    """The largest relative difference over an M-step, and an E-step in each of its two forms."""
    n = 12
    X = np.random.default_rng(0).normal(size=(200, n)).cumsum(axis=1)
    halves = X[:100], X[100:]
    problems = [Problem(k, np.cov(half.T), len(half)) for k, half in enumerate(halves)]
    model = DebiasedGlasso(alpha=0.4)
    ours, theirs = (
        np.array([estimate.precision for estimate in model.estimate(problems, place)])
        for place in (None, device)
    )
    pairs = [(ours, theirs)]
    means = np.array([half.mean(axis=0) for half in halves])
    scorer = Scorer.of(Parameters.of(np.ones(2), map(Component.from_dense, means, ours)))
    pattern, weights = Pattern.of(np.ones((n, n), bool)), np.ones(len(X))
    expected = summarise(X, weights, responsibilities(X, scorer), means, pattern).second
    mixture = DeviceMixture(scorer, pattern, device, paired=np.array([True, False]))
    pairs.append((expected, mixture.summarise(X, weights).second))
    return float(np.max([np.abs(a - b).max() / np.abs(a).max() for a, b in pairs]))
