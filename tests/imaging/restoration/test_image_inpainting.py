import numpy as np
import pytest

import scalegmrf as sg
from tests.imaging.measurements import bayer
from tests.imaging.photographs import color, grey, psnr

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SCATTERED = np.random.default_rng(0).random((32, 32, 3)) < 0.5


@pytest.mark.parametrize("holes", [SCATTERED, ~bayer(32)], ids=["scattered", "mosaic"])
def test_each_channel_has_its_own_holes_and_the_others_help_to_fill_them(holes):
    clean = color(32)
    filled = sg.inpaint(clean * ~holes, holes)
    assert np.array_equal(filled[~holes], clean[~holes])
    planes = (np.moveaxis(array, 2, 0) for array in (clean, holes))
    apart = np.dstack(sg.inpaint(*planes, channel_axis=None, quality="fast"))
    assert psnr(filled, clean) > psnr(apart, clean) + 2


def test_equal_channels_with_different_holes_keep_their_known_values():
    clean = np.dstack([grey(32)] * 3)
    filled = sg.inpaint(np.ma.array(clean, mask=SCATTERED), np.zeros((32, 32)), quality="fast")
    assert np.array_equal(filled[~SCATTERED], clean[~SCATTERED])
    assert psnr(filled, clean) > 35


def test_a_channel_with_no_known_value_is_an_error():
    with pytest.raises(ValueError, match="every pixel of a channel"):
        sg.inpaint(color(32), SCATTERED | [False, True, False])


def test_a_mosaic_is_filled_as_colour_when_its_channel_axis_is_given():
    holes = ~bayer(32)
    mosaic = color(32) * ~holes
    given = sg.inpaint(mosaic, holes, channel_axis=-1, quality="fast")
    assert np.array_equal(given, sg.inpaint(mosaic, holes, quality="fast"))


def test_alpha_is_filled_where_a_hole_has_none():
    holes = SCATTERED[..., 0]
    image = np.dstack([color(32) / 255, np.full((32, 32), 0.5)])
    image[holes] = np.nan
    assert np.allclose(sg.inpaint(image, holes, quality="fast")[..., 3], 0.5)
