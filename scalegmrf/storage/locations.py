"""Local paths and fsspec URLs, and how to name them without giving away credentials."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fsspec

from scalegmrf.errors import FormatError
from scalegmrf.storage.retries import UnavailableError, with_retries

Location = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

# Keys hold slashes, so a password runs to the last @ unless it looks like a port.
_USER_AND_PASSWORD = re.compile(r"(?<=://)(?:[^/:@\s\[]*:(?!\d+/)\S*|[^/\s]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
_SHORTEST_SECRET = 6
_LOCAL_SCHEME = re.compile(r"^(file|local)://")


class OutOfSightError(FileNotFoundError):
    """A process does not see the array that it was given. The message is what follows its name."""


def is_url(location: Location) -> bool:
    """Whether fsspec, rather than the operating system, resolves ``location``."""
    return isinstance(location, str) and "://" in location


def is_remote(location: Location) -> bool:
    """Whether ``location`` is a URL other than that of a local file."""
    return is_url(location) and not _LOCAL_SCHEME.match(str(location))


def local_path(location: Location) -> Path:
    """The absolute path, which means the same to a worker with another working folder."""
    return Path(_LOCAL_SCHEME.sub("", os.fspath(location))).expanduser().resolve()


def look_up(location: Location, storage_options: StorageOptions = None) -> dict[str, Any] | None:
    """fsspec's ``info`` on what is at ``location``, or None if nothing is.

    A look that fails raises. fsspec's ``exists`` would answer False.
    """
    try:
        if not is_remote(location):
            return dict(fsspec.filesystem("file").info(local_path(location)))
        with remote(location, storage_options) as (system, name):
            return dict(with_retries(lambda: system.info(name)))
    except (FileNotFoundError, NotADirectoryError):
        return None


@contextmanager
def remote(url: Location, storage_options: StorageOptions) -> Iterator[tuple[Any, str]]:
    """The file system of ``url`` and the name within it, with errors reworded by ``reaching``."""
    with reaching(url, storage_options):
        system, name = fsspec.url_to_fs(url, **(storage_options or {}))
        system.invalidate_cache()  # another process may have written since the last listing
        yield system, name


def redact(text: object, storage_options: StorageOptions = None) -> str:
    """``text`` without the passwords and queries of URLs, or any value of ``storage_options``."""
    cleaned = _QUERY.sub(r"\1", _USER_AND_PASSWORD.sub("", _as_text(text)))
    for secret in sorted(_strings(storage_options), key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET and "://" not in secret:
            cleaned = cleaned.replace(secret, "***")
    return cleaned


@contextmanager
def reaching(
    location: Location, storage_options: StorageOptions, *, always: bool = False
) -> Iterator[None]:
    """Reword a remote store's exceptions, which are its own and can quote credentials.

    ``always`` does the same for a local one.
    """
    try:
        yield
    except (FormatError, FileExistsError, IsADirectoryError, ImportError, MemoryError):
        raise
    except Exception as error:
        if not (always or is_remote(location)):
            raise
        kinds = (FileNotFoundError, PermissionError, UnavailableError, OSError)
        kind = next((kind for kind in kinds if isinstance(error, kind)), OSError)
        prefix = f"Cannot use {redact(location)}: "
        raise kind(prefix + redact(error, storage_options).removeprefix(prefix)) from None


def _as_text(thing: Any) -> str:
    """A place in a remote Zarr store as its URL, which Zarr's own ``str`` does not give."""
    system = getattr(getattr(thing, "store", None), "fs", None)
    if system is None:
        return str(thing)
    root = getattr(system, "sync_fs", system).unstrip_protocol(thing.store.path)
    return f"{root}/{thing.path}".rstrip("/")


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)
