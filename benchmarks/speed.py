"""Time scalegmrf beside scikit-learn and pomegranate on real patches.

    python -m benchmarks.speed [--quick] [--threads N] [--output DIR]

Every measurement has a fresh process and the same threads. Writes speed.md, speed.json and
speed.png. The full run needs SCALEGMRF_DATA; ``--quick`` only shows that the benchmark works.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import skimage.data
from matplotlib.figure import Figure

import scalegmrf as sg
from benchmarks import speed_measures as measures
from benchmarks.processes import in_new_process
from benchmarks.speed_measures import Figures, Job

Results = dict[str, Figures]
_PEERS = ("scikit-learn float32", "scikit-learn float64", "pomegranate")


def make_job(folder: Path, n_rows: int, size: int, color: Any, k: int, quick: bool) -> Job:
    """Extract the patches."""
    images: Any = [skimage.data.rocket()]
    if not quick:
        images = Path(os.environ["SCALEGMRF_DATA"], "bsds500", "train")
    folder.mkdir(parents=True, exist_ok=True)
    options = {"patch_size": size, "color": color, "random_state": 0, "overwrite": True}
    sg.extract_patches(images, folder / "train.zarr", n_rows, **options)
    return Job(folder, k, 3 if color == "rgb" else 1)


def measure_all(output: Path, threads: int, quick: bool) -> Results:
    """Run every measurement, writing speed.json as it goes."""
    results: Results = {}

    def run(name: str, measure: Callable[..., Figures], *args: Any) -> None:
        figures = results[name] = in_new_process(quick, measures.isolated, measure, *args)
        print(name, {key: float(f"{value:.7g}") for key, value in figures.items()}, flush=True)
        (output / "speed.json").write_text(json.dumps(results, indent=1))

    n_rows, peer_rows, k = (4000, 2000, 4) if quick else (200_000, 10_000, 200)
    rgb = make_job(output / "rgb", n_rows, 8, "rgb", k, quick)
    grey = make_job(output / "grey", n_rows, 8, "gray", k // 2, quick)
    for label, job in (("rgb", rgb), ("grey", grey)):
        run(f"{label} start", measures.fit_start, job)
        for peer in _PEERS[:2]:
            run(f"{label} {peer}", measures.sklearn_iteration, job, peer_rows, peer.split()[1])
        if importlib.util.find_spec("pomegranate"):
            run(f"{label} pomegranate", measures.pomegranate_iteration, job, peer_rows, threads)
        run(f"{label} Dense()", measures.dense_iteration, job, n_rows, peer_rows)
        run(f"{label} 5×5 window", measures.window_iteration, job)
    for library in ("scalegmrf", "sklearn"):
        run(f"small {library}", measures.small_table, library, 1 if quick else 10)
    run("start-up", start_up)
    return results


def start_up() -> Figures:
    """Seconds for a new interpreter to import the package, and to print the command's help."""
    figures = {}
    for name, words in (
        ("import", ["-c", "import scalegmrf"]),
        ("help", ["-m", "scalegmrf", "--help"]),
    ):
        started = time.perf_counter()
        subprocess.run([sys.executable, *words], check=True, capture_output=True)
        figures[name] = time.perf_counter() - started
    return figures


def microseconds(results: Results, label: str) -> dict[str, float]:
    """Per patch and iteration, for each contender on one kind of patch."""
    names = [name for name in (*_PEERS, "Dense()", "5×5 window") if f"{label} {name}" in results]
    return {name: 1e6 * results[f"{label} {name}"]["per_row"] for name in names}


def report(results: Results) -> str:
    """The tables, in Markdown."""
    lines = ["| Patches | Contender | µs per patch | Fastest peer ÷ this |", "|---|---|--:|--:|"]
    for label in ("rgb", "grey"):
        costs = microseconds(results, label)
        fastest = min(costs[peer] for peer in _PEERS if peer in costs)
        lines += [f"| {label} | {k} | {v:.1f} | {fastest / v:.1f} |" for k, v in costs.items()]
    columns = ("seconds", "iterations", "trained", "peak_gb")
    lines += ["", f"| Fit | {' | '.join(columns)} |", "|---" + "|--:" * len(columns) + "|"]
    for name, figures in results.items():
        if "trained" in figures:
            cells = [f"{figures[key]:.6g}" if key in figures else "" for key in columns]
            lines.append(f"| {name} | {' | '.join(cells)} |")
    lines += [
        "",
        f"Import takes {results['start-up']['import']:.2f} s, --help "
        f"{results['start-up']['help']:.2f} s.",
    ]
    return "\n".join(lines)


def plot(results: Results, path: Path) -> None:
    """Bars of the cost per RGB patch."""
    costs = microseconds(results, "rgb")
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    axes = figure.subplots()
    names = [name if name in _PEERS else f"scalegmrf: {name}" for name in costs]
    colors = ["0.6" if name in _PEERS else "C0" for name in costs]
    axes.bar_label(axes.barh(names, list(costs.values()), color=colors), fmt=" %.1f")
    axes.set(xlabel="µs per 8×8×3 patch per EM iteration", xlim=(0, 1.12 * max(costs.values())))
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, default=Path("results/speed"))
    args = parser.parse_args()
    if not args.quick and "SCALEGMRF_DATA" not in os.environ:
        parser.error("set SCALEGMRF_DATA as docs/benchmarks.md describes, or pass --quick")
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DASK_NUM_WORKERS"):
        os.environ[name] = str(args.threads)
    results = measure_all(args.output, args.threads, args.quick)
    text = report(results)
    (args.output / "speed.md").write_text(text + "\n", encoding="utf-8")
    plot(results, args.output / "speed.png")
    print(text)


if __name__ == "__main__":
    main()
