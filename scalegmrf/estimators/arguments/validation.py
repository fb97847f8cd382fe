"""Checks on ``GMRFMixture``'s arguments and data. Past this point they are trusted."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_scalar

from scalegmrf.em.floors import Floor, GivenFloor, RelativeFloor
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.tails import with_degrees
from scalegmrf.engine.rows.frames import frame_labels, is_frame
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.engine.rows.kinds import is_instance
from scalegmrf.errors import warn
from scalegmrf.estimators.arguments.given_parameters import given_start, given_tails
from scalegmrf.estimators.arguments.near_misses import refuse_precision
from scalegmrf.fitting.settings import Settings, Start
from scalegmrf.limits import check_memory, check_size
from scalegmrf.precision.adaptive_graph import AdaptiveGraph
from scalegmrf.precision.base import PrecisionModel
from scalegmrf.scalar_checks import check_choice
from scalegmrf.support import entries_of

_DEVICES = ("auto", "cpu", "gpu")
_PARTS = ("weights", "means", "precisions")
_MOST_NAMES_SHOWN = 5


def checked_settings(arguments: dict[str, Any], rows: Rows, warm: Parameters | None) -> Settings:
    """``warm`` is the last fit's result, if this one starts from it."""
    for name, least in (("n_components", 1), ("max_iter", 0), ("n_init", 1)):
        check_scalar(arguments[name], name, Integral, min_val=least)
    _check_not_negative(arguments["tol"], "tol")
    if arguments["reg_covar"] is not None:
        _check_not_negative(arguments["reg_covar"], "reg_covar")
    for name in ("zero_mean", "exact", "warm_start", "allow_nan", "allow_missing_chunks"):
        check_scalar(arguments[name], name, (bool, np.bool_))
    check_choice("device", arguments["device"], _DEVICES)
    model, fixed = precision_model(arguments["precision"]), fixed_parts(arguments["fixed"])
    n_components, n = int(arguments["n_components"]), rows.n_columns
    check_size(n, n_components)
    if warm is None:
        check_enough_rows(rows.n_rows, n_components)
    model.check(n, n_components)
    _check_memory(model, n_components, n)
    if warm is None:
        check_order(arguments["means_init"], rows.names, "means_init")
        start = given_start(arguments, model, n_components, n)
        _check_fixed_are_given(fixed, start)
    elif warm.means.shape == (n_components, n):
        means = np.zeros((n_components, n)) if arguments["zero_mean"] else warm.means
        start = Start(warm.weights, means, warm.components)
    else:
        raise ValueError(
            f"The last fit had (components, columns) = {warm.means.shape} and this one has "
            f"{(n_components, n)}, so it cannot carry on. Call fit with warm_start=False."
        )
    tails = given_tails(arguments.get("degrees_of_freedom"), n_components)
    if start.components is not None:
        learned = None if warm is None else warm.degrees_of_freedom
        degrees = None if tails is None else tails.before_step(learned, n_components)
        start = replace(start, components=with_degrees(start.components, degrees))
    parts = ["weights", "precisions", *([] if arguments["zero_mean"] else ["means"])]
    is_given_whole = all(arguments[f"{part}_init"] is not None for part in parts)
    exact, reg_covar = bool(arguments["exact"]) or is_given_whole, arguments["reg_covar"]
    floor: Floor = RelativeFloor(allows_for_steps=not exact)
    if reg_covar is not None:
        floor = GivenFloor(float(reg_covar), bool(arguments["reg_covar_is_noise"]))
    return Settings(
        n_components=n_components,
        model=model,
        zero_mean=bool(arguments["zero_mean"]),
        floor=floor,
        start=start,
        is_order_given=any(arguments[f"{part}_init"] is not None for part in parts[1:]),
        exact=exact,
        n_init=1 if start.whole() else int(arguments["n_init"]),
        max_iter=int(arguments["max_iter"]),
        tol=float(arguments["tol"]),
        verbose=bool(arguments["verbose"]),
        fixed=fixed,
        may_reseed=not fixed,
        tails=tails,
    )


def precision_model(precision: Any) -> PrecisionModel:
    """The model that ``precision=`` asks for."""
    if precision is None:
        return AdaptiveGraph()
    if not isinstance(precision, PrecisionModel):
        refuse_precision(precision)
    return precision


def fixed_parts(fixed: Any) -> frozenset[str]:
    """The names that ``fixed=`` gives, as one string or several."""
    if fixed is None:
        return frozenset()
    names = fixed if isinstance(fixed, list | tuple | set | frozenset) else [fixed]
    if not all(isinstance(name, str) and name in _PARTS for name in names):
        raise ValueError(f"fixed must be one of {_PARTS}, or a list of them, not {fixed!r}.")
    return frozenset(names)


