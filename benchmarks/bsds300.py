"""The BSDS300 density benchmark of Uria, Murray and Larochelle (2013), in nats per patch.

A patch is 8×8 grey values, plus uniform noise on (0, 1), divided by 256, less their mean, and
without the last pixel. Models are fitted on BSDS300's 200 training images and scored on 10⁶
patches of its 100 test images, which BSDS500 calls "train" and "val".

A repeated command carries on from each fit's checkpoint.
"""

import time
from functools import cache, partial
from pathlib import Path

import numpy as np

import scalegmrf as sg
from examples.bsds import Ledger, in_grey, output_folder, parser_for, photographs, random_for

# As the authors of TAN (Oliva and others, ICML 2018) list them, at github.com/lupalab/tan.
PUBLISHED = {
    "Real NVP": 153.28,
    "Masked autoregressive flow": 155.69,
    "The same, over a mixture of Gaussians": 156.36,
    "FFJORD": 157.40,
    "TAN": 159.80,
}
RUNS = ("gaussian:200:1000000", "student:200:1000000")
_SIDE = 8
_TOL = 0.01  # nats; well under the standard error of the test patches' mean


@cache
def patches(is_test: bool, count: int, quick: bool) -> np.ndarray:
    """(count, 63) float32, from random places in each image alike, in random order."""
    splits = ["bsd68", "tuning"] if is_test else ["train"]
    images = {name: x for s in splits for name, x in photographs(s, quick=quick).items()}
    X = np.empty((count, _SIDE**2 - 1), np.float32)
    places = np.array_split(np.random.default_rng(0).permutation(count), len(images))
    for (name, image), rows in zip(images.items(), places, strict=True):
        rng = random_for(name)
        windows = np.lib.stride_tricks.sliding_window_view(in_grey(image), (_SIDE, _SIDE))
        i, j = rng.integers(windows.shape[:2], size=(len(rows), 2)).T
        values = (windows[i, j].reshape(len(rows), -1) + rng.random((len(rows), _SIDE**2))) / 256
        X[rows] = (values - values.mean(axis=1, keepdims=True))[:, :-1]
    return X


def measure(run: str, most_passes: int, folder: Path, quick: bool) -> dict[str, float]:
    family, n_components, count = run.split(":")
    model = sg.GMRFMixture(
        int(n_components),
        precision=sg.Dense(),
        degrees_of_freedom={"gaussian": None, "student": "auto"}[family],
        zero_mean=True,
        tol=_TOL,
        max_iter=most_passes,
        checkpoint=folder / f"{run.replace(':', '-')}.npz",
        random_state=0,
        verbose=not quick,
    )
    X, started = patches(False, int(count), quick), time.process_time()
    model.fit(X)
    seconds = time.process_time() - started
    scores = model.score_samples(patches(True, 2000 if quick else 10**6, quick))
    return {
        "nats": float(scores.mean()),
        "standard error": float(scores.std() / np.sqrt(len(scores))),
        "training nats": model.lower_bound_,
        "median degrees of freedom": float(np.median(model.degrees_of_freedom_)),
        "passes": model.n_iter_,
        "CPU seconds since the last resumption": seconds,
    }


def main() -> None:
    parser = parser_for(__doc__, "bsds300")
    parser.add_argument("--runs", nargs="+", default=RUNS, metavar="FAMILY:COMPONENTS:PATCHES")
    parser.add_argument("--most-passes", type=int, default=100, metavar="N")
    arguments = parser.parse_args()
    folder, quick = output_folder(arguments), arguments.quick
    ledger = Ledger(folder / "bsds300.json")
    print("| Model | Training patches | Passes | Median ν | Nats |\n" + "|---" * 5 + "|")
    for run in ("gaussian:2:3000", "student:2:3000") if quick else arguments.runs:
        job = partial(measure, run, arguments.most_passes, folder, quick)
        found = ledger.get(f"{run} in at most {arguments.most_passes} passes", job)
        family, n_components, count = run.split(":")
        print(
            f"| {n_components} {family} | {int(count):,} | {found['passes']} "
            f"| {found['median degrees of freedom']:.1f} "
            f"| {found['nats']:.2f} ± {found['standard error']:.2f} |",
            flush=True,
        )
    for name, nats in PUBLISHED.items():
        print(f"| {name} (published) | | | | {nats} |")


if __name__ == "__main__":
    main()
