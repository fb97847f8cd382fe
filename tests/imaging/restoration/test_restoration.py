from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage.restoration import denoise_nl_means, inpaint_biharmonic, wiener

import scalegmrf as sg
from scalegmrf.imaging.epll import tiles
from scalegmrf.imaging.epll.denoising import PLANS
from tests.imaging.photographs import color, grey, psnr, to_uint8, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

NOISY = to_uint8(with_noise(color(32), 20))
PRESETS = ["fast", "balanced", "best"]


@pytest.mark.parametrize("quality", PRESETS)
@pytest.mark.parametrize("clean", [grey(), color()], ids=["grey", "color"])
def test_denoising_beats_non_local_means(clean, quality):
    noisy, axis = with_noise(clean, 25), 2 if clean.ndim == 3 else None
    theirs = max(
        psnr(denoise_nl_means(noisy, 5, 6, h, sigma=25, channel_axis=axis), clean)
        for h in (10, 15, 20)
    )
    assert psnr(sg.denoise(noisy, sigma=25, quality=quality, data_range=255), clean) > theirs + 0.5


@pytest.mark.parametrize("shape", [(96, 96), (95, 93)])
def test_the_half_size_image_removes_the_blotches_of_strong_noise(shape, monkeypatch):
    clean = np.full(shape, 128.0)

    def power_of_blotches():
        error = sg.denoise(with_noise(clean, 60), sigma=60, data_range=255) - clean
        return ndimage.gaussian_filter(error, 2).var()

    corrected = power_of_blotches()
    monkeypatch.setitem(PLANS, "balanced", replace(PLANS["balanced"], coarse=None))
    # A half-size patch averages four times the pixels, so at best a quarter would be left.
    assert corrected < 0.75 * power_of_blotches()


def test_an_estimated_sigma_does_as_well_as_the_true_one():
    clean = color(96)
    noisy = to_uint8(with_noise(clean, 25))
    assert psnr(sg.denoise(noisy), clean) > psnr(sg.denoise(noisy, sigma=25), clean) - 0.15


@pytest.mark.parametrize(
    ("dtype", "gain", "offset", "data_range"),
    [
        ("u2", 257, 0, None),
        (">u2", 257, 0, None),
        ("u2", 16, 0, 4080),
        ("i2", 257, -32768, None),
        ("i8", 1, 0, 255),
        ("f2", 1 / 255, 0, None),
        ("f4", 1 / 255, 0, None),
        ("f8", 2.0**-40, 0, 255 * 2.0**-40),
    ],
)
def test_units_do_not_matter(dtype, gain, offset, data_range):
    image = np.asfortranarray(NOISY.astype(float) * gain + offset).astype(dtype)
    image.flags.writeable = False
    result = sg.denoise(image, sigma=20 * gain, data_range=data_range)
    assert (result.shape, result.dtype) == (image.shape, image.dtype)
    difference = (result.astype(float) - offset) / gain - sg.denoise(NOISY, sigma=20)
    assert np.mean(difference**2) < 0.5  # Rounding to 8 bits alone gives 1/12.


@pytest.mark.parametrize("n_colors", [1, 3])
def test_alpha_is_kept_and_does_not_affect_the_colors(n_colors):
    colors, alpha = NOISY[..., :n_colors], np.sort(grey(32))
    result = sg.denoise(np.dstack([colors, alpha]), sigma=20)
    assert np.array_equal(result, np.dstack([sg.denoise(colors, sigma=20), alpha]))


def test_a_grey_photograph_saved_as_rgb_is_treated_as_grey():
    plane = NOISY[..., 0]
    assert np.array_equal(sg.denoise(np.dstack([plane] * 3)), np.dstack([sg.denoise(plane)] * 3))


