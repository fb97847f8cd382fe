"""``GaussianMixture`` beside scikit-learn's."""

import inspect
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn.mixture
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_digits, load_wine
from sklearn.model_selection import GridSearchCV

import scalegmrf as sg
from tests import reference
from tests.estimators.scikit_learn_checks import with_every_check

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

ROOT = Path(__file__).parents[3]
KINDS = ["full", "tied", "diag", "spherical"]
ARRAYS = ["weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"]
X, _ = reference.clusters()


def both(*args, **options):
    return sg.GaussianMixture(*args, **options), sklearn.mixture.GaussianMixture(*args, **options)


def assert_same_model(ours, theirs, rows, tolerance=1e-5):
    assert (ours.n_iter_, ours.converged_) == (theirs.n_iter_, theirs.converged_)
    for name in ARRAYS:
        found, expected = getattr(ours, name), getattr(theirs, name)
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())
    rows = rows.astype(float)  # scikit-learn truncates the distances of integer rows
    assert_allclose(ours.bic(rows), theirs.bic(rows), rtol=tolerance)


def recompute_variances(model, rows):
    """Repeat the last M-step's variances of scikit-learn's "diag" model, without cancellation.

    Where a column is constant at 100, its E[x²] − μ² is off by a few times 1e-5 of ``reg_covar``.
    How far depends on the processor.
    """
    before = clone(model).set_params(max_iter=model.n_iter_ - 1).fit(rows)
    components = zip(model.means_, before.predict_proba(rows).T, strict=True)
    variances = [np.average((rows - mean) ** 2, axis=0, weights=resp) for mean, resp in components]
    model.covariances_ = np.array(variances) + model.reg_covar
    model.precisions_, model.precisions_cholesky_ = 1 / model.covariances_, model.covariances_**-0.5


def test_the_signature_extends_scikit_learns():
    ours, theirs = (inspect.signature(type(model)).parameters for model in both())
    described = [[(p.name, p.kind, p.default) for p in each.values()] for each in (ours, theirs)]
    assert described[0][: len(theirs)] == described[1]


