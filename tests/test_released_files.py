"""What release 0.2.0 stored opens whole, and resumes to the result that the release reached.

``released_jobs.py`` wrote the fixtures. If one fails, mend the package and leave the fixture alone.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import scalegmrf as sg
from scalegmrf.storage.checkpoints import Checkpoint
from tests.released_jobs import (
    DENOISINGS,
    FITS,
    MODELS,
    X,
    denoise_array,
    public_attributes,
    rows_for,
)

FILES = Path(__file__).parent / "fixtures" / "files-0.2.0"
with np.load(FILES / "expected.npz") as file:
    EXPECTED = dict(file)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_scores_as_it_did_and_can_be_saved_again(name, tmp_path):
    sg.load(FILES / f"{name}.npz").save(tmp_path / "again.npz")
    for model in map(sg.load, [FILES / f"{name}.npz", tmp_path / "again.npz"]):
        rows = rows_for(model)
        assert_allclose(model.score_samples(rows[:20]), EXPECTED[f"{name}/scores"], rtol=1e-6)
        assert_allclose(model.bic(rows), EXPECTED[f"{name}/bic"], rtol=1e-6)
        assert set(EXPECTED[f"{name}/attributes"]) <= set(public_attributes(model))


def test_a_model_keeps_its_class_arguments_and_column_names():
    mixture, tied, gmrf, drop_in = (
        sg.load(FILES / f"{name}.npz") for name in ("mixture", "tied", "gmrf", "drop-in")
    )
    assert list(mixture.feature_names_in_) == list(gmrf.feature_names_in_) == list("abcd")
    assert (mixture.n_components, mixture.random_state, mixture.converged_) == (2, 0, True)
    assert [edge[:2] for edge in sorted(tied.edges(1))] == [(0, 1), (1, 2), (2, 3)]
    assert_array_equal(*tied.precisions_)
    assert (type(tied.precision), type(tied.precision.precision)) == (sg.Tied, sg.KnownSupport)
    assert (type(gmrf), gmrf.precision.alpha) == (sg.GMRF, 0.1)
    assert (type(drop_in), drop_in.covariances_.shape) == (sg.GaussianMixture, (2, 4))
    assert sg.load(FILES / "incomplete.npz").allow_nan


@pytest.mark.parametrize("name", [name for name in MODELS if name.startswith("streamed")])
def test_a_stream_carries_on(name):
    model = sg.load(FILES / f"{name}.npz").partial_fit(X[400:])
    assert_allclose(model.means_, EXPECTED[f"{name}/next means"], rtol=1e-4)
    assert_allclose(model.score(X), EXPECTED[f"{name}/next score"], atol=1e-3)


@pytest.mark.parametrize("name", FITS)
def test_an_unfinished_fit_keeps_its_history_and_ends_where_it_would_have(name, tmp_path):
    checkpoint = shutil.copy(FILES / f"{name}.ckpt", tmp_path)
    (stopped,) = Checkpoint(checkpoint, None).runs
    model = FITS[name](checkpoint=checkpoint)
    (resumed,) = Checkpoint(checkpoint, None).runs
    assert model.converged_
    assert len(resumed.history) > len(stopped.history) > 0
    assert resumed.history[: len(stopped.history)] == stopped.history
    assert_allclose(model.score(X), EXPECTED[f"{name}.ckpt/score"], atol=1e-3)


def test_a_prior_and_the_patch_store_that_it_was_fitted_to():
    prior = sg.load(FILES / "prior.npz")
    assert (prior.patch_shape[:2], prior.data_range, prior.remove_mean) == ((4, 4), 255, True)
    assert_allclose(prior.mixture.score_samples(np.eye(16)), EXPECTED["prior/scores"], rtol=1e-6)
    refitted = sg.fit_patch_prior(FILES / "patches.zarr", 1)
    assert (refitted.patch_shape, refitted.data_range) == (prior.patch_shape, 255)
    assert_allclose(
        sg.GMRF(sg.Diagonal()).fit(FILES / "patches.zarr").location_, EXPECTED["patches"].mean(0)
    )


def test_a_denoised_store_is_known_as_finished_and_as_ours(tmp_path):
    store = shutil.copytree(FILES / "denoised.zarr", tmp_path / "out.zarr")
    assert_array_equal(zarr.open_array(store, mode="r"), EXPECTED["own-prior/image"])
    prior = sg.load(FILES / "prior.npz")
    with pytest.raises(FileExistsError, match="overwrite"):
        denoise_array(store, prior)
    assert sg.denoise(np.eye(9), prior, sigma=0.1, out=store, overwrite=True).shape == (9, 9)


@pytest.mark.parametrize("name", DENOISINGS)
def test_an_unfinished_denoising_keeps_its_block_and_does_the_rest(name, tmp_path):
    store = shutil.copytree(FILES / f"unfinished-{name}.zarr", tmp_path / "out.zarr")
    (chunk,) = store.glob("c/*/0/0")
    written = chunk.stat().st_ino, chunk.stat().st_mtime_ns
    result = DENOISINGS[name](store, sg.load(FILES / "prior.npz"))
    assert (chunk.stat().st_ino, chunk.stat().st_mtime_ns) == written
    assert_allclose(result[:].astype(int), EXPECTED[f"{name}/image"], atol=1)
    assert result.attrs["scalegmrf"]["complete"]
