"""Cross-validation folds as weights on the rows, so that no row is copied."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from scalegmrf.engine.rows.interface import Rows
from scalegmrf.engine.rows.kinds import is_dask_array
from scalegmrf.scalar_checks import check_count

Fold = tuple[Rows, Rows]
"""The training rows and the test rows."""


def make_folds(rows: Rows, n_folds: int, cv: Any, groups: Any) -> list[Fold]:
    """The splits of scikit-learn's ``cv``, or else ``n_folds`` that are dealt at random."""
    if cv is None:
        if check_count("n_folds", n_folds, least=2) > rows.n_rows:
            raise ValueError(f"n_folds={n_folds} is more than the {rows.n_rows} rows")
        dealt = np.resize(np.arange(n_folds, dtype=np.min_scalar_type(n_folds)), rows.n_rows)
        np.random.default_rng(0).shuffle(dealt)
        return [(_weigh(rows, dealt != k), _weigh(rows, dealt == k)) for k in range(n_folds)]
    # A splitter only counts the rows, so it is spared the data.
    splits = check_cv(cv).split(np.empty((rows.n_rows, 0)), groups=groups)
    folds = [(_chosen(rows, train), _chosen(rows, test)) for train, test in splits]
    if not folds:
        raise ValueError("cv gave no splits. If it is a generator, it may have been used already.")
    return folds


def with_weights_as_counts(rows: Rows) -> Rows:
    """Weights that average under 1 are scaled up, as a fit takes them, so that the BIC agrees."""
    if rows.weights is None:
        return rows
    weights = rows.weights if is_dask_array(rows.weights) else np.asarray(rows.weights[:])
    mean = float(weights.sum()) / max(int((weights > 0).sum()), 1)
    return replace(rows, weights=weights / mean if 0 < mean < 1 else weights)


def _chosen(rows: Rows, indices: Any) -> Rows:
    indices = np.arange(rows.n_rows)[np.asarray(indices)] if len(indices) else []
    if len(indices) == 0:
        raise ValueError("cv gave a split with no training rows or no test rows")
    counts = np.bincount(indices, minlength=rows.n_rows)
    return _weigh(rows, counts.astype(np.min_scalar_type(counts.max())))


def _weigh(rows: Rows, counts: np.ndarray) -> Rows:
    return replace(rows, weights=counts if rows.weights is None else rows.weights * counts)
