"""The rule for pixel values, and the checks on images given as arrays.

Integer images span their dtype's range and float images span 0 to 1, unless ``data_range`` says
otherwise. Inside the package, values are float32 on a scale where that range is 255 wide.
Restoring with a bundled prior stretches values that plainly do not follow the rule.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.scalar_checks import check_count, check_number

Ranges = tuple[tuple[float, float], ...]
"""For each channel, the values of black and of white in an image's own units."""

MAX_PIXELS = 1_000_000_000
MAX_PATCH_SIZE = 64
WORKING_RANGE = 255.0
_GREY_WEIGHTS = np.array([0.2989, 0.5870, 0.1140])
# The kernels square and sum values in float32.
LARGEST_WORKING_VALUE = 1e12
# The bundled priors lose little on images that fill from an eighth of the range to three times it,
# and several dB beyond. Unclipped noise of σ = 100/255 reaches about 2 ranges beyond either end.
_LEAST_FILL, _MOST_FILL, _MOST_EXCURSION = 1 / 8, 3, 5


def check_size(height: int, width: int) -> None:
    """Refuse an image beyond the limit, before anything is allocated for it."""
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"{width:,} × {height:,} pixels is beyond the limit of {MAX_PIXELS:,} pixels; "
            "cut the image into parts"
        )


def check_patch_shape(shape: Sequence[int]) -> tuple[int, int, int]:
    """(size, size, channels), from that or from (size, size)."""
    full = (*shape, 1) if len(shape) == 2 else tuple(shape)
    if len(full) != 3 or full[0] != full[1] or full[2] < 1:
        raise ValueError(f"patches must be square, (size, size, channels), not {tuple(shape)}")
    check_count("the patch size", full[0], least=2, most=MAX_PATCH_SIZE)
    return int(full[0]), int(full[1]), int(full[2])


def check_ranges(ranges: Any, n_channels: int) -> Ranges:
    """``Ranges`` from any pairs of numbers."""
    pairs = np.asarray(ranges, float)
    if not (
        pairs.shape == (n_channels, 2) and np.isfinite(pairs).all() and np.diff(pairs).min() > 0
    ):
        raise ValueError(
            f"channel_ranges must be a rising pair (black, white) for each of {n_channels} "
            f"channel(s), not {ranges!r:.80}"
        )
    return tuple((black, white) for black, white in pairs.tolist())


def as_pixels(image: ArrayLike) -> np.ndarray:
    """Check that an image of any shape holds real numbers, without copying it."""
    if isinstance(image, str | bytes) or hasattr(image, "__fspath__"):
        raise TypeError("image must be an array of pixels; for files, use the scalegmrf command")
    if getattr(image, "mode", None) in ("P", "PA", "CMYK", "YCbCr", "HSV", "LAB"):
        raise ValueError("a Pillow image must be grey or RGB; call its convert('RGB') first")
    pixels = np.asarray(image)
    if pixels.dtype.kind not in "uif":
        raise TypeError(f"an image holds integers or floats, not {pixels.dtype}")
    return pixels


def with_gaps_masked(values: np.ndarray) -> np.ndarray:
    """``values``, or a view of them in which NaN and infinity are masked, if there are any."""
    if values.dtype.kind != "f" or (is_finite := np.isfinite(np.ma.getdata(values))).all():
        return values
    return np.ma.array(values, mask=~is_finite)


def is_photograph(shape: tuple[int, ...]) -> bool:
    """Whether it is the shape of one grey or RGB image, with or without alpha."""
    return len(shape) in (2, 3) and 0 not in shape and (*shape, 1)[2] <= 4


def check_photograph(shape: tuple[int, ...]) -> None:
    """Refuse a shape that is not that of one grey or RGB image, or is beyond the limit."""
    if not is_photograph(shape):
        raise ValueError(
            "an image has shape (height, width), or (height, width, channels) with 1 to 4 "
            f"channels (grey or RGB, then any alpha), not {shape}; for any other shape "
            "give channel_axis, which is None for a stack without channels"
        )
    check_size(*shape[:2])


def color_channels(pixels: np.ndarray) -> np.ndarray:
    """A view (height, width, 1 or 3) that leaves out any alpha."""
    channels = np.atleast_3d(pixels)
    return channels[..., : 3 if channels.shape[2] >= 3 else 1]


def is_blank(plane: np.ndarray) -> bool:
    """Whether each channel has one value at most. That tells nothing, and needs no denoising."""
    channels = np.moveaxis(plane, 2, 0)
    return not any(channel.min() != channel.max() for channel in channels)


def to_grey(colors: np.ndarray) -> np.ndarray:
    """The luma (..., 1) of colours (..., 3), with the weights that the BSD68 test set uses."""
    return (colors @ (_GREY_WEIGHTS / _GREY_WEIGHTS.sum()))[..., None]


