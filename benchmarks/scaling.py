"""Time per patch and peak memory at 10⁶ and 10⁷ RGB patches, and the gain from a second worker.

K = 200 with a 5×5 window, on worker processes of one thread. Every figure comes from new
processes. Memory covers the default fit up to its first pass on shortlists, and an exact iteration
from there. Repeat the command to resume it. The figures of a --quick run mean nothing.
"""

import json
import multiprocessing
import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, LocalCluster, get_task_stream
from threadpoolctl import threadpool_limits

import scalegmrf as sg
from benchmarks.processes import in_new_process, peak_gigabytes
from examples.bsds import Ledger, output_folder, parser_for, photographs
from scalegmrf.em.scoring.quadratic_forms import Scorer

N_COMPONENTS = 200
ROUNDS = 3
# These run all the time. With one worker they get the spare core free, and with two they do not.
NO_DIAGNOSTICS = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
}


@contextmanager
def workers(count: int) -> Iterator[Client]:
    options: dict[str, Any] = {
        "processes": multiprocessing.parent_process() is not None,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False, "worker_ttl": "1h"},
    }
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),  # EM is cut short
        LocalCluster(n_workers=count, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def peaks(client: Client) -> dict[str, float]:
    of_workers = max(client.run(peak_gigabytes).values())
    return {"worker": of_workers, "client and scheduler": peak_gigabytes()}


def extract(store: Path, n_patches: int, quick: bool) -> int:
    """The store's size in bytes."""
    images = list(photographs("train", quick=quick).values())
    sg.extract_patches(images, store, n_patches, random_state=0, overwrite=True)
    return sum(path.stat().st_size for path in store.rglob("*") if path.is_file())


def start(store: Path, n_components: int) -> dict[str, float]:
    """Peak memory over the survey, the start, the first batches and a pass on shortlists."""
    with workers(2) as client:
        prior = sg.fit_patch_prior(store, n_components, max_iter=1, random_state=0, device="cpu")
        prior.save(store.with_suffix(".npz"), overwrite=True)
        return peaks(client)


def iterate(store: Path, prior: Path, n_workers: int) -> dict[str, Any]:
    """An exact iteration from a prior, and the peak memory."""
    mixture = sg.load(prior).mixture
    fit = partial(
        sg.fit_patch_prior,
        n_components=mixture.n_components,
        weights_init=mixture.weights_,
        precisions_init=np.array(mixture.precisions_),
        max_iter=1,
        device="cpu",
    )
    with workers(n_workers) as client:
        # Loads the kernels everywhere.
        fit(np.random.default_rng(0).integers(256, size=(2**13 * n_workers, 192), dtype=np.uint8))
        run = timed(client, partial(fit, store))
        memory = peaks(client)
    sent = len(pickle.dumps(Scorer.of(mixture._fitted.parameters), protocol=5))
    return run | {"peaks": memory, "parameter_bytes": sent}


def timed(client: Client, fit: Callable[[], object]) -> dict[str, Any]:
    """A fit's one iteration begins as its survey of the rows ends."""
    with get_task_stream(client) as stream:
        fit()
        ended = time.time()
    tasks: dict[str, list[dict[str, float]]] = {}
    for record in stream.data:
        (span,) = [span for span in record["startstops"] if span["action"] == "compute"]
        name = str(record["key"]).partition("scalegmrf-")[2].rpartition("-")[0]
        tasks.setdefault(name, []).append(span | {"bytes": record["nbytes"]})
    sharing = max(span["start"] for span in tasks["share"])
    began = max(s["stop"] for s in tasks["survey"] + tasks.get("sum", []) if s["stop"] < sharing)
    during = {name: [s for s in spans if s["start"] >= began] for name, spans in tasks.items()}
    return {
        "seconds": ended - began,
        "survey_seconds": began - min(span["start"] for span in tasks["survey"]),
        "before_e_step": min(span["start"] for span in tasks["e-step"]) - began,
        "tasks": {name: len(spans) for name, spans in during.items() if spans},
        "task_seconds": {
            name: sum(span["stop"] - span["start"] for span in spans)
            for name, spans in during.items()
            if spans
        },
        "statistics_bytes": tasks["e-step"][0]["bytes"],
    }


def gemm_rate(begin: float, seconds: float) -> float:
    """GFLOP/s of float32 products on one thread, from the time ``begin``."""
    A, count = np.random.default_rng(0).random((1024, 1024), np.float32), 0
    time.sleep(max(begin - time.time(), 0))
    with threadpool_limits(1):
        started = time.perf_counter()
        while (spent := time.perf_counter() - started) < seconds:
            A @ A
            count += 1
    return count * 2 * 1024**3 / spent / 1e9


def gemm_rates(pool: Executor, n_loops: int, seconds: float) -> float:
    """Of loops that run at once, in all."""
    return sum(pool.map(gemm_rate, [time.time() + 0.1] * n_loops, [seconds] * n_loops))


def one_round(store: Path, quick: bool) -> list[dict[str, Any]]:
    """An iteration on one worker and on two, each between two runs of as many GEMM loops."""
    seconds, runs = 0.02 if quick else 3.0, []
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if quick else ProcessPoolExecutor(2, spawn) as pool:
        gemm_rates(pool, 2, seconds)  # starts both processes
        for count in (1, 2):
            before = gemm_rates(pool, count, seconds)
            run = in_new_process(quick, iterate, store, store.with_suffix(".npz"), count)
            runs.append(run | {"gflops": (before + gemm_rates(pool, count, seconds)) / 2})
    return runs


def main() -> None:
    parser = parser_for(__doc__, "scaling")
    parser.add_argument("--diagnostics", action="store_true", help="keep Dask's profiler and ticks")
    arguments = parser.parse_args()
    if not arguments.diagnostics:
        os.environ.update(NO_DIAGNOSTICS)
    folder, quick = output_folder(arguments), arguments.quick
    sizes, n_components = ((10_000, 20_000), 2) if quick else ((10**6, 10**7), N_COMPONENTS)
    small, large = stores = [folder / f"{size}.zarr" for size in sizes]
    ledger = Ledger(folder / ("diagnostics.json" if arguments.diagnostics else "scaling.json"))
    isolated = partial(in_new_process, quick)

    def measure(name: str, function: Callable[..., Any], *args: Any) -> Any:
        result = ledger.get(name, partial(function, *args))
        print(f"{name}: {json.dumps(result)}", flush=True)
        return result

    for store, size in zip(stores, sizes, strict=True):
        measure(f"bytes of {size}", isolated, extract, store, size, quick)
    starts = [measure(f"start on {s.stem}", isolated, start, s, n_components) for s in stores]
    rounds = [measure(f"round {i}", one_round, small, quick) for i in range(1 if quick else ROUNDS)]
    on_large = measure("large", isolated, iterate, large, small.with_suffix(".npz"), 2)

    seconds, gflops = (
        np.mean([[run[key] for run in runs] for runs in rounds], axis=0)
        for key in ("seconds", "gflops")
    )
    compare("µs per patch", 1e6 * seconds[1] / sizes[0], 1e6 * on_large["seconds"] / sizes[1])
    for process in starts[0]:
        pairs = zip(starts, (rounds[0][1], on_large), strict=True)
        compare(f"GB, {process}", *(max(a[process], b["peaks"][process]) for a, b in pairs))
    ours, gemm = seconds[0] / seconds[1], gflops[1] / gflops[0]
    print(f"Speed-up from a second worker: {ours:.2f}, or {ours / gemm:.0%} of GEMM's {gemm:.2f}")


def compare(what: str, small: float, large: float) -> None:
    change = large / small - 1
    print(f"{what}: {small:.2f} on the small store, {large:.2f} on the large ({change:+.0%})")


if __name__ == "__main__":
    main()
