"""Arrays read a slice at a time: HDF5, netCDF, lazy xarray, sparse matrices and others."""

import math
import os
import pickle
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import scipy.sparse

from scalegmrf.engine.rows.arrays import plain_array
from scalegmrf.engine.rows.kinds import is_instance
from scalegmrf.engine.runners.runner import Runner
from scalegmrf.storage.locations import OutOfSightError

Read = Callable[[slice], Any]

_MOST_VALUES_READ = 2**24  # at once, even if a chunk of the file is taller
_SIGNS_OF_MEMORY = ("__array_interface__", "__dlpack__", "__arrow_c_stream__", "__arrow_c_array__")

# The HDF5 and netCDF libraries are not thread-safe, even on different files.
_one_reader = threading.RLock()


@dataclass(frozen=True, eq=False)
class SlicedRows:
    """A range of an array's rows. Slicing is free; ``numpy.asarray`` reads."""

    read: Read
    rows: range
    row_shape: tuple[int, ...]
    dtype: np.dtype
    chunk_rows: int = 1
    reopening: Read | None = None
    """As ``read``, but picklable, since it opens the file by its path."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.row_shape)

    def __getitem__(self, rows: slice) -> "SlicedRows":
        return replace(self, rows=self.rows[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(plain_array(self._raw()), dtype)

    def pieces(self, size: int) -> Iterator[np.ndarray]:
        """Consecutive pieces of ``size`` rows, for which no chunk is decoded more than twice."""
        stretch = size * math.ceil(self.chunk_rows / size)
        for start in range(0, len(self.rows), stretch):
            values = np.asarray(self[start : start + stretch])
            yield from (values[at : at + size] for at in range(0, len(values), size))

    def for_tasks(self, spans: list[range], runner: Runner) -> Iterator[Any]:
        """Each span's rows. They are read here, one span at a time, if workers cannot read them."""
        readable = self if runner.is_local else self._reopened_by(runner)
        for span in spans:
            if readable is not None:
                yield readable[span.start : span.stop]
            elif scipy.sparse.issparse(raw := self[span.start : span.stop]._raw()):
                yield sparse_rows(raw)
            else:
                yield plain_array(raw)

    def _raw(self) -> Any:
        return self.read(slice(self.rows.start, self.rows.stop))

    def _reopened_by(self, runner: Runner) -> "SlicedRows | None":
        """None unless every worker finds these rows at the file's path."""
        if self.reopening is None:
            return None
        twin, workers = replace(self, read=self.reopening), runner.workers()
        try:
            question = partial(_ends_if_readable, cloudpickle.dumps(twin))
        except (TypeError, ValueError, NotImplementedError, pickle.PicklingError):
            return None
        answers = runner.ask_workers(question, workers)
        return twin if set(answers.values()) == {_ends(self)} else None


def sparse_rows(matrix: Any) -> SlicedRows:
    """A SciPy matrix or array of any format, with two axes or more."""
    n_rows, *row_shape = matrix.shape
    by_row = scipy.sparse.csr_array(matrix.reshape(n_rows, math.prod(row_shape)))
    return SlicedRows(partial(_slice, by_row), range(n_rows), by_row.shape[1:], by_row.dtype)


def sliced_rows(array: Any) -> SlicedRows | None:
    """None if ``array`` is in memory already, or cannot give a slice of its rows."""
    if is_instance(array, "h5py", "Dataset"):
        return _hdf5_rows(array)
    if is_instance(array, "netCDF4", "Variable"):
        return _netcdf_rows(array)
    if is_instance(array, "xarray", "Variable"):
        read: Read = partial(_read_alone, array)  # xarray pickles it as its file's path
        chunks = array.encoding.get("chunksizes") or array.encoding.get("chunks")
        return _rows(read, array.shape, chunks, read)
    is_array = hasattr(array, "shape") and hasattr(array, "__getitem__")
    if not is_array or any(hasattr(type(array), sign) for sign in _SIGNS_OF_MEMORY):
        return None
    read = _unpacking(array, partial(_read_alone, array))
    try:
        return _rows(read, array.shape, getattr(array, "chunks", None))
    except (TypeError, ValueError, LookupError, NotImplementedError):
        return None


