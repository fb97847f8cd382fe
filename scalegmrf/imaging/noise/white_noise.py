"""Estimate the level of white noise from the flattest parts of an image.

Blocks are ranked by their low frequencies and measured at their high ones (Ponomarenko et al.,
2007). White noise is independent between the two, so picking quiet blocks does not bias it.
"""

import math

import numpy as np
from scipy.fft import dctn

from scalegmrf.imaging.noise.noise_model import OPPONENT

_BLOCK = 8  # pixels a side, as in their method
# Few blocks hold less detail, and many give a steadier estimate.
_FLATTEST_SHARE, _FEWEST_BLOCKS = 0.05, 200
_LOWEST_HIGH_FREQUENCY = 8  # row plus column, which splits the coefficients about in half
# Detail inflates the estimate from brightness by up to half. When it is several times the one
# from colour, the colour noise has been smoothed, as by JPEG, and brightness tells the truth.
_BRIGHTNESS_RATIOS = (1.5, 3.0)


def white_level(blocks: np.ndarray) -> float:
    """The deviation of the noise in ``blocks`` (n, 1 or 3 channels, side, side).

    The side is a multiple of 8.
    """
    _, channels, side, _ = blocks.shape
    split = blocks.reshape(-1, channels, side // _BLOCK, _BLOCK, side // _BLOCK, _BLOCK)
    blocks = _unclipped(split.transpose(0, 2, 4, 1, 3, 5).reshape(-1, channels, _BLOCK, _BLOCK))
    if channels == 3:
        blocks = np.einsum("oc,bcij->boij", OPPONENT.astype(np.float32), blocks)
    energies = dctn(blocks, axes=(2, 3), norm="ortho") ** 2
    levels = [_level(energies[:, channel]) for channel in range(channels)]
    brightness, typical = levels[0], float(np.median(levels))
    ratio = brightness / typical if typical else math.inf
    return float(np.interp(ratio, _BRIGHTNESS_RATIOS, (typical, brightness)))


def _unclipped(blocks: np.ndarray) -> np.ndarray:
    """Leave out blocks in which clipping or a plain border has removed noise, if enough remain."""
    is_stuck = (blocks == blocks.min()) | (blocks == blocks.max())
    here, right, below = blocks[..., :-1, :-1], blocks[..., :-1, 1:], blocks[..., 1:, :-1]
    is_stuck[..., :-1, :-1] |= (here == right) & (here == below)
    n_stuck = is_stuck.sum(axis=(2, 3)).max(axis=1)
    return blocks[n_stuck <= max(np.quantile(n_stuck, 0.25), 2)]


def _level(energies: np.ndarray) -> float:
    frequency = np.add.outer(np.arange(_BLOCK), np.arange(_BLOCK))
    is_high = frequency >= _LOWEST_HIGH_FREQUENCY
    detail = energies[:, (frequency > 0) & ~is_high].sum(axis=1)
    flattest = np.argsort(detail)[: max(round(_FLATTEST_SHARE * len(detail)), _FEWEST_BLOCKS)]
    return math.sqrt(np.median(energies[flattest][:, is_high].mean(axis=0)))
