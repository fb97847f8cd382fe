"""Checks on ``GMRFMixture``'s arguments and data. Past this point they are trusted."""

import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_scalar

from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.engine.sources import Rows
from scalegmrf.fitting.settings import Settings, Start
from scalegmrf.limits import check_memory, check_size
from scalegmrf.precision.adaptive_graph import AdaptiveGraph
from scalegmrf.precision.base import PrecisionModel

_DEVICES = ("auto", "cpu", "gpu")


def checked_settings(arguments: dict[str, Any], rows: Rows, warm: Parameters | None) -> Settings:
    """``warm`` is the last fit's result, if this one starts from it."""
    for name, least in (("n_components", 1), ("max_iter", 0), ("n_init", 1)):
        check_scalar(arguments[name], name, Integral, min_val=least)
    _check_not_negative(arguments["tol"], "tol")
    if arguments["reg_covar"] is not None:
        _check_not_negative(arguments["reg_covar"], "reg_covar")
    for name in ("zero_mean", "exact", "warm_start", "allow_missing_chunks"):
        check_scalar(arguments[name], name, (bool, np.bool_))
    if arguments["device"] not in _DEVICES:
        raise ValueError(f"device must be one of {_DEVICES}, not {arguments['device']!r}.")
    model = AdaptiveGraph() if arguments["precision"] is None else arguments["precision"]
    if not isinstance(model, PrecisionModel):
        raise TypeError(
            "precision must be a precision model, such as AdaptiveGraph(), Dense() or "
            f"KnownSupport(support), not {model!r}."
        )
    n_components, n = int(arguments["n_components"]), rows.n_columns
    check_size(n, n_components)
    if warm is None:
        check_enough_rows(rows.n_rows, n_components)
    model.check(n, n_components)
    # Each component's statistics and precision, and the matrices of one solve.
    check_memory(
        8 * (2 * n_components * int(model.pattern(n).sum()) + 6 * n**2),
        f"Fitting {n_components:,} components in {n:,} dimensions",
        "Use fewer components or columns, or a sparse KnownSupport.",
    )
    if warm is None:
        start = _given_start(arguments, n_components, n)
    elif warm.means.shape == (n_components, n):
        means = np.zeros((n_components, n)) if arguments["zero_mean"] else warm.means
        start = Start(warm.weights, means, warm.components)
    else:
        raise ValueError(
            f"The last fit had (components, columns) = {warm.means.shape} and this one has "
            f"{(n_components, n)}, so it cannot carry on. Call fit with warm_start=False."
        )
    parts = ["weights", "precisions", *([] if arguments["zero_mean"] else ["means"])]
    is_given_whole = all(arguments[f"{part}_init"] is not None for part in parts)
    reg_covar = arguments["reg_covar"]
    return Settings(
        n_components=n_components,
        model=model,
        zero_mean=bool(arguments["zero_mean"]),
        reg_covar=reg_covar if isinstance(reg_covar, float | None) else float(reg_covar),
        start=start,
        exact=bool(arguments["exact"]) or is_given_whole,
        n_init=1 if start.whole() else int(arguments["n_init"]),
        max_iter=int(arguments["max_iter"]),
        tol=float(arguments["tol"]),
        verbose=bool(arguments["verbose"]),
    )


def check_enough_rows(n_rows: int, n_components: int) -> None:
    """``n_rows`` counts rows of positive weight."""
    if n_rows == 0:
        raise ValueError("Every sample weight is zero. Give some rows a positive weight.")
    if n_rows < n_components:
        raise ValueError(
            f"n_components={n_components} is more than the {n_rows} rows to fit "
            f"(n_samples={n_rows}). Use fewer components."
        )


def check_columns(rows: Rows, estimator: Any) -> None:
    """The columns must be those that ``estimator`` was fitted on."""
    owner, known = type(estimator).__name__, getattr(estimator, "feature_names_in_", None)
    if known is not None and rows.names is None:
        warnings.warn(
            f"X does not have valid feature names, but {owner} was fitted with feature names",
            stacklevel=4,
        )
    elif known is not None and rows.names is not None and list(known) != list(rows.names):
        unseen, missing = set(rows.names) - set(known), set(known) - set(rows.names)
        raise ValueError(
            "The feature names should match those that were passed during fit, in the same "
            f"order. Unseen: {sorted(unseen)}. Missing: {sorted(missing)}. "
            "Pass X[model.feature_names_in_]."
        )
    if rows.n_columns != estimator.n_features_in_:
        raise ValueError(
            f"X has {rows.n_columns} features, but {owner} is expecting "
            f"{estimator.n_features_in_} features as input."
        )


def _check_not_negative(value: Any, name: str) -> None:
    check_scalar(value, name, Real, min_val=0)
    if not np.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")


def _given_start(arguments: dict[str, Any], n_components: int, n: int) -> Start:
    weights = _initial(arguments, "weights_init", (n_components,))
    if weights is not None and (weights.min() < 0 or abs(weights.sum() - 1) > 1e-4):
        raise ValueError(
            "weights_init must be probabilities that sum to 1, but their least is "
            f"{weights.min():g} and their sum {weights.sum():g}."
        )
    means = _initial(arguments, "means_init", (n_components, n))
    if arguments["zero_mean"]:
        if means is not None and means.any():
            raise ValueError("zero_mean=True, but means_init is not zero. Drop one of the two.")
        means = np.zeros((n_components, n))
    precisions = _initial(arguments, "precisions_init", (n_components, n, n))
    if precisions is None:
        return Start(weights, means)
    return Start(weights, means, tuple(_component(k, Q) for k, Q in enumerate(precisions)))


def _initial(arguments: dict[str, Any], name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    if arguments[name] is None:
        return None
    array = np.asarray(arguments[name], np.float64)
    if array.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return array if array.ndim == 3 else array.copy()


def _component(k: int, precision: np.ndarray) -> Component:
    root = np.sqrt(np.abs(precision.diagonal()))
    if (np.abs(precision - precision.T) > 1e-4 * np.outer(root, root)).any():
        raise ValueError(f"precisions_init[{k}] is not symmetric.")
    try:
        return Component.from_dense(np.zeros(len(precision)), (precision + precision.T) / 2)
    except np.linalg.LinAlgError:
        raise ValueError(f"precisions_init[{k}] is not positive definite.") from None
