"""Recognise a camera's raw mosaic, in which each pixel of a 2 × 2 cell records another colour.

To a prior for grey images, that pattern is noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import fft2, fftfreq

from scalegmrf.imaging.epll.tiles import Tile
from scalegmrf.imaging.noise.sample_blocks import BLOCK, cut_blocks
from scalegmrf.imaging.pixels import WORKING_RANGE, Scale

_PHASES = ((0, 0), (0, 1), (1, 0), (1, 1))  # the row and column of each colour's first pixel
_MOST_BLOCKS = 500
# A peak this many times the other fine frequencies' energy is four deviations beyond chance. It is
# also about where smoothing the pattern away costs more than denoising at half the size does.
_LEAST_PEAK = 16
_LEAST_SHARE = 0.2  # of the blocks; the rest may be dark or colourless


def is_mosaic(samples: Sequence[np.ndarray]) -> bool:
    """Whether arrays (height, width, channels) have one channel, which alternates both ways."""
    if samples[0].shape[2] > 1 or min(samples[0].shape[:2]) < 2 * BLOCK:
        return False
    blocks = cut_blocks(samples, 0, Scale(samples[0].dtype, 0.0, WORKING_RANGE), _MOST_BLOCKS)
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]
    if not len(blocks):
        return False
    energies, side = np.abs(fft2(blocks.astype(float))) ** 2, blocks.shape[1]
    finest, is_fine = side // 2, np.abs(fftfreq(side)) >= 0.25
    # Green against the others makes a chequerboard. Red against blue makes stripes both ways, which
    # a sensor's odd and even columns, or an interlaced frame's rows, do not.
    stripes = np.minimum(energies[:, 0, finest], energies[:, finest, 0])
    peaks = np.maximum(energies[:, finest, finest], stripes)
    is_other = is_fine[:, None] | is_fine
    is_other[::finest, ::finest] = False
    stands_out = peaks > _LEAST_PEAK * energies[:, is_other].mean(axis=1)
    return bool(stands_out.mean() > _LEAST_SHARE)


def color_planes(mosaics: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Views of the four colours of each. One sensor records them all, so they share their noise."""
    return [mosaic[row::2, column::2] for mosaic in mosaics for row, column in _PHASES]


def color_tiles(tile: Tile) -> list[Tile]:
    """Where a tile of a mosaic lies in each of its ``color_planes``."""

    def within(spans: tuple[slice, slice], phase: tuple[int, int]) -> tuple[slice, slice]:
        rows, columns = (
            slice((span.start - first + 1) // 2, (span.stop - first + 1) // 2)
            for span, first in zip(spans, phase, strict=True)
        )
        return rows, columns

    return [Tile(within(tile.outer, phase), within(tile.inner, phase)) for phase in _PHASES]
