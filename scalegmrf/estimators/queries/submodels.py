"""The arguments and results of ``marginal`` and ``condition``."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from scalegmrf.em.missing import conditioning
from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.estimators.arguments.validation import check_order
from scalegmrf.estimators.fitted import Fitted
from scalegmrf.precision.dense import Dense
from scalegmrf.precision.tied import Tied

# These belong to the whole model's columns, or to its own fit.
_FORGOTTEN = ("weights_init", "means_init", "precisions_init", "fixed", "checkpoint")


class Submodel(NamedTuple):
    """All that an estimator of fewer columns is made from."""

    fitted: Fitted
    arguments: dict[str, Any]
    names: np.ndarray | None


def marginal(
    fitted: Fitted, arguments: dict[str, Any], names: np.ndarray | None, columns: Any
) -> Submodel:
    """The mixture of ``columns``, in their order."""
    kept = _numbers(columns, names, fitted.parameters.n_features)
    if len(kept) == 0:
        raise ValueError("columns is empty. Name at least one to keep.")
    with one_blas_thread():
        result = Fitted(conditioning.marginal(fitted.parameters, kept), (), fitted.converged)
    return Submodel(result, _for_fewer_columns(arguments), None if names is None else names[kept])


def conditional(
    fitted: Fitted, arguments: dict[str, Any], names: np.ndarray | None, columns: Any, values: Any
) -> Submodel:
    """The mixture of the other columns, where ``columns`` have ``values``."""
    parameters, n = fitted.parameters, fitted.parameters.n_features
    known, numbers = _numbers(columns, names, n), np.ravel(np.asarray(values, np.float64))
    check_order(values, None if names is None else names[known], "values")
    if len(known) == n:
        raise ValueError("columns holds every column, so none is left. Use score_samples.")
    if len(numbers) != len(known) or not (np.abs(numbers) < 1e100).all():
        raise ValueError(
            f"values must be {len(known)} finite number(s), one for each of columns. "
            "To condition many rows at once, put NaN in the other columns and call impute."
        )
    conditionals = fitted.e_step_with_missing.conditionals
    with one_blas_thread():
        parameters = conditioning.conditional(parameters, conditionals, known, numbers)
    arguments = _for_fewer_columns(arguments) | {"zero_mean": False}
    if not isinstance(held := arguments["degrees_of_freedom"], str | None):
        arguments["degrees_of_freedom"] = np.add(held, len(known)).tolist()
    return Submodel(
        Fitted(parameters, (), fitted.converged),
        arguments,
        None if names is None else np.delete(names, known),
    )


def _numbers(columns: Any, names: np.ndarray | None, n: int) -> np.ndarray:
    """Distinct positions from one or several numbers or names, a slice, or a boolean mask."""
    if isinstance(columns, slice):
        return np.arange(n)[columns]
    items = [columns] if isinstance(columns, str | Integral) else list(columns)
    if len(items) == n and all(isinstance(item, bool | np.bool_) for item in items):
        return np.flatnonzero(np.array(items, bool))
    by_name = {} if names is None else {name: number for number, name in enumerate(names)}
    numbers = []
    for item in items:
        if isinstance(item, str) and item in by_name:
            numbers.append(by_name[item])
        elif isinstance(item, Integral) and not isinstance(item, bool) and -n <= int(item) < n:
            numbers.append(int(item) % n)
        else:
            named = (
                "since the model has no names"
                if names is None
                else "or a name in feature_names_in_"
            )
            raise ValueError(f"There is no column {item!r}. Give a number below {n}, {named}.")
    if len(set(numbers)) < len(numbers):
        raise ValueError("columns holds a column twice. Give each once.")
    return np.array(numbers, int)


def _for_fewer_columns(arguments: dict[str, Any]) -> dict[str, Any]:
    """A support, a rank or an array of penalties would no longer suit, so they give way."""
    model = arguments["precision"]
    if model is not None and not model.is_diagonal:
        model = Tied() if model.is_tied else Dense()
    return arguments | dict.fromkeys(_FORGOTTEN) | {"precision": model}
