"""Filling in missing values, with the result in the kind of table that they came in."""

from functools import partial
from typing import Any

import numpy as np

from scalegmrf.em.e_step.incomplete import IncompleteEStep
from scalegmrf.engine import outputs
from scalegmrf.engine.rows.containers import as_rows, labelled_like
from scalegmrf.engine.rows.interface import Rows


def imputed(X: Any, rows: Rows, e_step: IncompleteEStep, return_std: bool) -> Any:
    """``rows`` are those of ``X``. A pair of tables if ``return_std``, else one."""
    both = outputs.per_row(rows, e_step, partial(_impute, with_deviations=return_std))
    dtype = np.float32 if rows.values.dtype == np.float32 else np.float64
    tables = [
        labelled_like(X, both[:, part].astype(dtype).reshape(rows.values.shape))
        for part in range(both.shape[1])
    ]
    return tuple(tables) if return_std else tables[0]


def example_of(frame: Any) -> Any:
    """One row with a Dask DataFrame's columns, for which nothing is computed."""
    import pandas as pd

    return pd.DataFrame(np.zeros((1, len(frame.columns))), columns=frame.columns)


def imputed_partitions(frame: Any, e_step: IncompleteEStep, return_std: bool) -> Any:
    """As ``imputed``, for a Dask DataFrame, whose index and partitions are kept."""
    tables = [
        frame.map_partitions(partial(_partition, e_step, part), meta=example_of(frame).iloc[:0])
        for part in range(1 + return_std)
    ]
    return tuple(tables) if return_std else tables[0]


def _partition(e_step: IncompleteEStep, part: int, frame: Any) -> Any:
    if len(frame) == 0:
        return labelled_like(frame, np.empty(frame.shape))
    block = next(as_rows(frame, allow_nan=True).blocks(len(frame), check=True))
    both = e_step.imputed(block.X.astype(np.float64), with_deviations=part > 0)
    return labelled_like(frame, both[:, part])


def _impute(X: np.ndarray, e_step: IncompleteEStep, with_deviations: bool) -> np.ndarray:
    return e_step.imputed(X, with_deviations=with_deviations)
