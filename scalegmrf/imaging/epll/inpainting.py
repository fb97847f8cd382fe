"""EPLL for missing pixels: the known ones are held fixed while the assumed noise falls."""

import numpy as np
from scipy import ndimage

from scalegmrf.imaging.epll.patch_step import PatchStep
from scalegmrf.imaging.epll.splitting import Evidence, Passes, alternate
from scalegmrf.imaging.epll.tiles import ALIGNMENT

_HALVINGS = ALIGNMENT.bit_length() - 1


def inpaint_tile(
    image: np.ndarray,
    missing: np.ndarray,
    backdrop: np.ndarray,
    step: PatchStep,
    plan: Passes,
    origin: tuple[int, int],
) -> np.ndarray:
    """Fill the ``missing`` values. ``backdrop`` is this tile's part of ``coarse_fill``."""
    start = _fill(np.where(missing, 0, image), (~missing).astype(np.float32), backdrop)
    wanted = missing.max(axis=2)

    def fit(_estimate: np.ndarray, anchor: np.ndarray, _penalty: float) -> np.ndarray:
        return np.where(missing, anchor, image)

    exact = Evidence(sigma=0, share=1 - missing.mean())
    return alternate(start, fit, plan.filter(step, origin, wanted), exact, plan)


def smooth_fill(image: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """A copy of ``image``, interpolated wherever ``missing``, of the same shape, is true."""
    planes = [
        _fill(np.where(holes, 0, plane), (~holes).astype(np.float32), None)
        if not holes.all()
        else np.zeros_like(plane)
        for plane, holes in zip(
            *(np.split(a, a.shape[2], 2) for a in (image, missing)), strict=True
        )
    ]
    return np.dstack(planes)


def cell_sums(image: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """For each cell of 16 × 16 pixels: the sums of each channel's known values, then the counts."""
    sums = np.concatenate([np.where(missing, 0, image), ~missing], axis=2, dtype=np.float32)
    for _ in range(_HALVINGS):
        sums = _halve(sums)
    return sums


def coarse_fill(cells: np.ndarray) -> np.ndarray:
    """A smooth value for every cell of the whole image, so that tiles agree inside large holes."""
    sums, counts = np.split(cells, 2, axis=2)
    return _fill(sums, counts, None)


def _fill(sums: np.ndarray, counts: np.ndarray, backdrop: np.ndarray | None) -> np.ndarray:
    """Pull-push interpolation: the mean where there are values, else that of a coarser level."""
    means = sums / np.maximum(counts, 1)
    if backdrop is not None and backdrop.shape == sums.shape:
        return np.where(counts > 0, means, backdrop)
    if counts.all():
        return means
    coarse = _fill(_halve(sums), _halve(counts), backdrop)
    doubled = coarse.repeat(2, axis=0).repeat(2, axis=1)
    for axis in (0, 1):
        doubled = ndimage.convolve1d(doubled, [0.25, 0.5, 0.25], axis, mode="nearest")
    return np.where(counts > 0, means, doubled[: sums.shape[0], : sums.shape[1]])


def _halve(values: np.ndarray) -> np.ndarray:
    even = np.pad(values, ((0, values.shape[0] % 2), (0, values.shape[1] % 2), (0, 0)))
    return even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]
