"""A place that cannot be written is named before the work, and a kill leaves nothing for good."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from typer.testing import CliRunner

import scalegmrf as sg
from scalegmrf.cli.commands import app
from scalegmrf.storage import atomic
from scalegmrf.storage.atomic import atomic_write, check_writable, remove_leftovers
from scalegmrf.storage.checkpoints import Checkpoint
from tests.servers import s3_server

resource = pytest.importorskip("resource")

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODEL = FIXTURES / "mixture-v1.npz"


@contextmanager
def room_for(n_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def unreadable_rows():
    def read(_):
        raise AssertionError("a row was read")

    return da.zeros((100, 4)).map_blocks(read, meta=np.empty((0, 0)))


@pytest.mark.parametrize("n_bytes", [0, 1000])
@pytest.mark.parametrize("estimator", [sg.GMRFMixture, sg.GaussianMixture])
def test_a_full_disk_is_named_before_any_row_is_read(estimator, n_bytes, tmp_path):
    model, rows = estimator(checkpoint=tmp_path / "fit.ckpt"), unreadable_rows()
    with pytest.raises(OSError, match=r"Cannot write \S*fit\.ckpt: .*Make room"), room_for(n_bytes):
        model.fit(rows)
    assert os.listdir(tmp_path) == []


def test_a_save_to_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path):
    path, model = shutil.copy(MODEL, tmp_path / "model.npz"), sg.load(MODEL)
    with pytest.raises(OSError, match=r"Cannot write \S*model\.npz: "), room_for(1000):
        model.save(path, overwrite=True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [MODEL.read_bytes()]


@pytest.mark.parametrize("full", ["prior.npz", "fit.ckpt"])
def test_the_command_names_either_file_before_any_row_is_read(full, tmp_path, monkeypatch):
    def refuse(_, path, *__, **___):
        raise OSError(errno.ENOSPC, "No space left on device")

    store = shutil.copytree(FIXTURES / "patches-v1.zarr", tmp_path / "patches.zarr")
    (store / "c/0/0").write_bytes(b"reading this would fail")
    monkeypatch.setattr(MemoryFileSystem, "pipe_file", refuse)
    prior, checkpoint = (
        f"{'memory://' * (name == full)}{tmp_path}/{name}" for name in ("prior.npz", "fit.ckpt")
    )
    result = CliRunner().invoke(app, ["fit", str(store), prior, "-k2", "--checkpoint", checkpoint])
    assert f"{full}: [Errno {errno.ENOSPC}] No space left" in str(result.exception)
    assert os.listdir(tmp_path) == ["patches.zarr"]


def test_a_bucket_is_tried_and_cleared_of_what_a_kill_left():
    with s3_server() as server:
        for name in ("fit.ckpt.0123abcd.partial", "other.0123abcd.partial"):
            server.files.pipe_file(f"bucket/{name}", b"")
        Checkpoint("s3://bucket/fit.ckpt", server.options)
        assert server.files.find("bucket") == ["bucket/other.0123abcd.partial"]
        server.faults = {".partial": [403] * 9}
        model = sg.GMRFMixture(checkpoint="s3://bucket/fit.ckpt", storage_options=server.options)
        with pytest.raises(OSError, match=r"Cannot use s3://bucket/fit\.ckpt"):
            model.fit(unreadable_rows())
        server.faults = {}


def write(path, content):
    check_writable(path, overwrite=True)
    with atomic_write(path, overwrite=True) as file:
        file.write(content)


KILLED_WRITER = """
import os, signal, sys
from scalegmrf.storage.atomic import atomic_write, check_writable

for moment in range(1, 99):
    folder = os.path.join(sys.argv[1], str(moment))
    os.mkdir(folder)
    with open(path := os.path.join(folder, "file"), "w") as file:
        file.write("old")
    if not os.fork():
        def count(event, arguments):
            global moment
            if event.startswith(("open", "os.", "fcntl.")) and not (moment := moment - 1):
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(count)
        check_writable(path, overwrite=True)
        with atomic_write(path, overwrite=True) as file:
            file.write(b"new")
        os._exit(0)
    print(status := os.wait()[1], flush=True)
    if not status:
        break
"""


def test_a_kill_at_any_moment_leaves_a_whole_file_and_the_next_write_clears_up(tmp_path):
    output = subprocess.check_output([sys.executable, "-c", KILLED_WRITER, tmp_path])
    *killed, last = map(int, output.split())
    assert (set(killed), last) == ({signal.SIGKILL}, 0)
    assert len([*tmp_path.glob("*/*.partial")]) > 2
    for folder in tmp_path.iterdir():
        assert (folder / "file").read_bytes() in (b"old", b"new")
        sg.load(MODEL).save(folder / "file", overwrite=True)
        assert os.listdir(folder) == ["file"]


def test_so_does_one_where_a_rename_will_not_replace_a_file(tmp_path, monkeypatch):
    """Each state that the file system passes through is one that a kill could leave."""
    system, folder, states = fsspec.filesystem("memory"), str(tmp_path), []

    def recorded(method):
        def run(self, *arguments):
            method(self, *arguments)
            states.append({name: system.cat_file(name) for name in system.find(folder)})

        return run

    def rename(self, source, target):
        if self.exists(target):
            raise FileExistsError(target)
        self.store[target] = self.store.pop(source)

    system.pipe_file(f"{folder}/file", b"old")
    monkeypatch.setattr(MemoryFileSystem, "mv", rename)
    with monkeypatch.context() as patch:
        for name in ("mv", "pipe_file", "rm_file"):
            patch.setattr(MemoryFileSystem, name, recorded(getattr(MemoryFileSystem, name)))
        write(f"memory://{folder}/file", b"new")
    assert any(f"{folder}/file" not in state for state in states)
    for state in states:
        system.rm(system.find(folder))
        system.pipe(state)
        with pytest.raises(FileExistsError):
            sg.load(MODEL).save(f"memory://{folder}/file")
        assert system.find(folder) == [f"{folder}/file"]
        assert system.cat_file(f"{folder}/file") == state.get(f"{folder}/file", b"old")


def test_a_writer_whose_new_file_is_taken_for_a_leftover_makes_another(tmp_path, monkeypatch):
    def cleared_first(path, *, wait):
        if wait and not next(attempts):
            remove_leftovers(tmp_path / "file")
        return locked(path, wait=wait)

    locked, attempts = atomic._locked, count()
    monkeypatch.setattr(atomic, "_locked", cleared_first)
    with atomic_write(tmp_path / "file") as file:
        file.write(b"whole")
    assert (next(attempts), (tmp_path / "file").read_bytes()) == (2, b"whole")
