"""Find a channel's units from its values: their scale, where they were clipped, and outliers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from scalegmrf.imaging.pixels import Scale, value_limits

_MOST_VALUES = 250_000  # enough to see a thousandth of them
# A few hot or dead pixels must not decide the units.
_OUTLIERS = 0.001
# An extreme that this share of the pixels have exactly is where the sensor or the file clipped.
_PILE_UP = 0.001
# Along a row, the runs of a border and those of the picture are on average longer than this.
# The zeros among sparse photon counts make long runs too, but the counts between them do not.
_SHORTEST_RUN = 10
# In ranges beyond the rest. One value this far out has as much detail as a whole small image.
_WILD_BEYOND = 10
# Lone values may be stars, unless they are this many ranges out. Then they may be however common.
_SPIKE_BEYOND = 1e4


@dataclass(frozen=True)
class Units:
    """One channel's scale, and its limits in the image's units."""

    scale: Scale
    floor: float | None
    ceiling: float | None
    """With ``floor``: the values at which the channel was clipped, if it was."""
    least: float
    most: float
    """With ``least``: values beyond these are outliers, such as hot pixels or a fill value."""


def without_outliers(pixels: np.ndarray, units: Sequence[Units]) -> np.ndarray:
    """``pixels`` (height, width, channels), with any outliers masked."""
    return _masked_beyond(pixels, [(unit.least, unit.most) for unit in units])


def without_wild_values(
    samples: Sequence[np.ndarray], scale: Scale, may_stretch: bool
) -> list[np.ndarray]:
    """``samples``, with the outliers masked that would swamp whatever is measured on them."""
    limits = [
        ValueSample.of(samples, channel).tame_limits(scale, may_stretch)
        for channel in range(samples[0].shape[2])
    ]
    return [_masked_beyond(sample, limits) for sample in samples]


def _masked_beyond(pixels: np.ndarray, limits: Sequence[tuple[float, float]]) -> np.ndarray:
    least, most = np.array(limits).T
    is_outlier = np.ma.filled((pixels < least) | (pixels > most), False)
    return np.ma.array(pixels, mask=is_outlier) if is_outlier.any() else pixels


@dataclass(frozen=True)
class ValueSample:
    """The extremes of some pixels, and an evenly spread sample of them, row by row."""

    low: float
    high: float
    some: np.ndarray

    @classmethod
    def of(cls, samples: Sequence[np.ndarray], channel: int) -> "ValueSample":
        """Of one channel of arrays (height, width, channels), which may be masked."""
        stride = math.ceil(math.sqrt(sum(s.size for s in samples) / _MOST_VALUES))
        limits, some = [], []
        for sample in samples:
            plane = sample[..., channel : channel + 1]
            known = ~np.ma.getmaskarray(plane) if np.ma.is_masked(plane) else None
            if known is None or known.any():
                limits.append(value_limits(np.ma.getdata(plane), known))
                some.append(np.ma.compressed(plane[::stride, ::stride]).astype(float))
        low, high = (np.min(limits), np.max(limits)) if limits else (0, 0)
        values = np.concatenate([*some, [low, high]])
        return cls(float(low), float(high), values)

    @classmethod
    def joined(cls, parts: Sequence["ValueSample"]) -> "ValueSample":
        """Of several channels together."""
        some = np.concatenate([part.some for part in parts])
        return cls(float(some.min()), float(some.max()), some)

    @cached_property
    def _without_borders(self) -> np.ndarray:
        values = self.some
        for extreme in (self.low, self.high):
            is_extreme = values == extreme
            n_runs = np.count_nonzero(np.diff(is_extreme)) / 2
            if min(is_extreme.sum(), (~is_extreme).sum()) > _SHORTEST_RUN * n_runs:
                values = values[~is_extreme]
        return values

    @cached_property
    def bulk(self) -> tuple[float, float]:
        """The extremes without borders and outliers, unless those are all that there is to see."""
        for candidates in (self._without_borders, self.some):
            low, high = np.quantile(candidates, (_OUTLIERS, 1 - _OUTLIERS)).tolist()
            if high - low > 1e-4 * np.ptp(candidates):
                return low, high
        return self.low, self.high

    @property
    def body(self) -> float:
        """The range of the middle values, on which even a crowd of stars has no effect."""
        return float(np.ptp(np.quantile(self._without_borders, (0.2, 0.8))))

    def tame_limits(self, scale: Scale, may_stretch: bool) -> tuple[float, float]:
        """Values beyond these are wild. How far out they lie has no say in the limits."""
        values = inside = self._without_borders
        # A fill value, or that of a stuck pixel, may be common. A background is commoner still.
        for extreme in (self.low, self.high):
            if 2 * np.count_nonzero(is_other := values != extreme) > len(values):
                values = values[is_other]
        low, high = _inner_limits(median_filter(values, 3, mode="mirror"))
        if (reach := _SPIKE_BEYOND * (high - low)) > 0:
            values = values[(low - reach <= values) & (values <= high + reach)]
        low, high = _inner_limits(values)
        if low >= high:  # a few points on a blank background
            low, high = float(values.min()), float(values.max())
        if low == high:
            return self.low, self.high
        span = max((scale.suited_to(low, high) if may_stretch else scale).span, high - low)
        margin = _WILD_BEYOND * span
        if low - margin <= inside.min() and inside.max() <= high + margin:
            margin = _SPIKE_BEYOND * span  # Only a border can be beyond, and ``bulk`` ignores it.
        return low - margin, high + margin

    def units(self, scale: Scale, may_stretch: bool, trained: Scale | None = None) -> Units:
        """On ``scale``, or with ``may_stretch`` on one that suits the values if that does not.

        A prior's ``trained`` scale takes its place, but is no limit at which values were clipped.
        """
        low, high = self.bulk
        is_in_range = scale.black <= self.low and self.high <= scale.black + scale.span
        ends: list[float | None] = [None, None]
        if is_in_range:
            ends = [scale.black, scale.black + scale.span]
        scale = scale.suited_to(low, high) if may_stretch else trained or scale
        if scale.dtype.itemsize > 1:
            for end, extreme in enumerate((self.low, self.high)):
                if np.count_nonzero(self.some == extreme) > max(_PILE_UP * len(self.some), 4):
                    ends[end] = extreme
        # No prior has seen a contrast of more than a range, so filtering would smear it.
        margin = max(scale.span, high - low)
        return Units(scale, ends[0], ends[1], low - margin, high + margin)


def _inner_limits(values: np.ndarray) -> tuple[float, float]:
    """The extremes without outliers. They are not interpolated, which would let an outlier in."""
    return (
        float(np.quantile(values, _OUTLIERS, method="higher")),
        float(np.quantile(values, 1 - _OUTLIERS, method="lower")),
    )
