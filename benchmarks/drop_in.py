"""One iteration of ``GaussianMixture`` beside scikit-learn's, for each covariance type.

Both start from the same parameters, on the same float32 colour patches, with the same threads. An
iteration is the time between two of the lines that ``verbose`` prints.
"""

import contextlib
import io
import json
import time
import warnings
from typing import Any

import numpy as np
import skimage.data
import sklearn.mixture
from sklearn.exceptions import ConvergenceWarning

import scalegmrf as sg
from examples.bsds import output_folder, parser_for

KINDS = ("full", "tied", "diag", "spherical")
# The variance of 8-bit rounding. At the default of 1e-6, float32 fails in scikit-learn.
REG_COVAR = 1 / 12


class Stopwatch(io.StringIO):
    """Notes when each iteration is reported."""

    def __init__(self) -> None:
        super().__init__()
        self.times: list[float] = []

    def write(self, text: str) -> int:
        if "Iteration" in text:
            self.times.append(time.perf_counter())
        return len(text)


def patches(n_rows: int, size: int, *, colour: bool = True) -> np.ndarray:
    """Random float32 patches of three photographs, each less its channels' means."""
    rng, parts = np.random.default_rng(0), []
    for image in (skimage.data.astronaut(), skimage.data.chelsea(), skimage.data.coffee()):
        image = image if colour else image[:, :, 1:2]
        windows = np.lib.stride_tricks.sliding_window_view(image, (size, size), axis=(0, 1))
        i, j = (rng.integers(length, size=n_rows // 3 + 1) for length in windows.shape[:2])
        parts.append(windows[i, j].astype(np.float32))
    X = rng.permutation(np.concatenate(parts))[:n_rows]
    return (X - X.mean(axis=(2, 3), keepdims=True)).reshape(n_rows, -1)


def seconds_per_iteration(model: Any, X: np.ndarray, n_timed: int) -> float:
    """The least of ``n_timed`` iterations after the first."""
    model.set_params(max_iter=1 + n_timed, tol=0, verbose=1, verbose_interval=1)
    with contextlib.redirect_stdout(Stopwatch()) as watch:
        model.fit(X)
    return float(np.diff(watch.times).min())


def compare(X: np.ndarray, n_components: int, kind: str) -> dict[str, float]:
    options = {"covariance_type": kind, "reg_covar": REG_COVAR}
    first = sg.GaussianMixture(n_components, max_iter=2, random_state=0, **options)
    first.set_params(init_params="random_from_data").fit(X.astype(np.float64))
    for part in ("weights", "means", "precisions"):
        options[f"{part}_init"] = getattr(first, f"{part}_").astype(np.float32)
    ours = sg.GaussianMixture(n_components, device="cpu", **options)
    theirs = sklearn.mixture.GaussianMixture(n_components, **options)
    n_timed = 1 if kind in ("full", "tied") else 4  # scikit-learn's are long
    return {
        "ours": seconds_per_iteration(ours, X, n_timed),
        "theirs": seconds_per_iteration(theirs, X, n_timed),
        "difference": float(ours.lower_bound_ - theirs.lower_bound_),
    }


def main() -> None:
    parser = parser_for(__doc__, "drop_in")
    parser.add_argument("--rows", type=int, default=131_072)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    n_rows, size, n_components = (2000, 3, 6) if arguments.quick else (arguments.rows, 8, 200)
    X, results = patches(n_rows, size), {}
    print(
        "| Type | scikit-learn, s | Ours, s | Ratio | Our bound less theirs |\n" + "|---" * 5 + "|"
    )
    for kind in arguments.kinds:
        results[kind] = found = compare(X, n_components, kind)
        print(
            f"| `{kind}` | {found['theirs']:.3g} | {found['ours']:.3g} "
            f"| {found['theirs'] / found['ours']:.1f} | {found['difference']:+.1g} |",
            flush=True,
        )
    (output_folder(arguments) / "drop_in.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
