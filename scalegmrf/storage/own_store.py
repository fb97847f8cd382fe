"""A Zarr store that we write: marked as ours, and refused by readers until it is whole.

It holds patches or a denoised image. Wherever its writing is killed, the next run recognises what
is left, since the root's mark is the first file to be written and the last to be deleted.
"""

import json
import os
import posixpath
import re
import shutil
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, StorePath

from scalegmrf.storage.chunk_reading import Region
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
from scalegmrf.storage.store_names import ATTRIBUTE_FILES, METADATA_FILES
from scalegmrf.storage.stores import MARK, VERSIONS, open_node
from scalegmrf.storage.zarr_internals import array_at, read_bytes, write_bytes

T = TypeVar("T")
Kind = Literal["patches", "image"]
Mark = dict[str, Any]

_NOTES = "scalegmrf-receipts"
_CHUNK_KEY = re.compile(r"(c/)?\d+(/\d+)*")
# What Zarr leaves behind when it is killed while it writes a file.
_LEFTOVER = re.compile(r"\.[0-9a-f]{32}\.partial$")
_PROBE = f"probe.{0:032}.partial"
_ONE_ARRAY: dict[str, list[str]] = {"arrays": [""], "files": []}
_DESCRIPTIONS = {"patches": "a patch store", "image": "a denoised image of scalegmrf's"}


