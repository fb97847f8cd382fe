"""Train the priors that come with the package, on BSDS500's 200 training images.

Writes rgb.npz and gray.npz, which belong in scalegmrf/imaging/priors/. Repeat it to resume.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

import scalegmrf as sg
from examples.augmentation import varied_copies
from examples.bsds import output_folder, parser_for, photographs
from scalegmrf.storage.archive import read_record, write_record

N_COMPONENTS = 256
N_PATCHES = {"rgb": 1_250_000, "gray": 1_500_000}


def save_compactly(prior: sg.PatchPrior, path: Path) -> None:
    """Without the statistics, and with values rounded to float32, which compress to half."""
    unrounded = path.with_suffix(".unrounded.npz")
    prior.save(unrounded, overwrite=True)
    record = read_record(unrounded)
    rounded = {
        "values": record.arrays["values"].astype(np.float32).astype(float),
        "log_dets": np.linalg.slogdet(prior.mixture.precisions_.astype(np.float32).astype(float))[
            1
        ],
    }
    statistics = ("moments/", "pivots/", "signatures/")
    kept = {key: array for key, array in record.arrays.items() if not key.startswith(statistics)}
    write_record(path, replace(record, arrays=kept | rounded))
    unrounded.unlink()


def main() -> None:
    parser = parser_for(__doc__, "bundled_priors")
    parser.add_argument("--color", nargs="+", choices=N_PATCHES, default=list(N_PATCHES))
    arguments = parser.parse_args()
    folder, quick = output_folder(arguments), arguments.quick
    for color in arguments.color:
        if (folder / f"{color}.npz").exists():
            continue
        random = np.random.default_rng(0)
        originals = photographs("train", quick=quick).values()
        patches = sg.extract_patches(
            (copy for pixels in originals for copy in varied_copies(pixels, random)),
            folder / f"{color}.zarr",
            2000 if quick else N_PATCHES[color],
            color=color,
            random_state=0,
            overwrite=True,
        )
        prior = sg.fit_patch_prior(
            patches,
            2 if quick else N_COMPONENTS,
            random_state=0,
            checkpoint=folder / f"{color}.checkpoint",
            verbose=1,
        )
        save_compactly(prior, folder / f"{color}.npz")


if __name__ == "__main__":
    main()
