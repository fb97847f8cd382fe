"""``inpaint``, for images of any shape."""

from concurrent.futures import Executor
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.imaging.axes import ChannelAxis
from scalegmrf.imaging.calibration.calibration import (
    Calibration,
)
from scalegmrf.imaging.calibration.channel_groups import ChannelGroup
from scalegmrf.imaging.epll import inpainting
from scalegmrf.imaging.epll.tiles import ALIGNMENT, Tile, tiles
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration.image_job import ImageJob
from scalegmrf.imaging.restoration.tile_restoration import (
    choose_plan,
    patch_step,
    restore_into,
    to_working,
)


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
    """Fill the pixels that ``mask`` marks, and return all others unchanged.

    It suits scattered pixels, scratches and text. Holes wider than a patch are filled smoothly.

    Parameters
    ----------
    image, prior, channel_axis, quality, data_range, n_threads, verbose : as for ``denoise``. The
        masked pixels of a masked array are filled too.
    mask : (height, width), or the image's shape with or without its channels; true or nonzero
        where a pixel is missing. The image's values there are never read, and may be NaN.

    Examples
    --------
    >>> import skimage.data
    >>> clean = skimage.data.camera()[100:164, 200:264] / 255
    >>> mask = np.random.default_rng(0).random(clean.shape) < 0.5
    >>> bool(np.std(inpaint(np.where(mask, np.nan, clean), mask) - clean) < 0.05)
    True
    """
    plan = choose_plan(inpainting.PLANS, quality)
    job = ImageJob.of(image, channel_axis, prior, n_threads, mask)
    calibration = job.calibrate(job.planes, sigma=0, data_range=data_range)

    def fill(
        result: np.ndarray,
        plane: np.ndarray,
        backdrop: np.ndarray,
        group: ChannelGroup,
        tile: Tile,
        pool: Executor,
    ) -> None:
        step = patch_step(prior, len(group.channels), plan.effort, pool)
        holes, behind = np.ma.getmaskarray(plane)[tile.outer][..., 0], backdrop[_cells(tile.outer)]

        def restore(damaged: np.ndarray, *_: object) -> np.ndarray:
            return inpainting.inpaint_tile(damaged, holes, behind, step, plan, tile.origin)

        restore_into(result, plane[tile.outer], tile, group, calibration, restore, holes_only=True)

    tasks = []
    for result, plane in zip(job.results, job.planes, strict=True):
        parts = [tile for tile in tiles(plane.shape) if np.ma.is_masked(plane[tile.inner])]
        for group in calibration.separate_groups if parts else []:
            backdrop = _backdrop(plane, group, calibration)
            tasks += [partial(fill, result, plane, backdrop, group, tile) for tile in parts]
    return job.run("Inpainting", tasks, verbose)


def _backdrop(plane: np.ndarray, group: ChannelGroup, calibration: Calibration) -> np.ndarray:
    """A smooth value for every cell of a plane, from which its holes start."""
    channels = list(group.channels)
    units = [calibration.units[channel] for channel in channels]
    cells = np.zeros((*(-(-side // ALIGNMENT) for side in plane.shape[:2]), len(units) + 1), "f4")
    for tile in tiles(plane.shape):
        part = plane[tile.inner][..., channels]
        holes = np.ma.getmaskarray(part)[..., 0]
        cells[_cells(tile.inner)] = inpainting.cell_sums(to_working(part, units), holes)
    return inpainting.coarse_fill(cells)


def _cells(region: tuple[slice, slice]) -> tuple[slice, ...]:
    return tuple(slice(part.start // ALIGNMENT, -(-part.stop // ALIGNMENT)) for part in region)