@given(
    shape=st.tuples(st.integers(1, 20), st.integers(1, 20), st.integers(1, 4)),
    value=st.integers(0, 255),
    quality=st.sampled_from(PRESETS),
)
def test_a_constant_image_of_any_shape_stays_as_it_is(shape, value, quality):
    image = np.full(shape, value, np.uint8)
    missing = np.arange(shape[0] * shape[1]).reshape(shape[:2]) % 2 == 1
    assert np.array_equal(sg.denoise(image, sigma=20, quality=quality), image)
    assert np.array_equal(sg.inpaint(image, missing, quality="fast"), image)
    assert np.array_equal(sg.deblur(image, np.ones(shape[:2]), sigma=2, quality="fast"), image)


@pytest.mark.parametrize("sigma", [0, 1e-30, 1e-4])
def test_next_to_no_noise_changes_next_to_nothing(sigma):
    image = np.kron(color(8) / 255, np.ones((5, 5, 1)))
    np.testing.assert_allclose(sg.denoise(image, sigma=sigma), image, atol=1e-3)


def test_clipped_noise_does_not_lift_the_blacks():
    clean = np.full((64, 64), 5.0)
    noisy = to_uint8(with_noise(clean, 30))
    assert noisy.mean() > 14
    assert sg.denoise(noisy, sigma=30).mean() == pytest.approx(5, abs=1.5)


def test_floats_beyond_the_range_are_not_clipped():
    assert sg.denoise(with_noise(color(32) / 255 + 1.1, 0.08), sigma=0.08).min() > 1


def test_the_number_of_threads_does_not_change_the_result():
    first, second = (sg.denoise(NOISY / 255, sigma=0.08, n_threads=n) for n in (1, 3))
    assert np.array_equal(first, second)


def scattered(shape, share):
    return np.random.default_rng(0).random(shape[:2]) < share


KERNEL = np.array([[0, 0, 0, 1], [0, 0, 2, 1], [3, 1, 0, 0]]) / 8


@pytest.mark.parametrize("task", ["denoise", "inpaint", "deblur"])
def test_tiles_leave_no_seams(task, monkeypatch):
    clean = grey(224)[:64]
    missing = scattered(clean.shape, 0.5)
    missing[20:50, 90:140] = True
    restore = {
        "denoise": lambda: sg.denoise(with_noise(clean, 25), sigma=25, data_range=255),
        "inpaint": lambda: sg.inpaint(clean / 1, missing, data_range=255),
        "deblur": lambda: sg.deblur(
            with_noise(ndimage.convolve(clean / 1, KERNEL), 2), KERNEL, sigma=2, data_range=255
        ),
    }[task]
    whole = restore()
    monkeypatch.setattr(tiles, "TILE_SIZE", 112)
    assert [tile.inner[1] for tile in tiles.tiles(clean.shape)] == [np.s_[0:112], np.s_[112:224]]
    assert np.abs(restore() - whole).mean(axis=0).max() < 0.5


@given(shape=st.tuples(st.integers(1, 4000), st.integers(1, 4000)))
def test_tiles_cover_each_pixel_once_and_have_a_bounded_size(shape):
    counts = np.zeros(shape, np.uint8)
    for tile in tiles.tiles(shape):
        counts[tile.outer][tile.kept] += 1
        assert max(counts[tile.outer].shape) <= tiles.TILE_SIZE + 2 * tiles.MARGIN
    assert (counts == 1).all()


@pytest.mark.parametrize("share", [0.5, 0.8])
def test_inpainting_beats_biharmonic_and_never_reads_the_holes(share):
    clean = color() / 255
    missing = scattered(clean.shape, share)
    result = sg.inpaint(np.where(missing[..., None], np.nan, clean), missing)
    assert np.array_equal(result, sg.inpaint(clean, 255 * missing))
    assert np.array_equal(result[~missing], clean[~missing])
    theirs = inpaint_biharmonic(clean, missing, channel_axis=2)
    assert psnr(result, clean, 1) > psnr(theirs, clean, 1)


