"""Lazy handles on a Zarr array that read the same values in every process."""

import copy
import functools
import hashlib
import json
import math
import pickle
import uuid
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import zarr

from scalegmrf.errors import FormatError
from scalegmrf.storage.chunk_reading import read_region
from scalegmrf.storage.locations import OutOfSightError, redact
from scalegmrf.storage.packing import Packing
from scalegmrf.storage.retries import UnavailableError
from scalegmrf.storage.stores import MARK, open_node
from scalegmrf.storage.zarr_internals import array_at, read_bytes, read_only

_COMPARED_BYTES = 2**16  # of the first chunk: enough to tell other data, and one quick read
_READ_AHEAD_BYTES = 2**24  # Zarr asks for the chunks of one read together, to hide latency
_ARRAYS_KEPT_OPEN = 4  # in each worker: rows and weights, of two fits


class StoredArray:
    """A read-only, picklable handle on a Zarr array. Indexing with slices reads and unpacks.

    A missing chunk is an error unless ``allow_missing``. Another process opens the array once, and
    raises ``OutOfSightError`` unless it finds the same one.
    """

    def __init__(self, array: zarr.Array, allow_missing: bool = False) -> None:
        array = array_at(zarr.storage.StorePath(read_only(array.store), array.path), array.metadata)
        self._array: zarr.Array | None = array
        self._address: _Address | None = None
        self._packing = Packing.of(array)
        self._ours = MARK in array.attrs
        self._allow_missing = allow_missing
        self.shape, self.chunks, self.dtype = array.shape, array.chunks, self._packing.dtype

    def __getitem__(self, region: slice | tuple[slice, ...]) -> np.ndarray:
        values, hole = self.read(region)
        if hole is not None and not self._allow_missing:
            raise FormatError(
                f"{hole} is missing. If a copy was interrupted, repeat it. Zarr also leaves out "
                "chunks that hold only the fill value; if that is the cause, pass "
                "allow_missing_chunks=True."
            )
        return values

    def read(self, region: slice | tuple[slice, ...]) -> tuple[np.ndarray, str | None]:
        """The values, and the name of a chunk among them that was read as blank, if one was.

        A store of ours lacks no chunk unless it is damaged, so there it is an error all the same.
        """
        spans = region if isinstance(region, tuple) else (region,)
        spans += (slice(None),) * (len(self.shape) - len(spans))
        ranges = [range(length)[span] for length, span in zip(self.shape, spans, strict=True)]
        if any(span.step != 1 for span in ranges):
            raise IndexError("A stored array is read by slices without a step.")
        array = _reopened(self._address) if self._array is None else self._array
        numbers, hole = read_region(array, tuple(slice(r.start, r.start + len(r)) for r in ranges))
        if hole is not None:
            _look_again(array)  # every chunk is missing from a store that has gone
            if self._ours:
                raise FormatError(f"{hole} is missing. Copy the store again, or make it again.")
        return self._packing.unpack(numbers), hole

    def __getstate__(self) -> dict[str, Any]:
        if self._address is None and self._array is not None:
            self._address = _Address.of(self._array)
        return vars(self) | {"_array": None}


class Excerpt(NamedTuple):
    """Rows that have been read, and their numbers in the store."""

    rows: range
    values: np.ndarray


