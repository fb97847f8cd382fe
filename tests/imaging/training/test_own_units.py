"""A prior remembers the channels and the units of its images, and the restorers follow them."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, sparse
from skimage import data

import scalegmrf as sg
from scalegmrf.imaging.patch_store import Geometry, read_geometry
from scalegmrf.storage.archive import read_record
from scalegmrf.storage.stores import open_array
from tests.imaging.photographs import color, grey, with_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

FIXTURES = Path(__file__).parents[2] / "fixtures"
UNITS, BLACKS = np.array([100, 0.05]), np.array([-1000, 3])
BLUR = np.ones((1, 5)) / 5


def bands(photograph):
    """Two channels that show much the same scene, in units far apart."""
    return photograph @ np.array([[1, 0.1], [0.2, 0.2], [0, 1]]) * UNITS + BLACKS


def train(folder, images, **options):
    patches = sg.extract_patches(
        images, folder / "p", 4000, patch_size=4, random_state=0, **options
    )
    return sg.fit_patch_prior(patches, 3, precision=sg.Dense(), tol=1, random_state=0)


def errors(estimate, clean, units=UNITS):
    return np.sqrt(np.mean((estimate - clean) ** 2, axis=(0, 1))) / units


@pytest.fixture(scope="module")
def prior(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bands")
    train(folder, bands(data.coffee()[::2, ::2]), channel_axis=-1).save(folder / "prior.npz")
    return sg.load(folder / "prior.npz")


def restorations(clean, sigmas):
    """For each restorer: what it is given, and how it is called."""
    holes = np.random.default_rng(0).random(clean.shape[:2]) < 0.5
    blurred = with_noise(ndimage.convolve(clean, BLUR[..., None]), sigmas / 20)
    options = {"channel_axis": -1, "quality": "fast"}
    return {
        "denoise": (with_noise(clean, sigmas), partial(sg.denoise, **options)),
        "inpaint": (
            np.where(holes[..., None], clean.mean(axis=(0, 1)), clean),
            partial(sg.inpaint, mask=holes, **options),
        ),
        "deblur": (blurred, partial(sg.deblur, kernel=BLUR, **options)),
    }


@pytest.mark.parametrize("name", ["denoise", "inpaint", "deblur"])
def test_a_restorer_improves_each_channel_as_it_would_on_the_usual_scale(name, prior):
    clean = bands(color(64))
    damaged, restore = restorations(clean, 20 * UNITS)[name]
    found = errors(restore(damaged, prior=prior), clean)
    assert (found < 0.7 * errors(damaged, clean)).all()
    blacks, whites = np.transpose(prior.channel_ranges)
    plain = restore(
        (damaged - blacks) / (whites - blacks),
        prior=replace(prior, channel_ranges=((0, 1), (0, 1))),
    )
    np.testing.assert_allclose(found, errors(plain * (whites - blacks) + blacks, clean), rtol=0.05)


@pytest.mark.slow
def test_reconstruction_scales_each_channel_apart(prior):
    """They are ten times apart here. One measurement cannot serve a channel that is far fainter."""
    clean = bands(color(32)) * [1, 200]
    is_known = np.random.default_rng(0).random(clean.size) < 0.6
    operator = sparse.eye_array(clean.size, format="csr")[is_known]
    measured, options = clean.ravel()[is_known], {"channel_axis": -1, "quality": "fast"}
    found = sg.reconstruct(measured, operator, clean.shape, prior, sigma=0, **options)
    assert (errors(found, clean, 1) < 0.2 * clean.std(axis=(0, 1))).all()


def test_a_quiet_channel_helps_a_noisy_one(prior):
    clean = bands(color(64))
    noisy = with_noise(clean, [5, 40] * UNITS)
    together = errors(sg.denoise(noisy, prior, channel_axis=-1, quality="fast"), clean)
    alone = errors(sg.denoise(noisy[..., 1], quality="fast"), clean[..., 1], UNITS[1])
    assert together[1] < 0.9 * alone


def test_other_channels_than_the_priors_are_refused(prior):
    for image in (grey(16), color(16)):
        with pytest.raises(ValueError, match=r"the prior's patches have shape \(4, 4, 2\)"):
            sg.denoise(image, prior, sigma=5)


@pytest.mark.slow
def test_many_channels_are_denoised_together(tmp_path):
    mixing = np.random.default_rng(0).dirichlet([1, 1, 1], 6).T / 255
    six = train(tmp_path, data.coffee()[::2, ::2] @ mixing, channel_axis=-1)
    clean = color(48) @ mixing
    result = sg.denoise(with_noise(clean, 0.1), six, channel_axis=-1, quality="fast")
    assert (six.patch_shape, six.channel_ranges) == ((4, 4, 6), None)
    assert (errors(result, clean, 1) < 0.035).all()


@pytest.mark.slow
def test_three_channels_in_different_units_are_not_taken_for_colours(tmp_path):
    units = np.array([1000, 1, 30])
    three = train(tmp_path, data.coffee()[::2, ::2] * 1.0 * units, channel_axis=-1)
    clean = color(48) * 1.0 * units
    result = sg.denoise(with_noise(clean, 20 * units), three, channel_axis=-1, quality="fast")
    assert len(set(three.channel_ranges)) == 3
    assert (errors(result, clean, units) < 10).all()


@pytest.mark.slow
def test_a_given_range_is_remembered_and_other_images_keep_their_own(tmp_path):
    counts = train(tmp_path, [grey(128).astype("u2") * 16], color="gray", data_range=4080)
    assert counts.channel_ranges == ((0, 4080),)
    denoise = partial(sg.denoise, prior=counts, quality="fast")
    noisy = with_noise(grey(32), 10).round().clip(0, 255)
    twelve_bits = (16 * noisy).astype("u2")
    assert np.array_equal(denoise(twelve_bits), denoise(twelve_bits, data_range=4080))
    for image, white in (
        (noisy.astype("u1"), 255),
        (noisy / 255, 1),
        ((257 * noisy).astype("u2"), 65535),
    ):
        assert np.array_equal(denoise(image), denoise(image, data_range=white))


def test_patches_are_scored_in_the_priors_units_and_not_in_their_own(prior, tmp_path):
    faint = bands(color(32) / 4)
    store = sg.extract_patches(faint, tmp_path / "p", 200, patch_size=4, channel_axis=-1)
    blacks, whites = np.transpose(prior.channel_ranges)
    patches = store[:].reshape(-1, 4, 4, 2)
    expected = prior.score((patches - blacks) / (whites - blacks), data_range=1)
    assert prior.score(store) == pytest.approx(expected, abs=1e-3)
    assert prior.score(patches) == pytest.approx(expected, abs=1e-3)


def test_only_a_prior_with_units_takes_version_2(prior, tmp_path):
    for ranges, version in ((prior.channel_ranges, 2), (None, 1)):
        replace(prior, channel_ranges=ranges).save(tmp_path / "p.npz", overwrite=True)
        assert read_record(tmp_path / "p.npz").version == version
    with pytest.raises(ValueError, match="channel_ranges"):
        replace(prior, channel_ranges=[(0, 1)])


def test_the_version_2_fixtures_keep_their_values_and_units():
    store, ranges = open_array(FIXTURES / "patches-v2.zarr"), ((-1000, 1000), (0, 50))
    assert read_geometry(store) == Geometry((2, 2, 2), None, ranges)
    assert (store.shape, store.dtype, store[:].min(), store[:].max()) == (
        (100, 8),
        "i2",
        -1000,
        1000,
    )
    stored = sg.load(FIXTURES / "prior-v2.npz")
    assert (stored.patch_shape, stored.channel_ranges) == ((2, 2, 2), ranges)
    assert stored.score(store) == pytest.approx(sg.fit_patch_prior(store, 1).score(store), abs=1e-3)


def test_signed_values_are_restored_in_the_range_that_was_advised_for_them(tmp_path):
    signed = np.interp(grey(32), (grey(32).min(), grey(32).max()), (-900, 900)).astype("i2")
    with pytest.warns(UserWarning, match="give data_range=2047"):
        sg.extract_patches([signed], tmp_path / "a", 200, color="gray")
    patches = sg.extract_patches([signed], tmp_path / "b", 600, color="gray", data_range=2047)
    prior = sg.fit_patch_prior(patches, 1, random_state=0)
    denoise = partial(sg.denoise, with_noise(signed, 100).astype("i2"), prior, 100, quality="fast")
    assert np.array_equal(denoise(), denoise(data_range=2047))
