"""A fit as scikit-learn's ``GaussianMixture`` would make it, with its attributes and its errors.

Scripts and tests match on scikit-learn's messages, so those here begin with its words.
"""

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from sklearn.utils import check_random_state

from scalegmrf.em.run import Objective, Run
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.errors import warn
from scalegmrf.estimators.arguments.given_parameters import GivenValueError
from scalegmrf.estimators.arguments.validation import checked_settings
from scalegmrf.estimators.fitted import Fitted
from scalegmrf.estimators.mixture import GMRFMixture
from scalegmrf.estimators.queries.conversion import PRECISION_MODELS, parameters_of
from scalegmrf.estimators.training import run_to_end
from scalegmrf.fitting.convergence import has_stalled
from scalegmrf.fitting.settings import Settings
from scalegmrf.fitting.starts.classic import classic_runs
from scalegmrf.symmetric import symmetric


def fitted_attributes(mixture: Any, rows: Rows) -> dict[str, Any]:
    """Fit with ``mixture``'s arguments, and return the attributes that it should then have."""
    kind, warm = mixture.covariance_type, None
    if mixture.warm_start and hasattr(mixture, "converged_"):
        warm = Fitted(parameters_of(mixture), (), False)
    arguments = GMRFMixture()._arguments() | mixture.get_params(deep=False)
    arguments |= {"precision": PRECISION_MODELS[kind](), "exact": True, "verbose": False}
    if not isinstance(mixture.random_state, Integral):
        arguments["random_state"] = 0  # only the starts may draw from the caller's generator
    settings = _settings(arguments, rows, warm)
    if warm is not None and np.isfinite(getattr(mixture, "lower_bound_", -np.inf)):
        start = replace(settings.start, objective=Objective(float(mixture.lower_bound_)))
        settings = replace(settings, start=start)
    rng = check_random_state(mixture.random_state)
    fitted, _ = run_to_end(
        rows,
        settings,
        arguments,
        warm,
        None
        if settings.start.whole()
        else partial(classic_runs, method=mixture.init_params, rng=rng),
        _Printer(settings, mixture.verbose, mixture.verbose_interval) if mixture.verbose else None,
    )
    with one_blas_thread():
        arrays = _arrays(fitted, kind)
    if not fitted.converged and settings.max_iter:
        warn(
            "Best performing initialization did not converge. Try different init parameters, or "
            "increase max_iter, tol, or check for degenerate data.",
            ConvergenceWarning,
        )
    dtype = np.float32 if rows.values.dtype == np.float32 else np.float64
    return {name: array.astype(dtype) for name, array in arrays.items()} | {
        "converged_": fitted.converged,
        "n_iter_": len(fitted.bounds),
        "lower_bound_": fitted.lower_bound,
        "lower_bounds_": list(fitted.bounds),
        "n_features_in_": rows.n_columns,
    }


def _settings(arguments: dict[str, Any], rows: Rows, warm: Fitted | None) -> Settings:
    n_components = arguments["n_components"]
    if rows.n_rows < n_components:
        raise ValueError(
            f"Expected n_samples >= n_components, but n_samples={rows.n_rows} and "
            f"n_components={n_components}. Use fewer components."
        )
    try:
        settings = checked_settings(arguments, rows, warm.parameters if warm else None)
    except GivenValueError:
        # scikit-learn refuses them too, before it does any work, and in the words that users know.
        names = ("covariance_type", "weights_init", "means_init", "precisions_init")
        given = {name: arguments[name] for name in names}
        theirs = GaussianMixture(n_components, max_iter=0, **given)
        theirs.fit(np.eye(n_components + 1, rows.n_columns))
        raise
    return replace(settings, may_reseed=False)


def _arrays(fitted: Fitted, kind: str) -> dict[str, np.ndarray]:
    covariances = _covariances(fitted, kind)
    try:
        if kind in ("full", "tied"):
            lowers = np.linalg.cholesky(covariances)
            factors = np.stack([scipy.linalg.lapack.dtrtri(L.T)[0] for L in lowers])
            precisions = factors @ factors.mT
        elif covariances.min() > 0:
            factors, precisions = 1 / np.sqrt(covariances), 1 / covariances
        else:
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise ValueError(
            "Fitting the mixture model failed because some components have ill-defined empirical "
            "covariance (for instance caused by singleton or collapsed samples). Try to decrease "
            "the number of components, increase reg_covar, or scale the input data."
        ) from None
    each = 0 if kind == "tied" else slice(None)
    return {
        "weights_": fitted.parameters.weights,
        "means_": fitted.parameters.means,
        "covariances_": covariances[each],
        "precisions_": precisions[each],
        "precisions_cholesky_": factors[each],
    }


def _covariances(fitted: Fitted, kind: str) -> np.ndarray:
    """One for each distinct component; from the moments if possible, which spares an inversion."""
    assert fitted.iterate is not None
    moments, floor, n = fitted.iterate.moments, fitted.iterate.floor, fitted.parameters.n_features
    if kind in ("diag", "spherical"):
        variances = fitted.variances if moments is None else moments.variances + floor
        return variances if kind == "diag" else variances.mean(axis=1)
    if moments is None or floor is None:
        components = fitted.parameters.components[: 1 if kind == "tied" else None]
        return np.stack([component.covariance() for component in components])
    packed = (moments.tied() if kind == "tied" else moments).covariances
    return np.stack([symmetric(moments.entries, own, n) + np.diag(floor) for own in packed])


class _Printer:
    """Reports each restart and every ``interval``-th iteration on standard output."""

    def __init__(self, settings: Settings, verbose: int, interval: int) -> None:
        self._settings, self._verbose, self._interval = settings, verbose, interval
        self._printed: dict[int, int] = {}

    def __call__(self, runs: list[Run]) -> None:
        for number, run in enumerate(runs):
            if (n_iter := len(run.history)) == self._printed.get(number, 0):
                continue
            if number not in self._printed:
                print(f"Initialization {number}")
            self._printed[number], bound = n_iter, run.history[-1].objective.on_rows
            detail = f"\t lower bound {bound:.5f}" if self._verbose >= 2 else ""
            if n_iter % self._interval == 0:
                print(f"  Iteration {n_iter}{detail}")
            if has_stalled(run.progress, self._settings.tol):
                print(f"Initialization converged.{detail}")
            elif n_iter >= self._settings.max_iter:
                print(f"Initialization did not converge.{detail}")
