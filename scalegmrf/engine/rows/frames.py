"""Frames in memory: pandas', and through narwhals those of polars, Arrow and others."""

import re
from typing import Any

import numpy as np

from scalegmrf.engine.rows.kinds import is_dask_frame, is_instance

# A pandas index that was saved to Arrow or Parquet labels the rows, and is not data.
_SAVED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_NUMBERS_AS_OBJECTS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}


def is_frame(value: Any) -> bool:
    return _is_pandas(value) or _wrapped(value) is not None


def collected(value: Any) -> Any:
    """A query or a stream of batches as a frame in memory; anything else as it is.

    A stream can be read only once, and a query may order its rows anew each time that it runs.
    """
    if is_instance(value, "pyarrow.dataset", "Dataset", "Scanner"):
        return value.to_table()
    if hasattr(type(value), "collect"):
        import narwhals as nw

        if isinstance(query := nw.from_native(value, pass_through=True), nw.LazyFrame):
            return query.collect().to_native()
    is_stream = hasattr(value, "__arrow_c_stream__") and not hasattr(value, "__array__")
    if is_stream or is_instance(value, "pyarrow", "RecordBatch"):
        import pyarrow

        return pyarrow.table(value)
    return value


def frame_labels(frame: Any) -> list[Any]:
    """Of the columns that hold data."""
    if _is_pandas(frame):
        return list(frame.columns)
    return [label for label in _wrapped(frame).columns if not _SAVED_INDEX.fullmatch(label)]


def frame_values(frame: Any, name: str = "X") -> np.ndarray:
    """(N, n), with NaN for nulls. The dtype is the columns' if they agree, and else float64."""
    labels = frame_labels(frame)
    if not _is_pandas(frame):
        wrapped = _wrapped(frame)
        columns = [_narwhals_column(wrapped.get_column(label)) for label in labels]
    elif len(dtypes := set(frame.dtypes)) == 1 and _is_numpy_number(dtypes.pop()):
        return np.asarray(frame)  # with no copy
    else:
        columns = [_pandas_column(column) for _, column in frame.items()]
    numeric = [column for column in columns if column is not None]
    if len(numeric) < len(columns):
        others = [label for label, column in zip(labels, columns, strict=True) if column is None]
        raise ValueError(f"The columns {others} of {name} are not numeric. Drop or encode them.")
    if not numeric:
        return np.empty((len(frame), 0))
    dtypes = {column.dtype for column in numeric}
    dtype = dtypes.pop() if len(dtypes) == 1 else np.result_type(np.float64, *dtypes)
    return np.hstack([c[:, None] if c.ndim == 1 else c for c in numeric], dtype=dtype)


def frame_like(frame: Any, values: np.ndarray) -> Any:
    """(N, n) ``values``, as a frame of the same library with the same labels."""
    if _is_pandas(frame):
        return type(frame)(values, index=frame.index, columns=frame.columns)
    import narwhals as nw

    wrapped, labels = _wrapped(frame), frame_labels(frame)
    if len(labels) != values.shape[1]:  # a column held vectors
        return values
    columns = wrapped.to_dict() | dict(zip(labels, np.ascontiguousarray(values.T), strict=True))
    return nw.from_dict(columns, backend=wrapped.implementation).to_native()


def _is_pandas(value: Any) -> bool:
    """narwhals refuses repeated labels, and does not look into pandas' columns of objects."""
    return is_instance(value, "pandas", "DataFrame")


def _wrapped(value: Any) -> Any:
    """narwhals' view of a frame in memory, or None."""
    if is_dask_frame(value) or not hasattr(value, "columns"):
        return None
    import narwhals as nw

    try:
        wrapped = nw.from_native(value, pass_through=True)
    except nw.exceptions.DuplicateError:
        return None
    return wrapped if isinstance(wrapped, nw.DataFrame) else None


def _is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _pandas_column(column: Any) -> np.ndarray | None:
    """None unless it holds numbers."""
    from pandas.api.types import infer_dtype

    if _is_numpy_number(column.dtype):
        return np.asarray(column)
    if column.dtype.kind in "biuf" or infer_dtype(column) in _NUMBERS_AS_OBJECTS:
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    is_null = column.isna().all() if len(column) else str(column.dtype) == "null[pyarrow]"
    return np.full(len(column), np.nan) if is_null else None


def _narwhals_column(column: Any) -> np.ndarray | None:
    """(N,), or (N, k) if each cell is a vector. None unless it holds numbers."""
    import narwhals as nw

    dtype = column.dtype
    if column.null_count() == len(column) and not dtype.is_float():
        return np.full(len(column), np.nan)
    if dtype.is_temporal() or dtype in (nw.String, nw.Enum, nw.Binary):
        return None
    # Arrow's dictionaries, which narwhals calls categories, may hold numbers.
    if dtype == nw.Categorical and isinstance(column.drop_nulls()[0], str | bytes):
        return None
    is_odd_number = dtype.is_decimal() or dtype in (nw.Int128, nw.UInt128, nw.Categorical)
    if is_odd_number or (column.null_count() and (dtype.is_integer() or dtype == nw.Boolean)):
        column = column.cast(nw.Float64)
    values = np.asarray(column.to_numpy())
    if values.dtype == object:
        try:
            values = np.array(values.tolist(), np.float64)
        except (TypeError, ValueError):
            return None
    return values if _is_numpy_number(values.dtype) and values.ndim <= 2 else None