def _rows(read: Read, shape: Any, chunks: Any, reopening: Read | None = None) -> SlicedRows | None:
    if len(shape) < 2 or 0 in shape:
        return None
    first = read(slice(0, 1))  # a packed variable's own dtype is not that of its values
    if tuple(first.shape) != (1, *shape[1:]):
        return None
    dtype = first.dtype if np.ma.isMaskedArray(first) else plain_array(first).dtype
    height = chunks[0] if isinstance(chunks, tuple | list) and isinstance(chunks[0], int) else 1
    height = max(1, min(height, _MOST_VALUES_READ // math.prod(shape[1:])))
    return SlicedRows(read, range(shape[0]), tuple(shape[1:]), dtype, height, reopening)


def _hdf5_rows(dataset: Any) -> SlicedRows | None:
    by_path = partial(_read_hdf5, os.path.abspath(dataset.file.filename), dataset.name)
    is_on_disk = dataset.file.mode == "r"  # else some of it may not be written yet
    read = _unpacking(dataset, partial(_read_alone, dataset))
    reopening = _unpacking(dataset, by_path) if is_on_disk else None
    return _rows(read, dataset.shape, dataset.chunks, reopening)


def _netcdf_rows(variable: Any) -> SlicedRows | None:
    with _one_reader:
        group, shape, chunks = variable.group(), variable.shape, variable.chunking()
        path, name = os.path.abspath(group.filepath()), f"{group.path}/{variable.name}".lstrip("/")
    reopening = partial(_read_netcdf, path, name, variable.mask, variable.scale)
    return _rows(partial(_read_alone, variable), shape, chunks, reopening)


def _slice(array: Any, rows: slice) -> Any:
    return array[rows]


def _read_alone(array: Any, rows: slice) -> Any:
    with _one_reader:
        piece = array[rows]
        is_loaded = isinstance(piece, np.ndarray) or scipy.sparse.issparse(piece)
        return piece if is_loaded else plain_array(piece)


def _unpacking(array: Any, read: Read) -> Read:
    """h5py and h5netcdf show the attributes that pack numbers and mark gaps, but ignore them."""
    if not isinstance(getattr(array, "attrs", None), Mapping) or not hasattr(array, "dtype"):
        return read
    from scalegmrf.storage.packing import Packing

    packing = Packing.declared(np.dtype(array.dtype), array.attrs, getattr(array, "name", "X"))
    return partial(_unpacked, packing.unpack, read)


def _unpacked(unpack: Callable[[np.ndarray], np.ndarray], read: Read, rows: slice) -> np.ndarray:
    return unpack(plain_array(read(rows)))


def _read_hdf5(path: str, name: str, rows: slice) -> np.ndarray:
    import h5py

    with _one_reader, _opened(h5py.File, path) as file:
        return file[name][rows]


def _read_netcdf(path: str, name: str, mask: bool, scale: bool, rows: slice) -> np.ndarray:
    import netCDF4

    with _one_reader, _opened(netCDF4.Dataset, path) as file:
        variable = file[name]
        variable.set_auto_mask(mask)
        variable.set_auto_scale(scale)
        return variable[rows]


def _opened(open_file: Callable[..., Any], path: str) -> Any:
    try:
        return open_file(path, "r")
    except OSError as error:
        raise OutOfSightError(f"cannot open {path} ({error})") from None


def _ends(rows: SlicedRows) -> bytes:
    """The first and last rows, which tell a file from another at the same path."""
    return np.asarray(rows[:1]).tobytes() + np.asarray(rows[-1:]).tobytes()


def _ends_if_readable(pickled: bytes) -> bytes | None:
    try:
        return _ends(pickle.loads(pickled))
    except Exception:  # each library has its own, and any of them means that the rows must be sent
        return None
