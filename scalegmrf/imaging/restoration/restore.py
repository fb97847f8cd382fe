"""Denoise, inpaint and deblur images given as arrays."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.engine.runner import Runner
from scalegmrf.imaging.pixels import LARGEST_WORKING_VALUE, as_pixels, check_count
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration import deblurring, inpainting, regions
from scalegmrf.imaging.restoration.calibration import (
    Calibration,
    calibrate,
    noise_blocks,
)
from scalegmrf.imaging.restoration.channel_groups import Group
from scalegmrf.imaging.restoration.noise_model import NoiseModel, white_noise
from scalegmrf.imaging.restoration.noise_reports import report_noise
from scalegmrf.imaging.restoration.planes import ChannelAxis, Layout
from scalegmrf.imaging.restoration.plausibility import (
    check_alpha,
    check_rounding,
    share_their_noise,
)
from scalegmrf.imaging.restoration.tiles import ALIGNMENT, Tile, tiles
from scalegmrf.imaging.restoration.white_noise import white_level
from scalegmrf.progress import progress
from scalegmrf.storage.locations import Location, StorageOptions


def estimate_noise(
    image: ArrayLike, *, channel_axis: ChannelAxis = "auto", data_range: float | None = None
) -> NoiseModel:
    """Find how an image's noise depends on brightness, and how it is correlated.

    ``denoise`` does this by itself. Call it to see the estimate, or to use that of one image, or
    of a whole stack, for others from the same camera at the same settings.

    Parameters
    ----------
    image, channel_axis, data_range : as for ``denoise``. All planes give one estimate together.

    Examples
    --------
    >>> import skimage.data
    >>> counts = np.random.default_rng(0).poisson(skimage.data.camera())
    >>> noise = estimate_noise(counts)
    >>> noise.sigma_at(25).round(), noise.sigma_at(200).round()
    (array([5.]), array([14.]))
    """
    job = _Job.of(image, channel_axis, None, None)
    return job.calibrate(job.planes, data_range=data_range).noise


def denoise(
    image: Any,
    prior: PatchPrior | None = None,
    sigma: float | None = None,
    *,
    noise: NoiseModel | None = None,
    strength: float = 1.0,
    channel_axis: ChannelAxis = "auto",
    quality: Literal["fast", "balanced", "best", "paper"] = "balanced",
    data_range: float | None = None,
    out: Location | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    n_threads: int | None = None,
    verbose: bool = False,
) -> Any:
    """Remove noise by maximising the expected patch log-likelihood (EPLL).

    For white noise the objective is ‖x − y‖² / 2σ² − Σᵢ log p(Pᵢx), where y is the noisy image, Pᵢ
    cuts out the i-th patch, and p is the prior. The result is then refined with Gaussians
    estimated from similar patches of the image itself, and corrected from smaller copies. Noise
    that depends on brightness, or is correlated, is first made white.

    Parameters
    ----------
    image : an array of integers or floats, in any units. The masked values of a masked array are
        neither read nor changed.
    prior : by default, the bundled one for grey or RGB
    sigma : the standard deviation of white noise, in the units of the image's values
    noise : a model from ``estimate_noise``. Without this or ``sigma``, the noise is estimated.
    strength : multiplies the noise's deviation. Above 1 smooths more, and below 1 keeps more grain.
    channel_axis : the axis that holds channels of data, or None if none does. Of the other axes,
        the last two are height and width, and the rest count planes, which are denoised one by
        one. By default the image is (height, width), or (height, width, channels) for grey or
        RGB with or without alpha.
    quality : "fast", "balanced" or "best"; or "paper", Zoran and Weiss's five passes with
        every patch and component, no shortcuts and no refinement
    data_range : the value of white. By default it is the dtype's largest, or 1 for floats; but
        with a bundled prior, values that are plainly in other units are scaled to suit it.
    out : the path or URL of a Zarr store to write, block by block, on the Dask cluster if there
        is one. ``image`` may then also be a Zarr or OME-Zarr store, and is never whole in memory.
        If the call is interrupted, the same call finishes it.
    overwrite : replace an earlier result at ``out``. Nothing else is ever replaced.
    storage_options : for fsspec, where ``image`` or ``out`` is a URL
    n_threads : by default, all cores
    verbose : show progress

    Returns
    -------
    A new array of the same shape and dtype, with alpha unchanged. Floats are clipped to the
    range only if the input lay within it. With ``out``, it is the stored array, read-only.

    Examples
    --------
    >>> import skimage.data
    >>> clean = skimage.data.camera()[100:164, 200:264] / 255
    >>> noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    >>> bool(np.std(denoise(noisy) - clean) < 0.05)
    True
    """
    regions.check_settings(quality, strength, n_threads)
    if out is not None:
        # Imported late, because Zarr is slow to load, and images in memory do not need it.
        from scalegmrf.imaging.restoration.store_denoising import denoise_store

        return denoise_store(
            image,
            out,
            channel_axis=channel_axis,
            prior=prior,
            sigma=sigma,
            noise=noise,
            strength=strength,
            quality=quality,
            data_range=data_range,
            n_threads=n_threads,
            overwrite=overwrite,
            storage_options=storage_options,
            verbose=verbose,
        )
    job = _Job.of(image, channel_axis, prior, n_threads)
    calibrated = partial(job.calibrate, sigma=sigma, noise=noise, data_range=data_range)
    calibrations = [calibrated(job.planes)] * len(job.planes)
    if sigma is None and noise is None and not share_their_noise(job.planes, calibrations[0]):
        calibrations = [calibrated([plane]) for plane in job.planes]
    if sigma is None and noise is None:
        report_noise({f"plane {at}": found.noise for at, found in enumerate(calibrations)})
    check_rounding(job.planes, calibrations[0].noise)
    tasks = [
        partial(regions.denoise_into, result, plane, tile, calibration, prior, quality, strength)
        for result, plane, calibration in zip(job.results, job.planes, calibrations, strict=True)
        for tile in regions.denoising_tiles(plane.shape, calibration)
    ]
    return _masked_like(image, job.run("Denoising", tasks, verbose))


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
    plan = regions.choose_plan(inpainting.PLANS, quality)
    job = _Job.of(image, channel_axis, prior, n_threads, mask)
    calibration = job.calibrate(job.planes, sigma=0, data_range=data_range)

    def fill(
        result: np.ndarray,
        plane: np.ndarray,
        backdrop: np.ndarray,
        group: Group,
        tile: Tile,
        pool: Executor,
    ) -> None:
        step = regions.patch_step(prior, len(group.channels), plan.effort, pool)
        holes, behind = np.ma.getmaskarray(plane)[tile.outer][..., 0], backdrop[_cells(tile.outer)]

        def restore(damaged: np.ndarray, *_: object) -> np.ndarray:
            return inpainting.inpaint_tile(damaged, holes, behind, step, plan, tile.origin)

        regions.restore_into(result, plane, tile, group, calibration, restore, holes_only=True)

    tasks = []
    for result, plane in zip(job.results, job.planes, strict=True):
        parts = [tile for tile in tiles(plane.shape) if np.ma.is_masked(plane[tile.inner])]
        for group in _separate(calibration) if parts else []:
            backdrop = _backdrop(plane, group, calibration)
            tasks += [partial(fill, result, plane, backdrop, group, tile) for tile in parts]
    return job.run("Inpainting", tasks, verbose)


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
    plan = regions.choose_plan(deblurring.PLANS, quality)
    job = _Job.of(image, channel_axis, prior, n_threads)
    blur = _as_kernel(kernel, job.planes[0].shape)
    calibration = job.calibrate(
        job.planes, sigma=0 if sigma is None else sigma, data_range=data_range
    )

    def sharpen(
        result: np.ndarray,
        plane: np.ndarray,
        level: float,
        group: Group,
        tile: Tile,
        pool: Executor,
    ) -> None:
        step = regions.patch_step(prior, len(group.channels), plan.effort, pool)

        def restore(blurred: np.ndarray, *_: object) -> np.ndarray:
            return deblurring.deblur_tile(blurred, blur, level, step, plan, tile.origin)

        regions.restore_into(result, plane, tile, group, calibration, restore)

    tasks, estimates = [], {}
    for at, (result, plane) in enumerate(zip(job.results, job.planes, strict=True)):
        for group in _separate(calibration):
            scale = calibration.units[group.channels[0]].scale
            if sigma is None:
                level = white_level(noise_blocks([plane], group.channels, scale))
                estimates[f"plane {at}, channel {group.channels[0]}"] = white_noise(
                    level * scale.unit
                )
            else:
                level = min(float(sigma) / scale.unit, LARGEST_WORKING_VALUE)
            parts = tiles(plane.shape, reach=2 * max(blur.shape))
            tasks += [partial(sharpen, result, plane, level, group, tile) for tile in parts]
    report_noise(estimates)
    return _masked_like(image, job.run("Deblurring", tasks, verbose))


@dataclass(frozen=True)
class _Job:
    """A checked image as planes, and the array that its restoration is written to."""

    layout: Layout
    planes: list[np.ndarray]
    """(height, width, channels) each, masked where values are missing."""
    result: np.ndarray
    is_grey_as_rgb: bool
    """Then ``planes`` hold only the first of three equal channels."""
    prior: PatchPrior | None
    n_threads: int

    @classmethod
    def of(
        cls,
        image: ArrayLike,
        channel_axis: ChannelAxis,
        prior: PatchPrior | None,
        n_threads: int | None,
        mask: ArrayLike | None = None,
    ) -> "_Job":
        if hasattr(image, "shape") and not hasattr(image, "mode"):
            Layout.of(image.shape, channel_axis)  # before a lazy array is read
        pixels = as_pixels(image)
        layout = Layout.of(pixels.shape, channel_axis)
        if not (prior is None or isinstance(prior, PatchPrior)):
            raise TypeError(
                f"prior must be a PatchPrior, from fit_patch_prior or load, not {prior!r:.60}"
            )
        if n_threads is not None:
            check_count("n_threads", n_threads)
        if layout.is_photograph:
            check_alpha(pixels)
        planes = layout.planes(pixels)
        masks = layout.planes(np.ma.getmaskarray(image)) if np.ma.is_masked(image) else None
        if mask is not None:
            masks = _holes(mask, pixels.shape, layout, masks)
        if masks is not None:
            planes = [np.ma.array(p, mask=m) for p, m in zip(planes, masks, strict=True)]
        is_grey_as_rgb = (
            layout.is_photograph
            and layout.n_channels == 3
            and (prior is None or prior.patch_shape[2] == 1)
            and bool(np.ma.allequal(planes[0][..., 1:], planes[0][..., :1]))
        )
        planes = [planes[0][..., :1]] if is_grey_as_rgb else planes
        return cls(
            layout, planes, pixels.copy(), is_grey_as_rgb, prior, n_threads or Runner().n_threads()
        )

    @property
    def results(self) -> list[np.ndarray]:
        return self.layout.planes(self.result)

    def calibrate(
        self,
        planes: Sequence[np.ndarray],
        *,
        sigma: float | None = None,
        noise: NoiseModel | None = None,
        data_range: float | None,
    ) -> Calibration:
        return calibrate(
            planes,
            prior=self.prior,
            sigma=sigma,
            noise=noise,
            data_range=data_range,
            is_photograph=self.layout.is_photograph,
        )

    def run(
        self, title: str, tasks: Sequence[Callable[[Executor], None]], verbose: bool
    ) -> np.ndarray:
        with (
            progress(title, len(tasks), show=verbose) as meter,
            regions.threads(self.n_threads) as pool,
        ):
            for task in tasks:
                task(pool)
                meter.advance()
        if self.is_grey_as_rgb:
            (colors,) = self.results
            colors[..., 1:] = colors[..., :1]
        return self.result


def _masked_like(image: ArrayLike, result: np.ndarray) -> np.ndarray:
    if isinstance(image, np.ma.MaskedArray):
        return np.ma.array(result, mask=np.ma.getmask(image).copy(), fill_value=image.fill_value)
    return result


def _separate(calibration: Calibration) -> list[Group]:
    """The groups for inpainting and deblurring, which take channels together only as RGB."""
    if calibration.groups[0].is_color:
        return [calibration.groups[0]]
    return [Group((channel,)) for channel in range(len(calibration.units))]


def _holes(
    mask: ArrayLike, shape: tuple[int, ...], layout: Layout, masks: list[np.ndarray] | None
) -> list[np.ndarray]:
    """For each plane, the pixels that ``mask`` or its own one of ``masks`` marks in any channel."""
    flags, axis = np.asarray(mask), layout.channel_axis
    others = tuple(side for at, side in enumerate(shape) if at != axis)
    if flags.shape not in (others[-2:], others, shape) or flags.dtype.kind not in "buif":
        raise ValueError(
            f"mask must be boolean with shape {others[-2:]}, as the image is, "
            f"not {flags.dtype} with shape {flags.shape}"
        )
    missing = flags != 0
    if axis is not None and flags.shape == shape:
        missing = missing.any(axis=axis)
    holes = list(np.broadcast_to(missing, others).reshape(-1, *others[-2:], 1))
    if masks is not None:
        holes = [h | m.any(axis=2, keepdims=True) for h, m in zip(holes, masks, strict=True)]
    if any(plane.all() for plane in holes):
        raise ValueError("mask marks every pixel as missing; it must be true only at the holes")
    return [np.broadcast_to(plane, (*others[-2:], layout.n_channels)) for plane in holes]


def _backdrop(plane: np.ndarray, group: Group, calibration: Calibration) -> np.ndarray:
    """A smooth value for every cell of a plane, from which its holes start."""
    channels = list(group.channels)
    units = [calibration.units[channel] for channel in channels]
    cells = np.zeros((*(-(-side // ALIGNMENT) for side in plane.shape[:2]), len(units) + 1), "f4")
    for tile in tiles(plane.shape):
        part = plane[tile.inner][..., channels]
        holes = np.ma.getmaskarray(part)[..., 0]
        cells[_cells(tile.inner)] = inpainting.cell_sums(regions.to_working(part, units), holes)
    return inpainting.coarse_fill(cells)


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


def _cells(region: tuple[slice, slice]) -> tuple[slice, ...]:
    return tuple(slice(part.start // ALIGNMENT, -(-part.stop // ALIGNMENT)) for part in region)
