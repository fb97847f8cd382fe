"""Reading a region of a Zarr array, and telling apart the reasons why a chunk can fail.

Zarr fills in a missing chunk without a word, and raises the errors of its store and of its codecs
alike. So each read goes through a store of ours that notes what became of every request.
"""

import itertools
import math
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

from scalegmrf.errors import FormatError
from scalegmrf.storage.locations import reaching, redact
from scalegmrf.storage.retries import with_retries
from scalegmrf.storage.stores import credentials_of
from scalegmrf.storage.zarr_internals import array_at

Region = tuple[slice, ...]
"""One slice for each axis, with its start and stop given and no step."""


class Reading(NamedTuple):
    """The stored numbers of a region."""

    numbers: np.ndarray
    hole: str | None
    """The first chunk that is missing, in words. It was read as the fill value."""


def read_region(array: zarr.Array, region: Region) -> Reading:
    """Request each chunk once, or again after a passing fault.

    Raises OSError if the store fails, and FormatError for a chunk that cannot be decoded.
    """
    try:
        return _read(array, region)
    except _DecodingError:
        pass
    # Once more, file by file, which outlasts a garbled transfer and names a damaged file.
    numbers, hole = np.empty([span.stop - span.start for span in region], array.dtype), None
    for part in _cut(region, array.shards or array.chunks):
        try:
            reading = _read(array, part)
        except _DecodingError as error:
            raise FormatError(
                f"{_describe(array, part)} is corrupt ({error}). Restore it from a copy."
            ) from None
        numbers[_within(part, region)], hole = reading.numbers, hole or reading.hole
    return Reading(numbers, hole)


class _DecodingError(Exception):
    """The store answered, but with bytes that make no sense."""


class _Requests(Store):
    """The reading side of a store, for the length of one read. Remembers every answer."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, store: Store) -> None:
        super().__init__(read_only=True)
        self._store = store
        self._answers: dict[tuple[str, str], Any] = {}
        self._failures: list[Exception] = []
        self.absent: set[str] = set()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        request = key, repr(byte_range)
        if request not in self._answers:
            try:
                self._answers[request] = await self._store.get(key, prototype, byte_range)
            except Exception as error:  # raised later, so that the other requests can finish
                self._failures.append(error)
                return None
            if self._answers[request] is None:
                self.absent.add(key)
        return self._answers[request]

    def read(self, metadata: Any, path: str, region: Region) -> np.ndarray | Exception:
        """The numbers, or what the codecs raised. Raises the store's own errors."""
        self._failures.clear()
        outcome: np.ndarray | Exception
        try:
            outcome = np.asarray(array_at(StorePath(self, path), metadata)[region])
        except MemoryError:
            raise
        except Exception as error:  # each codec has its own exceptions
            outcome = error
        for failure in self._failures:
            if not isinstance(failure, zipfile.BadZipFile | zlib.error):
                raise failure
            outcome = failure
        return outcome

    def __eq__(self, other: object) -> bool:
        return self is other

    def _unused(self, *args: Any, **options: Any) -> NoReturn:
        raise NotImplementedError("Reading an array takes only `get`.")

    exists = get_partial_values = set = delete = list = list_dir = list_prefix = _unused


def _read(array: zarr.Array, region: Region) -> Reading:
    requests = _Requests(array.store)

    def numbers_under(metadata: Any) -> np.ndarray:
        with reaching(redact(array.store_path), credentials_of(array.store), always=True):
            outcome = with_retries(lambda: requests.read(metadata, array.path, region))
        if isinstance(outcome, Exception):
            raise _DecodingError(redact(outcome))
        return outcome

    numbers = numbers_under(array.metadata)
    for part in _cut(region, array.shards or array.chunks) if requests.absent else ():
        if (array.store_path / _key(array, part)).path in requests.absent:
            return Reading(numbers, _describe(array, part))
    if array.shards is None:
        return Reading(numbers, None)
    # A chunk that its shard lacks is one whose numbers follow the fill value. Decoding the same
    # answers under another fill value shows that, without a request.
    fill = array.fill_value
    suspects = [p for p in _cut(region, array.chunks) if _is_all(numbers[_within(p, region)], fill)]
    if suspects:
        other_fill = np.asarray(not fill, array.dtype).item()
        again = numbers_under(array.metadata.to_dict() | {"fill_value": other_fill})
        for part in suspects:
            if not _is_all(again[_within(part, region)], fill):
                return Reading(numbers, _describe(array, part))
    return Reading(numbers, None)


def _is_all(numbers: np.ndarray, value: Any) -> bool:
    def matches(some: Any) -> bool:
        return bool(np.all(some == value if value == value else some != some))

    return matches(numbers.flat[0]) and matches(numbers)


def _cut(region: Region, sizes: tuple[int, ...]) -> Iterator[Region]:
    """The parts of a region that lie in each cell of a grid."""
    return itertools.product(
        *(
            [
                slice(max(cell * size, span.start), min((cell + 1) * size, span.stop))
                for cell in range(span.start // size, math.ceil(span.stop / size))
                if span.start < span.stop
            ]
            for span, size in zip(region, sizes, strict=True)
        )
    )


def _within(part: Region, region: Region) -> Region:
    pairs = zip(part, region, strict=True)
    return tuple(slice(span.start - whole.start, span.stop - whole.start) for span, whole in pairs)


def _key(array: zarr.Array, part: Region) -> str:
    pairs = zip(part, array.shards or array.chunks, strict=True)
    return array.metadata.encode_chunk_key(tuple(span.start // size for span, size in pairs))


def _describe(array: zarr.Array, part: Region) -> str:
    what = "A chunk in the shard" if array.shards else "Chunk"
    rows = f"rows {part[0].start:,} to {part[0].stop - 1:,}"
    return f"{what} {_key(array, part)} ({rows}) of {redact(array.store_path)}"
