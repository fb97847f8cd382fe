import dask.array as da
import numpy as np
import pytest
import zarr

import scalegmrf as sg
from tests.imaging.photographs import color, grey, psnr, to_uint8, with_noise


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("training") / "patches.zarr"
    sg.extract_patches([color(200)], path, 3000, patch_size=4, random_state=0)
    return path


def test_one_component_has_the_covariance_of_centred_patches_on_the_window(store):
    patches = zarr.open_array(store, mode="r")[:].reshape(-1, 16, 3)
    rows = (patches - patches.mean(axis=1, keepdims=True)).reshape(-1, 48)
    expected = rows.T @ rows / len(rows) + np.eye(48) / 12
    mixture, window = sg.fit_patch_prior(store, 1).mixture, sg.grid_support((4, 4, 3), 5).mask
    np.testing.assert_allclose(mixture.covariances_[0][window], expected[window], atol=0.02)
    assert not mixture.precisions_[0][~window].any()
    assert not mixture.means_.any()


def test_every_form_of_the_same_patches_gives_the_same_prior(store, tmp_path):
    rows = zarr.open_array(store, mode="r")[:]
    blocks = rows.reshape(-1, 4, 4, 3)
    group = zarr.open_group(tmp_path / "group", zarr_format=2)
    group.create_array("patches", data=blocks, chunks=(700, 2, 4, 3))
    sharded = zarr.create_array(tmp_path / "s", data=rows, chunks=(100, 48), shards=(1000, 48))
    forms = [rows, blocks / 255, da.from_array(blocks * np.uint16(257), 999), tmp_path / "group"]
    expected = sg.fit_patch_prior(store, 2, random_state=0)
    for form in [*forms, sharded]:
        prior = sg.fit_patch_prior(form, 2, random_state=0)
        assert prior.patch_shape == (4, 4, 3)
        assert prior.mixture.lower_bound_ == pytest.approx(expected.mixture.lower_bound_, abs=1e-4)


def test_a_prior_from_grey_photographs_saved_as_rgb_is_finite_and_denoises(tmp_path):
    patches = sg.extract_patches([grey(200)], tmp_path / "p", 2000, patch_size=4, random_state=0)
    prior = sg.fit_patch_prior(patches, 3, random_state=0)
    clean = np.dstack([grey(48)] * 3)
    noisy = to_uint8(with_noise(clean, 20))
    assert psnr(sg.denoise(noisy, prior, 20), clean) > psnr(noisy, clean) + 6


def test_further_options_reach_the_mixture(store):
    prior = sg.fit_patch_prior(store, 1, precision=sg.Dense(), zero_mean=False, reg_covar=5.0)
    assert prior.mixture.means_.any()
    assert np.linalg.eigvalsh(prior.mixture.covariances_[0])[0] == pytest.approx(5, abs=0.01)


def test_floats_on_the_wrong_scale_get_a_warning(store):
    with pytest.warns(UserWarning, match="data_range"):
        sg.fit_patch_prior(zarr.open_array(store, mode="r")[:] / 1, 1, precision=sg.Dense())


@pytest.mark.parametrize("shape", [(50, 10), (50, 4, 5), (50, 3, 8, 8), (50, 4, 4, 4), (50, 1)])
def test_rows_that_are_no_square_patches_are_refused(shape):
    with pytest.raises(ValueError, match=r"square|patch size"):
        sg.fit_patch_prior(np.zeros(shape), 1)


def test_held_out_patches_are_scored_after_each_pass_and_change_nothing(store, capsys):
    held_out = color(40).reshape(10, 4, 10, 4, 3).swapaxes(1, 2).reshape(-1, 4, 4, 3)
    options = {"random_state": 0, "tol": 1, "precision": sg.Dense()}
    prior = sg.fit_patch_prior(store, 3, held_out=held_out, verbose=True, **options)
    *passes, last = prior.held_out_scores
    assert last == prior.score(held_out)
    assert len(passes) == prior.mixture.n_iter_ > 1
    assert passes[0] != passes[-1] == pytest.approx(last, abs=1)
    assert f"held out {passes[-1]:.3f}" in " ".join(capsys.readouterr().err.split())
    plain = sg.fit_patch_prior(store, 3, **options)
    assert np.array_equal(plain.mixture.precisions_, prior.mixture.precisions_)
    with pytest.raises(ValueError, match="same patch_size and color"):
        sg.fit_patch_prior(store, 3, held_out=held_out[..., 0])
