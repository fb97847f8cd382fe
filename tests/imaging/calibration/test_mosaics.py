"""A raw mosaic's colours are denoised apart, and nothing else is taken for one."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import scalegmrf as sg
from scalegmrf.imaging.calibration.calibration import Calibration, calibrate
from scalegmrf.imaging.calibration.mosaics import is_mosaic
from scalegmrf.imaging.epll import tiles
from tests.imaging.photographs import grey, psnr, through_jpeg, with_noise

CELLS = {"RGGB": [[0, 1], [1, 2]], "GBRG": [[1, 2], [0, 1]]}


def exposure(cell="RGGB", blur=0):
    """A sensor's counts, with odd sides, and their expectation."""
    scene = ndimage.gaussian_filter(data.coffee()[100:229, 150:281] / 255, blur, axes=(0, 1))
    light = 200 * scene**2.2 * [0.5, 1, 0.6]
    colors = np.tile(CELLS[cell], (65, 66))[:129, :131, None]
    photons = np.take_along_axis(light, colors, axis=2)[..., 0]
    return (256 + 8 * np.random.default_rng(0).poisson(photons)).astype("u2"), 256 + 8 * photons


@pytest.mark.parametrize("cell", CELLS)
def test_a_mosaic_gains_and_its_noise_is_the_sensors(cell):
    raw, truth = exposure(cell)
    assert psnr(sg.denoise(raw, quality="fast"), truth) > psnr(raw, truth) + 4
    # Fine texture adds to the estimate, as it does in any image.
    noise = sg.estimate_noise(exposure(cell, blur=3)[0])
    assert noise.sigma_at(256 + 8 * 36) == pytest.approx(8 * 6, rel=0.15)


def test_each_colour_is_denoised_as_an_image_of_its_own(tmp_path, monkeypatch):
    raw, options = exposure()[0], {"sigma": 40, "data_range": 2000, "quality": "fast"}
    whole = sg.denoise(raw, **options)
    for part in (np.s_[::2, 1::2], np.s_[1::2, 1::2]):
        assert np.array_equal(whole[part], sg.denoise(raw[part], **options))
    monkeypatch.setattr(tiles, "TILE_SIZE", 80)
    tiled = sg.denoise(raw, out=tmp_path / "tiled.zarr", **options)[:]
    assert psnr(tiled, whole, 2000) > 55


def test_a_stored_calibration_remembers_the_mosaic():
    entries = calibrate([grey()[..., None]], sigma=5).to_dict()
    assert Calibration.from_dict(entries | {"is_mosaic": True}).to_dict()["is_mosaic"]


@pytest.mark.parametrize(
    "image",
    [
        grey(128),
        with_noise(grey(128), 50),
        through_jpeg(with_noise(grey(128), 20), 30),
        with_noise(grey(128), 5) + 30 * (np.arange(128) % 2),
        with_noise(grey(64), 5).repeat(2, axis=0).repeat(2, axis=1),
        np.zeros((64, 64)),
    ],
    ids=["clean", "noisy", "JPEG", "odd columns", "enlarged", "blank"],
)
def test_other_images_are_no_mosaics(image):
    assert not is_mosaic([image[..., None]])
