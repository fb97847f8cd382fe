import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.stats import multivariate_normal
from sklearn.covariance import EmpiricalCovariance, GraphicalLasso
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

import scalegmrf as sg
from tests.optimality import assert_valid, support_violation


@pytest.fixture
def X():
    return np.random.default_rng(0).normal(size=(400, 5)).cumsum(axis=1) + 3


@parametrize_with_checks([sg.GMRF()])
def test_scikit_learns_conventions_hold(estimator, check):
    check(estimator)


@pytest.mark.parametrize("zero_mean", [False, True])
def test_dense_is_scikit_learns_empirical_covariance(X, zero_mean):
    ours = sg.GMRF(sg.Dense(), zero_mean=zero_mean, reg_covar=0).fit(X[:300])
    theirs = EmpiricalCovariance(assume_centered=zero_mean).fit(X[:300])
    for name in ("location_", "covariance_", "precision_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-10)
    np.testing.assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-10)
    np.testing.assert_allclose(ours.mahalanobis(X[300:]), theirs.mahalanobis(X[300:]))
    assert ours.score(X[300:]) == pytest.approx(theirs.score(X[300:]))


def test_glasso_is_scikit_learns_on_standardised_columns(X):
    X = X / X.std(axis=0)
    expected = GraphicalLasso(0.2, tol=1e-10, enet_tol=1e-12).fit(X).precision_
    found = sg.GMRF(sg.Glasso(0.2), reg_covar=0).fit(X).precision_
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_criteria_count_only_free_parameters(X):
    chain = sg.grid_support(5, 3)
    model = sg.GMRF(sg.KnownSupport(chain), reg_covar=0).fit(X)
    assert support_violation(model.precision_, np.cov(X.T, bias=True), chain.mask) < 1e-8
    densities = multivariate_normal(model.location_, model.covariance_).logpdf(X)
    np.testing.assert_allclose(model.score_samples(X), densities)
    assert model.aic(X) == pytest.approx(-2 * densities.sum() + 2 * 14)
    assert model.bic(X) == pytest.approx(-2 * densities.sum() + np.log(400) * 14)


def test_stores_and_dask_arrays_give_the_same_model_and_lazy_output(X, tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", data=X, chunks=(70, 5))
    expected = sg.GMRF().fit(X)
    for source in (tmp_path / "rows.zarr", da.from_array(X, chunks=(33, 2))):
        model = sg.GMRF().fit(source)
        np.testing.assert_allclose(model.precision_, expected.precision_, atol=1e-9)
        np.testing.assert_allclose(model.mahalanobis(source).compute(), expected.mahalanobis(X))


def test_edges_carry_names_and_the_residuals_correlation_through_a_file(X, tmp_path):
    frame = pd.DataFrame(X, columns=list("abcde"))
    sg.GMRF(sg.DebiasedGlasso(0, 0.0), reg_covar=0).fit(frame).save(tmp_path / "model.npz")
    model = sg.load(tmp_path / "model.npz")
    assert (type(model), model.precision.alpha, model.reg_covar) == (sg.GMRF, 0, 0)
    edges = pd.DataFrame(model.edges())
    assert len(edges) == 10
    assert edges.partial_correlation.abs().is_monotonic_decreasing
    for source, target, value in model.edges():
        others = np.c_[frame.drop(columns=[source, target]), np.ones(400)]
        pair = frame[[source, target]].to_numpy()
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        assert value == pytest.approx(np.corrcoef(residuals.T)[0, 1])
        assert model.graph()["abcde".index(target), "abcde".index(source)] == value
    assert model.graph().nnz == 20
    with pytest.raises(ValueError, match="feature names"):
        model.score(frame[list("edcba")])


def test_float32_far_from_the_origin_in_wild_units_gives_the_same_graph(X):
    moved = ((X + 1e4) * np.logspace(-8, 8, 5)).astype(np.float32)
    expected, found = (sg.GMRF().fit(rows).graph().toarray() for rows in (X, moved))
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(
    "shape", [(100, 99), (60, 2000), pytest.param((5000, 2000), marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_wide_data_gives_a_positive_definite_model_that_generalises(shape):
    train, test = np.random.default_rng(0).normal(size=(2, *shape)).astype(np.float32)
    model = sg.GMRF().fit(train)
    assert_valid(model.precision_)
    assert model.score(test[:50]) / shape[1] > -np.log(2 * np.pi * np.e) / 2 - 0.1


def test_constant_repeated_and_collinear_columns_give_finite_scores(X):
    X = np.c_[X, X[:, :2], X.sum(axis=1), np.full(400, 7.0)]
    model = sg.GMRF().fit(X)
    assert_valid(model.precision_)
    assert np.isfinite(model.score_samples(X)).all()
    assert model.edges()[0].partial_correlation > 0.9


def test_a_clique_larger_than_the_sample_warns_of_the_ridge(X):
    with pytest.warns(ConvergenceWarning, match="ridge"):
        model = sg.GMRF(sg.KnownSupport(np.ones((5, 5))), reg_covar=0).fit(X[:3])
    assert_valid(model.precision_)


def test_an_unfitted_model_says_so(X):
    for call in (lambda m: m.mahalanobis(X), lambda m: m.score(X), lambda m: m.edges()):
        with pytest.raises(NotFittedError, match="GMRF instance"):
            call(sg.GMRF())
