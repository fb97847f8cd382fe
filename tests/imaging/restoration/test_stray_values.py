import numpy as np
import pytest
from scipy import ndimage

import scalegmrf as sg
from scalegmrf.imaging.restoration.stray_values import without_strays
from tests.imaging.photographs import grey, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

BELL = np.exp(-(np.hypot(*np.mgrid[-6:7, -6:7]) ** 2) / (2 * 1.6**2))
KERNELS = [
    k / k.sum() for k in (BELL, np.ones((3, 3)), np.ones((1, 9)), np.eye(1, 7) + np.eye(1, 7, 6))
]
PLACES = [
    np.s_[20, 20],
    np.s_[0, 0],
    np.s_[3:5, 3:5],
    np.s_[:, 30],
    np.s_[9:21, 9:20],
    np.s_[:8],
    np.s_[::7, ::9],
]


def found(image, kernel):
    return np.ma.getmaskarray(without_strays(image[..., None], kernel))[..., 0]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("value", [50, -9999, 1e20])
def test_hot_pixels_and_filled_areas_are_found(kernel, value):
    for place in PLACES:
        image = with_noise(ndimage.convolve(grey(64) / 255, kernel), 0.01)
        image[place] = value
        assert np.array_equal(found(image, kernel), image == value), place


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("sigma", [0, 0.01])
def test_a_star_is_not_a_stray_however_bright(kernel, sigma):
    for background in (grey(128) / 255, np.zeros((128, 128))):
        for flux in (1e2, 1e4, 1e7):
            scene = background.copy()
            scene[40, 50] = flux
            assert not found(with_noise(ndimage.convolve(scene, kernel), sigma), kernel).any()


def test_a_saturated_star_is_not_a_filled_area():
    scene = grey(256) / 255
    scene[40, 50] = 1e4
    assert not found(ndimage.convolve(scene, KERNELS[0]).clip(max=100), KERNELS[0]).any()


@pytest.mark.parametrize("value", [-9999, 1e20])
def test_a_stray_value_is_kept_and_harms_no_other(value):
    image = with_noise(ndimage.convolve(grey(32) / 255, KERNELS[1]), 0.01)
    image[10, 10] = value
    masked, holes = np.ma.masked_equal(image, value), np.eye(32, k=1, dtype=bool)
    sharp = sg.deblur(image, KERNELS[1], quality="fast")
    assert np.array_equal(sharp, sg.deblur(masked, KERNELS[1], quality="fast").data)
    expected = np.where(holes, sg.inpaint(masked, holes, quality="fast"), image)
    assert np.array_equal(sg.inpaint(image, holes, quality="fast"), expected)
