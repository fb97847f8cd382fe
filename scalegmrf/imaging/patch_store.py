"""The patch store: a Zarr array of patches, with their geometry and a completion mark."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from scalegmrf.errors import FormatError
from scalegmrf.imaging.pixels import Ranges, check_ranges
from scalegmrf.storage.own_store import OwnStore
from scalegmrf.storage.stores import MARK

_ROWS_PER_CHUNK = 16_384  # two blocks of the E-step, so that no block straddles chunks
_LARGEST_CHUNK_BYTES = 2**23  # each thread holds one


@dataclass(frozen=True)
class Geometry:
    """What the rows of a store are."""

    patch_shape: tuple[int, int, int]
    """Height, width and channels, flattened in C order."""
    data_range: float | None
    """The value of white, or None if the values are as the images had them."""
    channel_ranges: Ranges | None = None
    """The images' own black and white, where those are not their dtype's."""


def read_geometry(array: zarr.Array) -> Geometry | None:
    """The geometry of one of our stores, or None for another tool's."""
    description: Any = array.attrs.get(MARK)
    if not isinstance(description, dict) or "patch_shape" not in description:
        return None
    try:
        height, width, channels = map(int, description["patch_shape"])
        ranges = description.get("channel_ranges")
        is_scaled = description.get("version", 1) == 1 or ranges is None
        geometry = Geometry(
            (height, width, channels),
            float(description["data_range"]) if is_scaled else None,
            None if ranges is None else check_ranges(ranges, channels),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise FormatError(f"the patch store's description is damaged: {error!r}") from error
    if array.shape[1:] != (height * width * channels,):
        raise FormatError(
            f"the patch store has shape {array.shape}, but says that its patches are "
            f"{geometry.patch_shape}; extract it again"
        )
    return geometry


def create_patch_store(store: OwnStore, n_patches: int, geometry: Geometry, dtype: np.dtype) -> int:
    """Start an empty store in place of any earlier one. Returns the rows in a chunk."""
    n_values, rows = math.prod(geometry.patch_shape), _ROWS_PER_CHUNK
    while rows > 1 and (
        rows * n_values * dtype.itemsize > _LARGEST_CHUNK_BYTES or rows >= 2 * n_patches
    ):
        rows //= 2
    blueprint: dict[str, Any] = {}
    zarr.create_array(
        blueprint,
        shape=(n_patches, n_values),
        chunks=(rows, n_values),
        dtype=dtype,
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        zarr_format=3,
    )
    store.clear()
    # A reader of version 1 would take values in the images' own units for scaled ones.
    facts = {"version": 2 if geometry.data_range is None else 1, **vars(geometry)}
    store.create(blueprint, {name: fact for name, fact in facts.items() if fact is not None})
    return rows
