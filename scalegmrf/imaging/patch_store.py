"""The patch store: a Zarr array of integer patches, with their geometry and a completion mark."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import StorePath

from scalegmrf.errors import FormatError
from scalegmrf.storage.locations import (
    Location,
    OutOfSightError,
    StorageOptions,
    is_remote,
    local_path,
    look_up,
    reaching,
    redact,
    remote,
)
from scalegmrf.storage.retries import with_retries
from scalegmrf.storage.stores import (
    MARK,
    PATCH_STORE_VERSION,
    delete_store,
    open_node,
    writable_store,
)

_ROWS_PER_CHUNK = 16_384  # two blocks of the E-step, so that no block straddles chunks
_LARGEST_CHUNK_BYTES = 2**23  # each thread holds one


@dataclass(frozen=True)
class Geometry:
    """What the rows of a store are."""

    patch_shape: tuple[int, int, int]
    """Height, width and channels, flattened in C order."""
    data_range: float
    """The value of white."""


def read_geometry(array: zarr.Array) -> Geometry | None:
    """The geometry of one of our stores, or None for another tool's."""
    description: Any = array.attrs.get(MARK)
    if not isinstance(description, dict) or "patch_shape" not in description:
        return None
    try:
        height, width, channels = map(int, description["patch_shape"])
        geometry = Geometry((height, width, channels), float(description["data_range"]))
    except (KeyError, TypeError, ValueError) as error:
        raise FormatError(f"the patch store's description is damaged: {error!r}") from error
    if array.shape[1:] != (height * width * channels,):
        raise FormatError(
            f"the patch store has shape {array.shape}, but says that its patches are "
            f"{geometry.patch_shape}; extract it again"
        )
    return geometry


@dataclass(frozen=True)
class Destination:
    """A folder or URL that a store is written to. Tasks carry this, and open it themselves."""

    url: str
    storage_options: dict[str, Any] | None = None

    def __repr__(self) -> str:
        return redact(self.url)

    @classmethod
    def at(cls, location: Location, storage_options: StorageOptions) -> "Destination":
        """Local paths are made absolute, for workers that run in another folder."""
        if is_remote(location):
            return cls(str(location), dict(storage_options) if storage_options else None)
        return cls(str(local_path(location)))

    def check(self, *, overwrite: bool) -> bool:
        """Raise unless a store may be written here. Returns whether that replaces another."""
        names = self._names()
        if not names:
            folder = Path(self.url).parent
            if not (is_remote(self.url) or folder.is_dir()):
                raise FileNotFoundError(f"there is no folder {folder} to write in")
            return False
        if not ({"zarr.json"} <= names <= {"zarr.json", "c", ".DS_Store"} and self._is_ours()):
            raise FileExistsError(
                f"{self} exists and is not just a patch store, so it is never replaced; "
                "choose another name"
            )
        if not overwrite:
            raise FileExistsError(
                f"{self} exists; choose another name, or pass overwrite=True (--overwrite)"
            )
        return True

    def create(self, n_patches: int, geometry: Geometry, dtype: np.dtype) -> int:
        """Start an empty store that is marked as incomplete. Returns the rows in a chunk."""
        n_values = int(np.prod(geometry.patch_shape))
        rows = _ROWS_PER_CHUNK
        while rows * n_values * dtype.itemsize > _LARGEST_CHUNK_BYTES or rows >= 2 * n_patches:
            rows //= 2
        description: Any = {
            "kind": "patches",
            "version": PATCH_STORE_VERSION,
            "complete": False,
            "patch_shape": list(geometry.patch_shape),
            "data_range": geometry.data_range,
        }
        with reaching(self.url, self.storage_options):
            zarr.create_array(
                writable_store(self.url, self.storage_options),
                shape=(n_patches, n_values),
                chunks=(rows, n_values),
                dtype=dtype,
                compressors=[ZstdCodec(level=1), Crc32cCodec()],
                attributes={MARK: description},
                zarr_format=3,
            )
        return rows

    def write(self, first_row: int, patches: np.ndarray) -> None:
        """Write whole chunks, those of zeros too, so that a missing chunk is always a fault."""
        array, rows = self._open_to_write(), slice(first_row, first_row + len(patches))
        with reaching(self.url, self.storage_options):
            with_retries(lambda: array.set_basic_selection(rows, patches))

    def mark(self, *, complete: bool) -> None:
        """Readers refuse a store until it is marked as complete, which is its last write."""
        array = self._open_to_write()
        description: Any = array.attrs[MARK]
        attributes = {MARK: description | {"complete": complete}}
        with reaching(self.url, self.storage_options):
            with_retries(lambda: array.update_attributes(attributes))

    @contextmanager
    def replaced(self) -> Iterator["Destination"]:
        """Where to write the successor of the store here. A local one stays until that is whole."""
        if is_remote(self.url):
            self.check(overwrite=True)
            self.mark(complete=False)  # so that an interruption leaves an incomplete store of ours
            delete_store(self.url, self.storage_options)
            yield self
            return
        stem = f"{self.url}.{uuid.uuid4().hex[:8]}"
        new, old = f"{stem}.partial", f"{stem}.replaced"
        try:
            yield Destination(new)
            self.check(overwrite=True)  # files may have been added in the meantime
        except BaseException:
            shutil.rmtree(new, ignore_errors=True)
            raise
        os.rename(self.url, old)
        os.rename(new, self.url)
        shutil.rmtree(old)

    def _names(self) -> set[str]:
        """Of what is here: a folder's entries, or a file itself."""
        if look_up(self.url, self.storage_options) is None:
            return set()
        if not is_remote(self.url):
            return set(os.listdir(self.url)) if os.path.isdir(self.url) else {self.url}
        with remote(self.url, self.storage_options) as (system, path):
            entries = with_retries(lambda: system.ls(path, detail=False))
        return {entry.rstrip("/").rsplit("/", 1)[-1] for entry in entries}

    def _open_to_write(self) -> zarr.Array:
        try:  # read-only first, since a writable store would create its folder
            metadata: Any = open_node(self.url, self.storage_options).metadata
        except FileNotFoundError:
            raise OutOfSightError(f"cannot find the new store {self}") from None
        place = StorePath(writable_store(self.url, self.storage_options))
        settings: Any = {"write_empty_chunks": True}
        return zarr.Array(zarr.AsyncArray(metadata, place, settings))

    def _is_ours(self) -> bool:
        try:
            description = open_node(self.url, self.storage_options).attrs.get(MARK)
        except (FileNotFoundError, FormatError):
            return False
        return isinstance(description, dict) and description.get("kind") == "patches"
