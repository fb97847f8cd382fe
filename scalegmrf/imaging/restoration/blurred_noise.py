"""Estimate the noise and the true range of an image whose blur is known.

``estimate_noise`` needs plain areas at every brightness, and takes blurred texture for correlated
noise. Frequencies that the blur removed hold only noise, everywhere, even on top of a star.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from scalegmrf.imaging.calibration.calibration import noise_blocks
from scalegmrf.imaging.epll.blur import Blur
from scalegmrf.imaging.epll.inpainting import smooth_fill
from scalegmrf.imaging.noise.noise_model import FREQUENCIES, NoiseModel, white_noise
from scalegmrf.imaging.noise.white_noise import white_level
from scalegmrf.imaging.pixels import Scale

_LARGEST_SIDE = 1024  # of the part that is measured, which lies around the brightest pixel
_BORDER = 4  # pixels beside a border or a masked value, where the filter sees made-up ones
_FEWEST_PIXELS = 1000
_N_ROUNDS = 6
_MOST_SQUARE = 12.0  # in variances; noise rarely gets this far, but what is left of an edge does
# Clipping and texture can make even noise seem to vary by nearly this factor in variance.
_MOST_EVEN = 3.0
_MOST_LIFT = 8.0  # a point would be lifted without end, but a patch prior never makes one


def noise_under_blur(
    plane: np.ndarray, channels: Sequence[int], scale: Scale, kernel: np.ndarray
) -> NoiseModel:
    """White noise in ``channels``: with one σ, or with a variance that rises in a straight line.

    That line describes photon counts with any gain, offset and read noise.
    """
    even = white_level(noise_blocks([plane], channels, scale)) * scale.unit
    part = _around_brightest(plane[..., list(channels)], max(_LARGEST_SIDE, *kernel.shape))
    holes = np.ma.getmaskarray(part)
    image = smooth_fill(scale.to_working(np.ma.filled(part, 0)), holes)
    usable = ndimage.minimum_filter(~holes, 2 * _BORDER + 1, mode="constant", axes=(0, 1))
    if usable.sum() < _FEWEST_PIXELS:
        return white_noise(even, len(channels))
    squares = Blur(kernel, image.shape[:2], (False, False)).stop_band(image)[usable] ** 2
    means = ndimage.gaussian_filter(image, 1, axes=(0, 1))[usable].astype(float)
    low, span = means.min(), np.ptp(means)
    if not (span and squares.any()):
        return white_noise(even, len(channels))
    at_low, rise = _variance_line((means - low) / span, squares.astype(float))
    if at_low + rise <= _MOST_EVEN * at_low:
        return white_noise(even, len(channels))
    first = max(-at_low / rise, 0)  # where the variance reaches zero, if it does
    last = max((_sharp_peak(image, kernel) - low) / span, 1)
    places = np.tile(first + (last - first) * np.linspace(0, 1, 17) ** 2, (len(channels), 1))
    values = (low + span * places) * scale.unit + scale.black
    sigmas = np.sqrt((at_low + rise * places).clip(0)) * scale.unit
    return NoiseModel(values, sigmas, np.ones((len(channels), len(FREQUENCIES))))


def sharp_range(channel: np.ndarray, kernel: np.ndarray) -> tuple[float, float]:
    """About the least and greatest value that a channel (height, width, 1) had before its blur."""
    low = float(np.ma.filled(np.ma.min(channel), 0))
    part = _around_brightest(channel, max(_LARGEST_SIDE, *kernel.shape)).astype(float) - low
    return low, low + _sharp_peak(np.ma.filled(part, 0), kernel)


def _sharp_peak(image: np.ndarray, kernel: np.ndarray) -> float:
    """Extrapolated from how the peak falls under two more blurs, which also smooth the noise.

    Blurs add their variances, and a spot's height is inversely proportional to its variance.
    """
    low, blur = image.min(), Blur(kernel, image.shape[:2], (False, False))
    twice = blur(blur.extend(image - low))
    second, third = twice.max(), blur(twice).max()
    if third <= 0:
        return float(low)
    return float(low + second / np.clip(3 - 2 * second / third, 1 / _MOST_LIFT, 1))


def _around_brightest(plane: np.ndarray, side: int) -> np.ndarray:
    brightest = np.unravel_index(plane.argmax(), plane.shape)
    top, left = (max(min(brightest[at] - side // 2, plane.shape[at] - side), 0) for at in (0, 1))
    return plane[top : top + side, left : left + side]


def _variance_line(places: np.ndarray, squares: np.ndarray) -> tuple[float, float]:
    """The intercept and slope of the mean of ``squares``, by reweighted least squares.

    A square's deviation is proportional to its mean, so each is divided by the last fit.
    """
    design = np.stack([np.ones_like(places), places], axis=1)
    variances = places + places.mean()
    variances *= np.mean(squares / variances)
    for _ in range(_N_ROUNDS):
        relative = np.minimum(squares / variances, _MOST_SQUARE)
        line = np.linalg.lstsq(design / variances[:, None], relative)[0]
        variances = np.maximum(design @ line, variances.mean() / 100)
    return float(line[0]), float(line[1])
