"""A picture's values as planes of (height, width, channels), as its file says it is laid out."""

import math

import numpy as np

from scalegmrf.imaging.axes import ImageAxes
from scalegmrf.imaging.calibration.plausibility import looks_like_data
from scalegmrf.imaging.files.picture import Picture

# No measurement comes near a mark that is larger than this, or smaller than its inverse.
_OUT_OF_REACH = 1e30


def data_values(picture: Picture) -> np.ndarray:
    """(..., height, width, channels), without alpha. It is a view where it can be."""
    planes, bands = _channels_and_bands(picture)
    values = planes if len(bands) == planes.shape[-1] else planes[..., bands]
    return values.reshape(*planes.shape[:-2], -1)


def set_data_values(picture: Picture, values: np.ndarray) -> None:
    """Write an array like that of ``data_values`` into the picture's pixels."""
    planes, bands = _channels_and_bands(picture)
    planes[..., bands] = values.reshape(*planes.shape[:-1], -1)


def find_gaps(values: np.ndarray, no_data: float | None) -> np.ndarray | None:
    """Where there is no measurement. NaN marks that too, as in ImageJ's float images."""
    if no_data is None and values.dtype.kind != "f":
        return None
    gaps = ~np.isfinite(values)
    if no_data is not None:
        return gaps | is_no_data(values, no_data)
    return gaps if gaps.any() else None


def is_no_data(values: np.ndarray, mark: float) -> np.ndarray:
    """Which values a file's no-data ``mark`` stands for.

    The mark is stored as text, and writers round the long ones, such as a dtype's extremes.
    """
    if values.dtype.kind != "f":
        limits = np.iinfo(values.dtype)
        extreme = limits.max if mark > 0 else limits.min
        is_rounded = math.isclose(mark, extreme, rel_tol=1e-5)  # to six digits, as C's %g does
        return (values == mark) | (values == extreme) if is_rounded else values == mark
    largest = float(np.finfo(values.dtype).max)
    is_long = abs(mark) > _OUT_OF_REACH or 0 < abs(mark) < 1 / _OUT_OF_REACH
    mark = min(max(mark, -largest), largest)
    slack = 1e-3 * abs(mark) if is_long else 0.0  # enough for "-3.4e38"
    return (values >= max(mark - slack, -largest)) & (values <= min(mark + slack, largest))


def has_data_as_alpha(picture: Picture) -> bool:
    """Whether what the file calls alpha looks like data. Many writers call any fourth sample so."""
    if picture.channel_axis != "auto" or "alpha" not in picture.roles:
        return False
    middle = picture.samples[tuple(n // 2 for n in picture.samples.shape[:-3])]
    return looks_like_data(middle[..., picture.roles.index("alpha")])


def _channels_and_bands(picture: Picture) -> tuple[np.ndarray, list[int]]:
    """A view (..., height, width, channels, samples), and the samples that hold data."""
    if picture.channel_axis != "auto":
        array = np.moveaxis(picture.pixels, -1, -3) if picture.is_planar else picture.pixels
        return ImageAxes.of(array.shape, None, picture.channel_axis).stacked(array)[..., None], [0]
    bands = [band for band, role in enumerate(picture.roles) if role != "alpha"]
    if "C" in picture.stack_axes:
        return np.moveaxis(picture.samples, picture.stack_axes.index("C"), -2), bands
    return picture.samples[..., None, :], bands
