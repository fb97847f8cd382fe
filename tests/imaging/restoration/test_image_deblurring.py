from functools import partial

import numpy as np
import pytest
from scipy import ndimage
from skimage.restoration import richardson_lucy

import scalegmrf as sg
from scalegmrf.imaging.epll import tiles
from scalegmrf.imaging.pixels import Scale
from scalegmrf.imaging.restoration.blur_kernels import as_kernel
from scalegmrf.imaging.restoration.blurred_noise import noise_under_blur
from tests.imaging.photographs import grey, psnr, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

RADII = np.hypot(*np.mgrid[-12:13, -12:13])
BELL = np.exp(-(RADII**2) / (2 * 1.6**2))
MOTION = np.ones((1, 15)) / 15


def counts_of(scene):
    return np.random.default_rng(0).poisson(ndimage.convolve(scene, BELL / BELL.sum())) / 1


def stars(side=96):
    rng, points = np.random.default_rng(1), np.zeros((side, side))
    points[tuple(rng.integers(8, side - 8, (2, 20)))] = rng.pareto(1.2, 20) + 0.2
    sky = ndimage.gaussian_filter(points, 1.2)
    return sky / sky.max() + 0.002


@pytest.mark.parametrize(
    "scene",
    [30 * (grey() / 255) ** 2, 1e4 * (grey() / 255) ** 2, 300 * stars()],
    ids=["dim", "bright", "stars"],
)
def test_photon_counts_beat_richardson_lucy_at_its_best_and_stay_positive(scene):
    counts = counts_of(scene)
    padded, kernel = np.pad(counts, 24, "symmetric"), BELL / BELL.sum()
    theirs = max(
        psnr(richardson_lucy(padded, kernel, steps, clip=False)[24:-24, 24:-24], scene)
        for steps in (2, 4, 8, 16, 32, 64)
    )
    sharp = sg.deblur(counts, BELL)
    assert psnr(sharp, scene) > theirs
    assert sharp.min() >= 0
    assert sharp.mean() == pytest.approx(scene.mean(), rel=0.03)


def test_the_noise_of_a_camera_is_found_up_to_the_top_of_its_stars():
    frame = with_noise(100 + 4 * counts_of(1e4 * stars(160)), 10)[..., None]
    noise = noise_under_blur(frame, [0], Scale(frame.dtype, 0, 4e4), BELL / BELL.sum())
    for value in (200, 2000, 15000):
        assert noise.sigma_at(value) == pytest.approx(np.sqrt(4 * (value - 100) + 10**2), rel=0.15)


def test_even_noise_gets_one_sigma():
    blurred = with_noise(ndimage.convolve(grey(96) / 1, MOTION), 3)[..., None]
    noise = noise_under_blur(blurred, [0], Scale(blurred.dtype, 0, 255), MOTION)
    assert noise.sigmas.tolist() == [[pytest.approx(3, rel=0.1)]]


def test_a_given_noise_model_is_used():
    scene, values = 300 * stars(48), np.linspace(0, 300, 50)
    deblur = partial(sg.deblur, counts_of(scene), BELL, quality="fast")
    photons, even = (sg.NoiseModel([values], [s], np.ones((1, 8))) for s in (values**0.5, [3] * 50))
    assert np.array_equal(deblur(noise=even), deblur(sigma=3))
    assert psnr(deblur(noise=photons), scene) > psnr(deblur(sigma=3), scene) + 1
    with pytest.raises(ValueError, match="not both"):
        deblur(sigma=3, noise=photons)


def test_a_periodic_blur_is_undone_better_for_being_known_and_in_tiles_too(monkeypatch):
    clean = grey(128)[:31] / 1
    blurred = with_noise(ndimage.convolve(clean, MOTION, mode="wrap"), 2)
    deblur = partial(sg.deblur, blurred, MOTION, sigma=2, data_range=255, quality="fast")
    least = psnr(deblur(), clean) + 0.5
    assert psnr(deblur(periodic=True), clean) > least
    monkeypatch.setattr(tiles, "TILE_SIZE", 64)
    assert psnr(deblur(periodic=True), clean) > least


def test_a_plane_that_is_wholly_masked_is_left_alone():
    stack = np.ma.array([grey(24), grey(24)])
    stack[1] = np.ma.masked
    result = sg.deblur(stack, np.ones((1, 3)), sigma=2, channel_axis=None, quality="fast")
    assert np.array_equal(result.data[1], grey(24))


def test_the_border_does_not_ring_when_there_is_next_to_no_noise():
    clean = grey(96) / 1
    blurred = ndimage.convolve(clean, MOTION).round()[16:80, 16:80]
    assert psnr(sg.deblur(blurred, MOTION, sigma=0, data_range=255), clean[16:80, 16:80]) > 33


@pytest.mark.parametrize(
    ("kernel", "doubt"),
    [
        (np.random.default_rng(0).poisson(100 + 2000 * BELL), "floor of about (99|10.),"),
        (BELL + 0.005, "floor of about 0.005"),
        (np.roll(BELL, (7, -5), (0, 1)), r"np.roll\(kernel, \(-7, 5\)"),
        (np.fft.ifftshift(BELL), r"np.roll\(kernel, \(12, 12\)"),
    ],
)
def test_a_kernel_with_a_pedestal_or_far_off_centre_is_questioned(kernel, doubt):
    with pytest.warns(UserWarning, match=doubt):
        as_kernel(kernel, (64, 64))


@pytest.mark.parametrize(
    "kernel",
    [
        np.ones((1, 1)),
        np.ones((9, 9)),
        np.eye(15),
        RADII < 12.5,
        abs(RADII - 8) < 1,
        np.r_[np.zeros(14), np.ones(15)][None],  # a streak that starts at the centre
        1 / (1 + RADII**2),
        np.exp(-RADII / 8),
        *(np.exp(-(RADII**2) / (2 * width**2)) for width in (0.5, 6, 12, 20, 40)),
        with_noise(BELL, 0.002),
    ],
)
def test_ordinary_kernels_are_only_normalised(kernel):
    np.testing.assert_allclose(as_kernel(kernel, (64, 64)), kernel / kernel.sum())


@pytest.mark.parametrize(
    "kernel", [[1, 0, 0, 0, 0, 0, 1], [1, *[0] * 9, 0.9], [1, 3, *[0] * 15, 3, 1]]
)
def test_a_double_image_is_not_off_centre(kernel):
    as_kernel([kernel], (64, 64))


def test_a_low_floor_is_found_under_the_wings_of_a_tight_crop():
    with pytest.warns(UserWarning, match="floor of about 0.03"):
        as_kernel(BELL[6:-6, 6:-6] + 0.03, (64, 64))


def test_stars_that_outshine_a_scene_get_advice_that_helps_and_sigma_is_not_blamed():
    scene, points, box = grey(64) / 255, np.zeros((64, 64)), np.ones((3, 3)) / 9
    points[[10, 30, 50], [50, 8, 40]] = 1000
    glow = ndimage.convolve(ndimage.gaussian_filter(points, 1), box)
    blurred = with_noise(ndimage.convolve(scene, box) + glow, 0.02)
    with pytest.warns(UserWarning, match="times the contrast of the rest"):
        sg.deblur(blurred, box, sigma=0.02, quality="fast")
    sharp = sg.deblur(np.ma.array(blurred, mask=glow > 0.02), box, sigma=0.02, quality="fast").data
    assert np.std((sharp - scene)[glow == 0]) < 0.85 * np.std((blurred - scene)[glow == 0])
