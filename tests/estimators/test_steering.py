"""Fixed parameters, models from given parameters, and advice on near misses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scalegmrf as sg
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X, _ = reference.clusters()
START = reference.given_start(X, 3)
SIZES = {"weights": 2, "means": 18, "precisions": 63}


@pytest.mark.parametrize("fixed", [["weights"], ["means"], ["precisions"], ["means", "weights"]])
def test_the_free_parameters_follow_plain_em_and_the_fixed_stay(fixed, tmp_path):
    weights, means, precisions = START.values()
    for _ in range(4):
        shares, _ = reference.posterior(X, weights, means, precisions)
        if "weights" not in fixed:
            weights = shares.mean(axis=0)
        if "means" not in fixed:
            means = shares.T @ X / shares.sum(axis=0)[:, None]
        if "precisions" not in fixed:
            pairs = zip(means, shares.T, strict=True)
            precisions = [np.linalg.inv(((X - m).T * r) @ (X - m) / r.sum()) for m, r in pairs]
    options = {"precision": sg.Dense(), "reg_covar": 0, "max_iter": 4, "tol": 0}
    sg.GMRFMixture(3, fixed=fixed, **options, **START).fit(X).save(tmp_path / "model.npz")
    model = sg.load(tmp_path / "model.npz")
    assert_allclose(model.weights_, weights, rtol=1e-8)
    assert_allclose(model.means_, means, atol=1e-8)
    assert_allclose(model.precisions_, precisions, atol=1e-7)
    n_free = sum(size for part, size in SIZES.items() if part not in fixed)
    assert_allclose(model.aic(X), 2 * n_free - 2 * len(X) * model.score(X))


@pytest.mark.parametrize("precision", [None, sg.Tied(), sg.Diagonal()], ids=repr)
def test_a_fixed_mean_stays_even_with_no_row_near_it(precision):
    means = np.vstack([X[[0, -1]], np.full(6, 300)])
    model = sg.GMRFMixture(3, precision=precision, means_init=means, fixed="means").fit(X)
    assert_array_equal(model.means_, means)
    assert model.converged_
    assert_array_equal(model.partial_fit(X).means_, means)


@pytest.mark.parametrize("weights", [[0.1, 0.9], [0.9, 0.1]])
def test_fixed_weights_find_the_clusters_of_their_size(weights):
    rows = np.random.default_rng(0).normal(size=(500, 2)) + 10 * (np.arange(500) < 50)[:, None]
    model = sg.GMRFMixture(2, weights_init=weights, fixed="weights", random_state=0).fit(rows)
    assert_allclose(model.weights_, weights)
    assert_allclose(model.means_[np.argsort(weights), 0], [10, 0], atol=0.4)


def test_a_checkpoint_belongs_to_its_fixed_parts(tmp_path):
    options = START | {"max_iter": 1, "checkpoint": tmp_path / "fit", "precision": sg.Dense()}
    sg.GMRFMixture(3, **options).fit(X)
    with pytest.raises(ValueError, match="the initial parameters"):
        sg.GMRFMixture(3, fixed="means", **options).fit(X)


def test_a_model_from_parameters_scores_and_can_be_fitted_further():
    weights, means, _ = START.values()
    covariances = np.array([np.cov(part.T) for part in np.split(X, 3)])
    model = sg.GMRFMixture.from_parameters(
        weights, means, covariances=covariances, warm_start=True, fixed="precisions"
    )
    _, densities = reference.posterior(X, weights, means, np.linalg.inv(covariances))
    assert_allclose(model.score_samples(X), densities)
    assert model.fit(X).score(X) > densities.mean()
    assert_allclose(model.covariances_, covariances, atol=1e-10)
    factors = model.precisions_cholesky_
    assert_allclose(factors @ factors.mT, model.precisions_, atol=1e-10)


def test_a_sample_follows_its_own_seed():
    model = sg.GMRFMixture.from_parameters(
        [1], [[0, 5]], covariances=[[1, 9]], precision=sg.Diagonal(), random_state=0
    )
    first, again, other = (model.sample(4000, random_state=seed)[0] for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()
    assert_allclose(first.std(axis=0), [1, 3], rtol=0.05)


@pytest.mark.parametrize(
    ("attempt", "advice"),
    [
        (lambda: sg.GMRFMixture(covariance_type="diag"), r"precision=Diagonal\(\)"),
        (lambda: sg.GMRFMixture().set_params(covariance_type="tied"), r"precision=Tied\(\)"),
        (lambda: sg.GMRFMixture(init_params="kmeans"), "scalegmrf.GaussianMixture"),
        (lambda: sg.GMRFMixture(n_clusters=3), "Write n_components"),
        (lambda: sg.GMRFMixture(max_iters=3), "Did you mean max_iter"),
        (lambda: sg.GMRFMixture(precision="full").fit(X), r"precision=Dense\(\)"),
        (lambda: sg.GMRFMixture(precision=sg.Dense).fit(X), "with the parentheses"),
        (lambda: sg.GMRFMixture(fixed="mean").fit(X), "fixed must be one of"),
        (lambda: sg.GMRFMixture(fixed="means").fit(X), "Give means_init"),
        (lambda: sg.GMRF(alpha=0.1), "correlation scale"),
        (lambda: sg.GMRF(0.1).fit(X), r"DebiasedGlasso\(alpha=0.1\)"),
        (lambda: sg.GMRF(sg.grid_support(6, window=3)).fit(X), "KnownSupport"),
        (lambda: sg.GMRF(assume_centered=True), "Write zero_mean"),
        (lambda: setattr(sg.GMRFMixture(), "means_", X), "from_parameters"),
        (lambda: sg.GMRFMixture.from_parameters([1], [[0]]), "either precisions or covariances"),
        (lambda: sg.GMRFMixture.from_parameters([1], [[0]], [[[-1]]]), "not positive definite"),
    ],
)
def test_a_near_miss_says_what_to_write(attempt, advice):
    with pytest.raises((AttributeError, TypeError, ValueError), match=advice):
        attempt()
