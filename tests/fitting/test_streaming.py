"""``partial_fit``."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.metrics import adjusted_rand_score

import scalegmrf as sg
from tests.reference import clusters

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def shuffled_clusters(n_rows=3000, **options):
    X, labels = clusters(n_rows, **options)
    order = np.random.default_rng(0).permutation(n_rows)
    return X[order], labels[order]


def fed(model, batches):
    for batch in batches:
        model.partial_fit(batch)
    return model


def test_one_gaussian_ends_at_the_moments_of_all_its_rows_in_any_order():
    X, _ = clusters()
    weights = np.random.default_rng(0).integers(1, 4, len(X))
    model = sg.GMRFMixture(1, precision=sg.Dense(), reg_covar=0)
    for rows in np.split(np.arange(len(X)), [50, 51, 400]):
        model.partial_fit(X[rows], sample_weight=weights[rows])
    assert_allclose(model.means_[0], np.average(X, axis=0, weights=weights))
    assert_allclose(model.covariances_[0], np.cov(X.T, fweights=weights, ddof=0), atol=1e-9)
    assert (model.n_iter_, model.stop_reason_) == (4, "partial_fit")


@pytest.mark.slow
def test_two_passes_over_batches_of_patches_end_near_fit():
    image = skimage.data.astronaut()
    patches = extract_patches_2d(image, (4, 4), max_patches=60_000, random_state=0)
    centred = patches - patches.mean(axis=(1, 2), keepdims=True)
    X, held_out = np.split(centred.reshape(-1, 48), [50_000])
    options = {"precision": sg.Dense(), "zero_mean": True, "reg_covar": 1 / 12, "random_state": 0}
    streamed = fed(sg.GMRFMixture(8, **options), np.split(X, 50) * 2)
    assert streamed.score(held_out) > sg.GMRFMixture(8, **options).fit(X).score(held_out) - 1


@pytest.mark.parametrize("precision", [None, sg.Dense(), sg.DebiasedGlasso(0.2)], ids=repr)
def test_a_stream_survives_saving_and_pickling(precision, tmp_path):
    X, labels = shuffled_clusters(spread=4)
    batches = np.split(X, 6)
    model = fed(sg.GMRFMixture(3, precision=precision, random_state=0), batches[:3])
    model.save(tmp_path / "model.npz")
    copies = [sg.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))]
    assert adjusted_rand_score(labels, fed(model, batches[3:]).predict(X)) > 0.98
    for copy in copies:
        assert_array_equal(fed(copy, batches[3:]).precisions_, model.precisions_)
        assert copy.lower_bounds_ == model.lower_bounds_


def test_a_few_more_rows_barely_move_a_fitted_model():
    X, _ = shuffled_clusters(spread=4)
    model = sg.GMRFMixture(3, precision=sg.Dense(), random_state=0).fit(X[5:])
    before = model.score(X)
    assert fed(model, X[:5, None]).score(X) == pytest.approx(before, abs=0.01)


def test_a_bad_batch_is_refused_and_the_model_is_kept(tmp_path):
    X = pd.DataFrame(shuffled_clusters()[0], columns=list("abcdef"))
    model = sg.GMRFMixture(3, random_state=0).partial_fit(X)
    means = model.means_.copy()
    for batch, message in [(X.iloc[:, ::-1], "feature names"), (X * np.nan, "NaN")]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(batch)
    with pytest.raises(ValueError, match="call save"):
        model.set_params(checkpoint=tmp_path / "fit.ckpt").partial_fit(X)
    assert_array_equal(model.means_, means)


@pytest.mark.parametrize("precision", [None, sg.Glasso(0.3), sg.DebiasedGlasso(0.2, 0.5)], ids=repr)
def test_a_model_given_as_parameters_keeps_them_and_its_graphs(precision):
    X, _ = shuffled_clusters(120, spread=4)
    fitted = sg.GMRFMixture(3, precision=precision, random_state=0).fit(X)
    parts = fitted.weights_, fitted.means_, fitted.precisions_
    model = sg.GMRFMixture.from_parameters(*parts, precision=precision)
    model.partial_fit(fitted.means_[:1])
    assert_allclose(model.precisions_, fitted.precisions_, rtol=0.03, atol=1e-3)
    assert_array_equal(model.precisions_ != 0, fitted.precisions_ != 0)


def test_means_can_be_held_at_zero_from_the_middle_of_a_stream():
    X, _ = clusters()
    model = sg.GMRFMixture(1, precision=sg.Dense(), reg_covar=0).fit(X[:400])
    model.set_params(zero_mean=True).partial_fit(X[400:])
    assert not model.means_.any()
    assert_allclose(model.covariances_[0], X.T @ X / len(X))


@pytest.mark.parametrize("precision", [None, sg.SharedGraph()], ids=repr)
def test_a_wide_model_with_no_statistics_is_not_shrunk_again(precision):
    X = np.random.default_rng(0).normal(size=(230, 60)).cumsum(axis=1)
    model = sg.GMRFMixture(1, precision=precision).fit(X[:20])
    model._fitted = replace(model._fitted, iterate=None)  # as from a file of release 0.2.0
    before = model.score(X[30:])
    assert all(model.partial_fit(row).score(X[30:]) > before - 1 for row in X[20:25, None])
