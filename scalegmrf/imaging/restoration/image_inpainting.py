"""``inpaint``, for images of any shape."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.imaging.axes import ChannelAxis
from scalegmrf.imaging.calibration.calibration import Calibration, calibrate
from scalegmrf.imaging.calibration.channel_groups import ChannelGroup
from scalegmrf.imaging.epll import inpainting
from scalegmrf.imaging.epll.splitting import PLANS
from scalegmrf.imaging.epll.tiles import ALIGNMENT, Tile, tiles
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration.image_job import ImageJob, checked_image
from scalegmrf.imaging.restoration.stray_values import without_strays
from scalegmrf.imaging.restoration.tile_restoration import (
    choose_plan,
    patch_step,
    restore_into,
    to_working,
)

_JUDGED_SIDE = 1024


def inpaint(
    image: ArrayLike,
    mask: ArrayLike,
    prior: PatchPrior | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    quality: Literal["fast", "balanced", "best"] = "balanced",
    data_range: float | None = None,
    n_threads: int | None = None,
    verbose: bool = False,
) -> np.ndarray:
    """Fill the values that ``mask`` marks, and return all others unchanged.

    It suits scattered pixels, scratches and text. Holes wider than a patch are filled smoothly.

    Parameters
    ----------
    image, prior, channel_axis, quality, data_range, n_threads, verbose : as for ``denoise``. The
        masked pixels of a masked array are filled too.
    mask : (height, width), or the image's shape with or without its channels; true or nonzero
        where a value is missing. With the channels, each has its own holes, as in a colour mosaic.
        The image's values there are never read, and may be NaN. Alpha is kept, unless it is NaN.

    Examples
    --------
    >>> import skimage.data
    >>> clean = skimage.data.camera()[100:164, 200:264] / 255
    >>> mask = np.random.default_rng(0).random(clean.shape) < 0.5
    >>> bool(np.std(inpaint(np.where(mask, np.nan, clean), mask) - clean) < 0.05)
    True
    """
    plan = choose_plan(PLANS, quality)
    holed = _with_holes(image, mask, channel_axis)
    job = ImageJob.of(holed, channel_axis, prior, n_threads)
    if any(np.ma.getmaskarray(plane).all(axis=(0, 1)).any() for plane in job.planes):
        raise ValueError(
            "mask marks every pixel of a channel as missing; it must be true only at the holes"
        )
    if not any(np.diff(np.ma.getmaskarray(plane)).any() for plane in job.planes):
        # The refinement learns how an image's colours go together. Where whole pixels are missing
        # it gains only 0.1 dB, and unlike the patch step it cannot skip the parts without holes.
        plan = replace(plan, search=None)
    job = replace(job, planes=[without_strays(plane) for plane in job.planes])
    is_rgb = job.axes.is_photograph or (prior is None and _looks_like_rgb(job.planes))
    calibration = calibrate(
        job.planes, prior=prior, sigma=0, data_range=data_range, is_photograph=is_rgb
    )

    def fill(
        result: np.ndarray,
        plane: np.ndarray,
        backdrop: np.ndarray,
        group: ChannelGroup,
        tile: Tile,
        pool: Executor,
    ) -> None:
        step = patch_step(prior, len(group.channels), plan.effort, pool)
        holes = np.ma.getmaskarray(plane[tile.outer])[..., list(group.channels)]
        behind = backdrop[_cells(tile.outer)]

        def restore(damaged: np.ndarray, *_: object) -> np.ndarray:
            return inpainting.inpaint_tile(damaged, holes, behind, step, plan, tile.origin)

        restore_into(result, plane[tile.outer], tile, group, calibration, restore, holes_only=True)

    tasks = []
    for result, plane in zip(job.results, job.planes, strict=True):
        parts = [tile for tile in tiles(plane.shape) if np.ma.is_masked(plane[tile.inner])]
        for group in calibration.separate_groups if parts else []:
            backdrop = _backdrop(plane, group, calibration)
            tasks += [partial(fill, result, plane, backdrop, group, tile) for tile in parts]
    filled = job.run("Inpainting", tasks, verbose)
    np.copyto(filled, holed.data, where=~holed.mask)  # Stray values were filled too.
    n_colors = job.axes.n_data_channels(filled.shape)
    if job.axes.is_photograph and n_colors < filled.shape[-1]:
        _fill_alpha(filled[..., n_colors:], np.ma.getmaskarray(holed)[..., n_colors:])
    return filled


def _looks_like_rgb(planes: list[np.ndarray]) -> bool:
    """Whether three channels go together as colours do, once the holes no longer hide it."""
    plane = planes[len(planes) // 2]
    if plane.shape[2] != 3:
        return False
    top, left = (max(side - _JUDGED_SIDE, 0) // 2 for side in plane.shape[:2])
    part = plane[top : top + _JUDGED_SIDE, left : left + _JUDGED_SIDE]
    rough = inpainting.smooth_fill(np.ma.filled(part, 0).astype(float), np.ma.getmaskarray(part))
    return calibrate([rough], sigma=0).groups[0].is_color


def _fill_alpha(alpha: np.ndarray, holes: np.ndarray) -> None:
    """Interpolate where a hole has no alpha. Any that it has is kept, as all alpha is."""
    if (wanted := holes & ~np.isfinite(alpha)).any():
        alpha[wanted] = inpainting.smooth_fill(alpha.astype(float), ~np.isfinite(alpha))[wanted]


def _with_holes(image: ArrayLike, mask: ArrayLike, channel_axis: ChannelAxis) -> np.ma.MaskedArray:
    """The image as a masked array, with the holes of ``mask`` added to any of its own."""
    pixels, axes = checked_image(image, channel_axis)
    flags = np.asarray(mask)
    others = tuple(side for at, side in enumerate(pixels.shape) if at != axes.channels)
    shapes = dict.fromkeys([others[-2:], others, pixels.shape])
    if flags.shape not in shapes or flags.dtype.kind not in "buif":
        raise ValueError(
            f"mask must be boolean with shape {' or '.join(map(str, shapes))}, as the image is, "
            f"not {flags.dtype} with shape {flags.shape}"
        )
    if axes.channels is not None and flags.shape != pixels.shape:
        flags = np.expand_dims(np.broadcast_to(flags, others), axes.channels)
    holes = np.broadcast_to(flags != 0, pixels.shape)
    return np.ma.array(pixels, mask=holes | np.ma.getmask(image))


def _backdrop(plane: np.ndarray, group: ChannelGroup, calibration: Calibration) -> np.ndarray:
    """A smooth value for every cell of a plane, from which its holes start."""
    channels = list(group.channels)
    units = [calibration.units[channel] for channel in channels]
    cells = np.zeros((*(-(-side // ALIGNMENT) for side in plane.shape[:2]), 2 * len(units)), "f4")
    for tile in tiles(plane.shape):
        part = plane[tile.inner][..., channels]
        holes = np.ma.getmaskarray(part)
        cells[_cells(tile.inner)] = inpainting.cell_sums(to_working(part, units), holes)
    return inpainting.coarse_fill(cells)


def _cells(region: tuple[slice, slice]) -> tuple[slice, ...]:
    return tuple(slice(part.start // ALIGNMENT, -(-part.stop // ALIGNMENT)) for part in region)
