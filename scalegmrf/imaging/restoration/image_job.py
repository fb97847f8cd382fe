"""Check an image that is given as an array, and run the tasks that restore it."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from scalegmrf.engine.runners.runner import Runner
from scalegmrf.imaging.axes import ChannelAxis, ImageAxes, are_named
from scalegmrf.imaging.calibration.calibration import (
    Calibration,
    calibrate,
    has_equal_channels,
)
from scalegmrf.imaging.calibration.plausibility import (
    check_alpha,
)
from scalegmrf.imaging.noise.noise_model import NoiseModel
from scalegmrf.imaging.pixels import as_pixels, check_photograph
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration.tile_restoration import (
    threads,
)
from scalegmrf.progress import progress
from scalegmrf.scalar_checks import check_count


@dataclass(frozen=True)
class ImageJob:
    """A checked image as planes, and the array that its restoration is written to."""

    axes: ImageAxes
    planes: list[np.ndarray]
    """(height, width, channels) each, masked where values are missing."""
    result: np.ndarray
    is_grey_as_rgb: bool
    """Then ``planes`` hold only the first of three equal channels."""
    prior: PatchPrior | None
    n_threads: int | None

    @classmethod
    def of(
        cls,
        image: ArrayLike,
        channel_axis: ChannelAxis,
        prior: PatchPrior | None,
        n_threads: int | None,
    ) -> "ImageJob":
        """Check the arguments. Three equal channels become one."""
        pixels, axes = checked_image(image, channel_axis)
        check_helpers(prior, n_threads)
        planes = axes.planes(pixels)
        if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
            masks = axes.planes(np.ma.getmaskarray(image))
            planes = [np.ma.array(p, mask=m) for p, m in zip(planes, masks, strict=True)]
        is_grey = axes.is_photograph and is_grey_as_rgb(planes, prior)
        planes = [planes[0][..., :1]] if is_grey else planes
        return cls(axes, planes, pixels.copy(), is_grey, prior, n_threads)

    @property
    def results(self) -> list[np.ndarray]:
        """Views of ``result``, one for each of ``planes``."""
        return self.axes.planes(self.result)

    def calibrate(
        self,
        planes: Sequence[np.ndarray],
        *,
        sigma: float | None = None,
        noise: NoiseModel | None = None,
        data_range: float | None,
    ) -> Calibration:
        """The calibration that some of this image's planes give."""
        return calibrate(
            planes,
            prior=self.prior,
            sigma=sigma,
            noise=noise,
            data_range=data_range,
            is_photograph=self.axes.is_photograph,
        )

    def run(
        self, title: str, tasks: Sequence[Callable[[Executor], None]], verbose: bool
    ) -> np.ndarray:
        """Run ``tasks``, which write to ``results``, and return the restored image."""
        run_tasks(title, tasks, self.n_threads, verbose)
        if self.is_grey_as_rgb:
            (colors,) = self.results
            colors[..., 1:] = colors[..., :1]
        return self.result


def checked_image(
    image: ArrayLike, channel_axis: ChannelAxis, names: Sequence[str] | None = None
) -> tuple[np.ndarray, ImageAxes]:
    """The pixels of an image in memory, and its axes. Only a photograph's are guessed."""

    def axes_of(shape: tuple[int, ...]) -> ImageAxes:
        if isinstance(channel_axis, str) and channel_axis == "auto" and not are_named(names):
            check_photograph(shape)
            return ImageAxes.of(shape, None, channel_axis)
        return ImageAxes.of(shape, names, channel_axis)

    if hasattr(image, "shape") and not hasattr(image, "mode"):
        axes_of(image.shape)  # before a lazy array is read
    pixels = as_pixels(image)
    axes = axes_of(pixels.shape)
    if axes.is_photograph:
        check_alpha(pixels)
    return pixels, axes


def check_helpers(prior: PatchPrior | None, n_threads: int | None) -> None:
    """Check the arguments that every restoration has."""
    if not (prior is None or isinstance(prior, PatchPrior)):
        raise TypeError(
            f"prior must be a PatchPrior, from fit_patch_prior or load, not {prior!r:.60}"
        )
    if n_threads is not None:
        check_count("n_threads", n_threads)


def is_grey_as_rgb(planes: Sequence[np.ndarray], prior: PatchPrior | None) -> bool:
    """Whether a photograph's three channels are one, which ``prior`` can restore by itself."""
    return (prior is None or prior.patch_shape[2] == 1) and all(
        plane.shape[2] == 3 and has_equal_channels(plane) for plane in planes
    )


def run_tasks(
    title: str, tasks: Sequence[Callable[[Executor], None]], n_threads: int | None, verbose: bool
) -> None:
    """Run ``tasks`` in turn, each on all the threads."""
    with (
        progress(title, len(tasks), show=verbose) as meter,
        threads(n_threads or Runner().n_threads()) as pool,
    ):
        for task in tasks:
            task(pool)
            meter.advance()


def masked_like(image: ArrayLike, result: np.ndarray) -> np.ndarray:
    """``result``, with the mask of ``image`` if that is a masked array."""
    if isinstance(image, np.ma.MaskedArray):
        return np.ma.array(result, mask=np.ma.getmask(image).copy(), fill_value=image.fill_value)
    return result
