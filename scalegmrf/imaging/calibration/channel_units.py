"""Find a channel's units from its values: their scale, where they were clipped, and outliers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scalegmrf.imaging.pixels import Scale, value_limits

_MOST_VALUES = 250_000  # enough to see a thousandth of them
# A few hot or dead pixels must not decide the units.
_OUTLIERS = 0.001
# An extreme that this share of the pixels have exactly is where the sensor or the file clipped.
_PILE_UP = 0.001
# Along a row, the runs of a border and those of the picture are on average longer than this.
# The zeros among sparse photon counts make long runs too, but the counts between them do not.
_SHORTEST_RUN = 10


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
    least, most = np.array([(unit.least, unit.most) for unit in units]).T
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
    def bulk(self) -> tuple[float, float]:
        """The extremes without borders and outliers, unless those are all that there is to see."""
        values = self.some
        for extreme in (self.low, self.high):
            is_extreme = values == extreme
            n_runs = np.count_nonzero(np.diff(is_extreme)) / 2
            if min(is_extreme.sum(), (~is_extreme).sum()) > _SHORTEST_RUN * n_runs:
                values = values[~is_extreme]
        for candidates in (values, self.some):
            low, high = np.quantile(candidates, (_OUTLIERS, 1 - _OUTLIERS)).tolist()
            if high - low > 1e-4 * np.ptp(candidates):
                return low, high
        return self.low, self.high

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
