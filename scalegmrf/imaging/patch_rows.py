"""Patches as people give them, and the rows that a prior's mixture models."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from scalegmrf.engine.rows.containers import as_rows
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.errors import warn
from scalegmrf.imaging.patch_store import read_geometry
from scalegmrf.imaging.pixels import WORKING_RANGE, Scale, check_patch_shape
from scalegmrf.storage.locations import StorageOptions
from scalegmrf.storage.stores import open_array

_ROWS_INSPECTED = 4096  # for the range of their values; the first chunk or so
_ROWS_IN_CACHE = 256


@dataclass(frozen=True)
class Patches:
    """Patches that are still unread, with their shape and the range of their values."""

    stored: Rows
    shape: tuple[int, int, int]
    scale: Scale

    def rows(self, data_range: float = WORKING_RANGE, remove_mean: bool = True) -> Rows:
        """Scaled so that white is ``data_range``, and less the mean of each channel."""
        n_means = self.shape[2] if remove_mean else 0
        return self.stored.map(_Centring(n_means, self.scale, data_range / WORKING_RANGE))

    def check_shape(self, shape: tuple[int, int, int]) -> None:
        """Refuse patches that a prior for ``shape`` cannot score."""
        if self.shape != shape:
            raise ValueError(
                f"the patches to score have shape {self.shape}, but the prior's have {shape}; "
                "extract them with the same patch_size and color"
            )


def open_patches(
    patches: Any,
    data_range: float | None = None,
    storage_options: StorageOptions = None,
    allow_missing_chunks: bool = False,
) -> Patches:
    """From a store or an array. ``data_range`` overrules the white that a store records."""
    geometry = None
    if isinstance(patches, str | os.PathLike | zarr.Array | zarr.Group):
        patches = open_array(patches, storage_options)
        geometry = read_geometry(patches)
    rows = as_rows(patches, allow_missing_chunks=allow_missing_chunks)
    shape = check_patch_shape(_patch_shape(rows) if geometry is None else geometry.patch_shape)
    if data_range is None and geometry is not None:
        data_range = geometry.data_range
    scale = Scale.of(np.dtype(rows.values.dtype), data_range)
    if geometry is None:
        first = np.asarray(rows.values[:_ROWS_INSPECTED])
        low, high = float(first.min()), float(first.max())
        # A value that is not finite is reported later, with its row.
        if math.isfinite(high - low) and (complaint := scale.complaint(low, high)):
            warn(complaint)
    return Patches(rows, shape, scale)


@dataclass(frozen=True)
class _Centring:
    """Turns stored patches into the rows that the mixture models, inside each task."""

    n_means: int
    """One for each channel, or none."""
    scale: Scale
    unit: float
    """One step of the working scale, in the mixture's units."""

    def __call__(self, block: np.ndarray) -> np.ndarray:
        values = self.scale.to_working(block)
        if self.unit != 1:
            values *= self.unit
        if not self.n_means:
            return values
        n_pixels = values.shape[1] // self.n_means
        constants = np.tile(np.eye(self.n_means, dtype=np.float32), n_pixels)
        for start in range(0, len(values), _ROWS_IN_CACHE):
            rows = values[start : start + _ROWS_IN_CACHE]
            rows -= (rows @ constants.T / n_pixels) @ constants
        return values


def _patch_shape(rows: Rows) -> tuple[int, ...]:
    shape = tuple(rows.values.shape[1:])
    if len(shape) > 1:
        return shape
    # No square is three times another, so the length of a row tells grey from RGB.
    for channels in (1, 3):
        size = math.isqrt(shape[0] // channels)
        if size * size * channels == shape[0]:
            return size, size, channels
    raise ValueError(f"rows of {shape[0]} values are not square patches of 1 or 3 channels")
