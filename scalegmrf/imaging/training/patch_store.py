"""The patch store: a Zarr array of integer patches, with their geometry and a completion mark."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.codecs import Crc32cCodec, ZstdCodec

from scalegmrf.errors import FormatError
from scalegmrf.storage.locations import Location, StorageOptions, is_url, redact
from scalegmrf.storage.stores import PATCH_STORE_VERSION

_ATTRIBUTE = "scalegmrf"
_ROWS_PER_CHUNK = 16_384
_LARGEST_CHUNK_BYTES = 2**23


@dataclass(frozen=True)
class Geometry:
    """What the rows of a store are."""

    patch_shape: tuple[int, int, int]
    """Height, width and channels, flattened in C order."""
    data_range: float
    """The value of white."""


def read_geometry(array: zarr.Array) -> Geometry | None:
    """The geometry of one of our stores, or None for another tool's."""
    description: Any = array.attrs.get(_ATTRIBUTE)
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
        url = os.fspath(location).removeprefix("file://")
        if is_url(url):
            return cls(url, dict(storage_options) if storage_options else None)
        return cls(str(Path(url).expanduser().resolve()))

    def check(self, *, overwrite: bool) -> bool:
        """Raise unless a store may be written here. Returns whether that replaces another."""
        with self._redacted_errors():
            files, path = self._files()
            entries = files.ls(path, detail=False) if files.exists(path) else []
        names = {entry.rstrip("/").rsplit("/", 1)[-1] for entry in entries}
        if not names:
            if not (is_url(self.url) or Path(path).parent.is_dir()):
                raise FileNotFoundError(f"there is no folder {Path(path).parent} to write in")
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
        with self._redacted_errors():
            zarr.create_array(
                self.url,
                shape=(n_patches, n_values),
                chunks=(rows, n_values),
                dtype=dtype,
                compressors=[ZstdCodec(level=1), Crc32cCodec()],
                attributes={_ATTRIBUTE: description},
                zarr_format=3,
                storage_options=self.storage_options,
            )
        return rows

    def write(self, first_row: int, patches: np.ndarray) -> None:
        """Write whole chunks, those of zeros too, so that a missing chunk is always a fault."""
        with self._redacted_errors():
            array = self._open("r+")
            settings: Any = {"write_empty_chunks": True}
            array = zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, settings))
            array[first_row : first_row + len(patches)] = patches

    def mark(self, *, complete: bool) -> None:
        """Readers refuse a store until it is marked as complete, which is its last write."""
        with self._redacted_errors():
            attributes: Any = self._open("r+").attrs
            attributes[_ATTRIBUTE] = attributes[_ATTRIBUTE] | {"complete": complete}

    @contextmanager
    def replaced(self) -> Iterator["Destination"]:
        """Where to write the successor of the store here. A local one stays until that is whole."""
        if is_url(self.url):
            self._remove()
            yield self
            return
        stem = f"{self.url}.{uuid.uuid4().hex[:8]}"
        new, old = f"{stem}.partial", f"{stem}.replaced"
        try:
            yield Destination(new)
        except BaseException:
            shutil.rmtree(new, ignore_errors=True)
            raise
        os.rename(self.url, old)
        os.rename(new, self.url)
        shutil.rmtree(old)

    def _remove(self) -> None:
        """In an order such that an interruption leaves an incomplete store of ours."""
        self.mark(complete=False)
        with self._redacted_errors():
            files, path = self._files()
            if files.exists(f"{path}/c"):
                files.rm(f"{path}/c", recursive=True)
            files.rm(f"{path}/zarr.json")

    def _open(self, mode: Any) -> zarr.Array:
        return zarr.open_array(self.url, mode=mode, storage_options=self.storage_options)

    def _files(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if not is_url(self.url):
            return LocalFileSystem(), self.url
        files, path = fsspec.url_to_fs(self.url, **(self.storage_options or {}))
        files.invalidate_cache()
        return files, path.rstrip("/")

    def _is_ours(self) -> bool:
        try:
            description = self._open("r").attrs.get(_ATTRIBUTE)
        except (OSError, TypeError, ValueError):
            return False
        return isinstance(description, dict) and description.get("kind") == "patches"

    @contextmanager
    def _redacted_errors(self) -> Iterator[None]:
        try:
            yield
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # Each file system has its own exceptions.
            if not is_url(self.url):
                raise
            raise OSError(f"cannot write {self}: {redact(error, self.storage_options)}") from None
