"""``deblur``, for images of any shape."""

from concurrent.futures import Executor
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.imaging.axes import ChannelAxis
from scalegmrf.imaging.calibration.calibration import noise_blocks
from scalegmrf.imaging.calibration.channel_groups import ChannelGroup
from scalegmrf.imaging.epll import deblurring
from scalegmrf.imaging.epll.tiles import Tile, tiles
from scalegmrf.imaging.noise.noise_model import white_noise
from scalegmrf.imaging.noise.noise_reports import report_noise
from scalegmrf.imaging.noise.white_noise import white_level
from scalegmrf.imaging.pixels import LARGEST_WORKING_VALUE
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration.image_job import ImageJob, masked_like
from scalegmrf.imaging.restoration.tile_restoration import choose_plan, patch_step, restore_into


def deblur(
    image: ArrayLike,
    kernel: ArrayLike,
    prior: PatchPrior | None = None,
    sigma: float | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    quality: Literal["fast", "balanced", "best"] = "balanced",
    data_range: float | None = None,
    n_threads: int | None = None,
    verbose: bool = False,
) -> np.ndarray:
    """Undo a known blur in an image with white noise. Nothing is assumed beyond the border.

    Parameters
    ----------
    image, prior, channel_axis, quality, data_range, n_threads, verbose : as for ``denoise``
    sigma : the noise's standard deviation, in the units of the image's values; estimated if omitted
    kernel : (height, width), the blur's point spread function. It is scaled to sum to 1, and
        applied as by ``scipy.ndimage.convolve``: its centre is at (height // 2, width // 2).

    Examples
    --------
    >>> import scipy.ndimage, skimage.data
    >>> clean = skimage.data.camera()[100:164, 200:264] / 255
    >>> blurred = scipy.ndimage.convolve(clean, np.ones((1, 7)) / 7)
    >>> sharp = deblur(blurred, np.ones((1, 7)), sigma=0.002)
    >>> bool(np.std(sharp - clean) < np.std(blurred - clean) / 2)
    True
    """
    plan = choose_plan(deblurring.PLANS, quality)
    job = ImageJob.of(image, channel_axis, prior, n_threads)
    blur = _as_kernel(kernel, job.planes[0].shape)
    calibration = job.calibrate(
        job.planes, sigma=0 if sigma is None else sigma, data_range=data_range
    )

    def sharpen(
        result: np.ndarray,
        plane: np.ndarray,
        level: float,
        group: ChannelGroup,
        tile: Tile,
        pool: Executor,
    ) -> None:
        step = patch_step(prior, len(group.channels), plan.effort, pool)

        def restore(blurred: np.ndarray, *_: object) -> np.ndarray:
            return deblurring.deblur_tile(blurred, blur, level, step, plan, tile.origin)

        restore_into(result, plane[tile.outer], tile, group, calibration, restore)

    tasks, estimates = [], {}
    for at, (result, plane) in enumerate(zip(job.results, job.planes, strict=True)):
        for group in calibration.separate_groups:
            scale = calibration.units[group.channels[0]].scale
            if sigma is None:
                level = white_level(noise_blocks([plane], group.channels, scale))
                estimates[f"plane {at}, channel {group.channels[0]}"] = white_noise(
                    level * scale.unit
                )
            else:
                level = min(float(sigma) / scale.unit, LARGEST_WORKING_VALUE)
            parts = tiles(plane.shape, extra_margin=2 * max(blur.shape))
            tasks += [partial(sharpen, result, plane, level, group, tile) for tile in parts]
    report_noise(estimates)
    return masked_like(image, job.run("Deblurring", tasks, verbose))


def _as_kernel(kernel: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    blur = np.asarray(kernel)
    if blur.ndim != 2 or blur.dtype.kind not in "buif":
        raise ValueError(f"kernel must be a 2-D array of numbers, not {blur.dtype} {blur.shape}")
    if blur.shape[0] > shape[0] or blur.shape[1] > shape[1]:
        raise ValueError(f"the kernel's shape {blur.shape} exceeds the image's, {shape[:2]}")
    blur = blur.astype(float)
    if not (np.isfinite(blur).all() and blur.sum() > 1e-6 * np.abs(blur).sum()):
        raise ValueError("a blur kernel must be finite, and have a positive sum")
    return blur / blur.sum()
