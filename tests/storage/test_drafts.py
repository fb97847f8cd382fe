"""Patch stores and denoised stores outlast a kill at any moment, and name a bad place at once."""

import errno
import os
import shutil
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import scalegmrf as sg
from scalegmrf.storage.drafts import drafting
from scalegmrf.storage.own_store import OwnStore
from scalegmrf.storage.stores import open_array
from tests.imaging.chunked.specimens import contents
from tests.imaging.photographs import grey
from tests.servers import s3_server

OLD, NEW = grey(16), grey(16).T.copy()


def extract(image, out, **options):
    return sg.extract_patches([image], out, 20, patch_size=2, random_state=0, **options)


def denoise(image, out, **options):
    return sg.denoise(image, sigma=0, out=out, **options)


def denoise_dataset(image, out, **options):
    """Format 2 has two files for each node, and xarray's store has consolidated metadata too."""
    source = Path(out).parents[1] / f"{image is NEW}.zarr"
    if not source.exists():
        variables = {"h": (("y", "x"), image)}
        xr.Dataset(variables, {"x": np.arange(16)}).to_zarr(source, zarr_format=2)
    return denoise(source, out, **options)


both_kinds = pytest.mark.parametrize("write", [extract, denoise])


@contextmanager
def moments_of(folder):
    """Copies of ``folder`` as a kill would leave it before each change to a name within it."""
    copies, lock, copying = [], threading.RLock(), []

    def watched(change):
        def after_a_copy(*arguments, **options):
            with lock:
                if not copying:
                    copying.append(True)
                    copy = folder.with_name(f"moment-{len(copies)}")
                    copies.append(shutil.copytree(folder, copy))
                    copying.clear()
                return change(*arguments, **options)

        return after_a_copy

    with pytest.MonkeyPatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        yield copies


@pytest.mark.parametrize("replaces", [False, True], ids=["first", "replacing"])
@pytest.mark.parametrize(
    "write",
    [extract, *(pytest.param(w, marks=pytest.mark.slow) for w in (denoise, denoise_dataset))],
)
def test_after_a_kill_at_any_moment_the_next_run_ends_as_an_unbroken_one(write, replaces, tmp_path):
    for name in ("unbroken", "killed"):
        (tmp_path / name).mkdir()
    new = write(NEW, tmp_path / "unbroken/out")[:]
    old = write(OLD, tmp_path / "killed/out")[:] if replaces else None
    with moments_of(tmp_path / "killed") as moments:
        write(NEW, tmp_path / "killed/out", overwrite=replaces)
    assert len(moments) > 3
    for folder in moments:
        try:
            write(NEW, folder / "out")
            assert not replaces
        except FileExistsError:  # Then a whole store is there: the old one, or already the new.
            found = open_array(folder / "out")[:]
            assert np.array_equal(found, new) or np.array_equal(found, old)
            write(NEW, folder / "out", overwrite=True)
        assert contents(folder) == contents(tmp_path / "unbroken")
        assert os.listdir(folder) == ["out"]


@both_kinds
def test_what_only_looks_like_a_leftover_is_left_alone(write, tmp_path):
    write(OLD, tmp_path / "out.replaced")
    shutil.copytree(tmp_path / "out.replaced", tmp_path / "out.0123abcd.replaced")
    (tmp_path / "out.0123abcd.replaced/notes.txt").write_text("a day's work")
    (tmp_path / "out.4567abcd.partial").write_text("a file")
    (tmp_path / "out.89abcdef.partial").symlink_to("out.replaced")
    before = contents(tmp_path)
    write(NEW, tmp_path / "out")
    assert before.items() <= contents(tmp_path).items()


def test_one_kind_of_store_never_replaces_the_other(tmp_path):
    extract(OLD, tmp_path / "patches")
    denoise(OLD, tmp_path / "image")
    for write, out in ((extract, "image"), (denoise, "patches")):
        with pytest.raises(FileExistsError, match="never replaced"):
            write(NEW, tmp_path / out, overwrite=True)


@pytest.mark.parametrize(("write", "kind"), [(extract, "patches"), (denoise, "image")])
def test_a_run_under_way_is_not_taken_for_a_killed_one(write, kind, tmp_path):
    def second_run_during_a_first():
        with drafting(OwnStore.at(tmp_path / "out", kind, None), overwrite=False):
            write(NEW, tmp_path / "out", overwrite=True)

    with pytest.raises(FileExistsError, match="another run is writing"):
        second_run_during_a_first()


class Unreadable:
    shape, dtype, ndim = (16, 16), np.dtype("u1"), 2

    def __getitem__(self, _):
        pytest.fail("a pixel was read")

    def __array__(self, *_, **__):
        pytest.fail("a pixel was read")


@both_kinds
@pytest.mark.parametrize("is_there", [False, True], ids=["new", "empty folder"])
def test_a_read_only_disk_is_named_before_any_pixel_is_read(write, is_there, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    if is_there:
        (tmp_path / "out").mkdir()
    monkeypatch.setattr(Path, "mkdir", refuse)  # Permissions would not stop root.
    with pytest.raises(OSError, match=f"cannot write {tmp_path}/out: Read-only"):
        write(Unreadable(), tmp_path / "out")


@both_kinds
@pytest.mark.slow
def test_a_bucket_that_takes_no_writes_is_named_before_any_pixel_is_read(write):
    with s3_server() as server:
        with pytest.raises(OSError, match="cannot write s3://absent/out"):
            write(Unreadable(), "s3://absent/out", storage_options=server.options)
        server.faults = {".partial": [403]}
        with pytest.raises(PermissionError, match="cannot write s3://bucket/out"):
            write(Unreadable(), "s3://bucket/out", storage_options=server.options)


def test_a_denoised_dataset_is_complete_in_its_consolidated_metadata_too(tmp_path):
    (tmp_path / "folder").mkdir()
    denoise_dataset(NEW, tmp_path / "folder/out")
    group = zarr.open_consolidated(tmp_path / "folder/out", mode="r")
    assert group.attrs["scalegmrf"]["complete"]
    assert group["h"].attrs["scalegmrf"]["complete"]