@pytest.mark.parametrize("start", ["kmeans", "k-means++", "random", "random_from_data"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [load_wine().data, load_digits().data[:500, 18:30].astype(int)])
def test_the_same_seed_gives_scikit_learns_model(rows, kind, start):
    ours, theirs = both(3, covariance_type=kind, init_params=start, random_state=1)
    assert_same_model(ours.fit(rows), theirs.fit(rows), rows)
    assert_array_equal(ours.predict(rows), theirs.predict(rows.astype(float)))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["kmeans", "random_from_data"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("table", ["ionosphere", "penbased", "satimage", "sonar", "vehicle"])
def test_real_tables_give_scikit_learns_model(table, kind, start, data_folder):
    with np.load(data_folder / "tables" / f"{table}.npz") as file:
        rows, n_classes = file["X"].astype(np.float64), int(file["y"].max()) + 1
    ours, theirs = both(n_classes, covariance_type=kind, init_params=start, random_state=0)
    theirs.fit(rows)
    if kind == "diag":
        recompute_variances(theirs, rows)
    assert_same_model(ours.fit(rows), theirs, rows)


def test_restarts_and_samples_draw_from_the_callers_generator_as_scikit_learn_does():
    ours, theirs = both(5, n_init=3, init_params="random_from_data")
    for model in (ours, theirs):
        model.set_params(random_state=np.random.RandomState(0)).fit(X)
    assert_same_model(ours, theirs, X)
    assert_allclose(ours.sample(9)[0], theirs.sample(9)[0], atol=1e-6)


@pytest.mark.parametrize("start", ["kmeans", "k-means++", "random", "random_from_data"])
def test_the_means_of_a_start_can_be_read_and_given_back(start):
    models = both(3, init_params=start, max_iter=0)
    for model in models:
        means = model.set_params(random_state=np.random.RandomState(0)).fit(X).means_
        model.set_params(means_init=means, init_params="kmeans", max_iter=2000, tol=1e-7).fit(X)
    assert_same_model(*models, X)


@pytest.mark.parametrize("kind", KINDS)
def test_attributes_set_by_hand_take_effect(kind):
    ours, theirs = both(3, covariance_type=kind, random_state=0)
    theirs.fit(X)
    ours.weights_, ours.means_ = theirs.weights_, theirs.means_
    ours.precisions_cholesky_ = theirs.precisions_cholesky_
    assert_allclose(ours.score_samples(X), theirs.score_samples(X))
    theirs.means_[0] += 1  # in place, in arrays that the two now share
    theirs.weights_[1] *= 2
    theirs.precisions_cholesky_ *= 0.5
    assert_allclose(ours.score_samples(X), theirs.score_samples(X))
    ours.weights_ = ours.weights_[:2]
    with pytest.raises(ValueError, match=r"means_ must be finite and of shape \(2, 6\)"):
        ours.predict(X)


def test_stores_and_dask_arrays_give_the_same_model_and_lazy_results(tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", data=X, chunks=(77, 6))
    plain = sg.GaussianMixture(3, random_state=0).fit(X)
    for source in (tmp_path / "rows.zarr", da.from_array(X, 250)):
        model = sg.GaussianMixture(3, random_state=0).fit(source)
        assert_array_equal(model.covariances_, plain.covariances_)
        assert_array_equal(model.predict_proba(source).compute(), plain.predict_proba(X))
        assert_allclose(model.bic(source), plain.bic(X))


def test_a_weight_counts_a_row_so_many_times():
    counts = np.random.default_rng(0).integers(3, size=len(X))
    ours, theirs = both(3, **reference.given_start(X, 3))
    assert_same_model(ours.fit(X, sample_weight=counts), theirs.fit(X.repeat(counts, axis=0)), X)
    assert_allclose(ours.bic(X, counts), theirs.bic(X.repeat(counts, axis=0)))


def test_a_checkpoint_resumes_and_then_serves_a_warm_start(tmp_path):
    rows, options = X.astype(np.float32), {"n_init": 2, "tol": 0, "init_params": "random"}
    saving = options | {"checkpoint": tmp_path / "fit", "random_state": 0}
    sg.GaussianMixture(3, max_iter=2, **saving).fit(rows)
    resumed = sg.GaussianMixture(3, max_iter=5, **saving).fit(rows)
    whole = sg.GaussianMixture(3, max_iter=5, random_state=0, **options).fit(rows)
    assert_array_equal(resumed.means_, whole.means_)
    assert resumed.set_params(warm_start=True).fit(rows).lower_bound_ > whole.lower_bound_
    with pytest.raises(ValueError, match="belongs to another fit"):
        sg.GaussianMixture(3, **(saving | {"init_params": "kmeans"})).fit(rows)


@pytest.mark.parametrize("kind", KINDS)
def test_files_and_pickles_keep_every_attribute(kind, tmp_path):
    frame = pd.DataFrame(X.astype(np.float32), columns=list("abcdef"))
    model = sg.GaussianMixture(3, covariance_type=kind, random_state=0).fit(frame)
    model.save(tmp_path / "model.npz")
    for twin in (sg.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert type(twin) is sg.GaussianMixture
        np.testing.assert_equal(vars(twin), vars(model))
        assert_array_equal(twin.score_samples(frame), model.score_samples(frame))


def test_verbose_prints_what_scikit_learn_does(capsys):
    printed = []
    for model in both(4, n_init=2, verbose=1, verbose_interval=2, random_state=0):
        model.fit(X)
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]


def test_a_search_by_bic_over_sizes_and_types_agrees_with_scikit_learns():
    grid = {"n_components": [1, 3], "covariance_type": KINDS}
    ours, theirs = (
        GridSearchCV(model, grid, scoring=lambda fitted, rows: -fitted.bic(rows), cv=2).fit(X)
        for model in both(random_state=0)
    )
    assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])


@with_every_check(sg.GaussianMixture())
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_scikit_learns_own_tests_pass_with_our_class_in_its_place(tmp_path):
    modules = [f"sklearn.mixture.tests.test_{name}" for name in ("gaussian_mixture", "mixture")]
    result = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-p",
            "tests.scikit_learn_plugin",
            "--pyargs",
            *modules,
        ],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT), "SKLEARN_RUN_FLOAT32_TESTS": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout[-5000:]
    assert int(re.findall(r"(\d+) passed", result.stdout)[-1]) > 60
