"""The numbers, against scikit-learn, SciPy and a plain EM."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import scalegmrf as sg
from scalegmrf.estimators import training
from scalegmrf.fitting.convergence import outcome
from scalegmrf.fitting.starts import first_run as starts
from tests import reference
from tests.reference import clusters, given_start

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


@pytest.mark.parametrize(("n", "n_components"), [(1, 2), (6, 3), (20, 8)])
def test_dense_follows_scikit_learn_from_the_same_start(n, n_components):
    X, _ = clusters(4000, n, n_components, spread=1)
    options = given_start(X, n_components) | {"max_iter": 10, "tol": 0, "reg_covar": 1e-6}
    ours = sg.GMRFMixture(n_components, precision=sg.Dense(), **options).fit(X)
    theirs = GaussianMixture(n_components, **options).fit(X)
    assert ours.score(X) == pytest.approx(theirs.score(X), abs=1e-8)
    assert ours.lower_bound_ == pytest.approx(theirs.lower_bound_, abs=1e-8)
    assert (ours.n_iter_, ours.converged_) == (10, False)
    for name in ("weights_", "means_", "precisions_", "covariances_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, atol=1e-6)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    assert_allclose(ours.score_samples(X), theirs.score_samples(X), atol=1e-5)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    assert_allclose([ours.aic(X), ours.bic(X)], [theirs.aic(X), theirs.bic(X)])


@pytest.mark.parametrize("zero_mean", [False, True])
def test_known_support_follows_plain_em_and_never_falls(zero_mean):
    X, _ = clusters(2000, 16, 5, spread=0.3)
    support, start = sg.grid_support((4, 4), window=3), given_start(X, 5)
    if zero_mean:
        start["means_init"] *= 0
        start["precisions_init"] *= np.linspace(0.5, 2, 5)[:, None, None]
    model = sg.GMRFMixture(
        5, precision=sg.KnownSupport(support), zero_mean=zero_mean, reg_covar=0, tol=0, **start
    )
    model.set_params(max_iter=12).fit(X)
    weights, means, precisions, bounds = reference.em(
        X, *start.values(), support.mask, 12, zero_mean
    )
    assert_allclose(model.lower_bounds_, bounds, atol=1e-6, rtol=0)
    assert_allclose(model.weights_, weights, atol=1e-5)
    assert_allclose(model.means_, means, atol=0 if zero_mean else 1e-4)
    assert_allclose(model.precisions_, precisions, atol=1e-3)
    assert not model.precisions_[:, ~support.mask].any()
    assert (np.diff(model.lower_bounds_) > 0).all()


def test_each_component_keeps_its_own_support():
    X, _ = clusters(n_components=2)
    supports = [sg.grid_support(6, window=3), np.eye(6, dtype=bool)]
    model = sg.GMRFMixture(2, precision=sg.KnownSupport(supports), random_state=0).fit(X)
    assert_array_equal(model.precisions_ != 0, [supports[0].mask, supports[1]])
    free = (6 + 5) + 6 + 2 * 6 + 1
    assert model.aic(X) == pytest.approx(-2 * len(X) * model.score(X) + 2 * free)


def test_the_default_finds_the_clusters_and_their_chains():
    X, labels = clusters(6000, spread=4)
    model = sg.GMRFMixture(3, random_state=0).fit(X)
    assert model.converged_
    assert adjusted_rand_score(labels, model.predict(X)) > 0.99
    for k in range(3):
        strongest = {(edge.source, edge.target) for edge in model.edges(k)[:5]}
        assert strongest == {(j, j + 1) for j in range(5)}
        Q = model.precisions_[k]
        assert model.graph(k)[0, 1] == pytest.approx(-Q[0, 1] / np.sqrt(Q[0, 0] * Q[1, 1]))


def test_zero_mean_components_are_told_apart_by_their_precisions():
    X, labels = clusters(3000, n=30, spread=0)
    chain = sg.KnownSupport(sg.grid_support(30, window=3))
    model = sg.GMRFMixture(3, precision=chain, zero_mean=True, random_state=0).fit(X)
    assert not model.means_.any()
    covariances = [np.cov(X[labels == k].T) for k in range(3)]
    precisions = [reference.covariance_selection(S, chain.support.mask) for S in covariances]
    oracle = reference.log_joint(X, np.ones(3), model.means_, precisions).argmax(axis=1)
    best_possible = adjusted_rand_score(labels, oracle)
    assert adjusted_rand_score(labels, model.predict(X)) > best_possible - 0.02


def test_restarts_report_the_winner(monkeypatch):
    X, _ = clusters(n_components=6)
    seen = []
    best_run = training.best_run
    monkeypatch.setattr(training, "best_run", lambda steps, _, hook: best_run(steps, seen, hook))
    options = {"precision": sg.Dense(), "exact": True, "n_init": 6, "random_state": 0}
    model = sg.GMRFMixture(11, **options).fit(X)
    iterates, objectives = zip(*map(outcome, seen), strict=True)
    finals = [objective.on_rows for objective in objectives]
    assert len(set(np.round(finals, 3))) > 1
    assert model.lower_bound_ == model.lower_bounds_[-1] == max(finals)
    assert_array_equal(model.means_, iterates[np.argmax(finals)].parameters.means)


def test_a_warm_start_carries_on_and_may_converge_at_once_on_the_same_rows():
    X, _ = clusters(spread=0.5)
    options = {"precision": sg.Dense(), "exact": True, "tol": 0, "random_state": 0}
    whole = sg.GMRFMixture(3, max_iter=6, **options).fit(X)
    halves = sg.GMRFMixture(3, max_iter=3, warm_start=True, **options).fit(X).fit(X)
    assert halves.lower_bounds_ == whole.lower_bounds_[3:]
    assert halves.set_params(max_iter=1, tol=1e9).fit(X).converged_
    assert not halves.fit(X[1:]).converged_
    with pytest.raises(ValueError, match=r"\(3, 6\).*\(4, 6\)"):
        halves.set_params(n_components=4).fit(X)


def test_a_start_given_in_full_is_used_as_it_is(monkeypatch):
    X, _ = clusters()
    start = given_start(X, 3)
    monkeypatch.delattr(starts, "summarise_partition")
    model = sg.GMRFMixture(3, max_iter=0, **start).fit(X)
    assert_array_equal(model.means_, start["means_init"])
    assert_array_equal(model.precisions_, start["precisions_init"])


def test_given_means_alone_decide_which_component_is_which():
    X, labels = clusters(spread=5)
    means = np.array([X[labels == k].mean(axis=0) for k in (2, 0, 1)])
    assert_array_equal(sg.GMRFMixture(3, means_init=means).fit_predict(X), (labels + 1) % 3)


def test_sorted_rows_are_sampled_throughout_for_the_start_and_the_batches(capsys):
    X, labels = clusters(200_000, n=4, n_components=5, spread=8)
    model = sg.GMRFMixture(5, precision=sg.Dense(), random_state=0, verbose=1).fit(X)
    assert adjusted_rand_score(labels, model.predict(X)) > 0.99
    assert model.converged_
    log = capsys.readouterr().err
    assert "batches of 32,768" in log
    assert model.lower_bound_ == pytest.approx(model.score(X), abs=0.05)


def test_rows_of_zero_weight_are_never_sampled():
    X, _ = clusters()
    padded = np.concatenate([np.full((9000, 6), 1e3), X])
    weights = np.arange(len(padded)) >= 9000
    plain = sg.GMRFMixture(3, random_state=0).fit(X)
    weighted = sg.GMRFMixture(3, random_state=0).fit(padded, sample_weight=weights)
    assert_allclose(weighted.lower_bounds_, plain.lower_bounds_, atol=1e-8)


def test_samples_have_the_models_moments():
    X, _ = clusters()
    start = given_start(X, 3) | {"weights_init": np.float32([0.2, 0.3, 0.5000005])}
    model = sg.GMRFMixture(3, random_state=0, max_iter=0, **start).fit(X)
    assert_allclose(np.bincount(model.sample(50_000)[1]) / 50_000, [0.2, 0.3, 0.5], atol=0.01)
    rows, labels = model.set_params(max_iter=50).fit(X).sample(200_000)
    for k in range(3):
        assert_allclose(rows[labels == k].mean(axis=0), model.means_[k], atol=0.05)
        assert_allclose(np.cov(rows[labels == k].T), model.covariances_[k], atol=0.05, rtol=0.05)


def test_stopping_early_warns_and_is_otherwise_quiet(capsys):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        sg.GMRFMixture(3, max_iter=1).fit(clusters()[0])
    assert capsys.readouterr() == ("", "")


def test_a_fit_undoes_moves_that_would_lose_a_small_real_cluster():
    rng = np.random.default_rng(0)
    labels = rng.choice(12, 140_000, p=np.r_[0.005, 0.115, [0.088] * 10])
    X = rng.normal(size=(len(labels), 12)) + 30 * np.eye(12)[labels]
    model = sg.GMRFMixture(12, precision=sg.Dense(), random_state=0, n_init=2).fit(X)
    assert adjusted_rand_score(labels, model.predict(X)) == 1
