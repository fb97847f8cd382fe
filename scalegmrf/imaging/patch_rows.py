"""Patches as people give them, and the rows that a prior's mixture models."""

import math
import os
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import zarr

from scalegmrf.engine.rows.containers import as_rows
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.errors import warn
from scalegmrf.imaging.patch_store import read_geometry
from scalegmrf.imaging.pixels import WORKING_RANGE, Ranges, Scale, check_patch_shape
from scalegmrf.storage.locations import StorageOptions
from scalegmrf.storage.stores import open_array

_ROWS_INSPECTED = 4096  # for the range of their values; the first chunk or so
_ROWS_IN_CACHE = 256


class Trained(Protocol):
    """A prior, or the patches that one is being fitted to."""

    @property
    def patch_shape(self) -> tuple[int, int, int]: ...

    @property
    def channel_ranges(self) -> Ranges | None: ...


@dataclass(frozen=True)
class Patches:
    """Patches that are still unread, with their shape and the range of their values."""

    stored: Rows
    patch_shape: tuple[int, int, int]
    scales: tuple[Scale, ...]
    """One for each channel."""
    channel_ranges: Ranges | None
    """The black and the white of the images that they were cut from, if not their dtype's."""

    def rows(self, data_range: float = WORKING_RANGE, remove_mean: bool = True) -> Rows:
        """Scaled so that white is ``data_range``, and less the mean of each channel."""
        return self.stored.map(_Centring(self.scales, data_range / WORKING_RANGE, remove_mean))


def open_patches(
    patches: Any,
    data_range: float | None = None,
    storage_options: StorageOptions = None,
    allow_missing_chunks: bool = False,
    *,
    like: Trained | None = None,
) -> Patches:
    """From a store or an array. ``data_range`` overrules the white that a store records.

    Patches that are to be compared with others, or with a prior, take the units of ``like``.
    """
    geometry = None
    if isinstance(patches, str | os.PathLike | zarr.Array | zarr.Group):
        patches = open_array(patches, storage_options)
        geometry = read_geometry(patches)
    rows = as_rows(patches, allow_missing_chunks=allow_missing_chunks)
    shape = check_patch_shape(
        _patch_shape(rows, like) if geometry is None else geometry.patch_shape
    )
    if like is not None and shape != like.patch_shape:
        raise ValueError(
            f"the patches to score have shape {shape}, but the prior's have {like.patch_shape}; "
            "extract them with the same patch_size and color"
        )
    ranges = None if geometry is None or data_range is not None else geometry.channel_ranges
    if data_range is None and geometry is not None:
        data_range = geometry.data_range
    rule = Scale.of(np.dtype(rows.values.dtype), data_range)
    scales, trained = [rule] * shape[2], None if like is None else like.channel_ranges
    if geometry is None:
        first = np.asarray(rows.values[:_ROWS_INSPECTED]).reshape(-1, shape[2])
        limits = np.c_[first.min(axis=0), first.max(axis=0)].astype(float).tolist()
        if np.isfinite(limits).all():  # Any other value is reported later, with its row.
            scales = rule.or_trained(trained if data_range is None else None, limits)
            if set(scales) == {rule} and (
                complaint := rule.complaint(np.min(limits), np.max(limits))
            ):
                warn(complaint)
    elif data_range is None and ranges is not None:  # The values are the images' own.
        scales = rule.with_ranges(ranges)
        if (
            trained is not None
            and (theirs := rule.or_trained(trained, ranges)) != [rule] * shape[2]
        ):
            scales = theirs
    return Patches(rows, shape, tuple(scales), ranges)


@dataclass(frozen=True)
class _Centring:
    """Turns stored patches into the rows that the mixture models, inside each task."""

    scales: tuple[Scale, ...]
    unit: float
    """One step of the working scale, in the mixture's units."""
    remove_mean: bool

    def __call__(self, block: np.ndarray) -> np.ndarray:
        n_channels = len(self.scales)
        if len(set(self.scales)) == 1:
            values = self.scales[0].to_working(block)
        else:
            values = np.empty(block.shape, np.float32)
            for at, scale in enumerate(self.scales):
                values[:, at::n_channels] = scale.to_working(block[:, at::n_channels])
        if self.unit != 1:
            values *= self.unit
        if not self.remove_mean:
            return values
        n_pixels = values.shape[1] // n_channels
        constants = np.tile(np.eye(n_channels, dtype=np.float32), n_pixels)
        for start in range(0, len(values), _ROWS_IN_CACHE):
            rows = values[start : start + _ROWS_IN_CACHE]
            rows -= (rows @ constants.T / n_pixels) @ constants
        return values


def _patch_shape(rows: Rows, like: Trained | None) -> tuple[int, ...]:
    shape = tuple(rows.values.shape[1:])
    if like is not None and shape in (like.patch_shape, (math.prod(like.patch_shape),)):
        return like.patch_shape
    if len(shape) == 3 and shape[2] not in (1, 3):  # It could as well be alpha, or a volume.
        raise ValueError(
            f"an array holds square patches of 1 or 3 channels, not {shape}; for other channels, "
            "pass it through extract_patches with channel_axis=-1"
        )
    if len(shape) > 1:
        return shape
    # No square is three times another, so the length of a row tells grey from RGB.
    for channels in (1, 3):
        size = math.isqrt(shape[0] // channels)
        if size * size * channels == shape[0]:
            return size, size, channels
    raise ValueError(f"rows of {shape[0]} values are not square patches of 1 or 3 channels")
