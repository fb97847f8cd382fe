"""Components go where rows are badly explained, and a crawl is seen through to its end."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import scalegmrf as sg
from scalegmrf.em.leaps import leap
from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.run import Iterate
from scalegmrf.fitting.moves import trials

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def apart(labels, rng, n=3):
    return rng.normal(size=(len(labels), n)) + 9 * np.eye(n)[labels]


@pytest.mark.parametrize(("n_rare", "distance"), [(6, 25), (1, 400)])
def test_rows_too_rare_for_the_sample_get_a_component_in_any_chunks(n_rare, distance):
    rng = np.random.default_rng(0)
    X = apart(np.arange(70_000) % 2, rng)
    X[rare := rng.choice(len(X), n_rare), 2] += distance
    model = sg.GMRFMixture(3, random_state=0).fit(X)
    assert set(np.flatnonzero(model.predict(X) == model.weights_.argmin())) == set(rare)
    chunked = sg.GMRFMixture(3, random_state=0).fit(da.from_array(X, (9000, 3)))
    assert_array_equal(chunked.precisions_, model.precisions_)


@pytest.mark.parametrize("later", [[0, 1, 2], [2]], ids=["among the others", "alone"])
@pytest.mark.parametrize("size", [30, 300])
def test_a_cluster_that_arrives_late_in_a_stream_gets_a_spare_component(later, size):
    rng = np.random.default_rng(0)
    model = sg.GMRFMixture(3, random_state=0).partial_fit(apart(np.arange(600) % 2, rng))
    for _ in range(3):
        model.partial_fit(apart(rng.choice(later, size), rng))
    labels = np.arange(900) % 3
    assert adjusted_rand_score(labels, model.predict(apart(labels, rng))) > 0.99


def test_a_stream_does_not_merge_two_clusters_for_a_few_strays():
    rng = np.random.default_rng(0)
    labels = np.arange(3000) % 3
    model = sg.GMRFMixture(3, random_state=0).partial_fit(X := apart(labels, rng))
    model.partial_fit(rng.normal(-5, 1, (8, 3)))
    assert adjusted_rand_score(labels, model.predict(X)) > 0.99


def test_a_stream_keeps_the_order_of_given_means():
    rng, means = np.random.default_rng(0), [[9, 0, 0], [0, 9, -1], [0, 9, 1]]
    model = sg.GMRFMixture(3, means_init=means, random_state=0)
    model.partial_fit(apart(np.arange(600) % 2, rng)).partial_fit(
        rng.normal([30, 0, 0], 1, (99, 3))
    )
    assert_allclose(model.means_[1:, 1], 9, atol=0.5)


def overlapping(seed):
    rng, labels = np.random.default_rng(seed), np.arange(4000) % 2
    return rng.normal(size=(4000, 2)) * np.array([[1, 1], [0.6, 1.5]])[labels] + labels[:, None]


@pytest.mark.parametrize("seed", range(2))
def test_a_crawl_ends_near_the_optimum(seed):
    X, start = overlapping(seed), [[-1, 1], [2, 0]]
    model = sg.GMRFMixture(2, precision=sg.Dense(), means_init=start).fit(X)
    plain = GaussianMixture(2, means_init=start, tol=1e-7, max_iter=999, random_state=0).fit(X)
    assert model.score(X) > plain.score(X) - 5e-4
    assert model.n_iter_ < plain.n_iter_ / 2


def test_a_leap_that_goes_wrong_is_undone(monkeypatch):
    def astray(before, latest, after, longest):
        leaps.append(longest)
        return longest, after.take(np.zeros(2, int))

    leaps, X = [], overlapping(0)
    monkeypatch.setattr(trials, "leap", astray)
    model = sg.GMRFMixture(2, precision=sg.Dense(), means_init=[[-1, 1], [2, 0]]).fit(X)
    assert leaps[1] < leaps[0]
    assert np.diff(model.lower_bounds_).min() > -1e-12
    assert model.score(X) >= model.lower_bounds_[-1] > model.lower_bounds_[0]


def test_a_fit_resumes_alike_from_any_step_of_its_leaps(tmp_path):
    X, options = overlapping(0)[:600], {"means_init": [[-1, 1], [2, 0]], "random_state": 0}
    unbroken = sg.GMRFMixture(2, **options).fit(X)
    for max_iter in range(1, unbroken.n_iter_ + 1):
        model = sg.GMRFMixture(2, max_iter=max_iter, checkpoint=tmp_path / "fit.ckpt", **options)
        model.fit(X)
    assert model.lower_bounds_ == unbroken.lower_bounds_
    assert_array_equal(model.precisions_, unbroken.precisions_)


def leap_towards(limit):
    """Along a variance that goes a tenth of the way from 1 to ``limit`` at each step."""

    def at(step):
        variance = limit + (1 - limit) * 0.9**step
        return Moments(np.zeros(1, int), np.ones(1), np.zeros((1, 1)), np.full((1, 1), variance))

    parameters = Parameters(np.ones(1), (Component.of(np.zeros(1), np.eye(1)),))
    return leap(at(0), Iterate(parameters, at(1), np.zeros(1)), at(2), 64)


def test_a_leap_ends_at_the_limit_of_a_geometric_path():
    length, ahead = leap_towards(2.0)
    assert (length, ahead.variances.item()) == pytest.approx((10, 2))


def test_no_leap_takes_most_of_a_variance():
    assert leap_towards(0.01) == (0, None)
