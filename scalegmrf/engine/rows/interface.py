"""The kinds of input that hold rows, behind one interface that yields clean float blocks."""

import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from scalegmrf.storage.locations import StorageOptions

Transform = Callable[[np.ndarray], np.ndarray]

_LARGEST_VALUE = 1e100  # leaves room to square and sum in float64


class Block(NamedTuple):
    """Consecutive rows, checked and ready for the kernels."""

    first_row: int
    X: np.ndarray
    """(m, n), C-contiguous, float32 or float64; finite, but for NaN if the rows allow it."""
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Rows:
    """A table of N rows, each flattened to n columns. Nothing is read until ``blocks`` runs."""

    values: Any
    """A NumPy array, a Dask array or ``StoredRows`` of shape (N, ...), or ``DrawnRows``, which
    bring their own weights."""
    weights: Any = None
    transform: Transform | None = None
    names: np.ndarray | None = None
    first_row: int = 0
    allow_nan: bool = False
    """Whether NaN marks a missing value."""

    @property
    def n_rows(self) -> int:
        return int(self.values.shape[0])

    @property
    def n_columns(self) -> int:
        return math.prod(self.values.shape[1:])

    @property
    def in_memory(self) -> bool:
        return isinstance(self.values, np.ndarray)

    @property
    def chunk_rows(self) -> int:
        """Reading fewer rows than this at once would decode a chunk more than once."""
        return getattr(self.values, "chunk_rows", 1)

    def map(self, transform: Transform) -> "Rows":
        """Apply a picklable, row-wise ``transform`` to each (m, n) block as it is read."""
        return replace(self, transform=transform)

    def between(self, start: int, stop: int) -> "Rows":
        """Some consecutive rows, still unread."""
        weights = None if self.weights is None else self.weights[start:stop]
        values, first_row = self.values[start:stop], self.first_row + start
        return replace(self, values=values, weights=weights, first_row=first_row)

    def stored_blocks(self, size: int) -> Iterator[Block]:
        """Blocks of ``size`` rows as they are stored: flattened, but not converted or checked."""
        pieces = _pieces(self.values, size)
        weights = None if self.weights is None else _pieces(self.weights, size)
        for first_row, X in zip(itertools.count(self.first_row, size), pieces):
            own = np.ones(len(X)) if weights is None else np.array(next(weights), np.float64)
            yield Block(first_row, X.reshape(-1, self.n_columns), own)

    def blocks(self, size: int, *, check: bool = False) -> Iterator[Block]:
        """Blocks of ``size`` rows. ``check`` raises ValueError for the first unusable row."""
        for first_row, X, weights in self.stored_blocks(size):
            if self.transform is not None:
                X = self.transform(X)
            dtype = np.float32 if np.can_cast(X.dtype, np.float32) else np.float64
            block = Block(first_row, np.require(X, dtype, ["C", "A", "W"]), weights)
            if check:
                self._check(block)
            yield block

    def _check(self, block: Block) -> None:
        first_row, X, weights = block
        if self.allow_nan:
            X = np.where(np.isnan(X), 0, X)
        if not max(float(X.max()), -float(X.min())) < _LARGEST_VALUE:
            row, column = np.argwhere(~(np.abs(X, dtype=np.float64) < _LARGEST_VALUE))[0]
            value = X[row, column]
            place = f"row {first_row + row}, column " + (
                str(column) if self.names is None else repr(self.names[column])
            )
            if np.isfinite(value):
                raise ValueError(f"X has {value:g} at {place}, too large to square. Rescale it.")
            if np.isinf(value):
                raise ValueError(
                    f"X contains infinity at {place}. Drop or correct such rows first."
                )
            raise ValueError(
                f"X contains NaN at {place}. If it marks a missing value, use GMRFMixture or GMRF "
                "with allow_nan=True."
            )
        unusable = ~(np.isfinite(weights) & (weights >= 0))
        if unusable.any():
            row = unusable.argmax()
            raise ValueError(
                f"sample_weight is {weights[row]} at row {first_row + row}. "
                "Weights must be finite and not negative."
            )


def as_rows(
    X: Any,
    storage_options: StorageOptions = None,
    *,
    sample_weight: Any = None,
    allow_missing_chunks: bool = False,
    allow_nan: bool = False,
) -> Rows:
    """Wrap an array, DataFrame, DataArray, Dask collection, Zarr array, or Zarr path or URL."""
    rows, names = X, _column_names(X)
    if _share_their_partitions(X, sample_weight):
        X, sample_weight = _from_one_computation(X, sample_weight)
    if not isinstance(rows, Rows):
        values = _as_array(X, "X", storage_options, allow_missing_chunks)
        if len(values.shape) < 2:
            raise ValueError(
                f"X must have one row per sample, but its shape is {values.shape}. Reshape your "
                "data with X.reshape(-1, 1) for one column, or X.reshape(1, -1) for one row."
            )
        rows = Rows(values, names=names)
    if rows.n_rows == 0 or rows.n_columns == 0:
        what = "0 sample(s)" if rows.n_rows == 0 else "0 feature(s)"
        raise ValueError(
            f"X has {what} (shape={rows.values.shape}) while a minimum of 1 is required."
        )
    if allow_nan:
        rows = replace(rows, allow_nan=True)
    if sample_weight is None:
        return rows
    weights = _as_array(sample_weight, "sample_weight", storage_options, allow_missing_chunks)
    if weights.shape == ():
        weights = np.broadcast_to(weights, rows.n_rows)
    if weights.shape != (rows.n_rows,):
        raise ValueError(
            f"sample_weight has the shape {weights.shape}, but X has {rows.n_rows} rows. "
            "Give one weight per row."
        )
    return replace(rows, weights=weights)


