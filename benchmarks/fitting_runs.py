"""One measurement of ``benchmarks.fitting``, written as JSON.

It runs in a process of its own, on whichever scalegmrf comes first on the path. So it uses only
what every release has.
"""

import json
import logging
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zarr

import scalegmrf as sg
from benchmarks.processes import peak_gigabytes

_SPACING = 0.12  # between two points of a curve, as a share of the time so far
_CURVE_ROWS = 10_000


def without_means(patches: Any, n_channels: int) -> np.ndarray:
    """Patches as float32, less their channel means, as a prior's mixture scores them."""
    pixels = np.asarray(patches, np.float32).reshape(len(patches), -1, n_channels)
    return (pixels - pixels.mean(axis=1, keepdims=True)).reshape(len(patches), -1)


def held_out(path: str) -> np.ndarray:
    return without_means(zarr.open_array(path, mode="r")[:], 3)


def watch_steps(note: Callable[[Any], None]) -> None:
    """Call ``note`` with the parameters of each M-step. The baseline has no such place."""
    try:
        from scalegmrf.fitting.steps import Steps
    except ImportError:
        return
    maximize = Steps.maximize

    def noting(*args: Any) -> Any:
        iterate = maximize(*args)
        note(iterate.parameters)
        return iterate

    Steps.maximize = noting


def fit(store: str, test: str, n_components: int, model: list[Any], prior: str) -> dict[str, Any]:
    """A default fit. The time spent on scoring it along the way is left out."""
    X, curve, paused = held_out(test), [], [0.0]
    few = np.ascontiguousarray(X[:: max(len(X) // _CURVE_ROWS, 1)])

    def note(parameters: Any) -> None:
        from scalegmrf.estimators.fitted import Fitted

        now = time.perf_counter()
        seconds = now - started - paused[0]
        if not curve or seconds > curve[-1][0] * (1 + _SPACING):
            so_far = sg.GMRFMixture()._adopt(Fitted(parameters, (), False), None)
            curve.append([seconds, so_far.score(few)])
            paused[0] += time.perf_counter() - now

    precision = getattr(sg, model[0])(**model[1]) if model else None
    some = zarr.open_array(store, mode="r")[:20_000:2, :192]
    sg.fit_patch_prior(some, min(n_components, 80), precision=precision, max_iter=1)  # compiles
    watch_steps(note)
    started = time.perf_counter()
    fitted = sg.fit_patch_prior(store, n_components, precision=precision, random_state=0)
    seconds, peak = time.perf_counter() - started - paused[0], peak_gigabytes()
    fitted.save(prior, overwrite=True)
    mixture = fitted.mixture
    score = mixture.score(X)
    offset = score - mixture.score(few)
    return {
        "seconds": seconds,
        "passes": mixture.n_iter_,
        "converged": bool(mixture.converged_),
        "held_out": score,
        "peak_gb": peak,
        "edges": float(np.mean([mixture.graph(k).nnz // 2 for k in range(min(n_components, 200))])),
        "curve": [[when, value + offset] for when, value in curve] + [[seconds, score]],
    }


def exact_iteration(store: str, prior: str) -> dict[str, float]:
    """The second of two plain iterations from a prior."""
    mixture, ends = sg.load(prior).mixture, []

    def note(record: logging.LogRecord) -> bool:
        ends.extend([time.perf_counter()] * ("log-likelihood" in record.getMessage()))
        return False

    logging.getLogger("scalegmrf").setLevel(logging.DEBUG)
    logging.getLogger("scalegmrf").addFilter(note)
    start = {"weights_init": mixture.weights_, "precisions_init": mixture.precisions_}
    sg.fit_patch_prior(store, mixture.n_components, max_iter=2, tol=0, **start)
    return {"seconds": ends[1] - ends[0]}


def main() -> None:
    warnings.simplefilter("ignore")
    name, *arguments = json.loads(sys.argv[1])
    result = {"fit": fit, "exact_iteration": exact_iteration}[name](*arguments)
    Path(sys.argv[2]).write_text(json.dumps(result))