def test_a_hole_larger_than_a_tile_is_filled_from_its_surroundings(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_SIZE", 64)
    missing = np.ones((16, 320), bool)
    missing[:, :3] = False
    image = np.where(missing, 0, 90).astype(np.uint8)
    assert (sg.inpaint(image, missing, quality="fast") == 90).all()


def test_an_empty_mask_changes_nothing():
    assert np.array_equal(sg.inpaint(NOISY, np.zeros((32, 32), bool)), NOISY)


@pytest.mark.parametrize("kernel", [KERNEL, np.ones((1, 9)) / 9], ids=["lopsided", "motion"])
def test_deblurring_a_crop_beats_wiener_on_the_easier_wrapped_blur(kernel):
    scene, inside = grey(96) / 1, np.s_[16:80, 16:80]
    clean = scene[inside]
    result = sg.deblur(
        with_noise(ndimage.convolve(scene, kernel)[inside], 2), 7 * kernel, sigma=2, data_range=255
    )
    wrapped = with_noise(ndimage.convolve(clean, kernel, mode="wrap"), 2)
    theirs = max(psnr(wiener(wrapped, kernel, b, clip=False), clean) for b in np.logspace(-4, 0))
    assert psnr(result, clean) > theirs + 1


@pytest.mark.parametrize(
    ("image", "sigma", "cause"),
    [
        (NOISY / 255, 20, "sigma=20 is implausible"),
        (NOISY, 0.08, "sigma=0.08 is implausible"),
        (NOISY / 1, 0.08, "sigma=0.08 is implausible"),
    ],
)
def test_values_that_plainly_break_the_rule_get_a_warning(image, sigma, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        sg.denoise(image, sigma=sigma, quality="fast")
    assert caught[0].filename == __file__


def test_a_prior_of_the_other_kind_is_an_error_with_both_shapes(grey_prior, color_prior):
    with pytest.raises(ValueError, match=r"\(32, 32, 3\).*\(4, 4, 1\)"):
        sg.denoise(NOISY, grey_prior)
    with pytest.raises(ValueError, match=r"\(32, 32\).*\(4, 4, 3\)"):
        sg.denoise(NOISY[..., 0], color_prior)


WITH_NAN = NOISY / 255
WITH_NAN[5, 7, 1] = np.nan


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: sg.deblur(WITH_NAN, [[1, 1]]), ValueError, "row 5, column 7"),
        (lambda: sg.inpaint(WITH_NAN, np.eye(32)), ValueError, "row 5, column 7"),
        (lambda: sg.denoise(NOISY * 1e30, data_range=1), ValueError, "data_range"),
        (lambda: sg.denoise(NOISY.T), ValueError, r"\(3, 32, 32\)"),
        (lambda: sg.denoise(NOISY[:0]), ValueError, r"\(0, 32, 3\)"),
        (lambda: sg.denoise(NOISY * 1j), TypeError, "complex"),
        (lambda: sg.denoise("photo.png"), TypeError, "array"),
        (lambda: sg.denoise(Image.fromarray(NOISY).quantize()), ValueError, "convert"),
        (lambda: sg.denoise(np.broadcast_to(0.0, (10**5, 10**5))), ValueError, "limit"),
        (lambda: sg.denoise(NOISY, 25), TypeError, "PatchPrior"),
        (lambda: sg.denoise(NOISY, sigma=-1), ValueError, "sigma"),
        (lambda: sg.denoise(NOISY, sigma=np.nan), ValueError, "sigma"),
        (lambda: sg.denoise(NOISY, sigma=False), ValueError, "Leave it out"),
        (lambda: sg.denoise(NOISY, quality="good"), ValueError, "'balanced'"),
        (lambda: sg.denoise(NOISY, n_threads=0), ValueError, "n_threads"),
        (lambda: sg.inpaint(NOISY, np.eye(31)), ValueError, r"\(32, 32\).*\(31, 31\)"),
        (lambda: sg.inpaint(NOISY, np.ones((32, 32))), ValueError, "every pixel"),
        (lambda: sg.deblur(NOISY, np.ones(3)), ValueError, "2-D"),
        (lambda: sg.deblur(NOISY, np.ones((33, 1))), ValueError, "exceeds"),
        (lambda: sg.deblur(NOISY, [[1, -1]]), ValueError, "positive sum"),
    ],
)
def test_bad_input_is_an_error_that_names_the_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
