"""Small fits, and hooks that make a real process die, stall or fail at a chosen point."""

import functools
import itertools
import os
import pkgutil
import signal
import subprocess
import sys
import time
import traceback
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import numpy as np
import psutil
from distributed.utils import get_mp_context

import scalegmrf as sg
from scalegmrf.backend import Device
from scalegmrf.engine.gpus import gpu
from tests import reference
from tests.devices import strict_device

RECIPES = Path(__file__).parents[2] / "cluster"
E_STEP = "scalegmrf.em.e_step.plain:PlainEStep._assign"  # once per block on a CPU
M_STEP = "scalegmrf.engine.m_step_tasks:maximize"  # once per group of components
GPU_E_STEP = "scalegmrf.em.device.mixture:DeviceMixture.expect"
ITERATION = "scalegmrf.fitting.steps:Steps.expect"  # on the client, once the start is made
EM = "scalegmrf.fitting.restarts:climb"  # after the search for a start, which is on the client
N_ITERATIONS = 5
PRECISIONS = {
    "known": sg.KnownSupport(sg.grid_support(6, window=3)),
    "debiased": sg.DebiasedGlasso(0.2),
}
FORK_SERVER = {"distributed.worker.multiprocessing-method": "forkserver"}

originals = {}
worker = None
"""A place for a hook to keep an object of its process."""
calls = []
"""What ``note`` has recorded in this process."""


@functools.cache
def rows():
    """Five blocks."""
    return reference.clusters(40_000, spread=1.0)[0]


def mixture(precision="known", **options):
    defaults = {"max_iter": N_ITERATIONS, "tol": 0, "random_state": 0}
    return sg.GMRFMixture(4, precision=PRECISIONS[precision], **defaults | options)


def undisturbed(precision="known"):
    """The fit on threads, which conftest.py makes before there is any Client."""
    return _fit_once(precision)  # a cache would tell the default from the same value given


@functools.cache
def _fit_once(precision):
    return mixture(precision, device="cpu").fit(rows())


def assert_identical(found, expected):
    assert found.lower_bounds_ == expected.lower_bounds_
    for name in ("weights_", "means_", "precisions_"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


def assert_same_to_rounding(found, expected):
    np.testing.assert_allclose(found.lower_bounds_, expected.lower_bounds_, atol=1e-8, rtol=0)
    np.testing.assert_allclose(found.precisions_, expected.precisions_, atol=1e-6)


def process_context():
    """Forks processes from one that has already spent the seconds that imports take."""
    with dask.config.set(FORK_SERVER):
        context = get_mp_context()
    context.set_forkserver_preload(["tests.cluster.warm"])
    return context


def without_real_gpus():
    """An environment in which dask-cuda starts one worker, and CUDA then finds no device."""
    return os.environ | {
        "CUDA_VISIBLE_DEVICES": "99",
        "DASK_CUDA_TEST_DISABLE_DEVICE_SPECIFIC": "1",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": os.pathsep.join(filter(None, [str(RECIPES.parent), os.getenv("PYTHONPATH")])),
    }


@contextmanager
def running(command, environment, folder):
    """A process that writes to ``output.log``, and that ends with the block, children and all."""
    with open(folder / "output.log", "a") as log:
        process = subprocess.Popen(command, env=environment, cwd=folder, stdout=log, stderr=log)
    try:
        yield process
    finally:
        for member in family(process):
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


def family(process):
    with suppress(psutil.NoSuchProcess):
        if process.poll() is None:
            parent = psutil.Process(process.pid)
            return [parent, *parent.children(recursive=True)]
    return []


def listening_hosts(processes):
    hosts = set()
    for member in itertools.chain.from_iterable(map(family, processes)):
        with suppress(psutil.Error):
            hosts |= {c.laddr.ip for c in member.net_connections() if c.status == "LISTEN"}
    return hosts


def wait_until(condition, seconds=120):
    """Counts its sleeps, not the clock, so a machine that stalls does not fail the test."""
    for _ in range(seconds * 20):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("waited in vain")


def replace(target, value):
    """Set "module:name" in this process, until ``restore``."""
    module, _, path = target.partition(":")
    *owners, name = path.split(".")
    owner = functools.reduce(getattr, owners, pkgutil.resolve_name(module))
    originals.setdefault((owner, name), getattr(owner, name))
    setattr(owner, name, value)


def hook(target, action, *action_args, nth=None):
    """Run ``action(*action_args)`` before the nth call of a function, or before every call."""
    original, counter = pkgutil.resolve_name(target), itertools.count(1)

    def hooked(*args, **options):
        if not (target == ITERATION and _is_starting()) and nth in (None, next(counter)):
            action(*action_args)
        return original(*args, **options)

    replace(target, hooked)


def _is_starting():
    """The search for a start takes steps of its own, on a sample."""
    return any(frame.f_code.co_name == "first_run" for frame, _ in traceback.walk_stack(None))


def restore():
    for (owner, name), original in originals.items():
        setattr(owner, name, original)
    originals.clear()
    calls.clear()
    gpu.forget_gpu()


def is_first(marker):
    """True in only one process of all those that ask."""
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def die(marker=None):
    if marker is None or is_first(marker):
        os.kill(os.getpid(), signal.SIGKILL)


def fail(error):
    raise error


def note(label):
    calls.append(label)


def noted():
    return list(calls)


def install_gpu(strict=False):
    """Give this process a stand-in GPU: array-api-strict's, or the much quicker NumPy."""
    device = strict_device(True) if strict else Device("stand-in", np, "cpu", 2**28)
    replace("scalegmrf.backend:open_gpu", lambda: device)
    gpu.forget_gpu()
    assert gpu.gpu_status().usable, gpu.gpu_status().detail


def record_steps():
    """From now on, note where each E-step's block and each component's M-step runs."""
    original = pkgutil.resolve_name(M_STEP)

    def maximize(problems, model, device):
        calls.extend(["cpu m-step" if device is None else "gpu m-step"] * len(problems))
        return original(problems, model, device)

    replace(M_STEP, maximize)
    hook(E_STEP, note, "cpu e-step")
    hook(GPU_E_STEP, note, "gpu e-step")
