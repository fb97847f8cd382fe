"""Filling in missing values, with the result in the kind of table that they came in."""

from functools import partial
from typing import Any

import numpy as np

from scalegmrf.em.densities import Density
from scalegmrf.engine import outputs
from scalegmrf.engine.rows.interface import Rows, as_rows, is_instance


def imputed(X: Any, rows: Rows, density: Density, return_std: bool) -> Any:
    """``rows`` are those of ``X``. A pair of tables if ``return_std``, else one."""
    both = outputs.per_row(rows, density, partial(_impute, with_deviations=return_std))
    dtype = np.float32 if rows.values.dtype == np.float32 else np.float64
    tables = [
        _labelled_like(X, both[:, part].astype(dtype).reshape(rows.values.shape))
        for part in range(both.shape[1])
    ]
    return tuple(tables) if return_std else tables[0]


def is_dask_frame(X: Any) -> bool:
    return is_instance(X, "dask.dataframe", "DataFrame")


def example_of(frame: Any) -> Any:
    """One row with a Dask DataFrame's columns, for which nothing is computed."""
    import pandas as pd

    return pd.DataFrame(np.zeros((1, len(frame.columns))), columns=frame.columns)


def imputed_partitions(frame: Any, density: Density, return_std: bool) -> Any:
    """As ``imputed``, for a Dask DataFrame, whose index and partitions are kept."""
    tables = [
        frame.map_partitions(partial(_partition, density, part), meta=example_of(frame).iloc[:0])
        for part in range(1 + return_std)
    ]
    return tuple(tables) if return_std else tables[0]


def _partition(density: Density, part: int, frame: Any) -> Any:
    if len(frame) == 0:
        return frame.astype(np.float64)
    block = next(as_rows(frame, allow_nan=True).blocks(len(frame), check=True))
    both = density.imputed(block.X.astype(np.float64), with_deviations=part > 0)
    return _labelled_like(frame, both[:, part])


def _impute(X: np.ndarray, density: Density, with_deviations: bool) -> np.ndarray:
    return density.imputed(X, with_deviations=with_deviations)


def _labelled_like(X: Any, values: Any) -> Any:
    if is_instance(X, "pandas", "DataFrame"):
        return type(X)(values, index=X.index, columns=X.columns)
    return X.copy(deep=False, data=values) if is_instance(X, "xarray", "DataArray") else values
