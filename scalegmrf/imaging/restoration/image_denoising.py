"""``denoise`` and ``estimate_noise``, for images of any shape."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.engine.rows.kinds import is_instance
from scalegmrf.imaging.axes import ChannelAxis, ImageAxes, axis_names
from scalegmrf.imaging.calibration.plausibility import check_rounding
from scalegmrf.imaging.noise.noise_model import NoiseModel
from scalegmrf.imaging.noise.noise_reports import report_noise
from scalegmrf.imaging.pixels import with_gaps_masked
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration.denoiser import Denoiser
from scalegmrf.imaging.restoration.image_job import checked_image, masked_like, run_tasks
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
    >>> import numpy as np, skimage.data
    >>> counts = np.random.default_rng(0).poisson(skimage.data.camera())
    >>> noise = estimate_noise(counts)
    >>> noise.sigma_at(25).round(), noise.sigma_at(200).round()
    (array([5.]), array([14.]))
    """
    pixels, axes, _ = _in_memory(image, channel_axis)
    return Denoiser(data_range=data_range).calibrate(axes.planes(pixels), axes.is_photograph).noise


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
    image : an array of integers or floats, in any units. NaN, infinity and the masked values of
        a masked array are neither read nor changed.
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
    >>> import numpy as np, skimage.data
    >>> clean = skimage.data.camera()[100:164, 200:264] / 255
    >>> noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    >>> bool(np.std(denoise(noisy) - clean) < 0.05)
    True
    """
    denoiser = Denoiser(prior, sigma, noise, strength, quality, data_range, n_threads)
    if out is not None:
        # Imported late, because Zarr is slow to load, and images in memory do not need it.
        from scalegmrf.imaging.restoration.store_denoising import denoise_store

        return denoise_store(
            image,
            out,
            denoiser,
            channel_axis=channel_axis,
            overwrite=overwrite,
            storage_options=storage_options,
            verbose=verbose,
        )
    pixels, axes, marks = _in_memory(image, channel_axis)
    planes, result = axes.planes(pixels), np.array(pixels, order="C")
    whole = denoiser.calibrate(planes, axes.is_photograph)
    calibrations = denoiser.calibrate_planes(
        whole, len(planes), lambda of: [of([plane]) for plane in planes], axes.is_photograph
    ) or [whole] * len(planes)
    if denoiser.estimates_noise:
        report_noise({f"plane {at}": found.noise for at, found in enumerate(calibrations)})
    check_rounding(planes, whole.noise)
    tasks = denoiser.tasks(axes.planes(result), planes, calibrations)
    run_tasks("Denoising", tasks, n_threads, verbose)
    if marks:  # A measurement must not come to look like a missing one.
        np.copyto(result, pixels, where=_is_marked(result, marks))
    return masked_like(image, result)


def _in_memory(
    image: Any, channel_axis: ChannelAxis
) -> tuple[np.ndarray, ImageAxes, tuple[float, ...]]:
    """The pixels with their gaps masked, their axes, and the numbers that stand for gaps."""
    pixels, axes = checked_image(image, channel_axis, axis_names(image))
    marks: tuple[float, ...] = ()
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        pixels = image
    elif is_instance(image, "zarr", "Array"):
        from scalegmrf.storage.packing import Packing  # It imports Zarr, which is slow to load.

        marks = Packing.of(image).missing
        if (gaps := _is_marked(pixels, marks)).any():
            pixels = np.ma.array(pixels, mask=gaps)
    return with_gaps_masked(pixels), axes, marks


def _is_marked(numbers: np.ndarray, marks: tuple[float, ...]) -> np.ndarray:
    with np.errstate(over="ignore"):  # A mark may be too large for the dtype.
        return np.any([numbers == mark for mark in marks], axis=0)
