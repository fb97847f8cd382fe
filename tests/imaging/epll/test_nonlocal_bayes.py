"""The group kernels against plain twins."""

import numpy as np
import pytest

from scalegmrf.imaging.epll.nonlocal_bayes import filter_groups, find_members
from tests.imaging.photographs import color, with_noise

SIZE, RADIUS = 4, 5
PILOT = with_noise(color()[:20, :23], 2).astype("f4")
CORNERS = np.array([[0, 0], [3, 19], [8, 9], [16, 2], [16, 19]])


def patch(image, corner):
    return image[corner[0] : corner[0] + SIZE, corner[1] : corner[1] + SIZE]


def members_of(image, n_members):
    members = np.empty((len(CORNERS), n_members, 2), np.int64)
    find_members(np.ascontiguousarray(image.transpose(2, 0, 1)), CORNERS, SIZE, RADIUS, members)
    return members


def test_members_are_the_most_similar_patches_in_reach():
    for first, members in zip(CORNERS, members_of(PILOT, 9), strict=True):
        in_reach = [at for at in np.ndindex(17, 20) if np.abs(at - first).max() <= RADIUS]
        distances = [np.sum((patch(PILOT, at) - patch(PILOT, first)) ** 2) for at in in_reach]
        assert set(map(tuple, members)) == {in_reach[i] for i in np.argsort(distances)[:9]}


def test_among_equal_patches_the_nearest_are_taken():
    members = members_of(np.zeros_like(PILOT), 9)
    assert np.abs(members[2] - CORNERS[2]).max() == 1


@pytest.mark.parametrize("mean_variance", [0.0, 150.0, 1e6])
def test_a_group_is_filtered_by_the_covariance_of_its_pilot(mean_variance):
    noisy, members = with_noise(PILOT, 20, seed=1).astype("f4"), members_of(PILOT, 9)
    expected, counts = np.zeros(PILOT.shape), np.zeros(PILOT.shape)
    for group in members:
        A, Y = (np.array([patch(x, at).ravel() for at in group], float) for x in (PILOT, noisy))
        covariance, gap = np.cov(A.T, bias=True), Y.mean(axis=0) - A.mean(axis=0)
        wiener = np.linalg.solve(covariance + 400 * np.eye(48), covariance)
        mean = A.mean(axis=0) + max(0, 1 - 48 * mean_variance / 9 / (gap @ gap)) * gap
        for at, row in zip(group, mean + (Y - Y.mean(axis=0)) @ wiener, strict=True):
            patch(expected, at)[:] += row.reshape(SIZE, SIZE, 3)
            patch(counts, at)[:] += 1

    sums, weights = np.zeros((2, 20, 69), "f4")
    flat, window = (noisy.reshape(20, 69), PILOT.reshape(20, 69)), np.ones((SIZE, 3 * SIZE), "f4")
    filter_groups(*flat, members * (1, 3), window, 400.0, mean_variance, sums, weights)
    np.testing.assert_allclose(sums.reshape(PILOT.shape), expected, atol=0.01)
    assert np.array_equal(weights.reshape(PILOT.shape), counts)
