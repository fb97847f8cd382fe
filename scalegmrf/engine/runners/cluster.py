"""Running tasks on a ``distributed.Client`` so that losing a worker costs only time."""

import asyncio
import concurrent.futures
import logging
import pickle
import time
from collections.abc import Callable, Collection, Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import dask
import distributed
from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker, Worker

from scalegmrf.engine.dask_internals import working_for
from scalegmrf.engine.runners.runner import (
    DEFAULT_ROW_CACHE,
    Runner,
    TaskBlamedError,
    TasksCancelledError,
    WorkerLostError,
    current_worker,
    row_cache_setting,
    run_task,
    task_key,
)
from scalegmrf.progress import logger

T = TypeVar("T")

_PIECE_BYTES = 8_000_000  # Dask warns about a submission above 10 MB
_POLL_SECONDS = 0.5  # a lost worker is noticed soon, and the scheduler is hardly disturbed
_LEAST_WORKER_MEMORY = "1 GiB"  # the libraries and the compiler take half of that


def runner_of_current_client() -> "ClusterRunner | None":
    """None without a Client, and inside a task, where waiting for other tasks could deadlock."""
    if current_worker() is not None:
        return None
    try:
        client = Client.current()
    except ValueError:
        return None
    return ClusterRunner(client)


class ClusterRunner(Runner):
    """Runs tasks on a Client's workers."""

    is_local = False

    def __init__(self, client: Client) -> None:
        self._client = client
        self._demand: Future | None = None
        self._last_seen: dict[str, Any] = {}
        self._require_scheduler()
        if client.asynchronous:
            raise RuntimeError(
                "scalegmrf waits for its tasks, which would block the asynchronous Client's event "
                "loop. Call it through asyncio.to_thread, or use an ordinary Client."
            )

    def workers(self) -> dict[str, int]:
        """Leaves out paused and retiring workers, and waits a limited time for there to be any."""
        if workers := self._running_workers():
            return workers
        patience = _patience()
        logger.warning(
            "The Dask cluster has no running worker. Waiting up to %g s.%s",
            patience,
            self._memory_advice(),
        )
        # An adaptive cluster starts a worker only for a waiting task, and keeps its last worker
        # only while that holds a result. So this task lives as long as the runner.
        self._demand = self._client.submit(bytes, 1, key=task_key("wait"))
        deadline = time.monotonic() + patience
        with self._cancelling([self._demand]):
            while not (workers := self._running_workers()):
                if time.monotonic() > deadline:
                    raise RuntimeError(
                        f"The Dask cluster has had no running worker for {patience:g} s."
                        + (self._memory_advice() or " Start some.")
                        + " The Dask setting scalegmrf.worker-timeout allows a longer wait."
                    )
                time.sleep(_POLL_SECONDS)
        return workers

    def require_memory(self, workers: Collection[str]) -> None:
        if advice := self._memory_advice(workers):
            raise MemoryError(f"The Dask workers have too little memory.{advice}")

    def row_cache_bytes(self) -> float:
        running = self.workers()
        workers = [each for address, each in self._last_seen.items() if address in running]
        return sum(row_cache_setting(_spare_memory(worker)) for worker in workers)

    def share(self, value: Any) -> Future:
        # Scattered data dies with its worker. The scheduler keeps a task's arguments, and so can
        # make its result again. A key of this form is a task group of its own, and Dask queues
        # tasks for whichever worker is free only if the groups that they depend on are tiny.
        return self._submit(partial(_identity, value), (task_key("share"), 0))

    def compute(self, node: Delayed) -> Any:
        self._require_scheduler()
        # Fusing would give a task that every pass shares another definition in each.
        return self._gather([self._client.compute(node, optimize_graph=False)])[0]

    def persist(self, *collections: Any) -> tuple[Any, ...]:
        self._require_scheduler()
        persisted = tuple(self._client.persist(list(collections), optimize_graph=False))
        futures = distributed.futures_of(persisted)
        with self._cancelling(futures):
            self._gather(self._client.map(_discard, futures, key=task_key("wait")))
        return persisted

    def map(
        self,
        calls: Sequence[Callable[[], T]],
        on_done: Callable[[], object] | None = None,
        workers: Sequence[str] | None = None,
        name: str = "map",
    ) -> list[T]:
        futures: list[Future] = []
        with self._cancelling(futures):
            for index, call in enumerate(calls):
                futures.append(self._submit(call, task_key(name), workers and workers[index]))
        unreported = list(futures)

        def report() -> None:
            while on_done is not None and len(unreported) > sum(not f.done() for f in futures):
                unreported.pop()
                on_done()

        results = self._gather(futures, workers or (), report)
        report()
        return results

    def ask_workers(self, question: Callable[[], T], workers: Collection[str]) -> dict[str, T]:
        deadline = time.monotonic() + _patience()

        def check() -> None:
            self._require_workers(workers)
            if time.monotonic() > deadline:
                raise RuntimeError(
                    f"A worker among {sorted(workers)} has not answered for {_patience():g} s. Its "
                    "GPU driver or its file system may hang: restart it, or raise the Dask setting "
                    "scalegmrf.worker-timeout."
                )

        while workers:
            asking = self._client.run(
                _answer, question, workers=list(workers), on_error="return", asynchronous=True
            )
            try:
                replies = self._watch(asking, check)
            except WorkerLostError:
                workers = self._running_workers().keys() & set(workers)
                continue
            # A broken connection means that the worker has just died.
            answers = {key: item for key, item in replies.items() if not isinstance(item, OSError)}
            for address, answer in answers.items():
                if isinstance(answer, Exception):
                    raise RuntimeError(
                        f"The worker at {address} cannot run scalegmrf's tasks ({answer!r}). "
                        "Install the same version of scalegmrf on every worker."
                    ) from answer
            return answers
        return {}

    def _submit(self, call: Callable[[], Any], key: Any, worker: Any = None) -> Future:
        self._require_scheduler()
        data = cloudpickle.dumps(call, protocol=5)
        pieces: list[Any] = [data]
        if len(data) > _PIECE_BYTES:
            pieces = [
                self._client.submit(bytes, data[at : at + _PIECE_BYTES], key=task_key("piece"))
                for at in range(0, len(data), _PIECE_BYTES)
            ]
        return self._client.submit(_run_pickled, *pieces, key=key, workers=worker or None)

    def _gather(
        self,
        futures: list[Future],
        needed: Collection[str] = (),
        on_poll: Callable[[], None] = lambda: None,
    ) -> list[Any]:
        """The results. The first error, Ctrl-C or the loss of a ``needed`` worker cancels all."""

        def poll() -> None:
            on_poll()
            self._require_workers(needed)

        with self._cancelling(futures):
            try:
                return list(self._watch(self._client.gather(futures, asynchronous=True), poll))
            except KilledWorker as error:
                # Dask's own retry can leave a graph waiting for ever, so callers build a new one.
                raise TaskBlamedError(
                    f"Every worker that was given the task {error.task} died. The usual "
                    "cause is lack of memory: give each worker more, or fewer threads."
                ) from None
            except concurrent.futures.CancelledError as error:
                self._require_scheduler()
                raise TasksCancelledError(
                    "Dask cancelled scalegmrf's tasks: the cluster was restarted, or data that "
                    "had been scattered to it was lost with a worker. Repeat the call; with "
                    "checkpoint= a fit resumes."
                ) from error

    def _watch(self, work: Coroutine[Any, Any, T], poll: Callable[[], None]) -> T:
        """Run ``work`` on the Client's loop. Dask's own waits never look up from a lost cause."""
        loop: Any = self._client.loop
        outcome = asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop)
        while not concurrent.futures.wait([outcome], _POLL_SECONDS).done:
            poll()
        return outcome.result()

    @contextmanager
    def _cancelling(self, futures: list[Future]) -> Iterator[None]:
        # In a notebook the traceback would keep the futures alive, and with them their tasks.
        try:
            yield
        except BaseException:
            if self._client.status == "running":
                self._client.cancel(futures)
            raise

    def _require_workers(self, needed: Collection[str]) -> None:
        if lost := set(needed) - (self._running_workers() if needed else self.workers()).keys():
            advice = self._memory_advice(lost)
            raise WorkerLostError(f"The workers at {sorted(lost)} have left or paused.{advice}")

    def _memory_advice(self, among: Collection[str] | None = None) -> str:
        """Sentences on a worker that Dask paused or restarted for its memory use, if any."""
        workers = self._ask_for_workers()
        restarts: Any = self._client.get_events("worker-restart-memory")
        cases = [(event["worker"], "restarted", event["rss"]) for _, event in restarts]
        cases += [
            (address, "paused", worker["metrics"].get("memory", 0))
            for address, worker in workers.items()
            if worker["status"] == "paused"
        ]
        for address, fate, used in reversed(cases):
            if among is None or address in among:
                return (
                    f" Dask {fate} the worker at {address}, which was near its memory limit with "
                    f"{dask.utils.format_bytes(used)} in use. Give each worker more memory: "
                    f"at least {_LEAST_WORKER_MEMORY}."
                )
        return ""

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise ConnectionError(
                "The Dask Client is closed, or has lost its scheduler. Connect again and repeat "
                "the call; with checkpoint= a fit resumes."
            )

    def _running_workers(self) -> dict[str, int]:
        self._require_scheduler()
        workers = self._ask_for_workers()
        return {key: w["nthreads"] for key, w in workers.items() if w["status"] == "running"}

    def _ask_for_workers(self) -> dict[str, Any]:
        """Not ``scheduler_info``, whose answer a timer can replace with a list of few or none."""
        if (scheduler := self._client.scheduler) is not None:
            with suppress(OSError):  # the Client closes itself if the scheduler is really gone
                self._last_seen = self._client.sync(scheduler.identity, n_workers=-1)["workers"]
        return self._last_seen


