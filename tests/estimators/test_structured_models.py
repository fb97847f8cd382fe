"""Tied, diagonal and spherical models."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import scalegmrf as sg
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.estimators.fitted import Fitted
from scalegmrf.support import entries_of
from scalegmrf.symmetric import SparseSymmetric
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X, _ = reference.clusters()
CHAIN = sg.grid_support(6, window=3)
MODELS = {"tied": sg.Tied(), "diag": sg.Diagonal(), "spherical": sg.Spherical()}
UNIT = {"tied": np.eye(6), "diag": np.ones((3, 6)), "spherical": np.ones(3)}


@pytest.mark.parametrize("kind", MODELS)
def test_weighted_steps_are_scikit_learns_on_repeated_rows(kind):
    counts = np.random.default_rng(0).integers(3, size=len(X))
    options = reference.given_start(X, 3) | {"precisions_init": UNIT[kind], "reg_covar": 1e-3}
    repeated = np.repeat(X, counts, axis=0)
    theirs = GaussianMixture(3, covariance_type=kind, **options).fit(repeated)
    ours = sg.GMRFMixture(3, precision=MODELS[kind], **options).fit(X, sample_weight=counts)
    assert ours.n_iter_ == theirs.n_iter_
    assert_allclose(ours.means_, theirs.means_, atol=1e-8)
    assert_allclose(ours.score_samples(X), theirs.score_samples(X), rtol=1e-8)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-8)
    assert_allclose(ours.bic(X, counts), theirs.bic(repeated))
    assert_allclose(ours.aic(X, counts), theirs.aic(repeated))


@pytest.mark.parametrize(
    ("model", "mask"), [(sg.KnownSupport(CHAIN), CHAIN.mask), (sg.Diagonal(), np.eye(6) > 0)]
)
def test_a_tied_support_gets_the_estimate_of_the_pooled_scatter(model, mask):
    start = reference.given_start(X, 3)
    fitted = sg.GMRFMixture(3, precision=sg.Tied(model), reg_covar=0, max_iter=1, **start).fit(X)
    shares, _ = reference.posterior(X, *start.values())
    means = shares.T @ X / shares.sum(axis=0)[:, None]
    scatter = sum(((X - m).T * share) @ (X - m) for m, share in zip(means, shares.T, strict=True))
    expected = reference.covariance_selection(scatter / len(X), mask)
    assert_allclose(fitted.precisions_, [expected] * 3, atol=1e-7)
    n_free = 2 + 18 + np.triu(mask).sum()
    assert_allclose(fitted.aic(X), 2 * n_free - 2 * len(X) * fitted.score(X))


@pytest.mark.parametrize("gap", [30, 1e9])
@pytest.mark.parametrize("model", [*MODELS.values(), sg.Tied(sg.AdaptiveGraph())], ids=repr)
def test_clusters_keep_their_width_however_far_apart_and_survive_saving(model, gap, tmp_path):
    labels = np.arange(900) % 3
    rows = np.random.default_rng(0).normal(size=(900, 4)) + gap * np.eye(4)[labels]
    fitted = sg.GMRFMixture(3, precision=model, random_state=0).fit(rows)
    assert adjusted_rand_score(labels, fitted.predict(rows)) == 1
    assert_allclose(fitted.variances_, 1, atol=0.3)
    fitted.save(tmp_path / "model.npz")
    loaded = sg.load(tmp_path / "model.npz")
    assert (repr(loaded), loaded.bic(rows)) == (repr(fitted), fitted.bic(rows))


@pytest.mark.parametrize("model", MODELS.values(), ids=repr)
def test_a_resumed_fit_ends_where_an_unbroken_one_does(model, tmp_path):
    options = {"precision": model, "random_state": 0, "exact": True, "tol": 0}
    sg.GMRFMixture(3, max_iter=2, checkpoint=tmp_path / "fit", **options).fit(X)
    resumed = sg.GMRFMixture(3, max_iter=5, checkpoint=tmp_path / "fit", **options).fit(X)
    whole = sg.GMRFMixture(3, max_iter=5, **options).fit(X)
    assert_array_equal(resumed.precisions_, whole.precisions_)


def test_an_empty_diagonal_component_is_given_half_of_another():
    rows = np.random.default_rng(0).normal(size=(400, 3)) + np.repeat([[0], [12]], 200, axis=0)
    start = {"weights_init": [0.5, 0.5], "means_init": [[6] * 3, [1e3] * 3]}
    model = sg.GMRFMixture(2, precision=sg.Diagonal(), precisions_init=np.ones((2, 3)), **start)
    with pytest.warns(UserWarning, match="re-seeded"):
        model.fit(rows)
    assert_allclose(np.sort(model.means_[:, 0]), [0, 12], atol=0.3)


@pytest.mark.slow
def test_a_wide_diagonal_model_makes_no_square_array(tmp_path):
    n, labels = 20_000, np.arange(30) % 3
    rows = np.random.default_rng(0).normal(size=(30, n)) + 2 * labels[:, None]
    model = sg.GMRFMixture(3, precision=sg.Diagonal(), random_state=0)
    model.fit(rows[:, :5]).predict(rows[:, :5])  # compiles
    tracemalloc.start()
    try:
        model.fit(rows).partial_fit(rows).save(tmp_path / "model.npz")
        model = sg.load(tmp_path / "model.npz")
        found, (draws, _), edges = model.predict(rows), model.sample(2), model.edges(0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < n**2 / 2  # half of a boolean one
    assert adjusted_rand_score(labels, found) == 1
    assert (draws.shape, edges, model.graph(0).nnz) == ((2, n), [], 0)
    assert_allclose(model.variances_[found[0]], rows[::3].var(axis=0), atol=1e-4)


@pytest.mark.parametrize(
    ("inner", "message"),
    [(CHAIN, r"Tied\(KnownSupport"), (sg.KnownSupport([CHAIN.mask] * 3), "one support")],
)
def test_what_cannot_be_tied_is_named(inner, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sg.GMRFMixture(3, precision=sg.Tied(inner)).fit(X)


def test_a_model_on_a_known_support_answers_with_no_square_array(tmp_path):
    n, chain = 20_000, sg.grid_support(20_000, window=3)
    entries = entries_of(chain)
    Q = SparseSymmetric(n, entries, np.where(entries % (n + 1), -1.0, 2.0))  # det Q = n + 1
    parameters = Parameters(np.ones(1), (Component.of(np.zeros(n), Q, log_det=np.log(n + 1)),))
    model = sg.GMRFMixture(precision=sg.KnownSupport(chain))
    model._adopt(Fitted(parameters, (), True), None)
    tracemalloc.start()
    try:
        model.save(tmp_path / "model.npz")
        model = sg.load(tmp_path / "model.npz")
        graph, edges, score = model.graph(0), model.edges(0), model.score(np.ones((2, n)))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < n**2 / 2  # half of a boolean one
    assert (graph.nnz, len(edges), edges[0]) == (2 * (n - 1), n - 1, (0, 1, pytest.approx(0.5)))
    assert score == pytest.approx((np.log(n + 1) - n * np.log(2 * np.pi) - 2) / 2)
    assert model.precision.support == chain
