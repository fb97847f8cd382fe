"""What an exact iteration of EM costs with Student t components, beside one with Gaussians.

The rows are colour patches less their channels' means (n = 192), and there are 200 components on
the 5×5 window. Both families start from the bundled prior's largest components, and the last
iteration of a few is timed. On many more rows the M-step would count for nothing, so the E-step is
also timed alone.
"""

import time
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

import scalegmrf as sg
from examples.bsds import output_folder, parser_for, photographs
from scalegmrf.em.e_step.interface import Request
from scalegmrf.em.scoring.responsibilities import NEGLIGIBLE
from scalegmrf.em.statistics import Pattern
from scalegmrf.fitting.watching import watching
from scalegmrf.support import entries_of

_SHAPE = (8, 8, 3)
_ITERATIONS = 3
_BLOCK_ROWS = 8192


def patches(count: int, quick: bool) -> np.ndarray:
    images, rng, parts = photographs("train", quick=quick).values(), np.random.default_rng(0), []
    for image in images:
        windows = np.lib.stride_tricks.sliding_window_view(image, _SHAPE)[:, :, 0]
        i, j = rng.integers(windows.shape[:2], size=(count // len(images), 2)).T
        parts.append(windows[i, j].astype(np.float32))
    X = rng.permutation(np.concatenate(parts))
    return (X - X.mean(axis=(1, 2), keepdims=True)).reshape(len(X), -1)


def measure(X: np.ndarray, n_components: int, degrees: str | None) -> tuple[float, float]:
    """CPU microseconds a patch, for a whole iteration and for its E-step."""
    start, window = sg.PatchPrior.bundled("rgb").mixture, sg.grid_support(_SHAPE, window=5)
    kept, ends = np.argsort(start.weights_)[-n_components:], []
    model = sg.GMRFMixture(
        n_components,
        precision=sg.KnownSupport(window),
        degrees_of_freedom=degrees,
        zero_mean=True,
        reg_covar=1 / 12,
        weights_init=start.weights_[kept] / start.weights_[kept].sum(),
        precisions_init=start.precisions_[kept],
        tol=0,
        max_iter=_ITERATIONS,
    )
    with watching(lambda _: ends.append(time.process_time()) or ""):
        model.fit(X)
    request = Request(Pattern.of(entries_of(window), X.shape[1]), NEGLIGIBLE)
    e_step, block, seconds = model._fitted.e_step, X[:_BLOCK_ROWS], []
    for _ in range(_ITERATIONS):
        started = time.process_time()
        e_step.summarise(block, np.ones(len(block)), request)
        seconds.append(time.process_time() - started)
    return 1e6 * (ends[-1] - ends[-2]) / len(X), 1e6 * min(seconds) / len(block)


def main() -> None:
    arguments = parser_for(__doc__, "student_cost").parse_args()
    quick = arguments.quick
    warnings.simplefilter("ignore", ConvergenceWarning)
    X, n_components = patches(2000 if quick else 100_000, quick), 2 if quick else 200
    gaussian, student = (measure(X, n_components, degrees) for degrees in (None, "auto"))
    lines = ["| CPU µs a patch | Gaussian | Student t | Ratio |", "|---" * 4 + "|"]
    for name, before, after in zip(("Iteration", "E-step"), gaussian, student, strict=True):
        lines.append(f"| {name} | {before:.1f} | {after:.1f} | {after / before:.2f} |")
    print(table := "\n".join(lines))
    (output_folder(arguments) / "student_cost.md").write_text(table + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