def is_dask_array(value: object) -> bool:
    """Without importing Dask for the sake of asking."""
    return is_instance(value, "dask.array", "Array")


def is_stored(value: object) -> bool:
    """Whether ``value`` is a ``StoredRows``, without importing Zarr for the sake of asking."""
    return is_instance(value, "scalegmrf.storage.stored_rows", "StoredRows")


def _pieces(array: Any, size: int) -> Iterator[np.ndarray]:
    if is_stored(array):
        return iter(array.pieces(size))
    return (np.asarray(array[at : at + size]) for at in range(0, array.shape[0], size))


def _share_their_partitions(X: Any, weights: Any) -> bool:
    """Whether these are columns of one Dask DataFrame, or were computed from them row by row."""
    frames = "dask.dataframe"
    if not (is_instance(X, frames, "DataFrame") and is_instance(weights, frames, "Series")):
        return False
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(are_co_aligned(X.expr, weights.expr))


def _from_one_computation(X: Any, weights: Any) -> tuple[Any, Any]:
    """Both as Dask arrays. Converted apart, each would be shuffled into an order of its own."""
    X = _numeric_frame(X, "X")
    columns = _numeric_frame(weights.to_frame(), "sample_weight")
    meta = dict.fromkeys(range(len(X.columns) + 1), np.result_type(*X.dtypes, np.float64))
    both = X.map_partitions(_side_by_side, columns, meta=meta, enforce_metadata=False)
    table = both.to_dask_array(lengths=True)
    return table[:, :-1].astype(X.dtypes.iloc[0]), table[:, -1]


def _side_by_side(X: Any, weights: Any) -> Any:
    if len(X) != len(weights):
        raise ValueError("sample_weight and X differ in length. Give one weight per row.")
    return type(X)(np.hstack([X.to_numpy(), weights.to_numpy(np.float64)]), index=X.index)


def _is_zarr_source(value: object) -> bool:
    kinds = [("zarr", "Array"), ("zarr", "Group"), ("zarr.abc.store", "Store")]
    kinds += [("zarr.storage", "StorePath"), ("fsspec", "FSMap")]
    return isinstance(value, str | os.PathLike) or any(is_instance(value, *kind) for kind in kinds)


def is_instance(value: object, module: str, name: str) -> bool:
    """Without importing the module for the sake of asking."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _as_array(value: Any, name: str, storage_options: StorageOptions, allow_missing: bool) -> Any:
    if scipy.sparse.issparse(value):
        raise TypeError(f"{name} is sparse, but dense data is required. Pass {name}.toarray().")
    if is_instance(value, "xarray", "Dataset"):
        raise TypeError(f"{name} is a Dataset. Pass one of its variables: {list(value.data_vars)}.")
    if is_instance(value, "xarray", "DataArray"):
        value = value.data
    if _is_zarr_source(value):
        from scalegmrf.storage.stored_rows import StoredRows
        from scalegmrf.storage.stores import open_array

        array: Any = StoredRows(open_array(value, storage_options), allow_missing)
    elif hasattr(value, "to_dask_array"):
        array = _numeric_frame(value, name).to_dask_array(lengths=True)
    elif is_dask_array(value):
        array = value.copy().compute_chunk_sizes() if np.isnan(value.shape).any() else value
        if isinstance(array._meta, np.ma.MaskedArray):
            array = array.map_blocks(_unmasked, meta=np.empty((0,) * array.ndim))
    else:
        if np.ma.is_masked(value):
            value = _unmasked(value)
        array = np.asarray(_numeric_frame(value, name))
        if array.dtype == object:
            if pandas := sys.modules.get("pandas"):
                array = np.where(pandas.isna(array), np.nan, array)
            array = array.astype(np.float64)
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported. Pass real and imaginary parts as columns.")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers, not {array.dtype}. Convert or encode it.")
    return array


def _unmasked(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))


def _numeric_frame(value: Any, name: str) -> Any:
    """A pandas or Dask DataFrame with one NumPy dtype; anything else as it is."""
    if not hasattr(getattr(value, "dtypes", None), "items"):
        return value
    if is_instance(value, "pandas", "DataFrame") and "object" in map(str, value.dtypes):
        # pd.NA or None among numbers makes a column of objects.
        value = value.where(value.notna(), np.nan).infer_objects()
    other = [column for column, dtype in value.dtypes.items() if dtype.kind not in "biufc"]
    if other:
        raise ValueError(f"The columns {other} of {name} are not numeric. Drop or encode them.")
    dtypes = set(value.dtypes)
    plain = len(dtypes) == 1 and isinstance(dtypes.pop(), np.dtype)
    return value if plain else value.astype(np.float64)


def _column_names(X: Any) -> np.ndarray | None:
    labels = getattr(X, "columns", None)
    if is_instance(X, "xarray", "DataArray"):
        labels = X.indexes.get(X.dims[1]) if X.ndim == 2 else None
    if labels is None or not all(isinstance(label, str) for label in labels):
        return None
    return np.array([str(label) for label in labels], dtype=object)
