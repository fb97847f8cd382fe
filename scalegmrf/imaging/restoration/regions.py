"""Denoise one tile of a plane, given the calibration that all its tiles share."""

from concurrent.futures import Executor

import numpy as np

from scalegmrf.imaging.calibration.calibration import Calibration
from scalegmrf.imaging.calibration.channel_groups import ChannelGroup
from scalegmrf.imaging.calibration.channel_units import Units, without_outliers
from scalegmrf.imaging.epll import denoising
from scalegmrf.imaging.epll.tiles import MARGIN, Tile, tiles
from scalegmrf.imaging.noise.stabilising import Stabiliser
from scalegmrf.imaging.pixels import LARGEST_WORKING_VALUE
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration.tile_restoration import (
    patch_step,
    restore_into,
)
from scalegmrf.imaging.restoration.whitening import denoise_correlated

REGION_MARGIN = 2 * MARGIN
"""The context that any noise needs. Correlated noise is also filtered at a quarter of the size."""
# Noise that was clipped at black or white went on average this many σ further. The true mean
# is 0.8 where half the pixels are clipped and 0.5 where a sixth are.
_MEAN_OVERSHOOT = 0.7


def context_margin(calibration: Calibration) -> int:
    """The pixels of context that a region needs on each side, with this noise."""
    margin = MARGIN if (calibration.noise.spectra == 1).all() else REGION_MARGIN
    return 2 * margin if calibration.is_mosaic else margin


def denoising_tiles(shape: tuple[int, ...], calibration: Calibration) -> list[Tile]:
    """Tiles with as much context as this noise needs."""
    return tiles(shape, context_margin(calibration) - MARGIN)


def denoise_into(
    result: np.ndarray,
    pixels: np.ndarray,
    tile: Tile,
    calibration: Calibration,
    prior: PatchPrior | None,
    quality: str,
    strength: float,
    pool: Executor,
    origin: tuple[int, int],
) -> None:
    """Denoise one tile of ``pixels``, and write it to ``result``, which starts as their copy."""
    plan, noise = denoising.PLANS[quality], calibration.noise
    part = without_outliers(pixels[tile.outer], calibration.units)
    corner = origin[0] + tile.origin[0], origin[1] + tile.origin[1]

    def denoise_group(noisy: np.ndarray, group: ChannelGroup, units: list[Units]) -> np.ndarray:
        rows = list(group.channels)
        blacks, steps = np.array([(unit.scale.black, unit.scale.unit) for unit in units]).T
        values = (noise.values[rows] - blacks[:, None]) / steps[:, None]
        sigmas = np.minimum(noise.sigmas[rows] / steps[:, None], LARGEST_WORKING_VALUE)
        # A channel without noise counts as having a little, so that the others can lean on it.
        sigmas = sigmas.clip(sigmas.max() / 100)
        typical = np.sqrt(np.mean(sigmas**2, axis=1))
        target, spectra = float(np.median(typical)), noise.spectra[rows]
        is_white = bool((spectra == 1).all())
        if is_white and np.ptp(sigmas, axis=1).max() == 0 and quality != "paper":
            _unclip(noisy, part[..., rows], units, typical)

        rotation = None
        if group.covariance is not None:
            rotation = np.linalg.eigh(group.covariance / np.outer(typical, typical))[1].T[::-1]
        gains = target / typical if group.is_joint_data else 1.0
        step = patch_step(prior, 3 if group.is_color else 1, plan.effort, pool, gains)
        level = min(strength * target, LARGEST_WORKING_VALUE)

        def denoise_even(even: np.ndarray) -> np.ndarray:
            if is_white:
                return denoising.denoise_tile(even, level, step, plan, corner, rotation)
            amplitudes = level * spectra
            return denoise_correlated(
                even, amplitudes, noise.is_color, rotation, step, plan, corner
            )

        if np.ptp(sigmas) == 0:
            return denoise_even(noisy)
        stabilisers = [Stabiliser.of(*curve, target) for curve in zip(values, sigmas, strict=True)]
        even = denoise_even(
            np.dstack([s.forward(noisy[..., c]) for c, s in enumerate(stabilisers)])
        )
        return np.dstack(
            [s.inverse(even[..., c], noisy[..., c]) for c, s in enumerate(stabilisers)]
        )

    for group in calibration.groups:
        if strength > 0 and noise.sigmas[list(group.channels)].any():
            restore_into(result, part, tile, group, calibration, denoise_group)


def _unclip(noisy: np.ndarray, pixels: np.ndarray, units: list[Units], sigmas: np.ndarray) -> None:
    """Move the pixels that were clipped to where the noise would have taken them on average."""
    for channel, (unit, sigma) in enumerate(zip(units, sigmas, strict=True)):
        for limit, direction in ((unit.floor, -1), (unit.ceiling, 1)):
            if limit is not None:
                is_clipped = np.ma.filled(pixels[..., channel] == limit, False)
                noisy[..., channel][is_clipped] += direction * _MEAN_OVERSHOOT * sigma
