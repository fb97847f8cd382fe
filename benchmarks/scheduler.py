"""What one E-step over 10⁹ patches costs the client and the scheduler, on 64 and 512 workers.

The graph is the library's own, over a Zarr array with no chunks, and its kernels are empty. The
workers are real but share a few processes, so CPU seconds count here and elapsed time does not.
"""

import asyncio
import json
import logging
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import dask
import psutil
import zarr
from distributed import Client, Scheduler, Worker

from examples.bsds import output_folder, parser_for
from scalegmrf.engine.passes import Table
from scalegmrf.engine.rows.interface import Block, Rows
from scalegmrf.engine.runners.choice import current_runner
from scalegmrf.storage.stored_rows import StoredRows

WORKERS_PER_PROCESS = 64  # more would run out of file descriptors for their connections
LOOPBACK: dict[str, Any] = {
    "host": "127.0.0.1",
    "dashboard": False,
    "dashboard_address": "127.0.0.1:0",
}
# Dozens of workers watching one process would leave it no time for tasks.
IDLE_WORKERS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.cycle": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.comm.timeouts.connect": "10m",
}


class UnreadRows(Rows):
    """Each task sees one block, and reads nothing."""

    def stored_blocks(self, size: int) -> Iterator[Block]:
        yield Block(self.first_row, self.values, self.weights)

    def prepared(self, stored: Block, *, check: bool) -> Block:
        return stored


def count_rows(block: Block) -> int:
    return int(block.X.shape[0])


def serve_scheduler(addresses: Any) -> None:
    async def serve() -> None:
        async with Scheduler(port=0, **LOOPBACK) as scheduler:
            addresses.put(scheduler.address)
            await scheduler.finished()

    logging.disable(logging.WARNING)
    asyncio.run(serve())


def serve_workers(address: str, count: int, folder: str) -> None:
    async def serve() -> None:
        for _ in range(count):
            await Worker(address, nthreads=1, memory_limit=0, local_directory=folder, **LOOPBACK)
        await asyncio.Event().wait()

    logging.disable(logging.WARNING)
    with dask.config.set(IDLE_WORKERS):
        asyncio.run(serve())


def one_pass(client: Client, scheduler: psutil.Process, array: zarr.Array) -> dict[str, float]:
    def counters() -> dict[str, float]:
        return {
            "tasks": client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks),
            "client_cpu_seconds": time.process_time(),
            "scheduler_cpu_seconds": sum(scheduler.cpu_times()[:2]),
            "elapsed_seconds": time.perf_counter(),
        }

    def since(before: dict[str, float]) -> dict[str, float]:
        return {name: now - before[name] for name, now in counters().items()}

    def table_of(rows: range) -> Table:
        return Table(UnreadRows(StoredRows(array, False, rows)), current_runner(), 200)

    table_of(range(10**5)).reduce(count_rows, name="imports")
    idle_seconds, before = min(array.shape[0] / 1e7, 20), counters()
    time.sleep(idle_seconds)
    idle_share = since(before)["scheduler_cpu_seconds"] / idle_seconds
    table = table_of(range(array.shape[0]))
    n_parts, before = len(table.parts(keep=True)), counters()
    if table.reduce(count_rows, name="e-step") != array.shape[0]:
        raise SystemExit("The pass did not cover every row once.")
    return {"e_step_tasks": n_parts, "scheduler_busy_when_idle": idle_share} | since(before)


def measure(n_rows: int, n_workers: int) -> dict[str, float]:
    context = multiprocessing.get_context("spawn")
    addresses = context.Queue()
    processes = [context.Process(target=serve_scheduler, args=(addresses,))]
    with tempfile.TemporaryDirectory() as folder:
        array = zarr.create_array(
            f"{folder}/a", shape=(n_rows, 192), chunks=(2**14, 192), dtype="u1"
        )
        processes[0].start()
        try:
            address = addresses.get(timeout=600)
            for first in range(0, n_workers, WORKERS_PER_PROCESS):
                share = (address, min(WORKERS_PER_PROCESS, n_workers - first), folder)
                processes.append(context.Process(target=serve_workers, args=share))
                processes[-1].start()
            with Client(address) as client:
                client.wait_for_workers(n_workers, timeout=1800)
                return one_pass(client, psutil.Process(processes[0].pid), array)
        finally:
            for process in reversed(processes):  # workers complain if the scheduler goes first
                process.kill()
                process.join()


def main() -> None:
    arguments = parser_for(__doc__, "scheduler").parse_args()
    n_rows, clusters = (10**6, [4]) if arguments.quick else (10**9, [64, 512])
    results = {}
    for n_workers in clusters:
        results[n_workers] = measure(n_rows, n_workers)
        print(f"{n_workers} workers: {json.dumps(results[n_workers])}", flush=True)
    (output_folder(arguments) / "scheduler.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
