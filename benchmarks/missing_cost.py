"""The time and memory of an exact EM iteration with missing values, beside a complete one.

The rows are 8×8 grey patches, so n=64, and K=20. Every fit starts from the same parameters.
"""

import json
import time
import tracemalloc
import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

import scalegmrf as sg
from benchmarks.drop_in import REG_COVAR, patches
from examples.bsds import output_folder, parser_for

SHARES = (0.0, 0.05, 0.2)
_TIMED_ITERATIONS = 3


def with_missing(X: np.ndarray, share: float, seed: int = 0) -> np.ndarray:
    """A copy, in which each value is missing with the probability ``share``."""
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def seconds_per_iteration(model: Any, X: np.ndarray) -> float:
    """From two fits that differ only in their iterations."""
    seconds = []
    for max_iter in (1, 1 + _TIMED_ITERATIONS):
        started = time.perf_counter()
        model.set_params(max_iter=max_iter).fit(X)
        seconds.append(time.perf_counter() - started)
    return (seconds[1] - seconds[0]) / _TIMED_ITERATIONS


def peak_megabytes(model: Any, X: np.ndarray) -> float:
    """Of the arrays that one iteration allocates, which leaves out X."""
    tracemalloc.start()
    model.set_params(max_iter=1).fit(X)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    arguments = parser_for(__doc__, "missing_cost").parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    n_rows = 1024 if arguments.quick else 65_536
    X, results = patches(4 * n_rows, 8, colour=False), {}
    window = sg.KnownSupport(sg.grid_support((8, 8), window=5))
    print(
        "| Model | Missing | Seconds | Ratio | MB | MB on 4 times the rows |\n" + "|---" * 6 + "|"
    )
    for name, precision in {"`Dense()`": sg.Dense(), "5×5 window": window}.items():
        options = {"precision": precision, "reg_covar": REG_COVAR, "zero_mean": True}
        first = sg.GMRFMixture(20, max_iter=5, exact=True, random_state=0, **options).fit(
            X[:n_rows]
        )
        options |= {"weights_init": first.weights_, "precisions_init": first.precisions_}
        model = sg.GMRFMixture(20, allow_nan=True, tol=0, device="cpu", **options)
        model.set_params(max_iter=1).fit(with_missing(X[:1024], 0.05))  # loads the compiled code
        for share in SHARES:
            rows = with_missing(X, share)
            seconds = seconds_per_iteration(model, rows[:n_rows])
            peaks = [peak_megabytes(model, part) for part in (rows[:n_rows], rows)]
            results[f"{name} {share}"] = {"seconds": seconds, "megabytes": peaks}
            print(
                f"| {name} | {share:.0%} | {seconds:.2f} "
                f"| {seconds / results[f'{name} 0.0']['seconds']:.1f} "
                f"| {peaks[0]:.0f} | {peaks[1]:.0f} |",
                flush=True,
            )
    (output_folder(arguments) / "missing_cost.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
