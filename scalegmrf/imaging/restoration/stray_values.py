"""Tell hot pixels and fill values from stars, which ``deblur`` and ``inpaint`` must read.

Both lie far beyond the rest of an image, but a star lights its neighbours.
"""

import numpy as np
from scipy import fft, ndimage

from scalegmrf.imaging.calibration.channel_units import ValueSample, without_wild_values
from scalegmrf.imaging.pixels import Scale

_FAR_BEYOND = 3  # ranges; nearer than this, a lone value may be noise among a few photon counts
_N_NEIGHBOURS = 8
_FAINT = 0.01  # of a kernel's peak; below this, a measured kernel is mostly noise
# Even a point that no known blur has spread gives its neighbours this share of its height.
_LEAST_SPILL = 0.02
_MOST_RIM = 0.1  # of a filled area's height; the ordinary values around it rise less on average
_NEARBY = np.argwhere(np.arange(25).reshape(5, 5) != 12) - 2  # reaches a mosaic's next sample
_N_ROUNDS = 3  # A stray value hides a smaller one beside it, until it is masked.


def without_strays(plane: np.ndarray, kernel: np.ndarray | None = None) -> np.ndarray:
    """``plane`` (height, width, channels), with far values masked that no scene gave.

    ``kernel`` is the blur that the scene went through, if that is known.
    """
    if plane.dtype.itemsize == 1:
        return plane
    scale = Scale.of(plane.dtype, None)
    tame = without_wild_values([plane], scale, may_stretch=True)
    strays = np.zeros(plane.shape, bool)
    for channel in range(plane.shape[2]):
        sample = ValueSample.of(tame, channel)
        low, high = sample.bulk
        margin = _FAR_BEYOND * max(scale.suited_to(low, high).span, high - low)
        values = np.ma.getdata(plane)[..., channel]
        known = ~np.ma.getmaskarray(plane[..., channel])
        far = known & ((values < np.float64(low - margin)) | (values > np.float64(high + margin)))
        if far.any():
            middle = np.clip(np.median(sample.some), low, high)
            heights = np.where(known, values, middle).astype(float) - middle
            filled = _filled(heights, known, far, kernel)
            strays[..., channel] = filled | _lone(heights, known & ~filled, far, kernel)
    return np.ma.array(plane, mask=strays) if strays.any() else plane


def _filled(
    heights: np.ndarray, known: np.ndarray, far: np.ndarray, kernel: np.ndarray | None
) -> np.ndarray:
    """Areas of one extreme value amid ordinary ones. A saturated star has a bright rim instead."""
    filled = np.zeros_like(far)
    for extreme in {heights[far].min(), heights[far].max()}:
        area = far & (heights == extreme)
        rim = ndimage.binary_dilation(area) & known & ~area
        is_cliff = (heights[rim] / extreme).clip(0, 1).sum() < _MOST_RIM * rim.sum()
        has_width = ndimage.label(area)[1] < area.sum()
        if is_cliff and has_width and not _are_points(area, kernel):
            filled |= area
    return filled


def _are_points(area: np.ndarray, kernel: np.ndarray | None) -> bool:
    """Whether it consists of copies of the kernel's flat top, as points without noise give."""
    if kernel is None:
        return False
    top = kernel == kernel.max()
    return top.sum() > 1 and area.sum() == top.sum() * ndimage.binary_erosion(area, top).sum()


def _lone(
    heights: np.ndarray, known: np.ndarray, far: np.ndarray, kernel: np.ndarray | None
) -> np.ndarray:
    """The ``far`` values whose neighbours rise less with them than the blur demands."""
    shifts, least_spill = _spill(kernel)
    lone = np.zeros_like(far)
    for _ in range(_N_ROUNDS):
        readable = known & ~lone
        places = np.argwhere(far & readable)
        own = heights[tuple(places.T)]
        spills, counts = np.zeros((2, len(places)))
        for shift in shifts:
            inside = (places + shift).clip(0, np.array(far.shape) - 1)
            is_read = (inside == places + shift).all(axis=1) & readable[tuple(inside.T)]
            spills += is_read * (heights[tuple(inside.T)] / own).clip(0)
            counts += is_read
        lone[tuple(places[spills < least_spill * counts.clip(1)].T)] = True
    return lone


def _spill(kernel: np.ndarray | None) -> tuple[np.ndarray, float]:
    """The shifts (n, 2) to the pixels that a blur ties closest to one, and their least mean height.

    That is relative to the pixel's own. What holds all over one point's image holds for any sum of
    points. It is halved, to allow for noise and for errors in the kernel.
    """
    if kernel is None:
        return _NEARBY, _LEAST_SPILL
    padded = np.pad(kernel, [(0, side) for side in kernel.shape])
    overlaps = fft.fftshift(fft.ifft2(abs(fft.fft2(padded)) ** 2).real)
    closest = np.argsort(-overlaps, axis=None)[1 : _N_NEIGHBOURS + 1]
    closest = closest[overlaps.flat[closest] > _FAINT * overlaps.max()]
    if not len(closest):
        return _spill(None)
    shifts = np.transpose(np.unravel_index(closest, overlaps.shape)) - kernel.shape
    around = np.mean([np.roll(padded, -shift, (0, 1)) for shift in shifts], axis=0)
    is_lit = padded > _FAINT * kernel.max()
    return shifts, max(float(np.min(around[is_lit] / padded[is_lit])) / 2, _LEAST_SPILL)
