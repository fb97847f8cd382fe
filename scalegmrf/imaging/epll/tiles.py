"""Cut an image into overlapping tiles, so that working memory does not grow with the image."""

import itertools
import math
from dataclasses import dataclass

TILE_SIZE = 1280
"""At this size the margins add a sixth to the work, and a tile needs some hundred megabytes."""
MARGIN = 48
"""With this much context, neighbouring tiles differ by about as much as rounding to 8 bits."""
ALIGNMENT = 16
"""Tiles start on multiples of this, so that their shrunken copies share one grid too."""


@dataclass(frozen=True)
class Tile:
    """One part of an image, as pairs of slices."""

    outer: tuple[slice, slice]
    """The pixels that are read."""
    inner: tuple[slice, slice]
    """The pixels that are written. Those of all tiles cover the image exactly once."""

    @property
    def origin(self) -> tuple[int, int]:
        """The row and column at which ``outer`` starts."""
        return self.outer[0].start, self.outer[1].start

    @property
    def kept(self) -> tuple[slice, ...]:
        """``inner``, counted from ``origin``."""
        pairs = zip(self.inner, self.origin, strict=True)
        return tuple(slice(part.start - start, part.stop - start) for part, start in pairs)


def tiles(shape: tuple[int, ...], extra_margin: int = 0) -> list[Tile]:
    """Tiles of about equal size, with ``MARGIN + extra_margin`` pixels of context."""
    margin = _aligned(MARGIN + extra_margin)
    return [
        Tile((outer_rows, outer_columns), (rows, columns))
        for (outer_rows, rows), (outer_columns, columns) in itertools.product(
            _spans(shape[0], margin), _spans(shape[1], margin)
        )
    ]


def _spans(length: int, margin: int) -> list[tuple[slice, slice]]:
    step = _aligned(length / math.ceil(length / TILE_SIZE))
    return [
        (
            slice(max(start - margin, 0), min(start + step + margin, length)),
            slice(start, min(start + step, length)),
        )
        for start in range(0, length, step)
    ]


def _aligned(length: float) -> int:
    return ALIGNMENT * math.ceil(length / ALIGNMENT)
