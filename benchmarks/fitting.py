"""Whole default fits of RGB patch priors: held-out likelihood against time, at several sizes.

Each fit has a process of its own. --baseline names a checkout of an earlier release, which runs
on the same dependencies. Repeat the command to resume it. A --quick run's figures mean nothing.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import scalegmrf as sg
from examples.bsds import Ledger, output_folder, parser_for, photographs, psnr, with_noise

ROOT = Path(__file__).parents[1]
HELD_OUT_ROWS, SIGMA = 30_000, 25
BASELINE, DEFAULT = "Baseline", "K=200"


class Job(NamedTuple):
    n_rows: int
    n_components: int
    patch_size: int = 8
    model: tuple[Any, ...] = ()
    """The name and arguments of a precision model, if it is not the 5×5 window."""


JOBS = {
    BASELINE: Job(10**6, 200),
    DEFAULT: Job(10**6, 200),
    "K=1,000": Job(10**6, 1000),
    "SharedGraph": Job(10**6, 200, model=("SharedGraph", {"max_edges": 5106})),
    "DebiasedGlasso": Job(10**6, 200, model=("DebiasedGlasso", {"alpha": 0.7})),
    "16×16×3": Job(10**6, 200, patch_size=16),
    "10⁷ patches": Job(10**7, 200),
    "K=2,000": Job(4 * 10**6, 2000),
}
QUICK_JOBS = {BASELINE: Job(3000, 3, patch_size=4), DEFAULT: Job(3000, 3, patch_size=4)}


def store(folder: Path, split: str, n_rows: int, patch_size: int, quick: bool) -> str:
    path = folder / f"{split}-{n_rows}-{patch_size}.zarr"
    if not path.exists():
        images = list(photographs(split, quick=quick).values())
        sg.extract_patches(images, path, n_rows, patch_size=patch_size, random_state=0)
    return str(path)


def in_checkout(checkout: Path, folder: Path, *call: Any) -> Any:
    """The result of a function of ``fitting_runs``, with ``checkout``'s scalegmrf."""
    program, result = "from benchmarks.fitting_runs import main; main()", folder / "last.json"
    command = [sys.executable, "-P", "-c", program, json.dumps(call), str(result)]
    paths = os.pathsep.join([str(checkout), str(ROOT)])
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": paths})
    return json.loads(result.read_text())


def mean_psnr(prior: str, quick: bool) -> float:
    """Over every sixth image of CBSD68."""
    loaded, scores = sg.load(prior), []
    for name, clean in list(photographs("bsd68", quick=quick).items())[::6]:
        noisy = with_noise(name, clean, SIGMA)
        scores.append(psnr(sg.denoise(noisy, sigma=SIGMA, prior=loaded, data_range=255), clean))
    return float(np.mean(scores))


def plot(fits: dict[str, Any], jobs: dict[str, Job], path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    small, large = figure.subplots(1, 2, width_ratios=(2, 1))
    for name, fit in fits.items():
        axes, (times, scores) = (
            large if jobs[name].patch_size > 8 else small,
            np.transpose(fit["curve"]),
        )
        if not jobs[name].model:
            axes.semilogx(times, scores, "o-", markevery=[-1], label=name)
    for axes in (small, large):
        ends = [line.get_ydata()[-1] for line in axes.lines]
        axes.set(xlabel="Seconds", ylabel="Held-out nats per patch")
        if ends:
            depth = 0.02 * abs(min(ends))
            axes.set_ylim(min(ends) - depth, max(ends) + depth / 8)
            axes.legend(loc="upper left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = parser_for(__doc__, "fitting")
    parser.add_argument("--baseline", type=Path, metavar="DIR", help="an earlier release's source")
    parser.add_argument("--only", nargs="+", choices=list(JOBS), help="some of the fits")
    arguments = parser.parse_args()
    folder, quick = output_folder(arguments).resolve(), arguments.quick
    ledger, jobs, fits = Ledger(folder / "fitting.json"), QUICK_JOBS if quick else JOBS, {}
    for number, (name, job) in enumerate(jobs.items()):
        checkout = arguments.baseline if name == BASELINE else ROOT
        if checkout is None or name not in (arguments.only or jobs):
            continue
        train = store(folder, "train", job.n_rows, job.patch_size, quick)
        test = store(folder, "test", min(HELD_OUT_ROWS, job.n_rows), job.patch_size, quick)
        run, prior = partial(in_checkout, checkout.resolve(), folder), str(folder / f"{number}.npz")
        fit = ledger.get(name, partial(run, "fit", train, test, job.n_components, job.model, prior))
        if name in (BASELINE, DEFAULT):
            start = str(folder / "0.npz") if arguments.baseline else prior
            exact = ledger.get(f"{name} exact", partial(run, "exact_iteration", train, start))
            quality = ledger.get(f"{name} PSNR", partial(mean_psnr, prior, quick))
            fit = fit | {"exact_iteration_seconds": exact["seconds"], "psnr": quality}
        if name in (DEFAULT, "SharedGraph"):
            score = ledger.get(f"{name} subspace", partial(sg.load(prior).score, test))
            fit = fit | {"held_out_in_subspace": score}
        fits[name] = fit
        print(
            name, {key: round(value, 2) for key, value in fit.items() if key != "curve"}, flush=True
        )
    plot(fits, jobs, folder / "fitting.png")


if __name__ == "__main__":
    main()
