"""What a component's rows show, and that a Gaussian's show nothing."""

import numpy as np
import pytest
from scipy import stats

from scalegmrf.em.parameters import Component
from scalegmrf.fitting.moves.hidden_clusters import _best_halves, hidden_cluster, stray_cluster


def test_a_cut_gains_what_two_gaussians_do_over_one():
    rng = np.random.default_rng(0)
    parts = rng.normal(0, 1, 3000), rng.normal(12, 2, 1000)
    x = np.concatenate(parts)
    cluster = _best_halves(np.c_[rng.normal(size=4000), x], np.ones(4000))

    def log_likelihood(part):
        return (stats.norm.logpdf(part, part.mean(), part.std()) + np.log(len(part) / 4000)).sum()

    expected = sum(map(log_likelihood, parts)) - log_likelihood(x)
    assert cluster.gain == pytest.approx(expected, rel=0.01)
    assert np.mean(cluster.shares != (np.arange(4000) < 3000)) < 0.001


@pytest.mark.parametrize(("n_rows", "n"), [(30, 1), (300, 3), (3000, 20)])
def test_a_gaussian_hides_no_cluster(n_rows, n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n))
    component = Component.of(np.zeros(n), np.eye(n))
    assert hidden_cluster(X, np.ones(n_rows), component, np.eye(n), rng).gain < 10
    assert stray_cluster(X, np.ones(n_rows), component, 0).gain < 10


def test_strays_gain_what_a_shifted_copy_of_the_component_does():
    X = np.random.default_rng(0).normal(size=(2000, 1))
    X[:10] += 20
    cluster = stray_cluster(X, np.ones(2000), Component.of(np.zeros(1), np.eye(1)), 3000)
    shifted = stats.norm.logpdf(X[:10], X[:10].mean()) - stats.norm.logpdf(X[:10])
    expected = shifted.sum() + 10 * np.log(10 / 5000) + 4990 * np.log(4990 / 5000)
    assert cluster.gain == pytest.approx(expected - 1)  # less a nat a column, for chance
    assert (cluster.shares == (np.arange(2000) < 10)).all()