def check_enough_rows(n_rows: int, n_components: int) -> None:
    """``n_rows`` counts rows of positive weight."""
    if n_rows == 0:
        raise ValueError("Every sample weight is zero. Give some rows a positive weight.")
    if n_rows < n_components:
        raise ValueError(
            f"n_components={n_components} is more than the {n_rows} rows to fit "
            f"(n_samples={n_rows}). Use fewer components."
        )


def check_observed(observed: np.ndarray, names: np.ndarray | None) -> None:
    """``observed`` is the (n,) weight of each column's values."""
    if len(empty := np.flatnonzero(observed == 0)):
        label = str(empty[0]) if names is None else repr(names[empty[0]])
        others = f", and nor have {len(empty) - 1} more" if len(empty) > 1 else ""
        raise ValueError(f"Column {label} of X has no value{others}. Drop such columns.")


def check_columns(rows: Rows, estimator: Any, n_columns: int | None = None) -> None:
    """The columns must be those that ``estimator`` was fitted on, by default ``n_features_in_``.

    scikit-learn's ``validate_data`` finds no names in lazy tables such as a Dask DataFrame.
    """
    n_columns = n_columns or estimator.n_features_in_
    owner, known = type(estimator).__name__, getattr(estimator, "feature_names_in_", None)
    if known is not None and rows.names is None:
        warn(f"X does not have valid feature names, but {owner} was fitted with feature names")
    elif known is not None and rows.names is not None and list(known) != list(rows.names):
        raise ValueError(_other_names(set(known), set(rows.names)))
    if rows.n_columns != n_columns:
        raise ValueError(
            f"X has {rows.n_columns} features, but {owner} is expecting "
            f"{n_columns} features as input."
        )


def check_order(values: Any, names: np.ndarray | None, argument: str) -> None:
    """Values are taken by position, so a Series or a frame must not label them otherwise."""
    if names is None or values is None:
        return
    labels = frame_labels(values) if is_frame(values) else []
    if is_instance(values, "pandas", "Series"):
        labels = list(values.index)
    if set(labels) & set(names) and labels != list(names):
        raise ValueError(
            f"{argument} is labelled {labels}, but stands for the columns {list(names)}. "
            "Select those from it, in that order."
        )


def checked_names(names: Any, n: int) -> np.ndarray | None:
    """As ``feature_names_in_`` holds them."""
    if names is None:
        return None
    if len(names) != n or not all(isinstance(name, str) for name in names):
        raise ValueError(f"feature_names must be {n} strings, one for each column.")
    return np.array([str(name) for name in names], dtype=object)


def _other_names(known: set[str], given: set[str]) -> str:
    """In scikit-learn's words, which its checks and its users' code look for."""
    lines = ["The feature names should match those that were passed during fit."]
    for heading, names in (
        ("Feature names unseen at fit time:", sorted(given - known)),
        ("Feature names seen at fit time, yet now missing:", sorted(known - given)),
    ):
        if names:
            shown = names[:_MOST_NAMES_SHOWN] + ["..."] * (len(names) > _MOST_NAMES_SHOWN)
            lines += [heading, *(f"- {name}" for name in shown)]
    if known == given:
        lines.append("Feature names must be in the same order as they were in fit.")
    return "\n".join([*lines, "Select the columns list(model.feature_names_in_)."])


def _check_not_negative(value: Any, name: str) -> None:
    check_scalar(value, name, Real, min_val=0)
    if not np.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")


def _check_memory(model: PrecisionModel, n_components: int, n: int) -> None:
    """Each component's statistics and precision, and the matrices of one solve."""
    if model.is_diagonal:
        values = 4 * n_components * n
    else:
        pattern = model.pattern(n)
        size = n**2 if pattern is None else 2 * len(entries_of(pattern))
        values = 2 * n_components * size + 6 * n**2
    check_memory(
        8 * values,
        f"Fitting {n_components:,} components in {n:,} dimensions",
        "Use fewer components or columns, Diagonal(), or a sparse KnownSupport.",
    )


def _check_fixed_are_given(fixed: frozenset[str], start: Start) -> None:
    for name, given in zip(_PARTS, (start.weights, start.means, start.components), strict=True):
        if name in fixed and given is None:
            raise ValueError(
                f"fixed holds the {name} at their initial values, but there are none. Give "
                f"{name}_init, or set warm_start=True on a fitted model."
            )
