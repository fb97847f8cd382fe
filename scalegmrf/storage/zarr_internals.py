"""All that we need of Zarr beyond its documented interface. No other module goes beyond that."""

from contextlib import suppress
from typing import Any

import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import RangeByteRequest, Store
from zarr.core.buffer import cpu
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore, ZipStore

from scalegmrf.storage.locations import local_path


def array_at(place: StorePath, metadata: Any, *, write_empty_chunks: bool = False) -> zarr.Array:
    """The array that ``metadata`` describes, without a request to the store."""
    settings: Any = {"write_empty_chunks": write_empty_chunks}
    return zarr.Array(zarr.AsyncArray(metadata, place, settings))


def read_bytes(place: StorePath, most: int | None = None) -> bytes | None:
    """A file of a store, or its first ``most`` bytes. None if there is no such file."""
    content = sync(place.get(byte_range=None if most is None else RangeByteRequest(0, most)))
    return None if content is None else content.to_bytes()


def write_bytes(place: StorePath, content: bytes) -> None:
    """Write a file of a store, whole or not at all."""
    sync(place.set(cpu.Buffer.from_bytes(content)))


def keys_under(place: StorePath) -> list[str]:
    """The files in and below a folder of a store, relative to that folder."""
    prefix = f"{place.path}/".lstrip("/")
    return [key.removeprefix(prefix) for key in collect_aiterator(place.store.list_prefix(prefix))]


def read_only(store: Store) -> Store:
    """A twin of ``store`` that cannot write, and means the same place in any working folder."""
    changes: dict[str, Any] = {"_read_only": True}
    if isinstance(store, LocalStore):
        changes["root"] = store.root.resolve()
    elif isinstance(store, ZipStore):
        # A ZipStore reopens in its first mode when it is unpickled, copied or read after closing,
        # and "w" then erases the file. One that is being written has no index on disk yet, so
        # only its own handle can read it.
        is_being_written = store._is_open and store._zf.mode != "r"
        changes |= {"_zmode": "r", "_is_open": is_being_written or store.path is None}
        changes["path"] = store.path and store.path.resolve()
    elif isinstance(store, FsspecStore):
        if isinstance(getattr(store.fs, "sync_fs", None), LocalFileSystem):
            return LocalStore(local_path(store.path), read_only=True)
        if "s3" in store.fs.protocol:  # else s3fs asks for each chunk's size before it reads it
            options = {"max_concurrency": 1, **store.fs.storage_options}
            changes["fs"] = type(store.fs)(*store.fs.storage_args, **options)
    elif isinstance(store, WrapperStore):
        changes["_store"] = read_only(store._store)
    else:
        with suppress(NotImplementedError):
            return store if store.read_only else store.with_read_only(True)
        return store
    twin = object.__new__(type(store))
    vars(twin).update(vars(store) | changes)
    return twin
