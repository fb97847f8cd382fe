"""``deblur``, for images of any shape."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.imaging.axes import ChannelAxis
from scalegmrf.imaging.calibration.calibration import Calibration
from scalegmrf.imaging.calibration.channel_groups import ChannelGroup
from scalegmrf.imaging.calibration.plausibility import check_contrast
from scalegmrf.imaging.epll.blur import Blur
from scalegmrf.imaging.epll.tiles import MARGIN, Tile, tiles
from scalegmrf.imaging.noise.noise_model import NoiseModel, joined
from scalegmrf.imaging.noise.noise_reports import report_noise
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration.blur_kernels import as_kernel
from scalegmrf.imaging.restoration.blurred_noise import noise_under_blur, sharp_range
from scalegmrf.imaging.restoration.deblurring import PLANS, deblur_tile
from scalegmrf.imaging.restoration.even_noise import EvenNoise
from scalegmrf.imaging.restoration.image_job import ImageJob, masked_like
from scalegmrf.imaging.restoration.stray_values import without_strays
from scalegmrf.imaging.restoration.tile_restoration import choose_plan, patch_step, restore_into


def deblur(
    image: ArrayLike,
    kernel: ArrayLike,
    prior: PatchPrior | None = None,
    sigma: float | None = None,
    *,
    noise: NoiseModel | None = None,
    periodic: bool = False,
    channel_axis: ChannelAxis = "auto",
    quality: Literal["fast", "balanced", "best"] = "balanced",
    data_range: float | None = None,
    n_threads: int | None = None,
    verbose: bool = False,
) -> np.ndarray:
    """Undo a known blur, under noise that may depend on brightness, as that of photon counts does.

    If the image has no negative value, neither has the result. Far values that the blur cannot
    have produced, such as hot pixels or a fill value, are neither read nor changed.

    Parameters
    ----------
    image, prior, channel_axis, quality, data_range, n_threads, verbose : as for ``denoise``
    kernel : (height, width), the blur's point spread function. It is scaled to sum to 1, and
        applied as by ``scipy.ndimage.convolve``: its centre is at (height // 2, width // 2).
    sigma : the standard deviation of white noise, in the units of the image's values
    noise : a model from ``estimate_noise``. Without this or ``sigma``, the noise is estimated.
    periodic : whether the blur wrapped around the borders, as in a simulation by FFT. By default
        nothing is assumed beyond them.

    Examples
    --------
    >>> import scipy.ndimage, skimage.data
    >>> clean = skimage.data.camera()[100:164, 200:264] / 255
    >>> blurred = scipy.ndimage.convolve(clean, np.ones((1, 7)) / 7)
    >>> sharp = deblur(blurred, np.ones((1, 7)), sigma=0.002)
    >>> bool(np.std(sharp - clean) < np.std(blurred - clean) / 2)
    True
    """
    plan = choose_plan(PLANS, quality)
    job = ImageJob.of(image, channel_axis, prior, n_threads)
    spread = as_kernel(kernel, job.planes[0].shape)
    job = replace(job, planes=[without_strays(plane, spread) for plane in job.planes])
    is_estimated = sigma is None and noise is None
    calibration = job.calibrate(
        job.planes, sigma=0 if is_estimated else sigma, noise=noise, data_range=data_range
    )
    calibration = _never_negative(calibration, job.planes)

    def sharpen(
        result: np.ndarray,
        plane: np.ndarray,
        even: EvenNoise,
        group: ChannelGroup,
        tile: Tile,
        pool: Executor,
    ) -> None:
        gains = even.gains if group.is_joint_data else 1.0
        step = patch_step(prior, len(group.channels), plan.effort, pool, gains)
        spans = list(zip(tile.outer, plane.shape[:2], strict=True))
        pixels = plane[np.ix_(*(np.arange(part.start, part.stop) % side for part, side in spans))]
        wraps = tuple(periodic and part == slice(0, side) for part, side in spans)

        def restore(blurred: np.ndarray, *_: object) -> np.ndarray:
            blur = Blur(spread, blurred.shape[:2], wraps)
            return deblur_tile(blurred, blur, even, step, plan, tile.origin)

        restore_into(result, pixels, tile, group, calibration, restore)

    tasks, estimates = [], {}
    parts = _tiles(job.planes[0].shape, 2 * max(spread.shape), periodic)
    may_stretch = prior is None and data_range is None
    for at, (result, plane) in enumerate(zip(job.results, job.planes, strict=True)):
        for group in calibration.separate_groups:
            channels, given = list(group.channels), calibration.noise
            scales = [calibration.units[channel].scale for channel in channels]
            if is_estimated:
                alike = [[channel] for channel in channels] if group.is_joint_data else [channels]
                pairs = zip(alike, scales, strict=False)
                found = joined([noise_under_blur(plane, *pair, spread) for pair in pairs])
                estimates[f"plane {at}, channel {channels[0]}"] = found
            else:
                found = NoiseModel(
                    given.values[channels], given.sigmas[channels], given.spectra[channels]
                )
            if may_stretch:
                check_contrast(plane, channels, found)
            ranges = np.array([sharp_range(plane[..., [channel]], spread) for channel in channels])
            even = EvenNoise.of(found, ranges, scales, may_stretch)
            tasks += [partial(sharpen, result, plane, even, group, tile) for tile in parts]
    report_noise(estimates)
    return masked_like(image, job.run("Deblurring", tasks, verbose))


def _never_negative(calibration: Calibration, planes: list[np.ndarray]) -> Calibration:
    """With a floor at zero for each channel that has no value below it."""
    units = list(calibration.units)
    for channel, unit in enumerate(units):
        if not any(np.ma.filled(plane[..., channel] < 0, False).any() for plane in planes):
            units[channel] = replace(unit, floor=max(unit.floor or 0, 0))
    return replace(calibration, units=tuple(units))


def _tiles(shape: tuple[int, ...], reach: int, periodic: bool) -> list[Tile]:
    """If ``periodic``, the margins along an axis that is cut run on past the image's borders."""
    parts, margin = tiles(shape, extra_margin=reach), MARGIN + reach
    if not periodic:
        return parts

    def widened(inner: slice, side: int) -> slice:
        extra = 0 if inner == slice(0, side) else margin
        return slice(inner.start - extra, inner.stop + extra)

    return [
        replace(tile, outer=(widened(tile.inner[0], shape[0]), widened(tile.inner[1], shape[1])))
        for tile in parts
    ]
