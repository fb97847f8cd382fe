"""What ``estimate_noise`` finds, against noise that was planted."""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data

import scalegmrf as sg
from tests.imaging.photographs import (
    blurred_noise,
    color,
    grey,
    psnr,
    through_jpeg,
    to_uint8,
    with_noise,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

# Where a brightness occurs only in fine texture, the curve is too high by that texture.
SMOOTH = ndimage.gaussian_filter(data.astronaut() / 1, (2, 2, 0))


@pytest.mark.parametrize("sigma", [5, 15, 50])
@pytest.mark.parametrize("photograph", [grey, color])
def test_white_noise_gives_one_sigma(photograph, sigma):
    noise = sg.estimate_noise(with_noise(photograph(256), sigma), data_range=255)
    assert (noise.spectra == 1).all()
    assert np.ptp(noise.sigmas) == 0
    assert noise.sigma == pytest.approx(sigma, rel=0.06)


def test_clipping_is_not_taken_for_noise_that_depends_on_brightness():
    noise = sg.estimate_noise(to_uint8(with_noise(grey(256), 30)))
    assert np.ptp(noise.sigmas) == 0
    assert noise.sigma == pytest.approx(30, rel=0.08)


def test_a_sensor_has_the_variance_of_its_photons_and_its_read_noise():
    gain, offset, read = 4, 100, 6
    photons = np.random.default_rng(1).poisson(SMOOTH[..., 1] / 2)
    noise = sg.estimate_noise(with_noise(offset + gain * photons, read).round().astype("u2"))
    assert (noise.spectra == 1).all()
    for signal in (60, 300, 400):
        expected = np.sqrt(gain * signal + read**2)
        assert noise.sigma_at(offset + signal) == pytest.approx(expected, rel=0.08)


def test_each_channel_has_its_own_level():
    noise = sg.estimate_noise(with_noise(SMOOTH, [30, 10, 20]), data_range=255)
    assert noise.sigma_at(100) == pytest.approx([30, 10, 20], rel=0.08)


def test_blurred_noise_has_the_spectrum_of_its_blur():
    width = 0.7
    noise = sg.estimate_noise(SMOOTH[..., 1] + blurred_noise((512, 512), 15, width), data_range=255)
    assert noise.sigma_at(150) == pytest.approx(15, rel=0.15)
    # Beyond these bands, sampling folds the spectrum back.
    expected = np.exp(-2 * (np.pi * width * noise.frequencies[:6]) ** 2)
    found = noise.spectra[0, :6]
    assert found / found[3] == pytest.approx(expected / expected[3], rel=0.15)


def test_white_noise_that_all_channels_share_lies_in_brightness():
    noisy = color(256) + with_noise(np.zeros((256, 256, 1)), 15)
    noise = sg.estimate_noise(noisy, data_range=255)
    assert noise.is_color
    brightness, *differences = noise.sigma_at(100)[0] * noise.spectra[:, 3:]
    assert brightness == pytest.approx(15 * np.sqrt(3), rel=0.2)
    assert np.max(differences) < brightness.min() / 3


def test_jpeg_makes_white_noise_correlated():
    noise = sg.estimate_noise(through_jpeg(with_noise(color(256), 15), quality=50))
    assert noise.spectra[0, -1] < noise.spectra[0, 3] / 2


@pytest.mark.parametrize("fill", [0, 128, 255])
def test_a_border_does_not_hide_the_noise(fill):
    framed = np.pad(to_uint8(with_noise(grey(160), 12)), 80, constant_values=fill)
    assert sg.estimate_noise(framed).sigma_at(128) == pytest.approx(12, rel=0.08)


def test_masked_values_are_not_measured():
    noisy = with_noise(grey(192) / 255, 0.05)
    noisy[:, :120] = with_noise(noisy[:, :120], 0.5, seed=1)
    mask = np.broadcast_to(np.arange(192) < 120, noisy.shape)
    assert sg.estimate_noise(np.ma.array(noisy, mask=mask)).sigma == pytest.approx(0.05, rel=0.08)


def test_scattered_masked_pixels_do_not_lower_the_estimate():
    noisy = with_noise(grey(160) / 255, 0.08)
    mask = np.random.default_rng(1).random(noisy.shape) < 0.3
    assert sg.estimate_noise(np.ma.array(noisy, mask=mask)).sigma == pytest.approx(0.08, rel=0.06)


def page_of_text():
    page = Image.new("L", (192, 192), 235)
    for line in range(15):
        ImageDraw.Draw(page).text((2, 12 * line), f"{line}: closely set words, with no gaps", 20)
    return np.asarray(page)


def test_dense_text_is_not_noise_and_does_not_hide_it():
    assert np.array_equal(sg.denoise(page_of_text()), page_of_text())
    noise = sg.estimate_noise(with_noise(page_of_text(), 10), data_range=255)
    assert noise.sigma_at(200) == pytest.approx(10, rel=0.15)


def test_compressed_text_is_not_taken_for_noise():
    page = page_of_text()
    compressed = through_jpeg(page, quality=85)
    assert psnr(sg.denoise(compressed, quality="fast"), page) > psnr(compressed, page)


@pytest.mark.parametrize("width", [0.6, 1.2])
def test_a_crowded_field_of_stars_is_not_noise(width):
    random, sky = np.random.default_rng(1), np.zeros((256, 256))
    sky[*random.integers(0, 256, (2, 500))] = 10 ** random.uniform(2, 4, 500)
    image = with_noise(110 + ndimage.gaussian_filter(sky, width), 4).round().astype("u2")
    assert sg.estimate_noise(image).sigmas == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("name", ["astronaut", "brick", "camera", "chelsea", "coffee", "page"])
def test_a_clean_photograph_comes_back_all_but_unchanged(name):
    photograph = getattr(data, name)()
    part = photograph[90:186, 200:296]
    change = sg.denoise(part, noise=sg.estimate_noise(photograph)) - part.astype(float)
    assert np.sqrt(np.mean(change**2)) < 1


def test_an_even_texture_beside_smooth_areas_is_not_strong_noise():
    # No other part is as bright, so the texture is the only floor at its brightness.
    scene = data.camera() * 0.4
    scene[:200, :200] = 190 + blurred_noise((200, 200), 25, 0.7)
    part = to_uint8(scene)[:96, :96]
    assert psnr(sg.denoise(part, noise=sg.estimate_noise(to_uint8(scene))), part) > 35


def vivid_foliage():
    """Detail everywhere, and in each channel its own: as colourful as noise, but no floor."""
    grass = ndimage.gaussian_filter(data.grass() / 1, 0.9)[:256, :256]
    shade = ndimage.gaussian_filter(data.camera()[::2, ::2] / 255, 2)[..., None]
    return shade * np.dstack([grass, grass.T, grass[::-1]])


def test_colourful_detail_is_not_noise_and_faint_noise_on_it_is_not_made_worse():
    scene, part = vivid_foliage(), np.s_[150:214, 150:214]

    def denoised(image):
        noise = sg.estimate_noise(image, data_range=255)
        return sg.denoise(image[part], noise=noise, data_range=255, quality="fast")

    assert psnr(denoised(scene), scene[part]) > 40
    noisy = with_noise(scene, 3)
    assert psnr(denoised(noisy), scene[part]) > psnr(noisy[part], scene[part])
