"""Warnings about data that can be fitted, but probably not as the user meant."""

from typing import Any

import numpy as np

from scalegmrf.em.parameters import Parameters
from scalegmrf.errors import warn
from scalegmrf.precision.base import PrecisionModel

_MOST_GROUPS_NAMED, _MOST_COLUMNS_NAMED = 5, 20


def warn_of_batches(X: Any) -> None:
    """Question a list of tables, which is read as one row for each table."""
    if isinstance(X, list | tuple) and X and all(np.ndim(item) == 2 for item in X[:2]):
        n_rows, n_columns = np.shape(X[0])
        warn(
            f"X is a list of {len(X)} two-dimensional arrays, so each is flattened into one row of "
            f"{n_rows * n_columns} values. If they are batches of rows with {n_columns} columns, "
            "pass np.concatenate(X), or give each to GMRFMixture.partial_fit. If each is one "
            "sample, such as an image, pass np.stack(X) to avoid this warning."
        )


def warn_of_collinear_columns(parameters: Parameters, names: np.ndarray | None) -> None:
    """Name the collinear columns that a model which learns its graph has found."""
    labels = parameters.components[0].state.get("collinear")
    if labels is None or labels.max() < 0:
        return
    columns = np.arange(len(labels)) if names is None else np.asarray(names)
    groups = [
        f"[{_listed([repr(c) for c in columns[labels == label].tolist()], _MOST_COLUMNS_NAMED)}]"
        for label in np.unique(labels[labels >= 0])
    ]
    warn(
        f"These columns are collinear: {_listed(groups, _MOST_GROUPS_NAMED)}. Each is a linear "
        "function of the others in its group, as with a copy, a total or shares that sum to one. "
        "Edges among them, and the likelihood, say little. Drop a column from each group."
    )


def warn_of_graph(parameters: Parameters, component: int, model: PrecisionModel) -> None:
    """Pass on what the precision model has to say to someone who reads a component's edges."""
    if caveat := model.caveat(parameters.components[0 if model.is_tied else component].state):
        warn(caveat)


def _listed(items: list[str], most: int) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
