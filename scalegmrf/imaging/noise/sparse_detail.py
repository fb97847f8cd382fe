"""Keep text, stars and drawings out of the noise estimate.

Where these are dense, every block holds some, so they make as even a floor as noise does. But they
leave gaps, and noise leaves none.
"""

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.special import gammainc

from scalegmrf.imaging.noise.noise_floors import FEWEST_BLOCKS, Brightness

# In a drawing, this share of a block's pixels equal their neighbours despite this much contrast.
_MOST_STUCK, _DRAWN_CONTRAST = 1 / 8, 8
# The variance of the quietest fifth of a block's 3 × 3 windows, relative to that of all, is 0.5 in
# noise and down to 0.15 after harsh compression. Text has 0.01 to 0.2, but unlike noise is skewed.
_SKEWS, _GAP_DEPTHS = (0.3, 0.6), (0.1, 0.25)
# Single photons are sparse and skewed too, but neighbouring pixels correlate less than this.
_LEAST_CORRELATION = 0.1
# Six in seven windows of pure noise have less than this multiple of its variance.
_QUIET_BELOW = 1.5


def without_drawings(blocks: np.ndarray) -> tuple[np.ndarray, bool]:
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


def without_sparse_detail(blocks: np.ndarray, area: float) -> np.ndarray:
    """Leave out each range of brightness in which even the smoothest blocks hold sparse detail.

    ``blocks`` (n, channels, 16, 16) cover ``area`` pixels.
    """
    luma = blocks.mean(axis=1)
    roughness = np.add(*(np.mean(np.diff(luma, axis=at) ** 2, axis=(1, 2)) for at in (1, 2)))
    is_kept = np.ones(len(blocks), bool)
    for members in Brightness.of(luma.mean(axis=(1, 2)), area).ranges:
        count = max(len(members) // 12, FEWEST_BLOCKS // 2)
        is_kept[members] = not _are_sparse(luma[members[np.argsort(roughness[members])[:count]]])
    return blocks[is_kept]


def level_between_detail(blocks: np.ndarray) -> float:
    """The deviation of white noise in the gaps of ``blocks`` (n, channels, side, side)."""
    variances = _window_variances(blocks[:: len(blocks) // 500 + 1])
    # In pure noise these are χ² with 8 degrees of freedom, so their truncated mean is known.
    kept_share = gammainc(5, 4 * _QUIET_BELOW) / gammainc(4, 4 * _QUIET_BELOW)
    level = np.quantile(variances, 0.1)
    for _ in range(10):
        level = variances[variances <= _QUIET_BELOW * level].mean() / kept_share
    return float(np.sqrt(level))


def _are_sparse(blocks: np.ndarray) -> bool:
    """Whether most of ``blocks`` (n, side, side) show marks wider than a pixel, and gaps."""
    variances = _window_variances(blocks) + 1e-12
    gap_depth = np.median(np.quantile(variances, 0.2, axis=1) / variances.mean(axis=1))
    detail = blocks.astype(float) - uniform_filter(blocks.astype(float), 7, axes=(1, 2))
    detail /= np.sqrt(np.mean(detail**2, axis=(1, 2), keepdims=True)) + 1e-12
    skew = np.median(np.mean(detail**3, axis=(1, 2)))
    correlation = np.mean(detail[:, 1:, 1:] * (detail[:, :-1, 1:] + detail[:, 1:, :-1])) / 2
    return bool(
        gap_depth < np.interp(abs(skew), _SKEWS, _GAP_DEPTHS) and correlation > _LEAST_CORRELATION
    )


def _window_variances(blocks: np.ndarray) -> np.ndarray:
    """(n, windows): the sample variance of every 3 × 3 window of each block."""
    windows = np.lib.stride_tricks.sliding_window_view(blocks, (3, 3), (-2, -1))
    return windows.var(axis=(-2, -1), ddof=1, dtype=float).reshape(len(blocks), -1)
