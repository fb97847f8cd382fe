"""One or two stains that are saved as RGB are denoised as well as they would be alone."""

import numpy as np
import pytest

import scalegmrf as sg
from tests.imaging.photographs import grey, psnr, to_uint8, with_noise

STAIN, OTHER = to_uint8(with_noise(grey(), 25)), to_uint8(with_noise(grey().T[::-1], 25, seed=1))
DARK, BLACK = to_uint8(with_noise(np.full(STAIN.shape, 8), 4, seed=2)), 0 * STAIN
LAYOUTS = {
    "red": (STAIN, BLACK, BLACK),
    "red and green": (STAIN, OTHER, BLACK),
    "magenta and green": (STAIN, OTHER, STAIN),
    "only a sensor's noise": (STAIN, DARK, DARK.T),
}


@pytest.mark.parametrize("sigma", [None, 25])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_spare_channels_do_not_disturb_the_others(layout, sigma):
    image = np.dstack(LAYOUTS[layout])
    result, alone = (sg.denoise(pixels, sigma=sigma, quality="fast") for pixels in (image, STAIN))
    assert psnr(result[..., 0], grey()) > psnr(alone, grey()) - 0.05
    assert not result[..., ~image.any(axis=(0, 1))].any()
