"""What every task does around its work, and the runner that keeps tasks on local threads."""

import multiprocessing
import os
import threading
import uuid
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any, TypeVar

import dask
import dask.system
from dask.delayed import Delayed

from scalegmrf.engine.dask_internals import current_worker, is_task_cancelled, n_threads_of
from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.engine.runners.heap import reusing_memory
from scalegmrf.storage.locations import OutOfSightError

T = TypeVar("T")

_MOST_LOSSES = 10  # in one step; pre-emption alone hardly takes so many workers in turn
_MOST_BLAMES = 3  # each stands for several deaths, and a task that causes them would go on

DEFAULT_ROW_CACHE = 256e6  # bytes

_pool_thread = threading.local()


class WorkerLostError(RuntimeError):
    """The worker that a task needs has left."""


class TaskBlamedError(WorkerLostError):
    """Dask gave up on a task because its workers kept dying, though it may only be unlucky."""


class TasksCancelledError(RuntimeError):
    """Dask cancelled tasks that we were waiting for."""


def despite_lost_workers(attempt: Callable[[], T]) -> T:
    """Repeat ``attempt``, which must build its tasks afresh, if a lost worker makes it fail."""
    losses = blames = 0
    while True:
        try:
            return attempt()
        except WorkerLostError as error:
            losses += 1
            blames += isinstance(error, TaskBlamedError)
            if losses >= _MOST_LOSSES or blames == _MOST_BLAMES:
                raise
        except TasksCancelledError:
            # The tasks of a user's own Dask array keep their keys from one attempt to the next, and
            # Dask can cancel them while it still clears up after the last.
            if not 0 < losses < _MOST_LOSSES:
                raise
            losses += 1


def task(name: str, function: Callable[..., Any], *args: Any) -> Delayed:
    """A node of one of our graphs, named so that dashboards and logs can tell it."""
    return _delayed_run(function, *args, dask_key_name=task_key(name))


def task_key(name: str) -> str:
    """A fresh key for a task of this kind."""
    return f"scalegmrf-{name}-{uuid.uuid4().hex}"


def run_task(function: Callable[..., T], *args: Any) -> T:
    """The body of every task."""
    # Not in the client, where a nanny sets the same variable too late for it to count.
    with one_blas_thread(), reusing_memory() if current_worker() else nullcontext():
        try:
            return _naming_the_worker(function, *args)
        except Exception as error:
            # Dask pickles a hidden cause too. A store's own errors can hold credentials, and many
            # cannot be unpickled, which would turn ours into a bare Exception.
            if error.__suppress_context__:
                error.__context__ = None
            raise


def _naming_the_worker(function: Callable[..., T], *args: Any) -> T:
    try:
        return function(*args)
    except OutOfSightError as error:
        worker = current_worker()
        who = "This process" if worker is None else f"The worker at {worker.address}"
        raise FileNotFoundError(
            f"{who} {error}. Every worker must see the same data at the same path or URL, so "
            "keep it on a shared disk or in a bucket, and close a ZipStore after writing it."
        ) from None


def stop_if_cancelled() -> None:
    """A long task calls this between blocks, so that it ends soon after Ctrl-C or an error."""
    abandoned = getattr(_pool_thread, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError
    if is_task_cancelled():
        from distributed import Reschedule

        raise Reschedule  # unlike an error, harmless if the task has just been asked for again


def row_cache_setting(default: float) -> float:
    """The bytes of rows that one process may keep."""
    setting = dask.config.get("scalegmrf.row-cache", None)
    try:
        return default if setting is None else dask.utils.parse_bytes(setting)
    except (ValueError, AttributeError):
        raise ValueError(
            f'The Dask setting scalegmrf.row-cache is {setting!r}. Give bytes, as in "2 GB", or 0.'
        ) from None


def _own_cores() -> int:
    """All of the machine's, unless this process is one worker among others."""
    if (worker := current_worker()) is not None:
        return n_threads_of(worker)
    # joblib tells its workers their share this way. In a main process the variable means little,
    # since starting a LocalCluster sets it.
    share = os.environ.get("OMP_NUM_THREADS", "")
    if multiprocessing.parent_process() is not None and share.isdigit():
        return max(1, min(int(share), dask.system.CPU_COUNT))
    return int(dask.system.CPU_COUNT)


_delayed_run = dask.delayed(run_task)


class Runner:
    """Runs tasks on Dask's threads in this process. ``ClusterRunner`` overrides what differs."""

    is_local = True

    def workers(self) -> dict[str, int]:
        """Each worker's threads, by its address."""
        return {"this process": int(dask.config.get("num_workers", None) or _own_cores())}

    def require_memory(self, workers: Collection[str]) -> None:
        """Raise MemoryError if Dask has paused or restarted one of these for its memory use."""

    def n_threads(self) -> int:
        """How many tasks can run at once."""
        return sum(self.workers().values())

    def row_cache_bytes(self) -> float:
        """How much of a fit's rows all the workers together may keep."""
        return row_cache_setting(DEFAULT_ROW_CACHE)

    def share(self, value: Any) -> Any:
        """A handle that graphs take in place of ``value``, and that outlives any worker."""
        return dask.delayed(value, traverse=False)

    def compute(self, node: Delayed) -> Any:
        """The value of a graph."""
        return self._on_threads(dask.compute, node)[0]

    def persist(self, *collections: Any) -> tuple[Any, ...]:
        """Compute Dask collections, and keep them where the tasks run."""
        return self._on_threads(dask.persist, *collections)

    def map(
        self,
        calls: Sequence[Callable[[], T]],
        on_done: Callable[[], object] | None = None,
        workers: Sequence[str] | None = None,
        name: str = "map",
    ) -> list[T]:
        """The results of picklable calls, in order.

        ``on_done`` runs in this process as each ends. On a cluster, ``workers`` names the worker
        for each call, and ``name`` labels the tasks.
        """

        def run(call: Callable[[], T]) -> T:
            result = run_task(call)
            if on_done is not None:
                on_done()
            return result

        if len(calls) == 1:
            return [run(calls[0])]
        nodes = [dask.delayed(run)(self.share(call)) for call in calls]
        return list(self._on_threads(dask.compute, *nodes))

    def ask_workers(self, question: Callable[[], T], workers: Collection[str]) -> dict[str, T]:
        """The answers of those ``workers`` that are still there, by address."""
        return {address: run_task(question) for address in workers}

    def _on_threads(self, action: Callable[..., Any], *collections: Any) -> tuple[Any, ...]:
        # A pool of our own, because closing it waits: after Ctrl-C or an error nothing runs on.
        abandoned = threading.Event()
        pool = ThreadPoolExecutor(
            self.n_threads(), initializer=setattr, initargs=(_pool_thread, "abandoned", abandoned)
        )
        with one_blas_thread(), pool:
            try:
                return tuple(action(*collections, scheduler="threads", pool=pool))
            finally:
                abandoned.set()
