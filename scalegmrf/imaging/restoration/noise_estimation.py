"""Decide from one image which kind of noise it has: none, white or correlated."""

import numpy as np

from scalegmrf.imaging.restoration.blocks import BLOCK
from scalegmrf.imaging.restoration.correlated_noise import estimate_correlated
from scalegmrf.imaging.restoration.noise_floors import (
    FEWEST_BLOCKS,
    FINE,
    Brightness,
    Floors,
    band_energies,
)
from scalegmrf.imaging.restoration.noise_model import OPPONENT, PIVOT, NoiseModel, white_noise
from scalegmrf.imaging.restoration.white_curves import estimate_white
from scalegmrf.imaging.restoration.white_noise import white_level

# In a drawing, this share of a block's pixels equal their neighbours despite this much contrast.
_MOST_STUCK, _DRAWN_CONTRAST = 1 / 8, 8
# Relative to the finest band, texture under white noise lifts the last band but one by up to 1.16
# times, and the pivot by about 2. Cameras and JPEG give 1.45 and 3 or more.
_MOST_LAST_FALL, _MOST_FALL = 1.25, 2.8
# In the finest band, texture under white noise lifts brightness above colour by less than this.
_MOST_LUMA_EXCESS = 1.5


def estimate_from_blocks(blocks: np.ndarray, area: float) -> NoiseModel:
    """The noise of ``blocks`` (n, 1 or 3 channels, side, side), on the working scale.

    ``area`` is the number of pixels that they were cut from.
    """
    n_blocks, n_channels, side, _ = blocks.shape
    blocks, is_drawn = _without_drawings(blocks)
    if side < BLOCK or len(blocks) < FEWEST_BLOCKS:
        return white_noise(0 if is_drawn or not len(blocks) else white_level(blocks), n_channels)
    area *= len(blocks) / n_blocks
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


def _without_drawings(blocks: np.ndarray) -> tuple[np.ndarray, bool]:
    """Leave out borders, masks, text and burnt-out areas, where runs of pixels are exactly equal.

    If that would leave few blocks, the image is a drawing or a sparse count of photons. Then all
    that are not constant are returned, with True.
    """
    here, right, below = blocks[..., :-1, :-1], blocks[..., :-1, 1:], blocks[..., 1:, :-1]
    stuck = ((here == right) & (here == below)).all(axis=1).mean(axis=(1, 2))
    contrast = np.ptp(blocks, axis=(2, 3)).max(axis=1)
    # Faint noise makes such runs too, by rounding, but never beside strong contrast.
    is_natural = (contrast > 0) & ((stuck < _MOST_STUCK) | (contrast < _DRAWN_CONTRAST))
    is_drawn = bool(is_natural.sum() < np.count_nonzero(contrast) / 4)
    return blocks[contrast > 0 if is_drawn else is_natural], is_drawn


def _is_white(plainest: np.ndarray, luma: np.ndarray, brightness: Brightness) -> bool:
    """Whether the ``plainest`` spectrum ends in a level stretch that is not far below the rest."""
    floors = Floors.of(plainest, brightness, FINE)
    own, other = (floors.pooled(floors.spectra(e), floors.flat_shares**3) for e in (plainest, luma))
    # Rounding leaves a level stretch under any noise, but one far below it. In the colour
    # differences of a JPEG nothing else may be left, so those are compared with brightness too.
    pivot = max(own[PIVOT], other[PIVOT] / 2)
    is_level = own[-2] < _MOST_LAST_FALL * own[-1] and pivot < _MOST_FALL * own[-1]
    return bool(is_level and other[-1] < _MOST_LUMA_EXCESS * own[-1])
