"""Estimate the level of white noise from the flattest parts of an image.

Blocks are ranked by their low frequencies and measured at their high ones (Ponomarenko et al.,
2007). White noise is independent between the two, so picking quiet blocks does not bias it.
"""

import math

import numpy as np
from scipy.fft import dctn

from scalegmrf.imaging.pixels import Scale

_BLOCK = 8
_MOST_BLOCKS = 16_000
_FLATTEST_SHARE = 0.05
_FEWEST_BLOCKS = 200
_LOWEST_HIGH_FREQUENCY = 8
# Brightness, then two colour differences. Orthonormal, so white noise keeps its level.
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
# Detail inflates the estimate from brightness by up to half. When it is several times the one
# from colour, the colour noise has been smoothed, as by JPEG, and brightness tells the truth.
_BRIGHTNESS_RATIOS = (1.5, 3.0)


def estimate_noise(colors: np.ndarray, scale: Scale) -> float:
    """The deviation of the noise in ``colors`` (height, width, 1 or 3), on the working scale."""
    height, width, channels = colors.shape
    if min(height, width) < _BLOCK:
        raise ValueError(
            f"the noise of {width} × {height} pixels cannot be estimated, which takes at least "
            f"{_BLOCK} × {_BLOCK}; give sigma"
        )
    stride = math.ceil(math.sqrt(height * width / _MOST_BLOCKS))
    windows = np.lib.stride_tricks.sliding_window_view(colors, (_BLOCK, _BLOCK), (0, 1))
    blocks = scale.to_working(windows[::stride, ::stride])
    blocks = _unclipped(blocks.reshape(-1, channels, _BLOCK, _BLOCK))
    if channels == 3:
        blocks = np.einsum("oc,bcij->boij", _OPPONENT.astype(np.float32), blocks)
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