class StoredRows:
    """A lazy, picklable range of a Zarr array's rows. Slicing is free; ``numpy.asarray`` reads."""

    def __init__(self, array: zarr.Array, allow_missing: bool, rows: range | None = None) -> None:
        self._stored = StoredArray(array, allow_missing)
        self._held: Sequence[Excerpt] = ()
        self.rows = range(array.shape[0]) if rows is None else rows
        """Their numbers in the store, where chunks start at the multiples of ``chunk_rows``."""
        self.dtype = self._stored.dtype
        self.chunk_rows = self._stored.chunks[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self._stored.shape[1:])

    def __getitem__(self, rows: slice) -> "StoredRows":
        part = copy.copy(self)
        part.rows = self.rows[rows]
        return part

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._stored[self.rows.start : self.rows.stop], dtype)

    def excerpt(self) -> Excerpt:
        """Read these rows, for other handles to be ``holding``."""
        return Excerpt(self.rows, np.asarray(self))

    def holding(self, excerpts: Sequence[Excerpt]) -> "StoredRows":
        """The same rows, whose ``pieces`` take from ``excerpts`` what they need not read again."""
        twin = copy.copy(self)
        twin._held = excerpts
        return twin

    def pieces(self, size: int) -> Iterator[np.ndarray]:
        """Consecutive pieces of ``size`` rows. A chunk that two pieces share is read once."""
        at, unused = self.rows.start, np.empty((0, *self.shape[1:]), self.dtype)
        for start in range(self.rows.start, self.rows.stop, size):
            stop, parts = min(start + size, self.rows.stop), []
            while start < stop:
                if not len(unused):
                    unused = self._read_at_least(at, stop)
                    at += len(unused)
                parts.append(unused[: stop - start])
                unused, start = unused[stop - start :], start + len(parts[-1])
            yield parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _read_at_least(self, start: int, stop: int) -> np.ndarray:
        """From ``start`` to the end of a chunk at or past ``stop``, or to an excerpt's edge."""
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        stop = max(stop, start + _READ_AHEAD_BYTES // row_bytes)
        stop = min(math.ceil(stop / self.chunk_rows) * self.chunk_rows, self.rows.stop)
        for rows, values in self._held:
            if start in rows:
                return values[start - rows.start :]
            if start < rows.start:
                stop = min(stop, rows.start)
        return self._stored[start:stop]


class _Address(NamedTuple):
    """How another process finds an array, and what it must find."""

    token: str
    """New for each handle, so that no process trusts what it saw for an earlier one."""
    name: str
    pickled_store: bytes
    """As bytes, because unpickling a store can open it, and that must fail inside the task."""
    path: str
    n_rows: int
    fingerprint: str

    @classmethod
    def of(cls, array: zarr.Array) -> "_Address":
        name, store = redact(array.store_path), cloudpickle.dumps(array.store)
        return cls(uuid.uuid4().hex, name, store, array.path, array.shape[0], _fingerprint(array))


@functools.lru_cache(_ARRAYS_KEPT_OPEN)
def _reopened(address: _Address) -> zarr.Array:
    try:
        array = open_node(zarr.storage.StorePath(pickle.loads(address.pickled_store), address.path))
    except (UnavailableError, MemoryError):
        raise
    except Exception as error:  # each store has its own exceptions
        raise OutOfSightError(f"cannot open {address.name} ({redact(error)})") from None
    # Rows that were appended since do no harm.
    if not (
        isinstance(array, zarr.Array)
        and _fingerprint(array) == address.fingerprint
        and array.shape[0] >= address.n_rows
    ):
        raise OutOfSightError(f"finds another array at {address.name}")
    return array


def _look_again(array: zarr.Array) -> None:
    try:
        open_node(array)
    except FileNotFoundError:
        raise OutOfSightError(f"no longer finds {redact(array.store_path)}") from None


def _fingerprint(array: zarr.Array) -> str:
    layout = array.metadata.to_dict() | {"attributes": Packing.of(array), "shape": array.shape[1:]}
    digest = hashlib.sha256(json.dumps(layout, sort_keys=True, default=str).encode())
    # One path can hold other data on each machine, as an old copy on a scratch disk does.
    if isinstance(array.store, zarr.storage.LocalStore | zarr.storage.ZipStore):
        first_chunk = array.store_path / array.metadata.encode_chunk_key((0,) * array.ndim)
        digest.update(read_bytes(first_chunk, _COMPARED_BYTES) or b"")
    return digest.hexdigest()
