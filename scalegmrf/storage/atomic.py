"""Writing one file, local or remote, so that it is either the old file or the whole new one."""

import io
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from fsspec import AbstractFileSystem

from scalegmrf.storage.locations import (
    Location,
    StorageOptions,
    is_remote,
    local_path,
    look_up,
    redact,
    remote,
)
from scalegmrf.storage.retries import with_retries

_KEPT_NAME_BYTES = 200  # of the 255 that file systems allow, which leaves room for our suffix


def check_writable(
    path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
) -> None:
    """Raise now what ``atomic_write`` would raise after the work is done."""
    name, found = redact(path), look_up(path, storage_options)
    if name.endswith(("/", os.sep)) or (found and found["type"] == "directory"):
        raise IsADirectoryError(f"{name} is a folder. Give the name of a file.")
    if found and not overwrite:
        raise FileExistsError(
            f"{name} already exists. Choose another name, or pass overwrite=True "
            "(--overwrite) to replace it."
        )
    if is_remote(path):
        return
    target = local_path(path)
    if found and not target.is_file():
        raise OSError(f"{name} is a device or a pipe. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {name} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder of {name} is not writable. Choose another.")


@contextmanager
def atomic_write(
    path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
) -> Iterator[IO[bytes]]:
    """A seekable binary file that takes the name ``path`` once the block ends without an error.

    The name is literal, never a pattern. A folder or a prefix is refused, and so is an existing
    file without ``overwrite``. Both are checked again at the end, since writing can take long.
    """
    check_writable(path, overwrite=overwrite, storage_options=storage_options)
    if is_remote(path):
        buffer = io.BytesIO()
        yield buffer
        check_writable(path, overwrite=overwrite, storage_options=storage_options)
        with remote(path, storage_options) as (system, name):
            with_retries(lambda: _upload(system, name, buffer.getvalue()))
        return
    target = local_path(path)
    partial = target.with_name(_partial_name(target.name))
    with ExitStack() as cleanup:
        file = cleanup.enter_context(partial.open("xb"))
        cleanup.callback(partial.unlink, missing_ok=True)
        with file:
            with suppress(OSError):  # a disk without locks
                cleanup.enter_context(_locked(partial))
            with suppress(OSError):  # no old file, or a disk without permissions
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        check_writable(path, overwrite=overwrite)
        partial.replace(target)


def try_writing_beside(url: Location, storage_options: StorageOptions) -> None:
    """Write and delete an empty file. Only that shows whether a bucket takes our writes."""
    with remote(url, storage_options) as (system, name):
        probe = _beside(name)
        with_retries(lambda: system.pipe_file(probe, b""))
        with_retries(lambda: system.rm_file(probe))


def remove_leftovers(target: Path) -> None:
    """Delete the partial files of processes that were killed while they wrote ``target``."""
    ours = re.compile(re.escape(_shortened(target.name)) + r"\.[0-9a-f]{8}\.partial")
    for path in target.parent.iterdir():
        if ours.fullmatch(path.name):
            with suppress(OSError), _locked(path):  # its writer holds the lock while it lives
                path.unlink()


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    if sys.platform == "win32":  # which deletes no open file in any case
        yield
        return
    import fcntl

    with path.open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def _upload(system: AbstractFileSystem, name: str, content: bytes) -> None:
    # Object stores show an upload only once it is whole. They have no rename, and fsspec's
    # stand-in for one, a copy and a delete, would read the name as a pattern.
    if system.async_impl or type(system).mv is AbstractFileSystem.mv:
        system.pipe_file(name, content)
        return
    partial = _beside(name)
    try:
        system.pipe_file(partial, content)
        _rename_over(system, partial, name)
    except BaseException:
        with suppress(Exception):
            system.rm_file(partial)
        raise


def _rename_over(system: AbstractFileSystem, partial: str, name: str) -> None:
    """SMB refuses to rename onto a file, and WebHDFS does so without an error."""
    try:
        system.mv(partial, name)
        if not system.exists(partial):
            return
    except Exception:  # each file system has its own exceptions
        if not system.exists(name):
            raise
    former = partial.removesuffix(".partial") + ".replaced"
    system.mv(name, former)
    try:
        system.mv(partial, name)
    except BaseException:
        system.mv(former, name)
        raise
    system.rm_file(former)


def _beside(name: str) -> str:
    folder, slash, last = name.rpartition("/")
    return folder + slash + _partial_name(last)


def _partial_name(name: str) -> str:
    return f"{_shortened(name)}.{uuid.uuid4().hex[:8]}.partial"


def _shortened(name: str) -> str:
    return os.fsencode(name)[:_KEPT_NAME_BYTES].decode(errors="ignore")
