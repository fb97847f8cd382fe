"""Arrays in memory, lists, and Dask arrays, as plain numbers with NaN for the missing ones."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from scalegmrf.engine.dask_internals import empty_example


def plain_array(value: Any, name: str = "X") -> np.ndarray:
    """A dense NumPy array with no mask, which is ``value`` itself if that is one."""
    if _is_sparse(value):
        value = value.todense()
    elif isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)  # NumPy would drop the masks
    array = np.asanyarray(value)
    if array.dtype == object and array.ndim == 0:
        raise TypeError(
            f"{name} is a {type(value).__name__}, which cannot be read as rows of numbers. Pass an "
            "array, a DataFrame, or the path of a Zarr array. Give batches to partial_fit."
        )
    if array.dtype.kind in "biufO" and np.ma.is_masked(array):
        array = np.ma.filled(array.astype(_dtype_with_nan(array.dtype)), np.nan)
    if array.dtype == object:
        if pandas := sys.modules.get("pandas"):
            array = np.where(pandas.isna(array), np.nan, array)
        array = array.astype(np.float64)
    return np.asarray(array)


def plain_dask_array(array: Any) -> Any:
    """A Dask array of known shape whose chunks are plain arrays."""
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    example = empty_example(array)
    if np.ma.isMaskedArray(example):
        dtype = _dtype_with_nan(array.dtype) if array.dtype.kind in "biu" else array.dtype
    elif _is_sparse(example):
        dtype = array.dtype
    else:
        return array
    return array.map_blocks(_plain_chunk, dtype, meta=np.empty((0,) * array.ndim, dtype))


def _plain_chunk(chunk: Any, dtype: np.dtype) -> np.ndarray:
    return plain_array(chunk).astype(dtype, copy=False)


def _is_sparse(value: Any) -> bool:
    """One of SciPy's, or of the package ``sparse``."""
    return scipy.sparse.issparse(value) or hasattr(type(value), "todense")


def _dtype_with_nan(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.kind in "fO" else np.dtype(np.float64)
