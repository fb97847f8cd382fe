"""The one rule for which axes of an image are its rows, columns and channels."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

T = TypeVar("T")
ChannelAxis = int | Literal["auto"] | None

_ROW_NAMES = ("y", "row", "rows", "height", "lat", "latitude")
_COLUMN_NAMES = ("x", "col", "column", "columns", "width", "lon", "longitude")
_CHANNEL_NAMES = ("c", "channel", "channels", "band", "bands", "rgb", "color", "colour", "s")
_PLANE_NAMES = ("t", "time", "frame", "z", "depth", "plane", "slice")
_NO_NAME = re.compile(r"none|dim_\d+|")  # xarray numbers the axes that were given no name
_MOST_PHOTOGRAPH_CHANNELS = 4
# Multispectral cameras have up to about this many bands, and hardly any image is this narrow.
_MOST_GUESSED_CHANNELS = 32


@dataclass(frozen=True)
class ImageAxes:
    """Every axis that is not named here counts planes."""

    rows: int
    columns: int
    channels: int | None = None
    is_photograph: bool = False
    """Whether the channels were only guessed to be grey or RGB, and then any alpha."""

    @classmethod
    def of(
        cls, shape: tuple[int, ...], names: Sequence[str | None] | None, channel_axis: object
    ) -> "ImageAxes":
        """``channel_axis`` overrules the axes' ``names``, and those overrule the shape."""
        lowered = [str(name).lower() for name in names or [None] * len(shape)]
        rows, columns = _find(_ROW_NAMES, lowered), _find(_COLUMN_NAMES, lowered)
        is_photograph, valid = False, range(-len(shape), len(shape))
        if isinstance(channel_axis, str) and channel_axis == "auto":
            channels = _find(_CHANNEL_NAMES, lowered)
            if channels is None and ends_in_channels(shape) and _NO_NAME.fullmatch(lowered[-1]):
                channels, is_photograph = len(shape) - 1, shape[-1] <= _MOST_PHOTOGRAPH_CHANNELS
        elif channel_axis is None:
            channels = None
        elif (
            isinstance(channel_axis, numbers.Integral)
            and not isinstance(channel_axis, bool)
            and int(channel_axis) in valid
        ):
            channels = int(channel_axis) % len(shape)
        else:
            raise ValueError(
                f"channel_axis must be None or an axis of shape {shape}, not {channel_axis!r}"
            )
        others = [axis for axis in range(len(shape)) if axis != channels]
        if len(others) < 2 or 0 in shape:
            raise ValueError(
                f"an image needs a height and a width, which shape {shape} lacks "
                f"with channel_axis={channel_axis!r}"
            )
        if rows is None or columns is None or channels in (rows, columns):
            rows, columns = others[-2:]
        return cls(rows, columns, channels, is_photograph)

    def n_data_channels(self, shape: tuple[int, ...]) -> int:
        """How many channels there are before any alpha."""
        count = 1 if self.channels is None else shape[self.channels]
        return count - (self.is_photograph and count in (2, 4))

    def of_planes(self, per_axis: Sequence[T]) -> tuple[T, ...]:
        """The entries of a shape or a region that belong to the axes that count planes."""
        within = self.rows, self.columns, self.channels
        return tuple(entry for axis, entry in enumerate(per_axis) if axis not in within)

    def within(self, per_plane: np.ndarray, region: Sequence[slice]) -> np.ndarray:
        """A view of a region's part of an array that has one entry for each plane."""
        index: Any = (*self.of_planes(region), ...)
        return per_plane[index]

    def stacked(self, values: np.ndarray) -> np.ndarray:
        """A view with the axes that count planes first, and then rows, columns and channels."""
        if self.channels is None:
            return np.moveaxis(values, (self.rows, self.columns), (-2, -1))[..., None]
        return np.moveaxis(values, (self.rows, self.columns, self.channels), (-3, -2, -1))

    def planes(self, values: np.ndarray) -> list[np.ndarray]:
        """Views (height, width, channels) of every plane, in C order and without alpha."""
        stack = self.stacked(values)[..., : self.n_data_channels(values.shape)]
        return [stack[at] for at in np.ndindex(stack.shape[:-3])]


def axis_names(image: Any) -> tuple[str, ...] | None:
    """The dimensions of xarray's ``DataArray``. Other arrays have none."""
    is_labelled = hasattr(image, "dims") and hasattr(image, "coords")
    return tuple(map(str, image.dims)) if is_labelled else None


def are_named(names: Sequence[str] | None) -> bool:
    """Whether the last axis, which could be a photograph's colours, has a name that we know."""
    known = _ROW_NAMES + _COLUMN_NAMES + _CHANNEL_NAMES + _PLANE_NAMES
    return names is not None and len(names) > 0 and names[-1].lower() in known


def ends_in_channels(shape: tuple[int, ...]) -> bool:
    """Whether the last axis of an array without names is too short to be an image's width."""
    if len(shape) < 3:
        return False
    is_shortest = shape[-1] < min(shape[-3:-1]) and shape[-1] <= _MOST_GUESSED_CHANNELS
    return is_shortest or shape[-1] <= _MOST_PHOTOGRAPH_CHANNELS


def _find(wanted: tuple[str, ...], names: list[str]) -> int | None:
    return next((axis for axis, name in enumerate(names) if name in wanted), None)
