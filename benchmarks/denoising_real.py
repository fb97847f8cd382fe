"""PSNR on real noise from cameras and microscopes, with every setting at its default.

The truth is the mean of many shots. With --beside-bm3d, time both on the first image of each set.
"""

import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

import scalegmrf as sg
from examples.bsds import in_grey, output_folder, parser_for, photographs, psnr, random_for

SETS = ["camera-report", "microscope-report", "camera-tune", "microscope-tune"]


def pairs(name: str, quick: bool) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name, the noisy image and the truth. A quick run simulates photon counts."""
    if quick:
        for stem, rgb in photographs("tuning", quick=True).items():
            clean = rgb if name.startswith("camera") else in_grey(rgb)
            yield stem, random_for(stem).poisson(clean).clip(0, 255).astype(np.uint8), clean
        return
    if "SCALEGMRF_DATA" not in os.environ:
        raise SystemExit("Set SCALEGMRF_DATA as docs/benchmarks.md describes, or pass --quick.")
    folder = Path(os.environ["SCALEGMRF_DATA"], "real-noise", name)
    for path in sorted((folder / "noisy").iterdir()):
        truth = folder / "clean" / path.name
        yield path.stem, np.asarray(Image.open(path)), np.asarray(Image.open(truth))


def measure_quality(name: str, quick: bool) -> Iterator[str]:
    results = []
    for stem, noisy, clean in pairs(name, quick):
        before, after = psnr(noisy, clean), psnr(sg.denoise(noisy), clean)
        yield f"  {stem}: {before:.2f} → {after:.2f} dB"
        results.append((before, after, after - before))
    before, after, _ = np.mean(results, axis=0)
    least = np.min(results, axis=0)[2]
    yield f"{name}: {before:.2f} → {after:.2f} dB; the least gain is {least:.2f} dB"


def measure_speed(name: str, quick: bool) -> Iterator[str]:
    import bm3d

    stem, noisy, clean = next(pairs(name, quick))
    sigma = np.std(noisy - clean.astype(float)) / 255
    theirs = bm3d.bm3d_rgb if noisy.ndim == 3 else bm3d.bm3d

    def seconds(method: Callable[[np.ndarray], object]) -> float:
        method(noisy[:48, :48])
        started = time.perf_counter()
        method(noisy)
        return time.perf_counter() - started

    ours, other = seconds(sg.denoise), seconds(lambda image: theirs(image / 255, sigma))
    yield f"{stem}: {ours:.2f} s; bm3d {other:.1f} s, {other / ours:.0f} times as long"


def main() -> None:
    parser = parser_for(__doc__, "denoising_real")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS[:2])
    parser.add_argument("--beside-bm3d", action="store_true", help="needs the bench extra")
    arguments = parser.parse_args()
    measure = measure_speed if arguments.beside_bm3d else measure_quality
    for name in arguments.sets:
        lines = []
        for line in measure(name, arguments.quick):
            print(line, flush=True)
            lines.append(line + "\n")
        stem = f"{name}-speed" if arguments.beside_bm3d else name
        (output_folder(arguments) / f"{stem}.txt").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
