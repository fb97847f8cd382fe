"""``scalegmrf compile``: tiny jobs of every kind, so that later ones find their code compiled."""

import inspect
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import scalegmrf as sg
from scalegmrf.cli.options import Quiet
from scalegmrf.cli.terminal import say


def compile_ahead(quiet: Quiet = False) -> None:
    """Compile for this processor now, so that no fit or restoration waits for that.

    Run it once after installing or upgrading, as the user who installed.
    """
    from scalegmrf.jit import can_keep_code
    from scalegmrf.progress import progress

    if not can_keep_code():
        raise PermissionError(
            "there is no writable folder for compiled code; run this as the user who installed "
            "scalegmrf, or set NUMBA_CACHE_DIR"
        )
    started, jobs = time.monotonic(), _jobs()
    with progress("Compiling", len(jobs), show=not quiet) as meter:
        for job in jobs:
            with warnings.catch_warnings(action="ignore"):  # about results that nobody reads
                job()
            meter.advance()
    say(f"Compiled in {time.monotonic() - started:.0f} s.")


def _jobs() -> list[Callable[[], object]]:
    from scalegmrf.precision.registry import MODELS

    # Of the models that need an argument, only KnownSupport has kernels, and jobs below reach them.
    models = [
        model()
        for model in MODELS.values()
        if all(p.default is not p.empty for p in inspect.signature(model).parameters.values())
    ]
    return [
        *(partial(_fit_table, model, "float64") for model in models),
        partial(_fit_table, None, "float32"),
        partial(_fit_many_components, "float64"),
        partial(_fit_many_components, "float32"),
        partial(_fit_many_components, "float64", "auto"),
        _fit_with_missing_values,
        _solve_hard_graphs,
        _restore_images,
    ]


def _rows(n_rows: int, n_columns: int, dtype: str) -> Any:
    import numpy as np

    return np.random.default_rng(0).normal(size=(n_rows, n_columns)).cumsum(axis=1).astype(dtype)


def _fit_table(precision: Any, dtype: str) -> None:
    X = _rows(400, 8, dtype)
    model = sg.GMRFMixture(2, precision=precision, max_iter=3, random_state=0, device="cpu").fit(X)
    model.predict_proba(X)


def _fit_with_missing_values() -> None:
    X = _rows(400, 8, "float64")
    X.flat[::13] = float("nan")
    model = sg.GMRFMixture(2, allow_nan=True, max_iter=3, random_state=0, device="cpu").fit(X)
    model.impute(X, return_std=True)


def _fit_many_components(dtype: str, degrees_of_freedom: str | None = None) -> None:
    """Enough of them for the fit to screen and shortlist components, as a patch prior's does."""
    precision = sg.KnownSupport(sg.grid_support((6, 6), window=5))
    model = sg.GMRFMixture(100, precision=precision, max_iter=3, random_state=0, device="cpu")
    model.set_params(degrees_of_freedom=degrees_of_freedom).fit(_rows(4000, 36, dtype))


def _solve_hard_graphs() -> None:
    """The solvers choose their method by a problem's size, density and condition."""
    import numpy as np

    for n_rows, side, window in [(60, 6, 3), (40, 12, 3), (200, 12, 5)]:
        S = np.corrcoef(_rows(n_rows, side**2, "float64").T)
        sg.solve_known_support(S, sg.grid_support((side, side), window=window))
        sg.solve_debiased_glasso(S[:36, :36], 0.05)
    rng = np.random.default_rng(0)
    S, links = np.corrcoef(rng.normal(size=(30, 100))), rng.random((30, 30)) < 0.2
    sg.solve_known_support(S, links | links.T)
    sg.solve_debiased_glasso(S, 0.1, selector="neighborhood")


def _restore_images() -> None:
    import numpy as np
    import skimage.data

    photograph = skimage.data.astronaut()[100:164, 200:264] / 255
    noisy = photograph + np.random.default_rng(0).normal(0, 0.05, photograph.shape)
    for image in (noisy, noisy[..., 0]):
        sg.denoise(image)
        sg.denoise(image, sigma=0.05, quality="best")
    sg.inpaint(noisy[..., 0], np.eye(64, dtype=bool))
    sg.deblur(noisy[..., 0], np.ones((1, 3)) / 3, sigma=0.05)