def _spare_memory(worker: dict[str, Any]) -> float:
    """Half of what its threads' work leaves, which keeps it well below where Dask spills."""
    if not worker["memory_limit"]:
        return DEFAULT_ROW_CACHE
    for_work = worker["nthreads"] * dask.utils.parse_bytes(_LEAST_WORKER_MEMORY)
    return max((worker["memory_limit"] - for_work) / 2, DEFAULT_ROW_CACHE / 2)


def _patience() -> float:
    return float(dask.utils.parse_timedelta(dask.config.get("scalegmrf.worker-timeout", "10m")))


def _identity(value: T) -> T:
    return value


def _discard(value: object) -> None:
    """Waiting for this, unlike for ``value``, moves no data."""


def _run_pickled(*pieces: bytes) -> Any:
    return run_task(pickle.loads(b"".join(pieces)))


async def _answer(question: Callable[[], T], dask_worker: Worker) -> T:
    """``Client.run`` uses the worker's event loop, which must stay free to send heartbeats."""

    def as_if_in_a_task() -> T:
        with working_for(dask_worker):
            return run_task(question)

    return await asyncio.to_thread(as_if_in_a_task)


def _is_not_our_failure(record: logging.LogRecord) -> bool:
    return not (str(record.msg).startswith("Compute Failed") and "scalegmrf-" in str(record.args))


# The client raises a task's error once. Workers would also log it, once for each task that fails.
logging.getLogger("distributed.worker").addFilter(_is_not_our_failure)
