import itertools
import pickle

import numpy as np
import pytest
from scipy import sparse

from scalegmrf import Support, grid_support
from scalegmrf.support import as_support, entries_of


@pytest.mark.parametrize(
    ("shape", "window", "reaches"),
    [
        (7, 3, (1,)),
        ((4, 6), 5, (2, 2)),
        ((4, 5), (1, 3), (0, 1)),
        ((4, 4, 5), 3, (1, 1, 9)),
        ((3, 4, 3, 1), 3, (1, 1, 1, 9)),
        ((3, 3, 2), 1, (0, 0, 9)),
        ((2, 2), 9, (9, 9)),
    ],
)
def test_a_grid_links_points_within_the_window_and_all_channels(shape, window, reaches):
    points = np.array(list(itertools.product(*map(range, np.atleast_1d(shape)))))
    expected = (np.abs(points[:, None] - points) <= reaches).all(axis=2)
    assert np.array_equal(grid_support(shape, window).mask, expected)


@pytest.mark.parametrize(
    ("shape", "window", "message"),
    [((4, 4), 4, "odd"), ((4, 0), 3, "shape"), ((4, 4), 2.5, "window"), ((4, 4), (3,), "2 axes")],
)
def test_a_bad_grid_is_refused(shape, window, message):
    with pytest.raises(ValueError, match=message):
        grid_support(shape, window)


def test_every_way_to_write_a_graph_gives_the_same_support():
    chain = grid_support(4, 3)
    upper = np.eye(4, k=1)
    stored_zero = sparse.csr_array(([1, 1, 1, 0], ([0, 1, 2, 0], [1, 2, 3, 3])), shape=(4, 4))
    repeated = sparse.csr_array(([1, 1, 1, 1], [1, 1, 2, 3], [0, 2, 3, 4, 4]), shape=(4, 4))
    dense = upper, upper.T, -2 * (upper + upper.T), chain.mask.tolist()
    for form in (*dense, stored_zero, repeated, chain):
        assert as_support(form) == chain
    copy = pickle.loads(pickle.dumps(chain))
    assert (copy, hash(copy)) == (chain, hash(chain))
    assert chain != grid_support(4, 5)


def test_a_support_cannot_be_changed_through_any_array():
    mask = np.eye(3, dtype=bool)
    support = Support(mask)
    mask[0, 1] = True
    assert support.n_edges == 0
    with pytest.raises(ValueError, match="read-only"):
        support.mask[0, 1] = True


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.ones((2, 3)), r"\(2, 3\)"),
        (np.eye(3, k=1) + np.eye(3, k=-2), "not symmetric"),
        (np.full((2, 2), np.nan), "NaN"),
    ],
)
def test_a_bad_mask_is_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        Support(mask)


def test_positions_do_not_overflow_at_a_million_variables():
    chain = grid_support(10**6, window=3)
    assert (chain.n_edges, entries_of(chain)[-1]) == (10**6 - 1, 10**12 - 1)
