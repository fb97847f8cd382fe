"""Denoise, inpaint and deblur images given as arrays."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.engine.blas import one_blas_thread
from scalegmrf.engine.runner import Runner
from scalegmrf.imaging.pixels import (
    WORKING_RANGE,
    Scale,
    as_image,
    check_count,
    check_sigma,
    color_channels,
    value_limits,
)
from scalegmrf.imaging.prior import PatchPrior, default_prior, spectra_of
from scalegmrf.imaging.restoration import deblurring, denoising, inpainting
from scalegmrf.imaging.restoration.noise import estimate_noise
from scalegmrf.imaging.restoration.patch_step import Effort, PatchStep
from scalegmrf.imaging.restoration.tiles import ALIGNMENT, Tile, tiles
from scalegmrf.progress import progress

_Plan = TypeVar("_Plan")

# Noise that was clipped at black or white went on average this many σ further. The true mean
# is 0.8 where half the pixels are clipped and 0.5 where a sixth are.
_MEAN_OVERSHOOT = 0.7


def denoise(
    image: ArrayLike,
    prior: PatchPrior | None = None,
    sigma: float | None = None,
    *,
    quality: Literal["fast", "balanced", "best", "paper"] = "balanced",
    data_range: float | None = None,
    n_threads: int | None = None,
    verbose: bool = False,
) -> np.ndarray:
    """Remove white Gaussian noise by maximising the expected patch log-likelihood (EPLL).

    The objective is ‖x − y‖² / 2σ² − Σᵢ log p(Pᵢx), where y is the noisy image, Pᵢ cuts out the
    i-th patch, and p is the prior. The result is then refined with Gaussians estimated from
    similar patches of the image itself, and corrected from a half-size copy.

    Parameters
    ----------
    image : (height, width), or (height, width, channels) for grey or RGB with or without alpha.
        Integer images span their dtype's range, and float images span 0 to 1.
    prior : by default, the bundled one for grey or RGB
    sigma : the noise's standard deviation, in the units of the image's values; estimated if omitted
    quality : "fast", "balanced" or "best"; or "paper", Zoran and Weiss's five passes with
        every patch and component, no shortcuts and no refinement
    data_range : the value of white, such as 255 for floats on 0–255 or 4095 for 12-bit data
    n_threads : by default, all cores
    verbose : show progress

    Returns
    -------
    A new array of the same shape and dtype, with alpha unchanged. Floats are clipped to the
    range only if the input lay within it.

    Examples
    --------
    >>> import skimage.data
    >>> clean = skimage.data.camera()[100:164, 200:264] / 255
    >>> noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    >>> bool(np.std(denoise(noisy, sigma=0.1) - clean) < 0.05)
    True
    """
    plan = _choose(denoising.PLANS, quality)
    job = _Job.of(image, prior, data_range, n_threads)
    level = job.estimate_noise() if sigma is None else check_sigma(sigma, job.scale)
    if level == 0:
        return job.pixels.copy()

    def restore(noisy: np.ndarray, tile: Tile, step: PatchStep) -> np.ndarray:
        if job.is_in_range and quality != "paper":
            noisy[noisy == 0] -= _MEAN_OVERSHOOT * level
            noisy[noisy == WORKING_RANGE] += _MEAN_OVERSHOOT * level
        return denoising.denoise_tile(noisy, level, step, plan, tile.origin)

    return job.run("Denoising", tiles(job.pixels.shape), plan.effort, restore, verbose)


def inpaint(
    image: ArrayLike,
    mask: ArrayLike,
    prior: PatchPrior | None = None,
    *,
    quality: Literal["fast", "balanced", "best"] = "balanced",
    data_range: float | None = None,
    n_threads: int | None = None,
    verbose: bool = False,
) -> np.ndarray:
    """Fill the pixels that ``mask`` marks, and return all others unchanged.

    It suits scattered pixels, scratches and text. Holes wider than a patch are filled smoothly.

    Parameters
    ----------
    image, prior, quality, data_range, n_threads, verbose : as for ``denoise``
    mask : (height, width), true or nonzero where a pixel is missing. The image's values there
        are never read, and may be NaN.

    Examples
    --------
    >>> import skimage.data
    >>> clean = skimage.data.camera()[100:164, 200:264] / 255
    >>> mask = np.random.default_rng(0).random(clean.shape) < 0.5
    >>> bool(np.std(inpaint(np.where(mask, np.nan, clean), mask) - clean) < 0.05)
    True
    """
    plan = _choose(inpainting.PLANS, quality)
    missing = _as_mask(mask, as_image(image).shape)
    job = _Job.of(image, prior, data_range, n_threads, missing)
    parts = tiles(missing.shape)
    cells = np.zeros((*(-(-side // ALIGNMENT) for side in missing.shape), job.n_channels + 1), "f4")
    for tile in parts:
        cells[_cells(tile.inner)] = inpainting.cell_sums(job.read(tile.inner), missing[tile.inner])
    backdrop = inpainting.coarse_fill(cells)

    def restore(damaged: np.ndarray, tile: Tile, step: PatchStep) -> np.ndarray:
        holes, behind = missing[tile.outer], backdrop[_cells(tile.outer)]
        return inpainting.inpaint_tile(damaged, holes, behind, step, plan, tile.origin)

    parts = [tile for tile in parts if missing[tile.inner].any()]
    return job.run("Inpainting", parts, plan.effort, restore, verbose)


def deblur(
    image: ArrayLike,
    kernel: ArrayLike,
    prior: PatchPrior | None = None,
    sigma: float | None = None,
    *,
    quality: Literal["fast", "balanced", "best"] = "balanced",
    data_range: float | None = None,
    n_threads: int | None = None,
    verbose: bool = False,
) -> np.ndarray:
    """Undo a known blur in a noisy image. Nothing is assumed of the scene beyond the border.

    Parameters
    ----------
    image, prior, sigma, quality, data_range, n_threads, verbose : as for ``denoise``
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
    plan = _choose(deblurring.PLANS, quality)
    job = _Job.of(image, prior, data_range, n_threads)
    blur = _as_kernel(kernel, job.pixels.shape)
    level = job.estimate_noise() if sigma is None else check_sigma(sigma, job.scale)

    def restore(blurred: np.ndarray, tile: Tile, step: PatchStep) -> np.ndarray:
        return deblurring.deblur_tile(blurred, blur, level, step, plan, tile.origin)

    parts = tiles(job.pixels.shape, reach=2 * max(blur.shape))
    return job.run("Deblurring", parts, plan.effort, restore, verbose)


