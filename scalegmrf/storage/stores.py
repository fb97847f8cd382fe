"""Opening Zarr stores to read them, however they are named."""

import json
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import fsspec
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from scalegmrf.errors import FormatError
from scalegmrf.storage.locations import (
    Location,
    StorageOptions,
    is_remote,
    local_path,
    reaching,
    redact,
)
from scalegmrf.storage.retries import with_retries
from scalegmrf.storage.store_names import METADATA_FILES, ZIP_SUFFIXES
from scalegmrf.storage.zarr_internals import read_only

MARK = "scalegmrf"
"""The attribute that describes a store of ours."""
VERSIONS = {"patches": 2, "image": 1}
"""The newest format of each kind of store."""

Source: TypeAlias = Location | zarr.Array | zarr.Group | Store | StorePath | fsspec.FSMap


def open_array(source: Source, storage_options: StorageOptions = None) -> zarr.Array:
    """Open a Zarr 2 or 3 array read-only, or the only variable in a group. Creates nothing."""
    node = open_node(source, storage_options)
    name = redact(node.store_path)
    if isinstance(node, zarr.Group):
        with reaching(name, credentials_of(node.store), always=True):
            variables = _variables(node)
        if len(variables) != 1:
            raise ValueError(
                f"{name} is a Zarr group of {len(variables)} arrays: {variables}. "
                "Add the name of the one to use to the path."
            )
        return open_array(node.store_path / variables[0])
    mark: Any = node.attrs.get(MARK)
    if isinstance(mark, dict):
        if mark.get("version", 0) > VERSIONS.get(str(mark.get("kind")), 1):
            raise FormatError(f"{name} was written by a newer release. Upgrade scalegmrf.")
        if mark.get("complete") is not True:
            is_image = mark.get("kind") == "image"
            remedy = (
                "Repeat the command to finish it." if is_image else "Extract the patches again."
            )
            raise FormatError(f"The writing of {name} was interrupted. {remedy}")
    return node


def open_node(source: Source, storage_options: StorageOptions = None) -> zarr.Array | zarr.Group:
    """Open an array or a group afresh, read-only and at an absolute location.

    Only the node's own metadata counts. A consolidated copy goes stale when an array grows.
    """
    place = _place(source, storage_options)
    name = redact(source if isinstance(source, str | Path) else place)
    try:
        with reaching(name, storage_options or credentials_of(place.store), always=True):
            return with_retries(lambda: _open(place, consolidated=False))
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no Zarr array at {name}. Check the path.") from None


def credentials_of(store: Store) -> StorageOptions:
    """What ``redact`` must keep out of this store's error messages."""
    return getattr(getattr(store, "fs", None), "storage_options", None)


def consolidated_members(group: zarr.Group) -> dict[str, Any]:
    """The members that the group's consolidated metadata names. A web server lists none."""
    with suppress(FileNotFoundError, NotImplementedError, PermissionError):
        known: Any = _open(group.store_path, consolidated=None)
        return {name: open_node(node) for name, node in known.members()}
    return {}


def _place(source: Source, storage_options: StorageOptions) -> StorePath:
    if isinstance(source, zarr.Array | zarr.Group):
        source = source.store_path
    if isinstance(source, StorePath):
        return StorePath(read_only(source.store), source.path)
    if isinstance(source, Store):
        store = source
    elif isinstance(source, fsspec.FSMap):
        store = FsspecStore.from_mapper(source, read_only=True)
    elif is_remote(source):
        with reaching(source, storage_options):
            store = FsspecStore.from_url(str(source), dict(storage_options or {}), read_only=True)
    else:
        return _local_place(local_path(source))
    return StorePath(read_only(store))


def _local_place(path: Path) -> StorePath:
    if not path.is_file():
        return StorePath(LocalStore(path, read_only=True))
    if path.suffix.lower() not in ZIP_SUFFIXES:
        raise ValueError(
            f"{path} is a file, not a Zarr store. Load it and pass the array, for "
            "example with numpy.load(path, mmap_mode='r') or pandas.read_csv(path)."
        )
    return StorePath(ZipStore(path, mode="r"), _only_folder(path))


def _only_folder(zipped: Path) -> str:
    """A file manager zips a store's folder, where Zarr zips its contents."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(zipped) as archive:
        entries = {name.partition("/")[0] for name in archive.namelist()} - {"__MACOSX"}
        if len(entries) == 1 and entries.isdisjoint(METADATA_FILES):
            return entries.pop()
    return ""


def _open(place: StorePath, *, consolidated: bool | None) -> zarr.Array | zarr.Group:
    try:
        return zarr.open(place.store, path=place.path, mode="r", use_consolidated=consolidated)
    except (json.JSONDecodeError, zipfile.BadZipFile, KeyError, TypeError) as error:
        raise FormatError(
            f"{redact(place)} is damaged or unfinished ({error!r}). Restore it from a copy."
        ) from None


def _variables(group: zarr.Group) -> list[str]:
    """The names of a group's arrays, less the coordinates that xarray stores beside its data."""
    arrays = {}
    with suppress(FileNotFoundError, NotImplementedError):
        arrays = with_retries(lambda: _arrays(group))
    if not arrays:  # a web server may list nothing, but the consolidated metadata has the names
        arrays = with_retries(lambda: _arrays(_open(group.store_path, consolidated=None)))
    coordinates = set()
    for array in arrays.values():
        axes: Any = getattr(array.metadata, "dimension_names", None)
        coordinates |= {*(axes or array.attrs.get("_ARRAY_DIMENSIONS") or ())}
        coordinates |= {*str(array.attrs.get("coordinates", "")).split()}
    return sorted([n for n, a in arrays.items() if a.basename not in coordinates] or arrays)


def _arrays(group: Any) -> dict[str, Any]:
    return {
        key: node for key, node in group.members(max_depth=None) if isinstance(node, zarr.Array)
    }
