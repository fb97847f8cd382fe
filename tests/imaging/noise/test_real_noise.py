"""Denoising with the defaults, where the noise is not white or not even."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

import scalegmrf as sg
from scalegmrf.imaging.epll import tiles
from scalegmrf.imaging.noise.stabilising import Stabiliser
from tests.imaging.photographs import (
    blurred_noise,
    grey,
    psnr,
    through_jpeg,
    to_uint8,
    with_noise,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def photon_counts(clean):
    return np.random.default_rng(0).poisson(clean / 8) * 8.0


def speckle(clean):
    return clean * np.random.default_rng(0).gamma(25, 1 / 25, clean.shape)


def blotches(clean):
    return clean + blurred_noise(clean.shape, 15, 0.8)


@pytest.mark.parametrize("corrupt", [photon_counts, speckle, blotches])
def test_the_estimate_beats_the_best_white_sigma(corrupt):
    clean = grey(160)
    noisy = corrupt(clean)
    settings = {"data_range": 255, "quality": "fast"}
    sigmas = np.std(noisy - clean) * np.array([0.9, 1.2, 1.6, 2.1])
    white = max(psnr(sg.denoise(noisy, sigma=sigma, **settings), clean) for sigma in sigmas)
    assert psnr(sg.denoise(noisy, **settings), clean) > white


def test_noise_that_went_through_jpeg_is_removed():
    clean = data.astronaut()[30:190, 140:300]
    noisy = through_jpeg(with_noise(clean, 20), quality=70)
    assert psnr(sg.denoise(noisy), clean) > psnr(noisy, clean) + 1.5


def test_the_transform_gives_photon_counts_unit_deviation():
    means = np.arange(0.0, 101)
    stabiliser = Stabiliser.of(means, np.sqrt(means), target=1)
    counts = np.random.default_rng(0).poisson([5, 20, 60], (20_000, 3))
    assert stabiliser.forward(counts).std(axis=0) == pytest.approx(1, rel=0.03)


def test_faint_photon_counts_keep_their_mean():
    clean = 2 * (grey(128) / 255) ** 2.2
    counts = np.random.default_rng(0).poisson(clean).astype(float)
    result = sg.denoise(counts)
    assert result.mean() == pytest.approx(counts.mean(), rel=0.03)
    assert psnr(result, clean) > psnr(counts, clean) + 9
    with pytest.warns(UserWarning, match="convert the image to floats"):
        sg.denoise(counts.astype("u1"), quality="fast")


def test_strength_multiplies_the_deviation():
    noisy = to_uint8(with_noise(grey(), 20))
    assert np.array_equal(sg.denoise(noisy, strength=0), noisy)
    inside = noisy.clip(1, 254)  # How far clipped pixels are moved does not depend on strength.
    assert np.array_equal(sg.denoise(inside, sigma=10, strength=2), sg.denoise(inside, sigma=20))
    blotchy = to_uint8(blotches(grey(96)))
    changes = [np.std(sg.denoise(blotchy, strength=s) - blotchy / 1) for s in (0.5, 1, 2)]
    assert changes[0] < changes[1] < changes[2]


def test_tiles_of_correlated_noise_leave_no_seams(monkeypatch):
    noisy = blotches(np.tile(grey(224)[:64], 2))
    noise = sg.estimate_noise(blotches(grey(224)), data_range=255)
    assert str(noise).startswith("correlated")
    whole = sg.denoise(noisy, noise=noise, data_range=255)
    monkeypatch.setattr(tiles, "TILE_SIZE", 224)
    tiled = sg.denoise(noisy, noise=noise, data_range=255)
    assert 0 < np.abs(tiled - whole).mean(axis=0).max() < 0.5


def test_sharp_stars_keep_their_light():
    sky = np.zeros((192, 192))
    sky[24::48, 24::48] = 10_000
    sky = 110 + ndimage.gaussian_filter(sky, 0.5)
    noisy = with_noise(sky, 4).round().astype("u2")
    result = sg.denoise(noisy)
    assert np.abs(result - sky).max() < 20
    assert psnr(result, sky) > psnr(noisy, sky) + 5


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "gain"), [("camera-tune", 2), ("microscope-tune", 4)])
def test_real_photographs_and_micrographs_improve(data_folder, folder, gain):
    gains = []
    paths = sorted((data_folder / "real-noise" / folder / "noisy").iterdir())
    for path in paths[:: len(paths) // 4]:
        noisy = np.asarray(Image.open(path))
        clean = np.asarray(Image.open(path.parents[1] / "clean" / path.name))
        gains.append(psnr(sg.denoise(noisy, quality="fast"), clean) - psnr(noisy, clean))
    assert min(gains) > 0
    assert np.mean(gains) > gain


def test_the_manuals_remedy_removes_the_bias_of_a_magnitude_image():
    truth, sigma = np.pad(grey(48) / 1, 24), 15
    magnitude = np.hypot(with_noise(truth, sigma), with_noise(0 * truth, sigma, seed=1))
    plain = sg.denoise(magnitude, quality="fast")
    corrected = np.sqrt((plain**2 - 2 * sigma**2).clip(0))
    assert plain[:16].mean() == pytest.approx(1.25 * sigma, rel=0.05)
    assert corrected[:16].mean() < 0.1 * sigma
    assert psnr(corrected, truth) > psnr(plain, truth) + 3
