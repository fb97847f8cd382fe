"""Images in any units, with no ``data_range``."""

import functools

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import scalegmrf as sg
from tests.imaging.photographs import grey, psnr, to_uint8, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

CLEAN = grey(96) / 255
NOISY = with_noise(CLEAN, 0.08)
HOLES = np.random.default_rng(0).random(CLEAN.shape) < 0.5
KERNEL = np.ones((1, 7)) / 7
TASKS = {
    "denoise": (NOISY, sg.denoise),
    "inpaint": (CLEAN, functools.partial(sg.inpaint, mask=HOLES)),
    "deblur": (
        with_noise(ndimage.convolve(CLEAN, KERNEL), 0.01),
        functools.partial(sg.deblur, kernel=KERNEL),
    ),
}


@functools.cache
def psnr_in(task, dtype="f8", black=0, span=1):
    damaged, restore = TASKS[task]
    values = black + span * damaged
    image = (values if np.dtype(dtype).kind == "f" else values.round()).astype(dtype)
    result = restore(image, quality="fast")
    assert result.dtype == image.dtype
    return psnr((result.astype(float) - black) / span, CLEAN, 1)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize(
    ("dtype", "black", "span"),
    [("u2", 300, 800), ("i2", -500, 1000), ("i8", 10**5, 3000), ("f4", 0, 1e-20), ("f8", 1e6, 50)],
)
def test_any_units_do_as_well_as_the_usual_ones(task, dtype, black, span):
    assert psnr_in(task, dtype, black, span) > psnr_in(task) - 0.2


def test_a_dark_photograph_is_not_stretched():
    dark = to_uint8(with_noise(10 + grey() / 20, 2))
    assert np.array_equal(sg.denoise(dark, sigma=2), sg.denoise(dark, sigma=2, data_range=255))


def test_values_are_not_stretched_for_a_prior_of_ones_own(grey_prior):
    faint = NOISY[:48, :48] / 20
    denoise = functools.partial(sg.denoise, faint, grey_prior, sigma=0.004)
    assert np.array_equal(denoise(), denoise(data_range=1))


@pytest.mark.parametrize(("dtype", "white"), [("f4", 1), ("f4", 255), ("u2", 4095), ("u2", 65535)])
def test_clipped_white_is_recognised(dtype, white):
    clean = data.logo()[:96, :96, :3] / 255
    seen = with_noise(clean, 0.1).clip(0, 1)
    image = (seen * white if dtype == "f4" else np.rint(seen * white)).astype(dtype)
    result = sg.denoise(image, sigma=0.1 * white, quality="fast") / white
    assert result[clean == 1].mean() > 0.985 > seen[clean == 1].mean() + 0.02
    assert result.max() <= 1


def test_hot_pixels_stay_and_do_not_spread():
    image = (300 + 800 * NOISY).round().astype("u2")
    is_hot = np.zeros(image.shape, bool)
    is_hot[20::50, 20::50] = True
    result = sg.denoise(np.where(is_hot, 65535, image), quality="fast")
    assert (result[is_hot] == 65535).all()
    assert psnr((result[~is_hot] - 300.0) / 800, CLEAN[~is_hot], 1) > psnr_in("denoise") - 0.2


@pytest.mark.parametrize(
    ("where", "values", "options"),
    [
        (np.s_[40, 40], 1e300, {"data_range": 1}),
        (np.s_[:10, :10], -3.4e38, {}),
        (np.s_[5::20, 5::20], np.logspace(7, 38, 25).reshape(5, 5), {}),
    ],
    ids=["with a given range", "a fill value", "many that differ"],
)
def test_wild_values_are_treated_as_if_masked(where, values, options):
    image = NOISY.copy()
    image[where] = values
    masked = np.ma.masked_where(image != NOISY, image)
    expected = sg.denoise(masked, quality="fast", **options).data
    assert np.array_equal(sg.denoise(image, quality="fast", **options), expected)


def test_a_wild_value_does_not_decide_the_units_of_patches(tmp_path):
    image = 1000 * NOISY
    image[40, 40] = 1e20
    with pytest.warns(UserWarning, match="passed over|little of their range"):
        patches = sg.extract_patches([image], tmp_path / "patches", 500, random_state=0)[:]
    assert np.median(np.ptp(patches, axis=1)) > 0.1 * np.ptp(patches)


@pytest.mark.parametrize(("dtype", "black", "fill"), [("u2", 20_000, 0), ("f4", 0, -9999)])
def test_a_border_does_not_decide_the_units(dtype, black, fill):
    framed = np.pad((black + 200 * NOISY).astype(dtype), 16, constant_values=fill)
    result = sg.denoise(framed, quality="fast")
    assert np.array_equal(result == fill, framed == fill)
    inside = (result[16:-16, 16:-16].astype(float) - black) / 200
    assert psnr(inside, CLEAN, 1) > psnr_in("denoise") - 0.3
