"""The store that a restored image is written to, which an interrupted job can take up again."""

import hashlib
import os
import posixpath
import re
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import zarr
from zarr.core.buffer import cpu
from zarr.core.metadata.io import save_metadata
from zarr.core.sync import sync
from zarr.storage import LocalStore, StorePath

from scalegmrf.imaging.chunked.block_grid import BlockGrid, Region
from scalegmrf.imaging.chunked.image_source import ArrayForm, ImageSource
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
from scalegmrf.storage.stores import MARK, METADATA_FILES, delete_store, open_node, writable_store

T = TypeVar("T")

VERSION = 1
_RECEIPTS = "scalegmrf-receipts"
_CHUNK_KEY = re.compile(r"(c/)?\d+(/\d+)*")
# What Zarr leaves behind when it is killed while it writes a file.
_LEFTOVER = re.compile(r"\.[0-9a-f]{32}\.partial$")
# Every reader of OME-Zarr 0.4 has Blosc. Not all have Zarr's present default.
_FORMAT_2_COMPRESSOR = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}


@dataclass(frozen=True)
class ResultStore:
    """A folder or URL. Tasks carry this, and open it themselves."""

    location: str
    storage_options: dict[str, Any] | None = None
    token: str = ""
    """Is in each array's mark, so that a worker can tell that it sees this very store."""

    def __repr__(self) -> str:
        return redact(self.location)

    @classmethod
    def at(cls, location: Location, storage_options: StorageOptions) -> "ResultStore":
        """Local paths are made absolute, for workers that run in another folder."""
        if not isinstance(location, str | os.PathLike):
            raise TypeError(f"out must be a path or a URL, not {type(location).__name__}")
        if is_remote(location):
            return cls(str(location).rstrip("/"), dict(storage_options or {}) or None)
        return cls(str(local_path(location)))

    def overlaps(self, other: StorePath) -> bool:
        """Whether either lies within the other."""
        places = [StorePath(writable_store(self.location, self.storage_options)), other]
        own, theirs = (f"{str(place).rstrip('/')}/" for place in places)
        if isinstance(other.store, zarr.storage.ZipStore):
            theirs = f"{LocalStore(other.store.path)}/"
        elif is_remote(self.location) and isinstance(other.store, zarr.storage.FsspecStore):
            own, theirs = (
                posixpath.join(vars(place.store)["path"], place.path, "") for place in places
            )
        return own.startswith(theirs) or theirs.startswith(own)

    def read_mark(self) -> dict[str, Any] | None:
        """None if the place is free. Raises if it holds anything but a result of ours."""
        found = look_up(self.location, self.storage_options)
        if found is None and not (is_remote(self.location) or Path(self.location).parent.is_dir()):
            raise FileNotFoundError(f"there is no folder {Path(self.location).parent} to write in")
        is_folder = found is not None and found["type"] == "directory"
        keys = [key for key in self._keys() if not _is_litter(key)] if is_folder else []
        if found is None or (is_folder and not keys):
            return None
        mark: Any = None
        if is_folder and set(keys).intersection(METADATA_FILES):
            mark = self.open().attrs.get(MARK)
        is_ours = isinstance(mark, dict) and "contents" in mark and mark.get("version") == VERSION
        strangers = _strangers(keys, mark["contents"]) if is_ours else []
        if strangers or not is_ours:
            what = f"also holds {strangers[0]}" if strangers else "is not a result of scalegmrf's"
            raise FileExistsError(
                f"{self} exists and {what}, so it is never replaced; choose another name"
            )
        return dict(mark)

    def create(
        self, source: ImageSource, grids: dict[str, BlockGrid], facts: dict[str, Any]
    ) -> "ResultStore":
        """Write what is missing of the structure, root first, all marked as incomplete.

        ``facts`` go into the root's mark. Their "token" is kept if they come from an earlier run.
        """
        token = facts.get("token") or uuid.uuid4().hex
        forms = {f.path: f for image in source.images for f in (image.form, *image.smaller_levels)}
        mark = {"kind": "image", "version": VERSION, "complete": False, "token": token}
        contents = {"arrays": list(forms), "files": list(source.files)}
        for path in sorted([*source.groups, *forms]):
            own = {MARK: facts | mark | {"contents": contents} if path == "" else mark}
            if path in forms:
                self._try(_create_array, forms[path], grids[path], own, source.zarr_format)
            else:
                attributes = {k: v for k, v in source.groups[path].items() if k != MARK}
                attributes |= own if path == "" else {}
                self._try(_create_group, path, attributes, source.zarr_format)
        for key, content in source.files.items():
            self._try(_put, key, content)
        return replace(self, token=token)

    def open(self, path: str = "") -> Any:
        """The array or group at ``path``, read-only."""
        root = open_node(self.location, self.storage_options)
        return open_node(root.store_path / path) if path else root

    def read(self, path: str, region: Region) -> np.ndarray:
        """Values that were written, with the fill value where none were."""
        array = self._own_array(path)
        return self._try(lambda _: np.asarray(array[region]))

    def write(self, path: str, region: Region, values: np.ndarray) -> None:
        """Write whole chunks, those of zeros too, so that a missing chunk is always a fault."""
        metadata: Any = self._own_array(path).metadata

        def write(store: Any) -> None:
            array = zarr.AsyncArray(metadata, StorePath(store, path), {"write_empty_chunks": True})
            zarr.Array(array)[region] = values

        self._try(write)

    def leave_receipt(self, block: str, digest: str) -> None:
        """Record that a block is written, and from what."""
        self._try(_put, f"{_RECEIPTS}/{block}.{digest}", b"")

    def receipts(self) -> dict[str, set[str]]:
        """The digests that earlier runs left, for each block."""
        found = defaultdict(set)
        for key in self._keys(_RECEIPTS):
            block, _, digest = key.partition(".")
            if not _is_litter(key):
                found[block].add(digest)
        return found

    def finish(self, paths: list[str]) -> None:
        """Tidy up, and mark the arrays at ``paths`` as complete and then the root."""
        if not is_remote(self.location):
            for key in filter(_LEFTOVER.search, self._keys()):
                Path(self.location, key).unlink(missing_ok=True)
        for path in [*filter(None, paths), ""]:
            self._try(_update_mark, path, {"complete": True})
        if look_up(f"{self.location}/{_RECEIPTS}", self.storage_options):
            delete_store(f"{self.location}/{_RECEIPTS}", self.storage_options)

    def consolidate(self) -> None:
        """Gather the metadata of a finished group in one place, where xarray looks for it."""
        with warnings.catch_warnings(action="ignore"):  # Zarr 3 has yet to specify this.
            self._try(zarr.consolidate_metadata)

    def delete(self) -> None:
        """Only after ``read_mark``. An interruption leaves a store that no job would resume."""
        self._try(_update_mark, "", {"complete": False, "job": None})
        delete_store(self.location, self.storage_options)

    def successor(self) -> "ResultStore":
        """Where a local store's replacement is written, so that it stays until that is whole."""
        return ResultStore(f"{self.location}.partial")

    def give_way_to(self, successor: "ResultStore") -> None:
        """Put the finished ``successor`` in this store's place."""
        self.read_mark()  # Files may have been added during the hours that the successor took.
        former = f"{self.location}.{uuid.uuid4().hex[:8]}.replaced"
        os.rename(self.location, former)
        os.rename(successor.location, self.location)
        delete_store(former)

    def _own_array(self, path: str) -> zarr.Array:
        try:
            array = self.open(path)
        except FileNotFoundError:
            raise OutOfSightError(f"does not find the output {self}") from None
        if array.attrs.get(MARK, {}).get("token") != self.token:
            raise OutOfSightError(f"finds another store than this job's output at {self}")
        return array

    def _keys(self, folder: str = "") -> list[str]:
        """Everything under ``folder``. A link counts as a file, and is not followed."""
        location = posixpath.join(self.location, folder).rstrip("/")
        if is_remote(location):
            with remote(location, self.storage_options) as (system, name):
                names = with_retries(lambda: system.find(f"{name}/"))
            return [key.removeprefix(f"{name}/") for key in names]
        paths = (p for p in Path(location).rglob("*") if p.is_symlink() or not p.is_dir())
        return [path.relative_to(location).as_posix() for path in paths]

    def _try(self, action: Callable[..., T], *arguments: Any) -> T:
        with reaching(self.location, self.storage_options):
            store = writable_store(self.location, self.storage_options)
            return with_retries(lambda: action(store, *arguments))


