"""Small square blocks from all over an image, on which its statistics are measured."""

import math
from collections.abc import Sequence

import numpy as np

from scalegmrf.imaging.epll.inpainting import smooth_fill
from scalegmrf.imaging.pixels import Scale

BLOCK = 16
"""Pixels a side: wide enough for the low frequencies of correlated noise, yet often flat."""
SMALLEST_BLOCK = 8
"""A patch's side, which is enough to measure white noise."""
MOST_BLOCKS = 4000
"""A megapixel in all, so that the estimate costs no more on a larger image."""
# Blocks that lie closer together share nearly all their pixels, and add work but no knowledge.
_LEAST_STRIDE = 3
# Masked pixels are filled smoothly, which lowers a block's variance by about their share. Where
# few blocks are this whole, the most complete tenth is used.
_MOST_MASKED = 0.02


def cut_blocks(
    samples: Sequence[np.ndarray], channel: int, scale: Scale, most: int = MOST_BLOCKS
) -> np.ndarray:
    """About ``most`` blocks (n, side, side) of one channel, on the working scale.

    ``samples`` are arrays (height, width, channels), which may be masked. All channels give blocks
    from the same places. The side is 16, or 8 if the samples are too small for that; if they are
    smaller still, there are no blocks.
    """
    side = BLOCK if max(min(sample.shape[:2]) for sample in samples) >= BLOCK else SMALLEST_BLOCK
    samples = [sample for sample in samples if min(sample.shape[:2]) >= side]
    if not samples:
        return np.empty((0, side, side), np.float32)
    samples = samples[:: math.ceil(len(samples) / most)]
    area = sum(math.prod(length - side + 1 for length in sample.shape[:2]) for sample in samples)
    # An odd stride does not lock on to the grid of JPEG blocks or of a colour mosaic.
    stride = max(math.ceil(math.sqrt(area / most)), _LEAST_STRIDE) | 1

    def cut(array: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(array, (side, side), (0, 1))
        taken = windows[::stride, ::stride]
        return taken.reshape(-1, *taken.shape[2:])

    values = np.concatenate([cut(np.ma.getdata(sample)[..., channel]) for sample in samples])
    if not any(np.ma.is_masked(sample) for sample in samples):
        return scale.to_working(values)
    masks = np.concatenate([cut(np.ma.getmaskarray(sample).max(axis=2)) for sample in samples])
    shares = masks.mean(axis=(1, 2))
    if not (shares < 1).any():
        return np.empty((0, side, side), np.float32)
    kept = shares <= max(_MOST_MASKED, np.quantile(shares[shares < 1], 0.1))
    masks = masks[kept].reshape(-1, side, 1)
    column = scale.to_working(np.where(masks, 0, values[kept].reshape(masks.shape)))
    filled = smooth_fill(column, masks).reshape(-1, side, side)
    # Filled pixels hold no noise, so the others make up for them.
    means, known = filled.mean(axis=(1, 2), keepdims=True), 1 - shares[kept, None, None]
    return (means + (filled - means) / np.sqrt(known)).astype(np.float32)
