"""Writing one file, local or remote, so that it is either the old file or the whole new one."""

import errno
import io
import os
import posixpath
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator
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
_PROBE_BYTES = 4096  # one block, since a full disk still takes an empty file
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_writable(
    path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
) -> None:
    """Raise now what ``atomic_write`` would raise after the work is done.

    It writes and deletes a small file, since only that shows a full disk or a bucket's refusal.
    """
    _check_name(path, overwrite, storage_options)
    content = os.urandom(_PROBE_BYTES)  # which no disk can compress
    if not is_remote(path):
        with _naming(path), _partial_file(local_path(path)) as file:
            file.write(content)
        return
    with remote(path, storage_options) as (system, name):
        probe = _beside(name)
        try:
            with_retries(lambda: system.pipe_file(probe, content))
        except OSError:
            with suppress(Exception):
                system.rm_file(probe)
            raise
        with suppress(FileNotFoundError):  # another process took it for a leftover
            with_retries(lambda: system.rm_file(probe))


@contextmanager
def atomic_write(
    path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
) -> Iterator[IO[bytes]]:
    """A seekable binary file that takes the name ``path`` once the block ends without an error.

    The name is literal, never a pattern. A folder or a prefix is refused, and so is an existing
    file without ``overwrite``. Both are checked again at the end, since writing can take long.
    """
    _check_name(path, overwrite, storage_options)
    if is_remote(path):
        buffer = io.BytesIO()
        yield buffer
        _check_name(path, overwrite, storage_options)
        with remote(path, storage_options) as (system, name):
            with_retries(lambda: _upload(system, name, buffer.getvalue()))
        return
    target = local_path(path)

    def take_the_name(partial: Path) -> None:
        _check_name(path, overwrite, None)
        partial.replace(target)

    with _naming(path), _partial_file(target, take_the_name) as file:
        yield file


def remove_leftovers(path: Location, storage_options: StorageOptions = None) -> None:
    """Clear up after processes that were killed while they wrote ``path``.

    Call it before ``check_writable``, since it may give an old file its name back. It lists the
    folder, so whoever writes many files there should not call it for each.
    """
    if is_remote(path):
        with remote(path, storage_options) as (system, name):
            _remove_remote_leftovers(system, name)
        return
    target, names = local_path(path), []
    with suppress(OSError):  # no folder, or one that may be written but not listed
        names = os.listdir(target.parent)
    for name in filter(_leftover_of(target.name, "partial").fullmatch, names):
        # Its writer holds the lock while it lives.
        with suppress(OSError), _locked(target.parent / name, wait=False):
            (target.parent / name).unlink()


def _remove_remote_leftovers(system: AbstractFileSystem, name: str) -> None:
    """There are no locks here. A rival that is writing the same name fails, and harms nothing."""
    folder, own = posixpath.split(name)
    listed = []
    with suppress(OSError):  # no folder, or no right to list it
        listed = with_retries(lambda: system.ls(folder, detail=False))
    names = [posixpath.basename(each) for each in listed]
    for last in filter(_leftover_of(own, "partial|replaced").fullmatch, names):
        leftover = posixpath.join(folder, last)
        with suppress(OSError):
            if last.endswith(".partial"):
                system.rm_file(leftover)
            elif own != _shortened(own):
                continue  # it may be the only copy of another file with a long name
            elif own in names:
                system.rm_file(leftover)
            else:  # the kill came between two renames, and this is the file
                system.mv(leftover, name)
                names.append(own)


def _check_name(path: Location, overwrite: bool, storage_options: StorageOptions) -> None:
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
def _naming(path: Location) -> Iterator[None]:
    """The system's errors name no file, or the temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM:
            remedy = "Make room there, or choose another place."
        elif str(error.filename).endswith(".partial"):
            remedy = "Choose another place."
        else:
            raise
        message = f"Cannot write {redact(path)}: {error.strerror}. {remedy}"
        raise OSError(error.errno, message) from None


@contextmanager
def _partial_file(
    target: Path, on_flushed: Callable[[Path], None] = lambda _: None
) -> Iterator[IO[bytes]]:
    """A new, locked file beside ``target``. It is deleted unless ``on_flushed`` moves it."""
    while True:
        partial = target.with_name(_partial_name(target.name))
        with ExitStack() as cleanup:
            file = cleanup.enter_context(partial.open("xb"))
            cleanup.callback(partial.unlink, missing_ok=True)
            with file:
                cleanup.enter_context(_locked(partial, wait=True))
                if not partial.exists():  # taken for a leftover before we had locked it
                    continue
                with suppress(OSError):  # no old file, or a disk without permissions
                    shutil.copymode(target, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            on_flushed(partial)
            return


@contextmanager
def _locked(path: Path, *, wait: bool) -> Iterator[None]:
    """Without ``wait``, raises BlockingIOError if the lock is held. Goes on if none can be had."""
    with ExitStack() as held:
        if sys.platform != "win32":  # which deletes no open file in any case
            import fcntl

            try:
                # NFS locks only a file that is open for writing, but its mode may forbid that.
                file = held.enter_context(path.open("r+b" if os.access(path, os.W_OK) else "rb"))
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise
            except OSError:
                pass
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


def _leftover_of(name: str, endings: str) -> re.Pattern[str]:
    return re.compile(rf"{re.escape(_shortened(name))}\.[0-9a-f]{{8}}\.({endings})")


def _shortened(name: str) -> str:
    return os.fsencode(name)[:_KEPT_NAME_BYTES].decode(errors="ignore")
