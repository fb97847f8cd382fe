"""The container of model and checkpoint files: a NumPy ``.npz`` with a JSON header, no pickles."""

import io
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from scalegmrf.errors import FormatError
from scalegmrf.limits import MAX_FILE_BYTES, check_memory
from scalegmrf.storage.atomic import atomic_write, remove_leftovers
from scalegmrf.storage.locations import (
    Location,
    StorageOptions,
    is_remote,
    local_path,
    redact,
    remote,
)
from scalegmrf.storage.retries import with_retries

VERSION = 3
CHECKPOINT_VERSION = 3
"""The newest versions that this release reads, of model files and of checkpoints."""
STUDENT_T_VERSION = 3
"""Of both kinds of file. An earlier reader would take the components for Gaussians."""

_HEADER = "header"
_BEST_DEFLATE_RATIO = 1032  # a limit of the format, so a file that claims more is damaged
# What the zipfile and npy readers, and ours, raise on damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class Record:
    """What one file holds: its kind, JSON metadata, and numeric arrays."""

    kind: str
    meta: dict[str, Any]
    arrays: dict[str, np.ndarray]
    version: int = 1


def write_record(
    path: Location,
    record: Record,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    compress: bool = True,
) -> None:
    """Write atomically: whatever happens, ``path`` holds the old file or the whole new one."""
    header = {
        "format": "scalegmrf",
        "version": record.version,
        "kind": record.kind,
        "arrays": sorted(record.arrays),
        "meta": record.meta,
    }
    arrays = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8), **record.arrays}
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    remove_leftovers(path, storage_options)
    with (
        atomic_write(path, overwrite=overwrite, storage_options=storage_options) as file,
        zipfile.ZipFile(file, "w", method) as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_record(path: Location, storage_options: StorageOptions = None) -> Record:
    """Read a whole file, checking every array's size before allocating it, and its checksum."""
    name = redact(path)
    with _open(path, storage_options) as file:
        magic = file.read(2)
        if magic[:1] == b"\x80":
            raise FormatError(
                f"{name} is a pickle, which scalegmrf never loads because that could run code. "
                "If you trust it, unpickle it yourself and call save()."
            )
        if magic != b"PK":
            raise FormatError(f"{name} is not a scalegmrf file, or is empty. Check the path.")
        size = file.seek(0, os.SEEK_END)
        with interpreting(path), zipfile.ZipFile(file) as archive:
            return _read_archive(archive, size, name)


@contextmanager
def interpreting(path: Location) -> Iterator[None]:
    """Turn the errors that come of making sense of a damaged file into FormatError."""
    try:
        yield
    except FormatError:
        raise
    except _DAMAGE as error:
        raise FormatError(
            f"{redact(path)} is truncated or damaged ({error}). Restore it from a copy."
        ) from error


def _read_archive(archive: zipfile.ZipFile, file_size: int, name: str) -> Record:
    if f"{_HEADER}.npy" not in archive.namelist():
        raise FormatError(f"{name} is a zip or .npz file, but not scalegmrf's. Check the path.")
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > min(MAX_FILE_BYTES, _BEST_DEFLATE_RATIO * file_size):
        raise FormatError(
            f"{name} declares {unpacked:,} bytes of arrays, which is more than its {file_size:,} "
            f"bytes can hold or than the limit of {MAX_FILE_BYTES:,}."
        )
    check_memory(unpacked, f"Loading {name}", "Use a machine with more memory.")
    header = json.loads(_read_array(archive, _HEADER).tobytes())
    if header["format"] != "scalegmrf":
        raise ValueError("its header names another format")
    newest = CHECKPOINT_VERSION if header["kind"] == "checkpoint" else VERSION
    if header["version"] > newest:
        raise FormatError(
            f"{name} is in format version {header['version']}, newer than the version {newest} "
            "that this release reads. Upgrade scalegmrf."
        )
    arrays = {key: _read_array(archive, key) for key in header["arrays"]}
    return Record(header["kind"], header["meta"], arrays, header["version"])


def _read_array(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    info = archive.getinfo(f"{key}.npy")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{key} has an unknown compression")
    with archive.open(info) as member:
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        if dtype.kind not in "biuf":
            raise ValueError(f"{key} is not numeric")
        if member.tell() + math.prod(shape) * dtype.itemsize != info.file_size:
            raise ValueError(f"{key} declares the shape {shape} but has {info.file_size:,} bytes")
    with archive.open(info) as member:  # read to its end, which verifies the checksum
        return npy.read_array(member, allow_pickle=False)


def _open(path: Location, storage_options: StorageOptions) -> IO[bytes]:
    try:
        if not is_remote(path):
            return local_path(path).open("rb")
        with remote(path, storage_options) as (system, name):
            return io.BytesIO(with_retries(lambda: system.cat_file(name)))
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no file at {redact(path)}. Check the path.") from None
    except IsADirectoryError:
        raise IsADirectoryError(f"{redact(path)} is a folder, not a model file.") from None
