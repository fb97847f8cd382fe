"""Cut an array into blocks of whole chunks, each small enough for one task."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scalegmrf.imaging.axes import ImageAxes
from scalegmrf.storage.chunk_reading import Region

# With its margins such a block is still one of the denoiser's tiles, so they are paid for once.
_LONGEST_SIDE = 1072
# However many channels there are, since a smaller block would be mostly margin.
_SHORTEST_SIDE = 256
MOST_VALUES = 2**24
"""Under a minute's work, so that little is lost in a kill and progress stays visible."""
# Small enough that a few dozen crops reach all parts of an image, without reading many chunks.
_SAMPLE_SIDE = 256


@dataclass(frozen=True)
class BlockGrid:
    """No two blocks share a chunk, so they can be written in any order and by any worker."""

    shape: tuple[int, ...]
    block: tuple[int, ...]
    chunks: tuple[int, ...]

    @classmethod
    def of(
        cls, shape: tuple[int, ...], chunks: tuple[int, ...], axes: ImageAxes, shrinkage: int = 1
    ) -> "BlockGrid":
        """A block has all channels. It keeps the given ``chunks`` unless they are too large.

        ``shrinkage`` is how many values are read for each one that is written.
        """
        chunk = [min(size, length) for size, length in zip(chunks, shape, strict=True)]
        block, room = [1] * len(shape), MOST_VALUES // shrinkage
        if axes.channels is not None:
            block[axes.channels] = _rounded_up(shape[axes.channels], chunk[axes.channels])
        longest = min(max(math.isqrt(room // math.prod(block)), _SHORTEST_SIDE), _LONGEST_SIDE)
        for axis in (axes.rows, axes.columns):
            if shape[axis] <= longest:
                block[axis] = _rounded_up(shape[axis], chunk[axis])
                continue
            if chunk[axis] > longest:
                chunk[axis] = 2 ** int(math.log2(longest))
            block[axis] = longest // chunk[axis] * chunk[axis]
        # Planes that share an input chunk go together, so that it is not decoded for each.
        for axis in reversed(axes.of_planes(range(len(shape)))):
            block[axis] = chunk[axis] = min(chunk[axis], max(room // math.prod(block), 1))
        return cls(shape, tuple(block), tuple(chunk))

    def __len__(self) -> int:
        return math.prod(self._counts)

    def region(self, number: int) -> Region:
        """The block with this number."""
        index = np.unravel_index(number, self._counts)
        return tuple(
            slice(int(i) * size, min((int(i) + 1) * size, length))
            for i, size, length in zip(index, self.block, self.shape, strict=True)
        )

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(-(-n // size) for n, size in zip(self.shape, self.block, strict=True))


def whole_planes(shape: tuple[int, ...], chunks: tuple[int, ...], axes: ImageAxes) -> BlockGrid:
    """Blocks of one whole plane, or of as many that share their chunks as there is room for."""
    counting = axes.of_planes(range(len(shape)))
    block = [1 if axis in counting else length for axis, length in enumerate(shape)]
    for axis in reversed(counting):
        block[axis] = min(chunks[axis], shape[axis], max(MOST_VALUES // math.prod(block), 1))
    return BlockGrid(shape, tuple(block), tuple(block))


def scattered_crops(shape: tuple[int, ...], axes: ImageAxes) -> Iterator[Region]:
    """Crops of single planes that cover the image, in a random order that its shape decides."""
    sides = [1] * len(shape)
    if axes.channels is not None:
        sides[axes.channels] = shape[axes.channels]
    for axis in (axes.rows, axes.columns):  # Equal parts, so that the last is no sliver.
        sides[axis] = math.ceil(shape[axis] / max(shape[axis] // _SAMPLE_SIDE, 1))
    grid = BlockGrid(shape, tuple(sides), tuple(sides))
    return map(grid.region, np.random.default_rng(0).permutation(len(grid)))


def _rounded_up(length: int, step: int) -> int:
    return -(-length // step) * step
