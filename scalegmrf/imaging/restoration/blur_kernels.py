"""Check a blur kernel, and question one that looks like a raw picture of a point."""

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.errors import warn

# A level floor that holds less of the kernel's sum than this barely changes the contrast.
_MOST_PEDESTAL = 0.05
# Over the outer half of a kernel, even the wide wings of a Lorentzian fall by a factor of two.
_MOST_FALL = 1.2
_LEAST_PEAK = 1.25  # times the floor; a box and a barely tapered one have no peak above it
# A kernel is off centre if its mass lies this many of its own deviations away, and as many pixels.
_MOST_OFFSET = 2
_FAINT = 0.1  # A part of a kernel that is this much weaker than another does not count beside it.


def as_kernel(kernel: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """The kernel for an image of ``shape``, scaled to sum to 1."""
    blur = np.asarray(kernel)
    if blur.ndim != 2 or blur.dtype.kind not in "buif":
        raise ValueError(f"kernel must be a 2-D array of numbers, not {blur.dtype} {blur.shape}")
    if blur.shape[0] > shape[0] or blur.shape[1] > shape[1]:
        raise ValueError(f"the kernel's shape {blur.shape} exceeds the image's, {shape[:2]}")
    blur = blur.astype(float)
    if not (np.isfinite(blur).all() and blur.sum() > 1e-6 * np.abs(blur).sum()):
        raise ValueError("a blur kernel must be finite, and have a positive sum")
    if pedestal := _pedestal(blur):
        warn(
            f"the kernel stands on a level floor of about {pedestal:.3g}, which holds "
            f"{min(pedestal / blur.mean(), 1):.0%} of its sum. If that is a camera's offset or "
            "background, subtract it from the kernel, or the result will be far too harsh"
        )
    if any(offsets := [_offset((blur - pedestal).sum(axis=other)) for other in (1, 0)]):
        warn(
            f"the kernel's mass lies {offsets[0]} rows and {offsets[1]} columns from its centre, "
            "so the result is shifted by as much. If that is not meant, pass "
            f"np.roll(kernel, {(-offsets[0], -offsets[1])}, (0, 1))"
        )
    return blur / blur.sum()


def _pedestal(kernel: np.ndarray) -> float:
    """The height of a level floor around a peak, or 0 if there is none that matters."""
    sides = [abs(np.linspace(-1, 1, side)) * (side > 1) for side in kernel.shape]
    distances = np.maximum.outer(*sides)
    edges = [kernel.take(end, axis) for axis in (0, 1) if kernel.shape[axis] > 1 for end in (0, -1)]
    floor = float(min(map(np.median, edges), default=0))
    if floor <= _MOST_PEDESTAL * kernel.mean() or kernel.max() <= _LEAST_PEAK * floor:
        return 0
    # In a tight crop, the peak's own wings cover a low floor in all but the outer quarter.
    for start, most_fall in ((0.5, _MOST_FALL), (0.75, _MOST_FALL**0.5)):
        within = kernel[(distances >= start) & (distances < 1)]
        if len(within) and floor / most_fall < (level := np.median(within)) < floor * most_fall:
            # A wide bell that was cut off is nearly level too, but its peak is not far above that.
            return floor if level - floor < (1 - start) * (kernel.max() - floor) / 5 else 0
    return 0


def _offset(profile: np.ndarray) -> int:
    """How far the mass along one axis lies from the centre, or 0 if that is within its own width.

    The mean is taken on a circle, so a kernel that is centred on its corners for an FFT is found.
    """
    if _is_double(profile):
        return 0
    radians = 2 * np.pi / len(profile)
    mean = profile @ np.exp(1j * radians * (np.arange(len(profile)) - len(profile) // 2))
    agreement = np.clip(abs(mean) / abs(profile).sum(), 1e-12, 1)
    offset, deviation = np.angle(mean) / radians, np.sqrt(-2 * np.log(agreement)) / radians
    return round(offset) if abs(offset) > _MOST_OFFSET * max(deviation, 1) else 0


def _is_double(profile: np.ndarray) -> bool:
    """Whether there is mass on both sides of the centre, other than one peak that wraps around.

    Such a peak is at the first entry, and falls away to the second as well as to the last.
    """
    half = len(profile) // 2
    if min(profile[:half].sum(), profile[half + 1 :].sum()) <= _FAINT * profile.sum():
        return False
    lesser, greater = sorted(profile[[1, -1]])
    return not (profile[0] > profile.max() / 2 and lesser > _FAINT * greater)
