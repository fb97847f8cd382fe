"""The one place that chooses a reader for a container, and gives results its labels."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from scalegmrf.engine.dask_internals import share_their_partitions
from scalegmrf.engine.rows import frames
from scalegmrf.engine.rows.arrays import plain_array, plain_dask_array
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.engine.rows.kinds import is_dask_array, is_dask_frame, is_instance
from scalegmrf.engine.rows.sliced import sliced_rows, sparse_rows
from scalegmrf.storage.locations import StorageOptions

_PACKING = ("dtype", "scale_factor", "add_offset", "_Unsigned")


def as_rows(
    X: Any,
    storage_options: StorageOptions = None,
    *,
    sample_weight: Any = None,
    allow_missing_chunks: bool = False,
    allow_nan: bool = False,
) -> Rows:
    """Wrap any container that ``docs/tables.md`` lists."""
    X = rereadable(X)
    if isinstance(X, Rows):
        rows = X
    else:
        if _are_columns_of_one_frame(X, sample_weight):
            from scalegmrf.engine.rows.dask_frames import values_and_weights

            values, sample_weight = values_and_weights(X, sample_weight)
        else:
            values = _values(X, "X", storage_options, allow_missing_chunks)
        _check_table(values)
        rows = Rows(values, names=_column_names(X, values.shape[1]))
    if allow_nan:
        rows = replace(rows, allow_nan=True)
    if sample_weight is None:
        return rows
    weights = _values(sample_weight, "sample_weight", storage_options, allow_missing_chunks)
    _check_numbers(weights.dtype, "sample_weight")
    if weights.shape == ():
        weights = np.broadcast_to(weights, rows.n_rows)
    if weights.shape != (rows.n_rows,):
        raise ValueError(
            f"sample_weight has the shape {weights.shape}, but X has {rows.n_rows} rows. "
            "Give one weight per row."
        )
    return replace(rows, weights=weights)


def rereadable(X: Any) -> Any:
    """``X``, or if it is a query, a stream or an Arrow dataset, a frame of its rows."""
    if is_instance(X, "pyarrow.dataset", "FileSystemDataset"):
        from scalegmrf.engine.rows.dask_frames import frame_of_dataset

        if (frame := frame_of_dataset(X)) is not None:
            return frame
    return X if _is_dask_table(X) else frames.collected(X)


def labelled_like(X: Any, values: Any) -> Any:
    """``values``, which have the shape of ``X``, with its labels if it has any."""
    if is_instance(X, "xarray", "DataArray"):
        labelled = X.copy(deep=False, data=values)
        # Packed as X was, a value outside its range would wrap round when it is saved.
        labelled.encoding = {k: v for k, v in X.encoding.items() if k not in _PACKING}
        return labelled
    return frames.frame_like(X, values) if frames.is_frame(X) else values


def _values(value: Any, name: str, storage_options: StorageOptions, allow_missing: bool) -> Any:
    """A NumPy or Dask array, ``StoredRows`` or ``SlicedRows``."""
    if is_instance(value, "xarray", "DataArray", "Variable"):
        value = _behind_xarray(getattr(value, "variable", value))
    if isinstance(value, np.ndarray | list | tuple):
        return plain_array(value, name)
    if _is_zarr_source(value):
        from scalegmrf.storage.stored_rows import StoredRows
        from scalegmrf.storage.stores import open_array

        return StoredRows(open_array(value, storage_options), allow_missing)
    if is_dask_array(value):
        return plain_dask_array(value)
    if _is_dask_table(value):
        from scalegmrf.engine.rows.dask_frames import dask_frame_values, dask_series_values

        return dask_frame_values(value) if is_dask_frame(value) else dask_series_values(value, name)
    if scipy.sparse.issparse(value) and value.ndim > 1:
        return sparse_rows(value)
    if frames.is_frame(value):
        return frames.frame_values(value, name)
    _refuse_groups(value, name)
    sliced = sliced_rows(value)
    return plain_array(value, name) if sliced is None else sliced


def _behind_xarray(variable: Any) -> Any:
    """Its array, unless asking for that would load a file."""
    return variable.data if variable.chunks or variable._in_memory else variable


def _is_dask_table(value: object) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


def _are_columns_of_one_frame(X: Any, weights: Any) -> bool:
    is_series = is_instance(weights, "dask.dataframe", "Series")
    return is_dask_frame(X) and is_series and share_their_partitions(X, weights)


def _is_zarr_source(value: object) -> bool:
    kinds = [("zarr", "Array"), ("zarr", "Group"), ("zarr.abc.store", "Store")]
    kinds += [("zarr.storage", "StorePath"), ("fsspec", "FSMap")]
    return isinstance(value, str | os.PathLike) or any(is_instance(value, *kind) for kind in kinds)


def _refuse_groups(value: Any, name: str) -> None:
    """Files and mappings hold several arrays, and NumPy would read their names."""
    members = value.variables if is_instance(value, "netCDF4", "Dataset") else value
    if isinstance(members, Mapping):
        raise TypeError(
            f"{name} is a {type(value).__name__}. Pass one of its variables: {list(members)}. "
            "If each is a column, put them in a DataFrame."
        )


def _check_table(values: Any) -> None:
    _check_numbers(values.dtype, "X")
    if len(values.shape) < 2:
        raise ValueError(
            f"X must have one row per sample, but its shape is {values.shape}. Reshape your "
            "data with X.reshape(-1, 1) for one column, or X.reshape(1, -1) for one row."
        )
    if 0 in values.shape:
        what = "0 sample(s)" if values.shape[0] == 0 else "0 feature(s)"
        raise ValueError(f"X has {what} (shape={values.shape}) while a minimum of 1 is required.")


def _check_numbers(dtype: np.dtype, name: str) -> None:
    if dtype.kind == "c":
        raise ValueError("Complex data not supported. Pass real and imaginary parts as columns.")
    if dtype.kind not in "biuf":
        remedy = f"Pass pandas.DataFrame({name})." if dtype.names else "Convert or encode it."
        raise ValueError(f"{name} must hold numbers, not {dtype}. {remedy}")


def _column_names(X: Any, n_columns: int) -> np.ndarray | None:
    """Only if each column has one, and they are all text."""
    if is_instance(X, "xarray", "DataArray"):
        labels = X.indexes.get(X.dims[1]) if X.ndim == 2 else None
    else:
        labels = frames.frame_labels(X) if frames.is_frame(X) else getattr(X, "columns", None)
    if labels is None or len(labels) != n_columns or not all(isinstance(x, str) for x in labels):
        return None
    return np.array([str(label) for label in labels], dtype=object)
