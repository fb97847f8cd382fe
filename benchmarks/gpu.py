"""What the E-step and rough M-steps ask of a GPU, and how long three cards should take over it.

The device code runs on NumPy while its launches, waits, operations and bytes are counted. The
times for the cards are ESTIMATES from those counts and from data sheets. If this machine has a
GPU, its measured time is printed beside them.

The job has n = 192 and K = 200: the bundled colour prior's heaviest components, on patches of
scikit-image's photographs.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import resources
from typing import Any

import numpy as np
from skimage import data

import scalegmrf as sg
from benchmarks.counting import Counts, counting_device
from benchmarks.dense_problems import estimate_densely
from examples.bsds import output_folder, parser_for
from scalegmrf.backend import Device
from scalegmrf.em import shortlist
from scalegmrf.em.device.mixture import DeviceMixture
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import NEGLIGIBLE, responsibilities
from scalegmrf.em.shortlist import Shortlists, Signatures, listed_responsibilities
from scalegmrf.em.statistics import Pattern, summarise
from scalegmrf.engine.gpus.gpu import gpu_failures, gpu_status, on_gpu
from scalegmrf.engine.gpus.rates import seconds
from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.precision.base import PrecisionModel, Problem
from scalegmrf.support import entries_of

SHAPE, N_COMPONENTS = (8, 8, 3), 200
WINDOW = sg.grid_support(SHAPE, window=5)
ROUGH = 1e-3  # the negligible share and the duality gap of all but a fit's last steps
LAUNCH_SECONDS, LINK_BYTES_PER_SECOND = 10e-6, 25e9  # the link is PCIe 4.0 with 16 lanes


@dataclass(frozen=True)
class Card:
    """Peak rates a second, from a data sheet."""

    float64: float
    float32: float
    bytes: float

    def seconds(self, counts: Counts, scale: float) -> float:
        """Each launch runs at the peak rate of its arithmetic or its memory, the slower one."""
        busy = sum(
            max(
                operations / (self.float64 if dtype == "float64" else self.float32),
                size / self.bytes,
            )
            for dtype, operations, size in counts.work
        )
        return counts.launches * LAUNCH_SECONDS + scale * busy


CARDS = {
    "A100": Card(19.5e12, 19.5e12, 1.5e12),
    "RTX 4090": Card(1.3e12, 82e12, 1.0e12),
    "L4": Card(0.47e12, 30e12, 0.3e12),
}


@dataclass(frozen=True)
class Case:
    """One step, which gives arrays on any device, or on the CPU for None."""

    prepare: Callable[[Device | None], Callable[[], Any]]
    on_host: Callable[[], object] = lambda: None
    """What the host does first, whichever device follows."""
    scale: float = 1.0
    """From the components solved here to all of them. Launches do not grow with a batch, so the
    host's time, part of which goes on launches, is overstated."""


