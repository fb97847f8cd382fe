import numpy as np
import pytest

from scalegmrf.imaging.epll.lattice import lattice, period_for


@pytest.mark.parametrize("period", [1, 2, 5, 8, 16, 21])
def test_successive_turns_take_every_position_once(period):
    assert (sum(lattice((30, 41), period, turn, (0, 0)) for turn in range(period)) == 1).all()


def test_a_tile_sees_its_part_of_the_whole_lattice():
    assert np.array_equal(
        lattice((9, 8), 13, 2, (16, 5)), lattice((25, 13), 13, 2, (0, 0))[16:, 5:]
    )


@pytest.mark.parametrize("size", [2, 3, 4, 5, 6, 7, 8, 10, 12, 16])
@pytest.mark.parametrize("overlap", [2, 3, 4, 5, 6, 8, 12])
def test_every_pixel_lies_in_some_patch(size, overlap):
    taken = lattice((100, 100), period_for(size, overlap), 0, (0, 0))
    assert np.lib.stride_tricks.sliding_window_view(taken, (size, size)).any(axis=(2, 3)).all()
