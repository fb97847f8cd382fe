"""Decide from one image which kind of noise it has: none, white or correlated."""

import numpy as np

from scalegmrf.imaging.noise.correlated_noise import estimate_correlated
from scalegmrf.imaging.noise.noise_floors import (
    FEWEST_BLOCKS,
    FINE,
    Brightness,
    Floors,
    band_energies,
)
from scalegmrf.imaging.noise.noise_model import OPPONENT, PIVOT, NoiseModel, white_noise
from scalegmrf.imaging.noise.sample_blocks import BLOCK
from scalegmrf.imaging.noise.sparse_detail import (
    level_between_detail,
    without_drawings,
    without_sparse_detail,
)
from scalegmrf.imaging.noise.white_curves import estimate_white
from scalegmrf.imaging.noise.white_noise import white_level

# Relative to the finest band, texture under white noise lifts the last band but one by up to 1.16
# times, and the pivot by about 2. Cameras and JPEG give 1.45 and 3 or more.
_MOST_LAST_FALL, _MOST_FALL = 1.25, 2.8
# In levels of 255: JPEG's conversions of colour leave errors up to this deviation.
_MOST_ROUNDING = 1.5
# Noise that is stronger in brightness than in colour by less than this is filtered as independent.
_MOST_LUMA_EXCESS = 1.5


def estimate_from_blocks(blocks: np.ndarray, area: float) -> NoiseModel:
    """The noise of ``blocks`` (n, 1 or 3 channels, side, side), on the working scale.

    ``area`` is the number of pixels that they were cut from.
    """
    n_blocks, n_channels, side, _ = blocks.shape
    blocks, is_drawn = without_drawings(blocks)
    if side < BLOCK or len(blocks) < FEWEST_BLOCKS:
        return white_noise(0 if is_drawn or not len(blocks) else white_level(blocks), n_channels)
    area_per_block = area / n_blocks
    plain = without_sparse_detail(blocks, area_per_block * len(blocks))
    if len(plain) < max(FEWEST_BLOCKS, len(blocks) / 4):
        return white_noise(level_between_detail(blocks), n_channels)
    blocks, area = plain, area_per_block * len(plain)
    brightness = Brightness.of(blocks.mean(axis=(1, 2, 3)), area)
    mixing = OPPONENT.astype(np.float32) if n_channels == 3 else np.ones((1, 1), np.float32)
    mixed = (mixing @ blocks.reshape(len(blocks), n_channels, -1)).reshape(blocks.shape)
    energies = [band_energies(mixed[:, axis]) for axis in range(n_channels)]
    # Scenes have little fine colour, so white noise shows most plainly in the colour differences.
    plainest = energies[0] if n_channels == 1 else (energies[1] + energies[2]) / 2

    if _is_white(plainest, energies[0], brightness):
        return estimate_white(blocks, plainest, brightness, area)
    if is_drawn:
        return white_noise(0, n_channels)
    correlated = estimate_correlated(energies, brightness)
    strength = correlated.sigma[0] * correlated.spectra[0, PIVOT]
    if strength >= white_level(blocks):
        return correlated
    # Most of what is correlated was taken for texture. White noise may still lie beneath it.
    white = estimate_white(blocks, plainest, brightness, area)
    return white if white.sigma.mean() > strength else correlated


def _is_white(plainest: np.ndarray, luma: np.ndarray, brightness: Brightness) -> bool:
    """Whether the ``plainest`` spectrum ends in a level stretch that is not far below the rest."""
    floors = Floors.of(plainest, brightness, FINE)
    own, other = (floors.pooled(floors.spectra(e), floors.flat_shares**3) for e in (plainest, luma))
    # Rounding leaves a level stretch under any noise, but one far below it. In the colour
    # differences of a JPEG nothing else may be left, so those are compared with brightness too.
    may_be_rounding = np.median(floors.levels) < _MOST_ROUNDING**2
    pivot = max(own[PIVOT], other[PIVOT] / 2) if may_be_rounding else own[PIVOT]
    # A longer stretch that rounding cannot explain is white noise, whatever rises above it.
    is_long = not may_be_rounding and own[-3] < _MOST_LAST_FALL**2 * own[-1]
    is_level = own[-2] < _MOST_LAST_FALL * own[-1] and (is_long or pivot < _MOST_FALL * own[-1])
    # Noise that the channels share is level in brightness too, but stronger there.
    is_shared = other[-1] > _MOST_LUMA_EXCESS * own[-1] and other[-3] < _MOST_LAST_FALL * other[-1]
    return bool(is_level and not is_shared)