def patches(count: int, seed: int) -> np.ndarray:
    """(count, 192) float32, less each channel's mean."""
    images = [data.astronaut(), data.chelsea(), data.coffee(), data.stereo_motorcycle()[0]]
    random, pixels = np.random.default_rng(seed), []
    for image in images:
        windows = np.lib.stride_tricks.sliding_window_view(image, SHAPE)
        places = (random.integers(size, size=count // len(images)) for size in windows.shape[:3])
        pixels.append(windows[*places])
    stack = np.concatenate(pixels)
    return (stack - stack.mean(axis=(1, 2), keepdims=True)).reshape(count, -1).astype(np.float32)


def mixture() -> Parameters:
    with resources.as_file(resources.files("scalegmrf.imaging") / "priors" / "rgb.npz") as path:
        prior = sg.load(path).mixture._fitted.parameters
    heaviest = np.argsort(-prior.weights)[:N_COMPONENTS]
    return Parameters.of(prior.weights[heaviest], [prior.components[k] for k in heaviest])


def e_steps(n_rows: int) -> dict[str, Case]:
    parameters, X, taught = mixture(), patches(n_rows, seed=0), patches(2 * n_rows, seed=1)
    scorer, weights = Scorer.of(parameters), np.ones(n_rows)
    pattern = Pattern.of(entries_of(WINDOW), WINDOW.n_features)
    signing = Signatures.of(shortlist.choose_pivots(parameters))
    sums = signing.summarise(
        signing(taught), np.ones(len(taught)), responsibilities(taught, scorer, ROUGH)
    )
    shortlists = Shortlists.of(signing.moments(sums, N_COMPONENTS, 1), shortlist.FIRST_WIDTH)

    def draw_up() -> shortlist.Lists:
        return shortlists.draw_up(signing(X))

    def on_core(negligible: float, lists: shortlist.Lists | None) -> np.ndarray:
        if lists is None:
            assigned = responsibilities(X, scorer, negligible)
        else:
            assigned, _ = listed_responsibilities(X, lists, scorer, negligible)
        return summarise(X, weights, assigned, parameters.means, pattern).second

    def prepare(negligible: float, lists: Any, device: Device | None) -> Callable[[], np.ndarray]:
        if device is None:
            return partial(on_core, negligible, lists)
        uploaded = DeviceMixture(scorer, pattern, device)
        return lambda: uploaded.expect(X, weights, negligible, lists)[0].second

    return {
        f"E-step on shortlists, {n_rows:,} rows": Case(partial(prepare, ROUGH, draw_up()), draw_up),
        f"Exact E-step, {n_rows:,} rows": Case(partial(prepare, NEGLIGIBLE, None)),
    }


def m_step(model: PrecisionModel, count: int, copies: int = 1) -> Case:
    """Each component has seen 1,500 patches of like contrast, and now sees as many more."""
    X = patches(3000 * count, seed=2).astype(float)
    groups = np.array_split(X[np.argsort(X.var(axis=1))], count)

    def covariance(rows: np.ndarray) -> np.ndarray:
        return rows.T @ rows / len(rows) + np.eye(X.shape[1]) / 12

    earlier = estimate_densely(
        model,
        [
            Problem(k, covariance(rows[::2]), 1500, allowed_gap=ROUGH)
            for k, rows in enumerate(groups)
        ],
    )
    problems = copies * [
        Problem(k, covariance(rows), 3000, last.precision, last.state, ROUGH)
        for k, (rows, last) in enumerate(zip(groups, earlier, strict=True))
    ]

    def prepare(device: Device | None) -> Callable[[], list[np.ndarray]]:
        return lambda: [each.precision for each in estimate_densely(model, problems, device)]

    return Case(prepare, scale=N_COMPONENTS / len(problems))


def cpu_seconds(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least of several runs, since a first one compiles, and the result."""
    times = []
    for _ in range(repeats):
        started, result = time.process_time(), work()
        times.append(time.process_time() - started)
    return min(times), result


def examine(case: Case, device: Device, counts: Counts, repeats: int) -> dict[str, Any]:
    first, _ = cpu_seconds(case.on_host, repeats)
    on_core, expected = cpu_seconds(case.prepare(None), repeats)
    counted = case.prepare(device)
    for _ in range(repeats):  # the first sends index tables, which then stay
        counts.clear()
        spent, found = cpu_seconds(counted, 1)
    scale = case.scale
    figures = {
        "launches": counts.launches,
        "synchronisations": counts.synchronisations,
        **{
            f"{dtype}_operations": scale
            * sum(w.operations for w in counts.work if w.dtype == dtype)
            for dtype in ("float32", "float64")
        },
        "bytes_on_device": scale * sum(work.bytes for work in counts.work),
        "bytes_transferred": scale * counts.bytes_transferred,
        "estimated_seconds": {name: card.seconds(counts, scale) for name, card in CARDS.items()},
        "estimated_link_seconds": scale * counts.bytes_transferred / LINK_BYTES_PER_SECOND,
        "core_seconds": first + scale * on_core,
        "host_seconds": first + scale * (spent - counts.seconds_standing_in),
        "difference": float(np.abs(np.subtract(found, expected)).max() / np.abs(expected).max()),
    }
    if gpu_status().usable:
        figures["measured_gpu_seconds"] = on_gpu(partial(timed_on, case))
    return figures


def timed_on(case: Case, device: Device) -> float:
    work = case.prepare(device)
    return min(seconds(work) for _ in range(3))


def show(name: str, case: Case, figures: dict[str, Any]) -> None:
    estimates = ", ".join(f"{k} {1e3 * s:,.1f} ms" for k, s in figures["estimated_seconds"].items())
    print(
        f"\n{name}\n"
        f"  Counted: {figures['launches']:,} launches, {figures['synchronisations']:,} waits, "
        f"{figures['float32_operations'] / 1e9:,.1f} GFLOP in float32 and "
        f"{figures['float64_operations'] / 1e9:,.1f} in float64, "
        f"{figures['bytes_on_device'] / 1e9:,.1f} GB on the device, "
        f"{figures['bytes_transferred'] / 1e6:,.0f} MB to and from it\n"
        f"  ESTIMATED, not measured: {estimates}; "
        f"add {1e3 * figures['estimated_link_seconds']:,.1f} ms for transfers\n"
        f"  Measured on this CPU: {1e3 * figures['core_seconds']:,.0f} ms on one core alone, and "
        f"at most {1e3 * figures['host_seconds']:,.0f} ms of a core beside a device; "
        f"the results differ by {figures['difference']:.0e}"
    )
    if measured := figures.get("measured_gpu_seconds"):
        batch = f", for {N_COMPONENTS / case.scale:.0f} components" if case.scale > 1 else ""
        print(f"  Measured on the {gpu_status().name}: {1e3 * measured:,.1f} ms{batch}")


def main() -> None:
    arguments = parser_for(__doc__, "gpu").parse_args()
    quick, results = arguments.quick, {}
    print(f"GPU: {gpu_status().detail}")
    known, debiased = sg.KnownSupport(WINDOW), sg.DebiasedGlasso(0.7)
    count, copies = (1, 1) if quick else (8, N_COMPONENTS // 8)
    with one_blas_thread():
        cases = e_steps(256 if quick else 8192)
        cases["Known support, warm rough M-step"] = m_step(known, count, copies)
        cases["DebiasedGlasso(0.7), warm rough M-step"] = m_step(debiased, count)
        device, counts = counting_device()
        for name, case in cases.items():
            results[name] = examine(case, device, counts, repeats=1 if quick else 2)
            show(name, case, results[name])
    (output_folder(arguments) / "gpu.json").write_text(json.dumps(results, indent=1))
    for failure in gpu_failures().values():
        raise SystemExit(failure.detail)


if __name__ == "__main__":
    main()