@dataclass(frozen=True)
class Scale:
    """The range that an image's values span, in its own units."""

    dtype: np.dtype
    black: float
    span: float

    @classmethod
    def of(cls, dtype: np.dtype, data_range: float | None) -> "Scale":
        """Apply the rule in this module's docstring."""
        if data_range is not None:
            return cls(dtype, 0.0, check_number("data_range", data_range, positive=True))
        if dtype.kind == "f":
            return cls(dtype, 0.0, 1.0)
        limits = np.iinfo(dtype)
        return cls(dtype, float(limits.min), float(limits.max - limits.min))

    @property
    def unit(self) -> float:
        """One step of the working scale, in the image's units."""
        return self.span / WORKING_RANGE

    def to_working(self, values: np.ndarray) -> np.ndarray:
        """A float32 copy on the working scale."""
        values = values.astype(np.result_type(values.dtype, np.float32), order="C")
        values -= self.black
        values /= self.unit
        return values.astype(np.float32, copy=False)

    def from_working(self, values: np.ndarray) -> np.ndarray:
        """Back in the image's units and dtype; integers are rounded and clipped."""
        values = values.astype(np.result_type(self.dtype, np.float32)) * self.unit + self.black
        if self.dtype.kind != "f":
            limits = np.iinfo(self.dtype)
            # The largest 64-bit integers round up as floats, and would overflow on the way back.
            top = limits.max if self.dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
            values = np.rint(values).clip(limits.min, top)
        return values.astype(self.dtype)

    def suits(self, low: float, high: float) -> bool:
        """Whether values from ``low`` to ``high`` are like a photograph's on this scale."""
        return not (
            self._is_underfilled(low, high)
            or high - low > _MOST_FILL * self.span
            or self._excursion(low, high) > _MOST_EXCURSION
        )

    def suited_to(self, low: float, high: float) -> "Scale":
        """This scale if it suits values from ``low`` to ``high``, or else one that they fill."""
        if self.suits(low, high):
            return self
        return replace(self, black=low, span=(high - low) or abs(low) or 1.0)

    def with_ranges(self, ranges: Ranges) -> list["Scale"]:
        """A scale of this dtype for each of ``ranges``."""
        return [replace(self, black=black, span=white - black) for black, white in ranges]

    def or_trained(
        self, ranges: Ranges | None, limits: Sequence[tuple[float, float]]
    ) -> list["Scale"]:
        """For each channel, whose values span its ``limits``, the scale to apply a prior on.

        That is the one that the prior was trained on, which ``ranges`` gives, unless the values
        are more like this one's. So a prior from 12-bit counts also serves their copy on 0 to 1.
        """
        own = [self] * len(limits)
        if ranges is None:
            return own
        trained = self.with_ranges(ranges) * (len(limits) // len(ranges))

        def misfit(scales: list[Scale]) -> float:
            return sum(s._misfit(*pair) for s, pair in zip(scales, limits, strict=True))

        return min(trained, own, key=misfit)

    def better_white(self, low: float, high: float) -> str | None:
        """Which ``data_range`` to give, if values from ``low`` to ``high`` fill little of this."""
        if high <= 0 or not self._is_underfilled(min(low, 0), high):
            return None
        span = high - min(low, 0)
        return f"{span:.3g}" if self.dtype.kind == "f" else str(2 ** int(span).bit_length() - 1)

    def _misfit(self, low: float, high: float) -> float:
        """By what factors the values' contrast, and their reach from black, miss half the range."""
        # Signed integers start from zero. From their dtype's least, any would reach half the range.
        is_signed = self.dtype.kind == "i" and self == Scale.of(self.dtype, None)
        black = 0 if is_signed else self.black
        sizes = high - low, max(high, black) - min(low, black)
        return sum(abs(math.log(2 * size / self.span)) for size in sizes if size > 0)

    def _is_underfilled(self, low: float, high: float) -> bool:
        # An 8-bit image that is this faint is a dark photograph, not data in other units.
        return self.dtype.itemsize > 1 and high - low < _LEAST_FILL * self.span

    def _excursion(self, low: float, high: float) -> float:
        """How far the values get from black, in ranges."""
        return max(high - self.black, self.black - low) / self.span

    def complaint(self, low: float, high: float, *, narrow: bool = True) -> str | None:
        """How values from ``low`` to ``high`` plainly break the rule, if they do.

        Without ``narrow``, integers that fill little of their range pass.
        Raises ValueError instead if float32 on the working scale would lose them.
        """
        message = (
            f"the {self.dtype} values run from {low:g} to {high:g}, but are taken to span "
            f"{self.black:g} to {self.black + self.span:g}; give their full range as data_range"
        )
        excursion, is_integer = self._excursion(low, high), self.dtype.kind != "f"
        if excursion * WORKING_RANGE > LARGEST_WORKING_VALUE or (
            is_integer and high - low + 1 < self.span / 2**16
        ):
            raise ValueError(message)
        is_narrow = narrow and is_integer and 1 < high - low < self.span / 250
        return message if excursion > _MOST_EXCURSION or is_narrow else None


def value_limits(colors: np.ndarray, known: np.ndarray | None = None) -> tuple[float, float]:
    """The lowest and highest of the ``known`` values. Raises on NaN and infinity."""
    where = True if known is None else known
    first = colors[0, 0, 0] if known is None else colors.flat[known.argmax()]
    low = float(colors.min(where=where, initial=first))
    high = float(colors.max(where=where, initial=first))
    if not (math.isfinite(low) and math.isfinite(high)):
        row, column = _first((~np.isfinite(colors) & where).any(axis=2))
        raise ValueError(
            f"the image holds NaN or infinity, first at row {row}, column {column}; "
            "pass np.ma.masked_invalid(image), whose masked pixels inpaint fills and deblur keeps"
        )
    return low, high


def _first(flags: np.ndarray) -> tuple[int, int]:
    return divmod(int(flags.argmax()), flags.shape[1])
