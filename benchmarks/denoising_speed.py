"""PSNR against time in colour at σ = 25: each preset, non-local means and bm3d, in one run.

Every method may use all cores, and is warmed up first. bm3d (the bench extra) is left out if
it is not installed.
"""

import importlib.util
import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage import data
from skimage.restoration import denoise_nl_means

import scalegmrf as sg
from examples.bsds import output_folder, parser_for, photographs, psnr, with_noise

SIGMA = 25
Method = Callable[[np.ndarray], np.ndarray]


def methods() -> dict[str, Method]:
    found: dict[str, Method] = {
        quality: partial(sg.denoise, sigma=SIGMA, quality=quality, data_range=255)
        for quality in ("fast", "balanced", "best")
    }
    found["balanced, noise estimated"] = partial(sg.denoise, data_range=255)
    # The best of a small grid of settings on the tuning images.
    found["non-local means"] = partial(
        denoise_nl_means, patch_size=3, patch_distance=6, h=0.6 * SIGMA, sigma=SIGMA, channel_axis=2
    )
    if importlib.util.find_spec("bm3d"):
        import bm3d

        found["bm3d"] = lambda noisy: 255 * bm3d.bm3d_rgb(noisy / 255, SIGMA / 255)
    return found


def measure(method: Method, images: dict[str, np.ndarray]) -> dict[str, list[float]]:
    method(np.random.default_rng(0).uniform(0, 255, (32, 32, 3)))
    results: dict[str, list[float]] = {"psnr": [], "seconds": [], "cpu_seconds": []}
    for name, clean in images.items():
        noisy = with_noise(name, clean, SIGMA)
        started, cpu_started = time.perf_counter(), time.process_time()
        denoised = method(noisy)
        results["seconds"].append(time.perf_counter() - started)
        results["cpu_seconds"].append(time.process_time() - cpu_started)
        results["psnr"].append(psnr(denoised, clean))
    return results


def plot(results: dict[str, dict[str, list[float]]], path: Path) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, result in results.items():
        if name.endswith("estimated"):  # It would cover the point of its preset.
            continue
        point = float(np.mean(result["seconds"])), float(np.mean(result["psnr"]))
        axes.semilogx(*point, "o", color="C0" if name in ("fast", "balanced", "best") else "C1")
        offset = (0, -14 if name == "fast" else 6)
        axes.annotate(name, point, xytext=offset, textcoords="offset points", ha="center")
    axes.set(xlabel="seconds per image", ylabel=f"mean PSNR at σ = {SIGMA} (dB)")
    axes.margins(0.15)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = parser_for(__doc__, "denoising_speed")
    parser.add_argument("--images", type=int, default=4, help="how many of CBSD68, from its start")
    parser.add_argument("--outside", action="store_true", help="three photographs not from BSDS")
    arguments = parser.parse_args()
    images = dict(list(photographs("bsd68", quick=arguments.quick).items())[: arguments.images])
    if arguments.outside and not arguments.quick:
        images = {name: getattr(data, name)() for name in ("astronaut", "coffee", "chelsea")}
    results = {}
    for name, method in methods().items():
        results[name] = result = measure(method, images)
        means = "{:.3f} dB, {:.3f} s, {:.2f} CPU s".format(*map(np.mean, result.values()))
        print(f"{name}: {means}; by image: {np.round(result['psnr'], 2)}", flush=True)
    stem = output_folder(arguments) / ("outside" if arguments.outside else "cbsd68")
    stem.with_suffix(".json").write_text(json.dumps(results, indent=1))
    plot(results, stem.with_suffix(".png"))


if __name__ == "__main__":
    main()