@dataclass(frozen=True)
class _Job:
    """A checked image and prior, and the loop over tiles that all restorations share."""

    pixels: np.ndarray
    missing: np.ndarray | None
    scale: Scale
    is_in_range: bool
    prior: PatchPrior | None
    n_channels: int
    """1 also for a grey image that was saved as RGB, unless the prior is for RGB."""
    n_threads: int

    @classmethod
    def of(
        cls,
        image: ArrayLike,
        prior: PatchPrior | None,
        data_range: float | None,
        n_threads: int | None,
        missing: np.ndarray | None = None,
    ) -> "_Job":
        pixels = as_image(image)
        colors = color_channels(pixels)
        if not (prior is None or isinstance(prior, PatchPrior)):
            raise TypeError(
                f"prior must be a PatchPrior, from fit_patch_prior or load, not {prior!r:.60}"
            )
        if n_threads is not None:
            check_count("n_threads", n_threads)
        scale = Scale.of(pixels.dtype, data_range)
        low, high = value_limits(colors, None if missing is None else ~missing)
        if complaint := scale.complaint(low, high):
            warnings.warn(complaint, stacklevel=3)

        is_grey = _is_grey(colors, missing)
        n_channels = (1 if is_grey else 3) if prior is None else prior.patch_shape[2]
        if prior and n_channels != colors.shape[2] and not (is_grey and n_channels == 1):
            raise ValueError(
                f"the image has shape {pixels.shape}, but the prior's patches have shape "
                f"{prior.patch_shape}; leave out the prior to use the bundled one that fits"
            )
        is_in_range = scale.black <= low and high <= scale.black + scale.span
        n_threads = n_threads or Runner().n_threads()
        return cls(pixels, missing, scale, is_in_range, prior, n_channels, n_threads)

    def estimate_noise(self) -> float:
        return estimate_noise(self.pixels_to_restore, self.scale)

    @property
    def pixels_to_restore(self) -> np.ndarray:
        return color_channels(self.pixels)[..., : self.n_channels]

    def read(self, region: tuple[slice, slice]) -> np.ndarray:
        values = self.pixels_to_restore[region]
        if self.missing is not None:
            values = np.where(self.missing[region][..., None], 0, values)
        return self.scale.to_working(values)

    def run(
        self,
        title: str,
        parts: list[Tile],
        effort: Effort,
        restore: Callable[[np.ndarray, Tile, PatchStep], np.ndarray],
        verbose: bool,
    ) -> np.ndarray:
        result = self.pixels.copy()
        with (
            progress(title, len(parts), show=verbose) as meter,
            one_blas_thread(),
            ThreadPoolExecutor(self.n_threads) as pool,
        ):
            prior = self.prior or default_prior(self.n_channels)
            step = PatchStep(spectra_of(prior, pool), effort, pool)
            for tile in parts:
                values = restore(self.read(tile.outer), tile, step)[tile.kept]
                if self.is_in_range:
                    values = values.clip(0, WORKING_RANGE)
                changed = True if self.missing is None else self.missing[tile.inner][..., None]
                target = color_channels(result)[tile.inner]
                np.copyto(target, self.scale.from_working(values), where=changed)
                meter.advance()
        return result


def _choose(plans: Mapping[str, _Plan], quality: str) -> _Plan:
    if not isinstance(quality, str) or quality not in plans:
        raise ValueError(f"quality must be one of {', '.join(map(repr, plans))}, not {quality!r}")
    return plans[quality]


def _is_grey(colors: np.ndarray, missing: np.ndarray | None) -> bool:
    differs = (colors[..., 1:] != colors[..., :1]).any(axis=2)
    return not differs.any(where=True if missing is None else ~missing)


def _as_mask(mask: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    flags = np.asarray(mask)
    if flags.shape not in (shape[:2], shape) or flags.dtype.kind not in "buif":
        raise ValueError(
            f"mask must be boolean with shape {shape[:2]}, as the image is, "
            f"not {flags.dtype} with shape {flags.shape}"
        )
    missing = np.atleast_3d(flags != 0).max(axis=2)
    if missing.all():
        raise ValueError("mask marks every pixel as missing; it must be true only at the holes")
    return missing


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
