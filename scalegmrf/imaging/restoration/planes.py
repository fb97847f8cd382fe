"""See an array of any shape as planes of (height, width, channels)."""

import numbers
from dataclasses import dataclass
from typing import Literal

import numpy as np

from scalegmrf.imaging.pixels import check_size

ChannelAxis = int | Literal["auto"] | None


@dataclass(frozen=True)
class Layout:
    """Where an array's channels are, and how many of them hold data rather than alpha."""

    channel_axis: int | None
    n_channels: int
    is_photograph: bool
    """Whether the channels are grey or RGB, perhaps with alpha, because nothing else was said."""

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: ChannelAxis) -> "Layout":
        """Check ``channel_axis`` against an array's shape."""
        if isinstance(channel_axis, str) and channel_axis == "auto":
            if len(shape) not in (2, 3) or 0 in shape or (*shape, 1)[2] > 4:
                raise ValueError(
                    "an image has shape (height, width), or (height, width, channels) with 1 to 4 "
                    f"channels (grey or RGB, then any alpha), not {shape}; for any other shape "
                    "give channel_axis, which is None for a stack without channels"
                )
            check_size(*shape[:2])
            return cls(2 if len(shape) == 3 else None, 3 if (*shape, 1)[2] >= 3 else 1, True)
        axis = channel_axis
        if axis is not None and (
            isinstance(axis, bool)
            or not isinstance(axis, numbers.Integral)
            or not -len(shape) <= int(axis) < len(shape)
        ):
            raise ValueError(f"channel_axis must be None or an axis of shape {shape}, not {axis!r}")
        axis = None if axis is None else int(axis) % len(shape)
        others = [side for at, side in enumerate(shape) if at != axis]
        if len(others) < 2 or 0 in shape:
            raise ValueError(
                f"shape {shape} with channel_axis={channel_axis} leaves no height and width"
            )
        return cls(axis, 1 if axis is None else shape[axis], False)

    def planes(self, array: np.ndarray) -> list[np.ndarray]:
        """Views (height, width, channels) of every plane, without alpha."""
        axis = self.channel_axis
        stack = array[..., None] if axis is None else np.moveaxis(array, axis, -1)
        return [stack[at][..., : self.n_channels] for at in np.ndindex(stack.shape[:-3])]