@dataclass(frozen=True)
class OwnStore:
    """A folder or URL. Tasks carry this, and open it themselves. ``drafts.py`` lends it to them."""

    location: str
    kind: Kind
    storage_options: dict[str, Any] | None = None
    token: str = ""
    """Is in each unfinished array's mark, so that a worker can tell that it sees this very run."""

    def __repr__(self) -> str:
        return redact(self.location)

    @classmethod
    def at(cls, location: Location, kind: Kind, storage_options: StorageOptions) -> "OwnStore":
        """Local paths are made absolute, for workers that run in another folder."""
        if not isinstance(location, str | os.PathLike):
            raise TypeError(f"a store is written to a path or a URL, not {type(location).__name__}")
        if is_remote(location):
            return cls(str(location).rstrip("/"), kind, dict(storage_options or {}) or None)
        return cls(str(local_path(location)), kind)

    def overlaps(self, other: StorePath) -> bool:
        """Whether either lies within the other."""
        places: list[Any] = [self._root(), other]
        own, theirs = (f"{str(place).rstrip('/')}/" for place in places)
        if isinstance(other.store, zarr.storage.ZipStore):
            theirs = f"{LocalStore(other.store.path)}/"
        elif is_remote(self.location) and isinstance(other.store, FsspecStore):
            own, theirs = (posixpath.join(place.store.path, place.path, "") for place in places)
        return own.startswith(theirs) or theirs.startswith(own)

    def read_mark(self) -> Mark | None:
        """None if the place is free. Raises if it holds anything but a store of this kind."""
        found = look_up(self.location, self.storage_options)
        is_folder = found is not None and found["type"] == "directory"
        keys = [key for key in self._keys() if not _is_litter(key)] if is_folder else []
        if found is None or (is_folder and not keys):
            return None
        mark = self._mark_at("") if set(keys).intersection(ATTRIBUTE_FILES) else {}
        if mark.get("kind") != self.kind or mark.get("version", 0) > VERSIONS[self.kind]:
            what = f"is not {_DESCRIPTIONS[self.kind]}"
        elif strangers := _strangers(keys, mark.get("contents", _ONE_ARRAY)):
            what = f"also holds {strangers[0]}"
        else:
            return mark
        raise FileExistsError(
            f"{self} exists and {what}, so it is never replaced; choose another name"
        )

    def try_writing(self) -> None:
        """Write and delete an empty file. Only that shows whether a place takes our writes."""
        self._put(_PROBE, b"")
        self._remove([_PROBE])

    def create(self, blueprint: Mapping[str, Any], facts: Mark) -> None:
        """Write the files of ``blueprint``, with every array and the root marked as incomplete.

        ``blueprint`` is a dict in which Zarr has built the structure. ``facts`` go into the root's
        mark, and list the arrays and other files under "contents" unless the root is all there is.
        Chunks that are already there stay.
        """
        mark: Mark = {"kind": self.kind, "version": VERSIONS[self.kind]}
        mark |= {"complete": False, "token": self.token}
        marks = dict.fromkeys(facts.get("contents", _ONE_ARRAY)["arrays"], mark)
        marks[""] = mark | facts
        for key in sorted(blueprint, key=lambda key: key not in ATTRIBUTE_FILES):
            content = blueprint[key]
            content = content if isinstance(content, bytes) else content.to_bytes()
            path, name = posixpath.split(key)
            is_marked = name in ATTRIBUTE_FILES and path in marks
            self._put(key, _with_mark(name, content, marks[path]) if is_marked else content)

    def open(self, path: str = "") -> Any:
        """The array or group at ``path``, read-only."""
        root = open_node(self.location, self.storage_options)
        return open_node(root.store_path / path) if path else root

    def read(self, path: str, region: Region) -> np.ndarray:
        """Values that were written, with the fill value where none were."""
        array = self._own_array(path)
        return self._try(lambda: np.asarray(array[region]))

    def write(self, path: str, region: Region, values: np.ndarray) -> None:
        """Write whole chunks, those of zeros too, so that a missing chunk is always a fault."""
        metadata = self._own_array(path).metadata
        array = array_at(self._root() / path, metadata, write_empty_chunks=True)
        self._try(lambda: array.set_basic_selection(region, values))

    def leave_note(self, name: str, content: bytes = b"") -> None:
        """Keep something for a run that resumes this one. A finished store has no notes."""
        self._put(f"{_NOTES}/{name}", content)

    def read_note(self, name: str) -> bytes | None:
        """None if there is no such note."""
        return self._get(f"{_NOTES}/{name}")

    def notes(self) -> list[str]:
        """The names of the notes that earlier runs left."""
        return [key for key in self._keys(_NOTES) if not _is_litter(key)]

    def finish(self, *, consolidate: bool) -> None:
        """Mark the arrays as complete, and then the root.

        ``consolidate`` also gathers a group's metadata in one place, where xarray looks for it.
        """
        arrays = self._mark_at("").get("contents", _ONE_ARRAY)["arrays"]
        self._own_array(arrays[0])  # A bucket has no lock that would have kept another run out.
        for paths in (filter(None, arrays), [""]):
            for path in paths:
                self.change_mark(path, complete=True, token=None)
            if consolidate:  # twice, since format 2 copies the root's attributes too
                with warnings.catch_warnings(action="ignore"):  # Zarr 3 has yet to specify this.
                    self._try(lambda: zarr.consolidate_metadata(self._root().store))

    def tidy(self) -> None:
        """Delete the notes, and what killed runs had half written."""
        if not is_remote(self.location):
            self._remove(list(filter(_LEFTOVER.search, self._keys())))
            shutil.rmtree(Path(self.location, _NOTES), ignore_errors=True)
        else:
            self._remove([f"{_NOTES}/{key}" for key in self._keys(_NOTES)])

    def clear(self) -> None:
        """Delete a store of ours, but not its folder. No run resumes what a kill leaves of it."""
        if self.read_mark() is not None:
            self.change_mark("", complete=False, job=None)
        self._remove(sorted(self._keys(), key=lambda key: key in ATTRIBUTE_FILES))
        if not is_remote(self.location):
            for folder in sorted(Path(self.location).rglob("*"), reverse=True):
                folder.rmdir()

    def change_mark(self, path: str, **changes: Any) -> None:
        """Set entries of the mark of the node at ``path``. None removes an entry."""
        name, content = self._attribute_file(path)
        mark = {k: v for k, v in (_mark_in(name, content) | changes).items() if v is not None}
        self._put(posixpath.join(path, name), _with_mark(name, content, mark))

    def _mark_at(self, path: str) -> Mark:
        """Not through Zarr, which cannot open a node of format 2 that has one of its two files."""
        return _mark_in(*self._attribute_file(path))

    def _attribute_file(self, path: str) -> tuple[str, bytes]:
        for name in ATTRIBUTE_FILES:
            if (content := self._get(posixpath.join(path, name))) is not None:
                return name, content
        raise FileNotFoundError(f"{self} was deleted while it was being written")

    def _own_array(self, path: str) -> zarr.Array:
        try:  # read-only first, since a writable store would create its folder
            array = self.open(path)
        except FileNotFoundError:
            raise OutOfSightError(f"does not find the output {self}") from None
        if array.attrs.get(MARK, {}).get("token") != self.token:
            raise OutOfSightError(f"finds another store than this job's output at {self}")
        return array

    def _root(self) -> StorePath:
        """Zarr deletes remote keys as patterns, so it is never asked to overwrite or to delete."""
        if not is_remote(self.location):
            return StorePath(LocalStore(self.location))
        with reaching(self.location, self.storage_options):
            return StorePath(FsspecStore.from_url(self.location, dict(self.storage_options or {})))

    def _get(self, key: str) -> bytes | None:
        return self._try(partial(read_bytes, self._root() / key))

    def _put(self, key: str, content: bytes) -> None:
        self._try(partial(write_bytes, self._root() / key, content))

    def _keys(self, folder: str = "") -> list[str]:
        """Everything under ``folder``. A link counts as a file, and is not followed."""
        location = posixpath.join(self.location, folder).rstrip("/")
        if is_remote(location):
            with remote(location, self.storage_options) as (system, name):
                names = with_retries(lambda: system.find(f"{name}/"))
            return [key.removeprefix(f"{name}/") for key in names if key.startswith(f"{name}/")]
        paths = (p for p in Path(location).rglob("*") if p.is_symlink() or not p.is_dir())
        return [path.relative_to(location).as_posix() for path in paths]

    def _remove(self, keys: list[str]) -> None:
        if not is_remote(self.location):
            for key in keys:
                Path(self.location, key).unlink(missing_ok=True)
            return
        with remote(self.location, self.storage_options) as (system, name):
            for key in keys:
                with suppress(FileNotFoundError):  # `rm` would read the name as a pattern
                    with_retries(partial(system.rm_file, f"{name}/{key}"))

    def _try(self, action: Callable[[], T]) -> T:
        with reaching(self.location, self.storage_options):
            return with_retries(action)


def _mark_in(name: str, content: bytes) -> Mark:
    """The mark in the attribute file ``name``. It is empty if the file is not ours."""
    try:
        document = json.loads(content)
        mark = (document["attributes"] if name == "zarr.json" else document)[MARK]
    except (KeyError, TypeError, ValueError):
        return {}
    return mark if isinstance(mark, dict) else {}


def _with_mark(name: str, content: bytes, mark: Mark) -> bytes:
    document = json.loads(content)
    (document.setdefault("attributes", {}) if name == "zarr.json" else document)[MARK] = mark
    return json.dumps(document, indent=2).encode()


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
        if key in files or folder == _NOTES or (name in METADATA_FILES and folder in nodes):
            return True
        parts = key.split("/")
        return any(
            "/".join(parts[:n]) in arrays and _CHUNK_KEY.fullmatch("/".join(parts[n:]))
            for n in range(len(parts))
        )

    return [key for key in keys if not is_ours(key)]
