"""Peak memory of two worker processes that denoise a 16-bit Zarr store of 1 GB.

The store is a z-stack of 2048 × 2048 planes, with photon noise. Repeat the command to resume.
"""

import math
from pathlib import Path

import numpy as np
import zarr
from distributed import Client
from skimage import data

import scalegmrf as sg
from benchmarks.processes import peak_gigabytes
from examples.bsds import output_folder, parser_for

OFFSET, GAIN, MOST_PHOTONS = 100, 8, 200


def clean_plane(z: int, side: int) -> np.ndarray:
    """Photons: a stained tissue section, mirrored to fill the plane and moved along with ``z``."""
    tissue = 1 - data.immunohistochemistry()[..., 2] / 255
    return MOST_PHOTONS * np.pad(tissue, (0, side + z), "reflect")[z : z + side, z : z + side]


def write_stack(path: Path, n_planes: int, side: int) -> None:
    """One plane at a time. It gets its name only when it is whole."""
    partial, chunk = path.with_suffix(".partial"), min(side, 512)
    stack = zarr.create_array(
        partial, shape=(n_planes, side, side), dtype="u2", chunks=(1, chunk, chunk), overwrite=True
    )
    for z in range(n_planes):
        stack[z] = OFFSET + GAIN * np.random.default_rng(z).poisson(clean_plane(z, side))
    partial.rename(path)


def psnr(stack: zarr.Array, z: int) -> float:
    """Of one plane, with the brightest possible value as the peak."""
    photons = (np.asarray(stack[z], float) - OFFSET) / GAIN
    return 10 * math.log10(MOST_PHOTONS**2 / np.mean((photons - clean_plane(z, len(photons))) ** 2))


def main() -> None:
    parser = parser_for(__doc__, "large_image")
    parser.add_argument("--gigabytes", type=float, default=1.0)
    parser.add_argument("--quality", default="fast")
    arguments = parser.parse_args()
    side = 64 if arguments.quick else 2048
    n_planes = 2 if arguments.quick else math.ceil(arguments.gigabytes * 1e9 / (2 * side**2))
    folder = output_folder(arguments)
    source = folder / f"noisy-{n_planes}.zarr"
    if not source.exists():
        write_stack(source, n_planes, side)

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(
        n_workers=2, threads_per_worker=1, processes=not arguments.quick, **local
    ) as client:
        workers = set(client.nthreads())
        result = sg.denoise(
            source,
            channel_axis=None,
            quality=arguments.quality,
            out=folder / f"clean-{n_planes}.zarr",
            overwrite=True,
            verbose=True,
        )
        peaks = client.run(peak_gigabytes)
    if set(peaks) != workers:
        raise SystemExit("A worker was restarted, so its peak is unknown.")
    noisy, last = zarr.open_array(source, mode="r"), n_planes - 1
    lines = [
        f"{result.nbytes / 1e9:.2f} GB, shape {result.shape}, quality {arguments.quality}",
        f"Peak of each worker: {', '.join(f'{peak:.2f} GB' for peak in peaks.values())}",
        f"Peak of the client: {peak_gigabytes():.2f} GB",
        f"Last plane's PSNR: {psnr(noisy, last):.2f} dB before, {psnr(result, last):.2f} after",
    ]
    print("\n".join(lines))
    (folder / "memory.txt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
