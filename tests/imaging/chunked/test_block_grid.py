import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.measure import block_reduce

from scalegmrf.imaging.axes import ImageAxes
from scalegmrf.imaging.chunked.block_grid import BlockGrid, scattered_crops
from scalegmrf.imaging.chunked.pyramids import footprints, local_means


def four(*largest):
    return st.tuples(*(st.integers(1, n) for n in largest))


@settings(max_examples=100)
@given(four(9, 5, 4000, 4000), four(9, 5, 4000, 4000), st.sampled_from([None, 1]))
def test_blocks_cover_the_image_once_with_whole_chunks_and_all_channels(shape, chunks, channels):
    grid = BlockGrid.of(shape, chunks, ImageAxes(2, 3, channels))
    regions = [grid.region(number) for number in range(len(grid))]
    for axis, length in enumerate(shape):
        spans = sorted({(region[axis].start, region[axis].stop) for region in regions})
        starts, stops = zip(*spans, strict=True)
        assert (*starts, length) == (0, *stops)
        assert all(start % grid.chunks[axis] == 0 for start in starts)
        assert axis != channels or len(spans) == 1
    sizes = [np.prod([span.stop - span.start for span in region]) for region in regions]
    assert sum(sizes) == np.prod(shape)
    assert max(sizes) <= 2**24


def test_crops_come_from_all_over_the_image():
    crops = itertools.islice(scattered_crops((100, 5000, 5000), ImageAxes(1, 2)), 32)
    starts = np.array([[span.start for span in crop] for crop in crops])
    assert (np.ptp(starts, axis=0) > [70, 3500, 3500]).all()


@pytest.mark.parametrize("rounded", [np.floor, np.ceil])
@pytest.mark.parametrize("factors", [(1, 2, 2), (2, 2, 2), (1, 4, 3)])
def test_a_smaller_level_holds_local_means_however_odd_sides_were_rounded(rounded, factors):
    values = np.random.default_rng(0).random((5, 37, 50))
    shape = tuple(rounded(np.divide(values.shape, factors)).astype(int))
    region = (slice(1, shape[0]), slice(3, shape[1]), slice(0, shape[2]))
    edges = footprints(region, shape, values.shape)
    found = local_means(values[tuple(slice(e[0], e[-1]) for e in edges)], edges)
    np.testing.assert_allclose(found, block_reduce(values, factors, np.nanmean, np.nan)[region])
