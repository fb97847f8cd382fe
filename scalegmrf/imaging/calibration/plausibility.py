"""Notice when an image is not what the defaults take it for."""

from collections.abc import Sequence

import numpy as np

from scalegmrf.errors import warn
from scalegmrf.imaging.calibration.channel_units import ValueSample
from scalegmrf.imaging.noise.noise_model import NoiseModel

_MOST_ROWS = 512  # that are looked at, so that the check is quick on any image
# Along a row, noise turns up or down at two pixels in three, and a photograph at one in three.
_MOST_TURNS = 0.15
# Rounding to whole numbers adds an error of deviation 0.29, and erases faint areas altogether.
_FEWEST_COUNTS = 2
# In ranges of the middle values. At this contrast, deblurring gains nothing on the fainter scene.
_MOST_CONTRAST = 40
_LEAST_SCENE = 10  # in σ; the middle values of a blank sky span less than 2


def check_alpha(pixels: np.ndarray) -> None:
    """Warn if the channel that is taken as alpha looks like data."""
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4) and looks_like_data(pixels[..., -1]):
        warn(
            f"the last of {pixels.shape[2]} channels is taken as alpha and left as it is, but "
            "it looks like data; give channel_axis=-1 to restore it too"
        )


def looks_like_data(channel: np.ndarray) -> bool:
    """Whether a channel (height, width) is rough nearly everywhere, as no alpha is."""
    if min(channel.shape) <= 2:
        return False
    rows = channel[:: -(-len(channel) // _MOST_ROWS)]
    rises, falls = rows[:, 1:] > rows[:, :-1], rows[:, 1:] < rows[:, :-1]
    turns = (rises[:, 1:] & falls[:, :-1]) | (falls[:, 1:] & rises[:, :-1])
    return bool(turns.mean() > _MOST_TURNS)


def check_rounding(planes: Sequence[np.ndarray], noise: NoiseModel) -> None:
    """Warn if the image holds so few counts that whole numbers cannot hold the result."""
    middle = planes[len(planes) // 2]
    if middle.dtype.kind != "f" and noise.sigmas.any() and 0 < abs(middle.mean()) < _FEWEST_COUNTS:
        warn(
            f"the {middle.dtype} values average only {middle.mean():.2g}, so rounding the result "
            "loses its faint parts; convert the image to floats first"
        )


def check_contrast(plane: np.ndarray, channels: Sequence[int], noise: NoiseModel) -> None:
    """Warn if bright points outshine a scene, whose detail a prior then takes for even noise."""
    if np.ptp(noise.sigmas) > 0:  # Making the noise even also tames the points.
        return
    values = ValueSample.joined([ValueSample.of([plane], channel) for channel in channels])
    span, body = values.bulk[1] - values.bulk[0], values.body
    if _LEAST_SCENE * noise.sigmas.max() < body < span / _MOST_CONTRAST:
        warn(
            f"a small part of the image has {span / body:.3g} times the contrast of the rest, "
            "whose detail may be smoothed rather than sharpened. To sharpen the rest, crop the "
            "bright part away, or mask it and its glow in a masked array"
        )
