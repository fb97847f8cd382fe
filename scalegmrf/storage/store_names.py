"""Telling a Zarr store by its name and its files, without loading Zarr."""

import os
from pathlib import Path

from scalegmrf.storage.locations import Location, is_url

ATTRIBUTE_FILES = ("zarr.json", ".zattrs")
"""Where a node keeps its attributes, in formats 3 and 2."""
METADATA_FILES = (*ATTRIBUTE_FILES, ".zarray", ".zgroup", ".zmetadata")
ZIP_SUFFIXES = (".zip", ".ozx")
"""The second is that of a zipped OME-Zarr store."""


def is_store(location: Location) -> bool:
    """Whether it names a store, rather than an image file or a folder of those."""
    if is_url(location):
        return True
    path = Path(location).expanduser()
    if path.suffix.lower() in ZIP_SUFFIXES and os.path.isfile(path):
        return True
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))
