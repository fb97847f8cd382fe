"""Which patches a pass takes, and how they are shared among threads."""

import functools
import math
from collections.abc import Sequence

import numpy as np


def period_for(patch_size: int, overlap: float) -> int:
    """The period at which about ``overlap`` patches, and never none, cover each pixel."""
    return max(round(patch_size**2 / max(overlap, 3)), 1)


def lattice(shape: Sequence[int], period: int, turn: int, origin: tuple[int, int]) -> np.ndarray:
    """Mark one position in ``period``, evenly spread; ``period`` turns mark each exactly once.

    Each row is shifted against the last, so unlike a square grid this has no rows or columns on
    which the edges of patches line up.
    """
    shift, step = _lattice_constants(period)
    rows = (shift * (np.arange(shape[0]) + origin[0]) + step * turn) % period
    return rows[:, None] == (np.arange(shape[1]) + origin[1]) % period


@functools.cache
def _lattice_constants(period: int) -> tuple[int, int]:
    """The row shift that spreads the points furthest, and a step between turns into their gaps."""

    def distance(shift: int, column: int, rows: range) -> int:
        columns = ((shift * row + column) % period for row in rows)
        return min(row**2 + min(c, period - c) ** 2 for row, c in zip(rows, columns, strict=True))

    coprime = [value for value in range(1, period + 1) if math.gcd(value, period) == 1]
    shift = max(coprime, key=lambda shift: distance(shift, 0, range(1, period + 1)))
    return shift, max(coprime, key=lambda step: distance(shift, step, range(-period, period)))


def batches(corners: np.ndarray, size: int) -> list[np.ndarray]:
    """Equal runs of at most ``size``. Their number is even, which keeps two cores busy to the end.

    They do not depend on the number of threads, so neither does the result.
    """
    count = 2 * max(math.ceil(len(corners) / (2 * size)), 1)
    return [batch for batch in np.array_split(corners, count) if len(batch)]
