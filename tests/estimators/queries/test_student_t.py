"""What a Student t model answers, against SciPy's densities and numerical integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import scalegmrf as sg
from tests import reference
from tests.student_reference import clusters, parts, posterior

X, _ = clusters(60, degrees=(1, 3, 8), spread=1)
_ROOTS = np.random.default_rng(0).normal(size=(3, 4, 8))
PRECISIONS, DEGREES = _ROOTS @ _ROOTS.swapaxes(1, 2) / 8, [2.5, 4, 30]


def given(degrees=DEGREES, precisions=PRECISIONS, **options):
    return sg.GMRFMixture.from_parameters(
        [0.2, 0.3, 0.5], X[[1, 25, 45]], precisions, degrees_of_freedom=degrees, **options
    )


@pytest.mark.parametrize("missing", [0, 0.5])
@pytest.mark.parametrize("precisions", [PRECISIONS, PRECISIONS[[0, 0, 0]]], ids=["own", "tied"])
def test_scores_and_shares_are_scipys(precisions, missing):
    model, rows = (
        given([0.5, 4, 300], precisions, allow_nan=True),
        reference.with_missing(X, missing),
    )
    shares, densities = posterior(rows, *parts(model))
    assert_allclose(model.score_samples(rows), densities, atol=1e-9)
    assert_allclose(model.predict_proba(rows), shares, atol=1e-12)
    assert_array_equal(model.predict(rows), shares.argmax(axis=1))


@pytest.mark.parametrize("spread", [0.1, 30, 1e25])
def test_screening_drops_nothing_that_matters_however_far_the_rows(spread):
    rng = np.random.default_rng(0)
    weights, means = np.append(rng.dirichlet(np.ones(39)), 0), spread * rng.normal(size=(40, 4))
    precisions = PRECISIONS[rng.integers(3, size=40)] * np.geomspace(1e-3, 1e3, 40)[:, None, None]
    model = sg.GMRFMixture.from_parameters(
        weights, means, precisions, degrees_of_freedom=rng.permutation(np.geomspace(1, 1e3, 40))
    )
    rows = np.concatenate([model.sample(300, 0)[0], X * np.geomspace(1, 1e30, len(X))[:, None]])
    with np.errstate(divide="ignore"):
        assert_allclose(model.score_samples(rows), posterior(rows, *parts(model))[1], atol=1e-8)


def test_very_many_degrees_of_freedom_give_the_gaussian():
    rows = X[20:]
    assert_allclose(given(1e15).score_samples(rows), given(None).score_samples(rows), atol=1e-9)
    assert given(None).degrees_of_freedom_.tolist() == [np.inf] * 3


def test_a_marginal_times_the_conditional_is_the_whole_density():
    model, row = given(), X[3]
    marginal, conditional = model.marginal([3, 0]), model.condition([3, 0], row[[3, 0]])
    expected = posterior(np.where([1, 0, 0, 1], X, np.nan), *parts(model))[1]
    assert_allclose(marginal.score_samples(X[:, [3, 0]]), expected, atol=1e-9)
    whole = posterior(np.where([1, 0, 0, 1], row, X), *parts(model))[1]
    assert_allclose(conditional.score_samples(X[:, 1:3]), whole - expected[3], atol=1e-9)
    assert (
        conditional.degrees_of_freedom == conditional.degrees_of_freedom_.tolist() == [4.5, 6, 32]
    )


@pytest.mark.parametrize("row", [[np.nan, 4, -1, 2], [np.nan, 9, np.nan, np.nan]])
def test_imputed_values_and_deviations_are_the_integrals(row):
    model, grid = given([6, 8, 30]), np.sinh(np.linspace(-9, 9, 4001))
    density = np.exp(posterior(np.c_[grid, [row[1:]] * len(grid)], *parts(model))[1])
    total, first, second = (integrate.simpson(grid**power * density, x=grid) for power in range(3))
    (means,), (deviations,) = model.impute([row], return_std=True)
    assert_allclose(means[0], first / total, rtol=1e-6)
    assert_allclose(deviations[0] ** 2, second / total - (first / total) ** 2, rtol=1e-6)
    assert (means[1], deviations[1]) == (row[1], 0)


@pytest.mark.filterwarnings("error")
def test_moments_that_do_not_exist_are_not_given_as_numbers():
    model = given([1, 2, 3])
    assert np.isinf(model.variances_).all(axis=1).tolist() == [True, True, False]
    assert np.isnan(model.covariances_[:, 0, 1]).tolist() == [True, True, False]
    _, deviations = model.impute([[0, np.nan, np.nan, np.nan], [0, 0, 0, np.nan]], return_std=True)
    assert deviations[0].tolist() == [0, np.inf, np.inf, np.inf]
    assert 0 < deviations[1, 3] < np.inf


def test_samples_have_the_f_distribution_and_the_covariances():
    model = given()
    rows, labels = model.sample(60_000, 0)
    for k, degrees in enumerate(DEGREES):
        d = rows[labels == k] - model.means_[k]
        assert stats.kstest(np.vecdot(d @ PRECISIONS[k], d) / 4, "f", (4, degrees)).pvalue > 0.001
    assert_allclose(np.var(d, axis=0), model.variances_[2], rtol=0.03)
    assert_allclose(model.covariances_[1], 2 * np.linalg.inv(PRECISIONS[1]))
    assert_allclose(given(precisions=None, covariances=model.covariances_).precisions_, PRECISIONS)


def test_one_component_measures_distance_by_its_scale_matrix_and_is_saved(tmp_path):
    sg.GMRF(sg.Dense(), degrees_of_freedom=3, allow_nan=True).fit(X).save(tmp_path / "t.npz")
    model = sg.load(tmp_path / "t.npz")
    assert model.degrees_of_freedom == model.degrees_of_freedom_ == 3
    d, scale = X - model.location_, np.linalg.inv(model.precision_)
    assert_allclose(model.covariance_, 3 * scale)
    assert_allclose(model.mahalanobis(X), np.vecdot(d @ model.precision_, d))
    assert_allclose(
        model.mahalanobis(np.where([1, 0, 0, 0], X, np.nan)), d[:, 0] ** 2 / scale[0, 0]
    )
    assert model.condition([0], [1.0]).degrees_of_freedom_ == 4


@pytest.mark.parametrize(("degrees", "n_parameters"), [(3, 14), ("auto", 15)])
def test_the_criteria_count_degrees_of_freedom_that_were_learned(degrees, n_parameters):
    model = sg.GMRF(sg.Dense(), degrees_of_freedom=degrees).fit(X)
    assert model.aic(X) == pytest.approx(2 * n_parameters - 2 * len(X) * model.score(X))


def test_what_would_take_it_for_a_gaussian_refuses_it():
    with pytest.raises(ValueError, match="scikit-learn has no Student t"):
        given().to_sklearn()
    with pytest.raises(TypeError, match="GMRFMixture takes it"):
        sg.GaussianMixture(degrees_of_freedom=4)
    with pytest.raises(ValueError, match="no rows from which to learn"):
        given("auto")
    with pytest.raises(ValueError, match="has no covariance"):
        given(2, None, covariances=PRECISIONS)


def test_a_patch_prior_refuses_it_even_after_a_refit():
    prior = sg.PatchPrior(given(None), (2, 2, 1))
    prior.mixture.set_params(degrees_of_freedom=4).partial_fit(X)
    for use in (
        lambda: sg.PatchPrior(given(), (2, 2, 1)),
        lambda: sg.fit_patch_prior(X, 2, degrees_of_freedom="auto"),
        lambda: sg.denoise(np.eye(9), prior, sigma=0.1),
        lambda: prior.score(np.zeros((1, 2, 2))),
        prior.to_sklearn,
    ):
        with pytest.raises(ValueError, match="A patch prior must be Gaussian"):
            use()
