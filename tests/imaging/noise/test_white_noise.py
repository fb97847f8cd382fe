import numpy as np
import pytest

from scalegmrf.imaging.calibration.calibration import noise_blocks
from scalegmrf.imaging.noise.white_noise import white_level
from scalegmrf.imaging.pixels import Scale
from tests.imaging.photographs import color, grey, through_jpeg, to_uint8, with_noise


def estimate(image):
    plane = np.atleast_3d(image)
    return white_level(noise_blocks([plane], range(plane.shape[2]), Scale.of(image.dtype, 255)))


@pytest.mark.parametrize("sigma", [10, 25, 50])
@pytest.mark.parametrize("photograph", [grey, color])
def test_white_noise_is_measured_within_a_twentieth(photograph, sigma):
    assert estimate(with_noise(photograph(256), sigma)) == pytest.approx(sigma, rel=0.05)


def test_plain_borders_and_burnt_out_areas_do_not_hide_the_noise():
    noisy = to_uint8(with_noise(color(256), 15))
    noisy[:60], noisy[60:120], noisy[:, :40] = 0, 255, 128
    assert estimate(noisy) == pytest.approx(15, rel=0.07)


def test_noise_is_still_found_after_jpeg_has_smoothed_the_colour():
    assert 16 < estimate(through_jpeg(with_noise(color(256), 20), quality=95)) < 26


def test_a_constant_image_has_no_noise():
    assert estimate(np.full((20, 20, 3), 7.0)) == pytest.approx(0, abs=1e-5)


def test_an_image_too_small_to_measure_asks_for_sigma():
    with pytest.raises(ValueError, match="give sigma"):
        estimate(np.zeros((7, 100)))
