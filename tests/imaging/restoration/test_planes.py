"""Stacks, batches, any number of channels, and masks."""

import functools

import numpy as np
import pytest

import scalegmrf as sg
from tests.imaging.photographs import color, grey, psnr, to_uint8, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

denoise = functools.partial(sg.denoise, quality="fast")
STACK = to_uint8(with_noise(np.stack([grey(32), grey(32).T, 255 - grey(32)]), 20))


@pytest.mark.parametrize(
    "restore",
    [
        functools.partial(denoise, sigma=20),
        functools.partial(sg.inpaint, mask=np.eye(32), quality="fast"),
        functools.partial(sg.deblur, kernel=np.ones((1, 3)), sigma=20, quality="fast"),
    ],
    ids=["denoise", "inpaint", "deblur"],
)
def test_a_stack_goes_plane_by_plane(restore):
    result = restore(STACK[None], channel_axis=None)
    assert np.array_equal(result, [[restore(plane) for plane in STACK]])


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
def test_the_colours_of_a_batch_may_lie_along_any_axis(axis):
    batch = to_uint8(with_noise(np.stack([color(48), color(48)[::-1]]), 20))
    result = denoise(np.moveaxis(batch, -1, axis), sigma=20, channel_axis=axis)
    assert np.array_equal(np.moveaxis(result, axis, -1), [denoise(one, sigma=20) for one in batch])


def test_channels_that_show_the_same_detail_help_each_other():
    clean = np.moveaxis(color() @ np.random.default_rng(0).dirichlet([1, 1, 1], 6).T, 2, 0)
    noisy = with_noise(clean, 20)
    together, apart = (psnr(denoise(noisy, channel_axis=axis), clean) for axis in (0, None))
    assert together > apart + 2


def test_three_unrelated_channels_keep_their_own_units_and_noise():
    clean = np.stack([1000.0 * grey(), grey().T / 100, 5.0 * grey()[::-1]])
    noisy = with_noise(clean, np.reshape([20_000, 0.05, 200], (3, 1, 1)))
    assert np.array_equal(denoise(noisy, channel_axis=0), [denoise(plane) for plane in noisy])


def test_each_image_of_a_mixed_batch_gets_its_own_estimate():
    batch = np.stack([to_uint8(with_noise(grey(), sigma)) for sigma in (5, 30)])
    assert np.array_equal(denoise(batch, channel_axis=None), [denoise(one) for one in batch])


def test_a_masked_plane_in_a_mixed_batch_is_passed_over():
    batch = np.ma.stack([to_uint8(with_noise(grey(), sigma)) for sigma in (5, 10, 30)])
    batch[1] = np.ma.masked
    result = denoise(batch, channel_axis=None)
    assert np.array_equal(result.data[1], batch.data[1])
    assert np.array_equal(result.data[2], denoise(batch.data[2]))


def test_masked_values_are_neither_read_nor_changed():
    clean = grey(96) / 255
    noisy, mask = with_noise(clean, 0.08), np.zeros(clean.shape, bool)
    mask[30:50, 20:70] = True
    first, second = (denoise(np.ma.array(np.where(mask, x, noisy), mask=mask)) for x in (np.nan, 9))
    assert np.array_equal(first.mask, mask)
    assert np.array_equal(first.compressed(), second.compressed())
    assert (second.data[mask] == 9).all()
    unmasked = psnr(denoise(noisy)[~mask], clean[~mask], 1)
    assert psnr(first.compressed(), clean[~mask], 1) > unmasked - 0.3


def test_inpainting_fills_what_a_masked_array_masks():
    clean, mask = grey(32) / 255, np.eye(32, dtype=bool)
    masked = np.ma.masked_invalid(np.where(mask, np.nan, clean))
    assert np.array_equal(sg.inpaint(masked, np.zeros_like(mask)), sg.inpaint(clean, mask))


@pytest.mark.parametrize("n_channels", [2, 4])
def test_data_in_the_place_of_alpha_get_a_warning(n_channels):
    image = np.moveaxis(STACK[[0, 1, 2, 0][:n_channels]], 0, 2)
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        assert np.array_equal(denoise(image, sigma=20)[..., -1], image[..., -1])
    assert not np.array_equal(denoise(image, sigma=20, channel_axis=-1)[..., -1], image[..., -1])


@pytest.mark.parametrize("axis", [3, -4, True, 1.0, "last"])
def test_an_axis_that_is_not_there_is_an_error(axis):
    with pytest.raises(ValueError, match=r"channel_axis.*\(3, 32, 32\)"):
        denoise(STACK, channel_axis=axis)