def digest_of(*arrays: np.ndarray) -> str:
    """A short fingerprint of the arrays' values."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:24]


def _is_litter(key: str) -> bool:
    return bool(_LEFTOVER.search(key)) or posixpath.basename(key) == ".DS_Store"


def _strangers(keys: list[str], contents: dict[str, list[str]]) -> list[str]:
    """The keys that we did not write, such as labels that were added since."""
    arrays, files = set(contents["arrays"]), set(contents["files"])
    nodes = {""} | {
        "/".join(p.split("/")[: n + 1]) for p in arrays for n in range(p.count("/") + 1)
    }

    def is_ours(key: str) -> bool:
        folder, name = posixpath.split(key)
        if key in files or folder == _RECEIPTS or (name in METADATA_FILES and folder in nodes):
            return True
        parts = key.split("/")
        return any(
            "/".join(parts[:n]) in arrays and _CHUNK_KEY.fullmatch("/".join(parts[n:]))
            for n in range(len(parts))
        )

    return [key for key in keys if not is_ours(key)]


def _create_array(
    store: Any, form: ArrayForm, grid: BlockGrid, mark: dict[str, Any], zarr_format: int
) -> None:
    options: dict[str, Any] = {"dimension_names": form.dimension_names}
    if zarr_format == 2:
        encoding = {"name": "v2", "separator": "/"}  # as OME-Zarr 0.4 demands
        options = {"chunk_key_encoding": encoding, "compressors": _FORMAT_2_COMPRESSOR}
    blueprint = zarr.create_array(
        {},
        shape=form.shape,
        dtype=form.dtype,
        chunks=grid.chunks,
        shards=grid.block if form.is_sharded else None,
        fill_value=form.fill_value,
        attributes=form.attributes | mark,
        zarr_format=zarr_format,  # type: ignore[arg-type]
        **options,
    )
    _save(store, form.path, blueprint.metadata)


def _create_group(store: Any, path: str, attributes: dict[str, Any], zarr_format: Any) -> None:
    _save(
        store, path, zarr.create_group({}, attributes=attributes, zarr_format=zarr_format).metadata
    )


def _save(store: Any, path: str, metadata: Any) -> None:
    """Zarr's own ``create`` refuses a node that exists, or else deletes its chunks."""
    sync(save_metadata(StorePath(store, path), metadata, ensure_parents=True))


def _put(store: Any, key: str, content: bytes) -> None:
    sync(store.set(key, cpu.Buffer.from_bytes(content)))


def _update_mark(store: Any, path: str, changes: dict[str, Any]) -> None:
    attributes: Any = zarr.open(store, path=path, mode="r+", use_consolidated=False).attrs
    attributes[MARK] = attributes[MARK] | changes
