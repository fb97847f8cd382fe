"""Estimate noise that is independent from pixel to pixel, but may depend on brightness."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from scalegmrf.imaging.noise.noise_floors import (
    FINE,
    Brightness,
    Floors,
    band_energies,
    ramp,
    resampled,
)
from scalegmrf.imaging.noise.noise_model import FREQUENCIES, NoiseModel, white_noise
from scalegmrf.imaging.noise.white_noise import white_level

# The share of blocks that lie at a floor of fine texture, and at one of noise.
_FLAT_SHARES = (0.2, 0.5)
# Noise whose deviation varies by less than this share is filtered as well by one σ.
_EVEN_WITHIN = 0.12
# A slope is a guide for this many times the span of values over which it was measured.
_MOST_EXTRAPOLATION = 3


def estimate_white(
    blocks: np.ndarray, plainest: np.ndarray, brightness: Brightness, area: float
) -> NoiseModel:
    """One σ if that explains ``blocks`` (n, channels, 16, 16), and else a curve for each channel.

    ``plainest`` holds the ``band_energies`` in which the scene shows least.
    """
    channels, sigma = blocks.transpose(1, 0, 2, 3), white_level(blocks)
    energies = [plainest] if len(channels) == 1 else [band_energies(c) for c in channels]
    if _are_alike(energies) and _is_even(blocks, plainest, brightness, sigma):
        return white_noise(sigma, len(channels))
    curves = [_white_curve(*pair, area) for pair in zip(channels, energies, strict=True)]
    values, variances = np.stack(curves, axis=1)
    return NoiseModel(values, np.sqrt(variances), np.ones((len(channels), len(FREQUENCIES))))


def _are_alike(energies: list[np.ndarray]) -> bool:
    """Whether channels have the same noise. Detail is much the same in all, and cancels."""
    totals = [np.median(channel[..., FINE].mean(axis=(1, 2))) for channel in energies]
    return bool(np.ptp(np.log(totals)) / 2 < 2 * _EVEN_WITHIN)


def _white_curve(blocks: np.ndarray, energies: np.ndarray, area: float) -> np.ndarray:
    """(2, points): values and variances, for one channel's ``blocks``."""
    floors = Floors.of(energies, Brightness.of(blocks.mean(axis=(1, 2)), area), FINE)
    values, variances = floors.values, _without_texture(floors, energies, allowance=1.5)
    # Beyond the means of blocks, the curve goes on rising as photon noise would.
    distance = _MOST_EXTRAPOLATION * np.ptp(values)
    low, high = max(blocks.min(), values[0] - distance), min(blocks.max(), values[-1] + distance)
    slope = (variances.max() - variances[0]) / (np.ptp(values) or np.inf)
    first = max(variances[0] - slope * (values[0] - low), variances[0] / 16)
    last = variances[-1] + slope * (high - values[-1]) * (variances[-1] == variances.max())
    return resampled(np.r_[low, values, high], np.r_[first, variances, last])


def _without_texture(floors: Floors, energies: np.ndarray, allowance: float) -> np.ndarray:
    """The levels of the fine bands' floors, less the texture that a falling spectrum betrays.

    The energy may fall by the factor ``allowance`` over the last three bands and still be noise.
    """
    spectra = floors.spectra(energies)
    noise_shares = np.minimum(allowance * spectra[:, -1] / spectra[:, -3], 1) ** 0.6
    floors = replace(floors, levels=floors.levels * noise_shares)
    return floors.believed(ramp(floors.flat_shares, _FLAT_SHARES))


def _is_even(
    blocks: np.ndarray, energies: np.ndarray, brightness: Brightness, sigma: float
) -> bool:
    """Whether noise of deviation ``sigma``, clipped at the ends, explains every brightness."""
    if sigma == 0:
        return False
    floors = Floors.of(energies, brightness, FINE)
    low, high = blocks.min(), blocks.max()
    expected = np.full(len(floors.values), sigma**2)
    # Counts of a few photons also pile up at zero, but they were not clipped.
    if sigma > 2 * (blocks.min(where=blocks > low, initial=high) - low):
        centres = blocks.mean(axis=(2, 3))
        kept = _kept_variance((centres - low) / sigma) * _kept_variance((high - centres) / sigma)
        expected *= [kept[members].mean() for members in floors.ranges]
    # The noise lies somewhere between each floor and what is left of it without any texture.
    nearest = np.clip(expected, _without_texture(floors, energies, allowance=1.0), floors.levels)
    errors = np.log(nearest / expected) / 2
    return bool(np.average(errors**2, weights=floors.sizes) < _EVEN_WITHIN**2)


def _kept_variance(means: np.ndarray) -> np.ndarray:
    """The variance of unit Gaussian noise that is clipped at zero, given its mean after that."""
    centres = np.linspace(-3, 5, 81)
    density, share = np.exp(-(centres**2) / 2) / np.sqrt(2 * np.pi), ndtr(centres)
    first = centres * share + density
    return np.interp(means, first, (centres**2 + 1) * share + centres * density - first**2)
