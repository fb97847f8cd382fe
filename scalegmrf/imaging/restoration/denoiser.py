"""The steps of denoising, for an array in memory and for each block of a store alike.

An image is first calibrated as a whole. If its planes then prove to differ in their noise, each
gets a calibration of its own. Last, each tile of each plane is denoised.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from scalegmrf.imaging.calibration.calibration import Calibration, TooFewPixelsError, calibrate
from scalegmrf.imaging.calibration.channel_units import without_wild_values
from scalegmrf.imaging.calibration.mosaics import color_planes, color_tiles, is_mosaic
from scalegmrf.imaging.epll.denoising import PLANS
from scalegmrf.imaging.epll.tiles import Tile
from scalegmrf.imaging.noise.noise_model import NoiseModel
from scalegmrf.imaging.noise.sample_blocks import cut_blocks
from scalegmrf.imaging.noise.white_noise import white_level
from scalegmrf.imaging.pixels import Scale, is_blank
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration import regions
from scalegmrf.imaging.restoration.image_job import check_helpers, is_grey_as_rgb
from scalegmrf.imaging.restoration.tile_restoration import choose_plan
from scalegmrf.scalar_checks import check_number

Samples = Sequence[np.ndarray]
"""Planes, or crops of them: (height, width, channels) each, masked where values are missing."""
EachPlane = Callable[[Callable[[Samples], Any]], list[Any]]
"""Applies a picklable function to the samples of each plane, and returns the results in order."""

_BLOCKS_PER_PLANE = 250  # few, since a stack may have thousands of planes
# Estimates from this few blocks differ by up to a third between planes with the same noise.
_MOST_DISAGREEMENT = 1.5


@dataclass(frozen=True)
class Denoiser:
    """The arguments of ``denoise`` that decide its result, and the threads to use."""

    prior: PatchPrior | None = None
    sigma: float | None = None
    noise: NoiseModel | None = None
    strength: float = 1.0
    quality: str = "balanced"
    data_range: float | None = None
    n_threads: int | None = None

    def __post_init__(self) -> None:
        choose_plan(PLANS, self.quality)
        check_number("strength", self.strength)
        check_helpers(self.prior, self.n_threads)

    @property
    def estimates_noise(self) -> bool:
        return self.sigma is None and self.noise is None

    def calibrate(self, samples: Samples, is_photograph: bool) -> Calibration:
        """The calibration that ``samples`` give. It has one channel for grey saved as RGB."""
        samples = [sample for sample in samples if not is_blank(sample)] or samples[:1]
        has_channels = isinstance(self.noise, NoiseModel) and len(self.noise.values) > 1
        if is_photograph and not has_channels and is_grey_as_rgb(samples, self.prior):
            samples = [sample[..., :1] for sample in samples]
        samples = self._tamed(samples)
        # A prior of the caller's may well have been trained on mosaics.
        is_raw = self.prior is None and is_mosaic(samples)
        calibration = calibrate(
            color_planes(samples) if is_raw else samples,
            prior=self.prior,
            sigma=self.sigma,
            noise=self.noise,
            data_range=self.data_range,
            is_photograph=is_photograph,
        )
        return replace(calibration, is_mosaic=is_raw)

    def calibrate_planes(
        self, whole: Calibration, n_planes: int, each_plane: EachPlane, is_photograph: bool
    ) -> list[Calibration] | None:
        """One for each plane of a mixed batch, or None if ``whole`` suits all, as in a z-stack."""
        if n_planes == 1 or not self.estimates_noise:
            return None
        levels = np.ma.masked_invalid(each_plane(partial(self._levels_of_plane, whole)))
        if not (levels.max(axis=0) > _MOST_DISAGREEMENT * levels.min(axis=0)).filled(False).any():
            return None
        return [own or whole for own in each_plane(partial(self._of_one_plane, is_photograph))]

    def tasks(
        self,
        results: Samples,
        planes: Samples,
        calibrations: Sequence[Calibration],
        origin: tuple[int, int] = (0, 0),
    ) -> list[Callable[[Executor], None]]:
        """What denoises ``planes`` into ``results``, which start as their copies.

        Parts of a plane join without seams if each has ``regions.context_margin`` pixels of
        context, and its ``origin`` is a multiple of ``tiles.ALIGNMENT``.
        """
        return [
            partial(self._denoise_tile, result, plane, tile, calibration, origin)
            for result, plane, calibration in zip(results, planes, calibrations, strict=True)
            if not is_blank(plane)
            for tile in regions.denoising_tiles(plane.shape, calibration)
        ]

    def _tamed(self, samples: Samples) -> Samples:
        """With wild values masked. Denoising leaves those as they are, so they decide nothing."""
        may_stretch = self.prior is None and self.data_range is None
        scale = Scale.of(samples[0].dtype, self.data_range)
        return without_wild_values(samples, scale, may_stretch)

    def _levels_of_plane(self, whole: Calibration, samples: Samples) -> list[float]:
        return _noise_levels(whole, self._tamed(samples))

    def _of_one_plane(self, is_photograph: bool, samples: Samples) -> Calibration | None:
        try:
            return None if all(map(is_blank, samples)) else self.calibrate(samples, is_photograph)
        except TooFewPixelsError:
            return None

    def _denoise_tile(
        self,
        result: np.ndarray,
        plane: np.ndarray,
        tile: Tile,
        calibration: Calibration,
        origin: tuple[int, int],
        pool: Executor,
    ) -> None:
        if calibration.is_mosaic:
            apart, corner = replace(calibration, is_mosaic=False), (origin[0] // 2, origin[1] // 2)
            planes = zip(
                color_planes([result]), color_planes([plane]), color_tiles(tile), strict=True
            )
            for own_result, own_plane, own_tile in planes:
                self._denoise_tile(own_result, own_plane, own_tile, apart, corner, pool)
            return
        settings = calibration, self.prior, self.quality, self.strength, pool, origin
        if len(calibration.units) == plane.shape[2]:
            regions.denoise_into(result, plane, tile, *settings)
            return
        # The samples were grey saved as RGB. A large image may still have colour elsewhere.
        is_grey = is_grey_as_rgb([plane[tile.outer]], self.prior)
        for channel in range(1 if is_grey else plane.shape[2]):
            regions.denoise_into(
                result[..., channel, None], plane[..., channel, None], tile, *settings
            )
        if is_grey:
            result[tile.inner][..., 1:] = result[tile.inner][..., :1]


def _noise_levels(calibration: Calibration, samples: Samples) -> list[float]:
    """For each channel, its noise as a multiple of the calibration's, or NaN if it shows none."""
    levels, noise = [], calibration.noise
    if calibration.is_mosaic:
        samples = color_planes(samples)
    for channel, units in enumerate(calibration.units):
        scale = units.scale
        blocks = cut_blocks(samples, channel, scale, _BLOCKS_PER_PLANE)
        blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]
        means = blocks.mean(axis=(1, 2), keepdims=True)
        values = (noise.values[channel] - scale.black) / scale.unit
        expected = np.interp(means, values, noise.sigmas[channel] / scale.unit).clip(1e-3)
        levels.append(
            white_level(((blocks - means) / expected)[:, None]) if len(blocks) else np.nan
        )
    return levels
