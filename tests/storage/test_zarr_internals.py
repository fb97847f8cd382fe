"""If an upgrade of Zarr changes what it does not document, these fail first and say what."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

import scalegmrf
from scalegmrf.storage import zarr_internals
from scalegmrf.storage.zarr_internals import (
    array_at,
    keys_under,
    read_bytes,
    read_only,
    write_bytes,
)

STORES = {
    "local": lambda folder: LocalStore(folder),
    "memory": lambda folder: MemoryStore(),
    "fsspec": lambda folder: FsspecStore.from_url(f"memory://{folder}"),
    "wrapped": lambda folder: WrapperStore(LocalStore(folder)),
    "zip": lambda folder: ZipStore(folder / "store.zip", mode="w"),
}


def test_no_other_module_uses_zarrs_internals():
    private = re.compile(r"zarr\.core|zarr\.storage\._|AsyncArray|store\._[a-z]")
    modules = Path(scalegmrf.__file__).parent.rglob("*.py")
    users = [path for path in modules if private.search(path.read_text(encoding="utf-8"))]
    assert users == [Path(zarr_internals.__file__)]


@pytest.mark.parametrize("kind", ["local", "memory", "fsspec"])
def test_files_are_written_listed_and_read(kind, tmp_path):
    root = StorePath(STORES[kind](tmp_path))
    for key in ("a/b/c", "a/d", "ab"):
        write_bytes(root / key, key.encode())
    assert sorted(keys_under(root / "a")) == ["b/c", "d"]
    assert (read_bytes(root / "a/b/c"), read_bytes(root / "a/b/c", 3)) == (b"a/b/c", b"a/b")
    assert read_bytes(root / "absent") is None


@pytest.mark.parametrize("write_empty_chunks", [False, True])
def test_an_array_is_opened_from_metadata_alone(write_empty_chunks, tmp_path):
    metadata = zarr.create_array({}, shape=(4,), chunks=(2,), dtype="u1").metadata
    place = StorePath(LocalStore(tmp_path), "inner")
    array_at(place, metadata, write_empty_chunks=write_empty_chunks)[:] = [0, 0, 1, 2]
    assert sorted(keys_under(place)) == (["c/0", "c/1"] if write_empty_chunks else ["c/1"])
    assert list(array_at(place, metadata.to_dict())[:]) == [0, 0, 1, 2]


@pytest.mark.parametrize("kind", STORES)
def test_a_read_only_twin_reads_and_cannot_write(kind, tmp_path):
    store = STORES[kind](tmp_path)
    zarr.create_array(store, data=np.arange(4))
    twins = [read_only(store)]
    assert list(zarr.open_array(twins[0], mode="r")[:]) == [0, 1, 2, 3]
    store.close()
    twins.append(pickle.loads(pickle.dumps(read_only(store))))
    assert list(zarr.open_array(twins[1], mode="r")[:]) == [0, 1, 2, 3]
    for twin in twins:
        with pytest.raises(ValueError, match="read-only"):
            write_bytes(StorePath(twin, "file"), b"")
    assert not store.read_only
