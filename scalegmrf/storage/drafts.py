"""Writing a store of ours so that nothing is lost: not another's files, nor our earlier store.

On a disk, a finished store stays until its successor is whole. That is written to ``NAME.partial``,
and the old store is called ``NAME.<8 hex digits>.replaced`` between the two renames.
"""

import os
import re
import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from zarr.storage import StorePath

from scalegmrf.storage.locations import is_remote
from scalegmrf.storage.own_store import OwnStore


@contextmanager
def drafting(
    destination: OwnStore,
    *,
    overwrite: bool,
    inputs: Sequence[StorePath] = (),
    is_resumable: bool = False,
    consolidate: bool = False,
) -> Iterator[OwnStore]:
    """The store to write, which is finished and put at ``destination`` when the block ends well.

    All that speaks against the place is raised before the block starts. The draft may hold an
    unfinished run, or in a bucket the store to be replaced, which the block resumes or clears.
    A successor that fails is deleted, unless it ``is_resumable``.
    """
    with ExitStack() as stack:
        draft = destination
        _check_apart(draft, inputs)
        _recover(destination, inputs)
        stack.enter_context(_held(draft))
        mark = draft.read_mark()
        is_finished = mark is not None and mark.get("complete") is True
        if is_finished:
            with suppress(OSError):
                draft.tidy()
            if not overwrite:
                raise FileExistsError(
                    f"{draft} exists; choose another name, or pass overwrite=True (--overwrite)"
                )
        _check_writable(draft)
        has_successor = is_finished and not is_remote(destination.location)
        if has_successor:
            draft = _successor(destination)
            _check_apart(draft, inputs)
            stack.enter_context(_held(draft))
            if draft.read_mark() is not None:  # It may have been whole, but for the renames.
                draft.change_mark("", complete=False)
            if not is_resumable:
                stack.callback(_discard, draft)
        draft = replace(draft, token=uuid.uuid4().hex)
        yield draft
        draft.finish(consolidate=consolidate)
        if has_successor:
            _give_way(destination, draft)
        destination.tidy()


def _check_apart(store: OwnStore, inputs: Sequence[StorePath]) -> None:
    if any(map(store.overlaps, inputs)):
        raise ValueError(f"the output {store} must not be, hold or lie within the input")


def _check_writable(store: OwnStore) -> None:
    try:
        store.try_writing()
    except OSError as error:
        raise _unwritable(store, error) from None


def _unwritable(store: OwnStore, error: OSError) -> OSError:
    return type(error)(f"cannot write {store}: {error.strerror or error}; choose another place")


def _successor(store: OwnStore) -> OwnStore:
    return replace(store, location=f"{store.location}.partial")


def _give_way(destination: OwnStore, successor: OwnStore) -> None:
    destination.read_mark()  # Files may have been added during the hours that the successor took.
    former = f"{destination.location}.{uuid.uuid4().hex[:8]}.replaced"
    os.rename(destination.location, former)
    os.rename(successor.location, destination.location)
    _discard(replace(destination, location=former))


def _discard(store: OwnStore) -> None:
    """Delete a folder that holds a store of ours and nothing else. Leave any other alone."""
    with suppress(FileExistsError, FileNotFoundError):
        store.clear()
        os.rmdir(store.location)


def _recover(destination: OwnStore, inputs: Sequence[StorePath]) -> None:
    """Clear up beside ``destination`` after runs that were killed while they replaced it."""
    if is_remote(destination.location):
        return
    path = Path(destination.location)
    aside = re.compile(re.escape(path.name) + r"(\.[0-9a-f]{8})?\.(replaced|partial)")
    names: list[str] = []
    with suppress(OSError):
        names = os.listdir(path.parent)
    found = sorted(filter(None, map(aside.fullmatch, names)), key=lambda name: name[2] == "partial")
    for name in found:
        store = replace(destination, location=str(path.with_name(name[0])))
        if os.path.islink(store.location) or any(map(store.overlaps, inputs)):
            continue
        with suppress(OSError), _held(store):  # passes over another's folder, and a live run's
            mark = store.read_mark()
            # The old store comes back, or else a successor that has nothing left to succeed.
            is_heir = mark is not None and (bool(name[1]), name[2], mark.get("complete")) in (
                (True, "replaced", True),
                (False, "partial", False),
            )
            if is_heir and not path.exists():
                os.rename(store.location, path)
            elif name[1]:
                _discard(store)


@contextmanager
def _held(store: OwnStore) -> Iterator[None]:
    """Keep other runs out of a local folder, which is made if need be, and not left empty."""
    path = Path(store.location)
    with ExitStack() as stack:
        if not (is_remote(store.location) or path.exists()):
            if not path.parent.is_dir():
                raise FileNotFoundError(f"there is no folder {path.parent} to write in")
            try:
                path.mkdir()
            except OSError as error:
                raise _unwritable(store, error) from None
            stack.callback(_remove_if_empty, path)
        if not is_remote(store.location) and path.is_dir() and sys.platform != "win32":
            import fcntl

            folder = os.open(path, os.O_RDONLY)
            stack.callback(os.close, folder)
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)  # A kill releases it.
            except BlockingIOError:
                raise FileExistsError(
                    f"another run is writing {store}; wait for it, or choose another name"
                ) from None
            except OSError:  # a disk without locks
                pass
        yield


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
