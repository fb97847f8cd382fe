import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.scoring.kernels import score_all
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import responsibilities, standardise
from scalegmrf.em.statistics import Pattern, summarise
from scalegmrf.support import entries_of
from scalegmrf.symmetric import symmetric
from tests import reference


def random_mask(rng, n, density):
    mask = rng.random((n, n)) < density / 2
    return mask | mask.T | np.eye(n, dtype=bool)


@st.composite
def cases(draw, spread=1.0):
    """Rows, and a mixture with its own graph per component, of sizes that fit no vector."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, K, m = draw(st.integers(1, 41)), draw(st.integers(1, 9)), draw(st.integers(1, 200))
    precisions = []
    for _ in range(K):
        A = rng.normal(size=(n, n)) * random_mask(rng, n, draw(st.sampled_from([0, 0.2, 2])))
        precisions.append(A + A.T + (0.01 - np.linalg.eigvalsh(A + A.T)[0]) * np.eye(n))
    weights, means = rng.dirichlet(np.ones(K)), spread * rng.normal(size=(K, n))
    X = means[rng.integers(K, size=m)] + rng.normal(size=(m, n))
    X = X.astype(draw(st.sampled_from([np.float32, np.float64])))
    parameters = Parameters.of(weights, map(Component.of, means, precisions))
    return X, (weights, means, precisions), Scorer.of(parameters)


@pytest.mark.parametrize("spread", [0.1, 3, 1e6, 1e25])
@given(data=st.data())
def test_responsibilities_match_the_formula_however_far_apart_the_means(spread, data):
    X, mixture, scorer = data.draw(cases(spread))
    shares, densities = reference.posterior(X, *mixture)
    found = responsibilities(X, scorer)
    assert_allclose(found.log_densities, densities, rtol=1e-11, atol=1e-8)
    assert_allclose(found.dense(), shares, atol=1e-8)


@pytest.mark.parametrize("negligible", [1e-10, 1e-3])
@given(seed=st.integers(0, 2**32), n=st.integers(1, 30), K=st.integers(17, 70))
def test_ruling_components_out_by_their_peak_drops_no_share_that_counts(negligible, seed, n, K):
    rng = np.random.default_rng(seed)
    widths, weights = 10 ** rng.uniform(-3, 3, K), rng.dirichlet(np.ones(K))
    means = rng.normal(size=(K, n)) * widths[:, None]
    precisions = [np.cov(rng.normal(size=(n, 2 * n + 2))).reshape(n, n) / w**2 for w in widths]
    drawn = rng.integers(K, size=150)
    X = means[drawn] + rng.normal(size=(150, n)) * widths[drawn, None]
    scorer = Scorer.of(Parameters.of(weights, map(Component.of, means, precisions)))
    shares, _ = reference.posterior(X, weights, means, precisions)
    found = responsibilities(X, scorer, negligible).dense()
    assert (found[shares > negligible] > 0).all()
    assert_allclose(found, shares, atol=K * negligible + 1e-9)


@pytest.mark.parametrize("spread", [0, 1, 1e3])
@given(data=st.data())
def test_screened_scores_stay_within_their_error_bound(spread, data):
    X, mixture, scorer = data.draw(cases(spread))
    Z, energies = standardise(X, scorer.centre, scorer.inverse_scale)
    errors = np.abs(score_all(Z, scorer.screen).T - reference.log_joint(X, *mixture))
    assert (errors <= np.outer(energies, scorer.error_slopes) + scorer.error_offsets).all()


@given(cases(), st.sampled_from([0, 0.1, 2]))
def test_statistics_match_weighted_sums_on_any_pattern(case, density):
    X, mixture, scorer = case
    rng, n, means = np.random.default_rng(0), X.shape[1], mixture[1]
    mask, weights = random_mask(rng, n, density), rng.random(len(X))
    pattern = Pattern.of(entries_of(mask), len(mask))
    found = summarise(X, weights, responsibilities(X, scorer), means, pattern)
    shares, densities = reference.posterior(X, *mixture)
    assert_allclose(found.log_likelihood, weights @ densities)
    assert_allclose(np.delete(shares, found.touched, axis=1), 0, atol=1e-9)
    assert_allclose(found.counts, weights @ shares[:, found.touched], atol=1e-7)
    for k, first, second in zip(found.touched, found.first, found.second, strict=True):
        d, share = X - means[k], shares[:, k] * weights
        assert_allclose(first, share @ d, atol=1e-6)
        assert_allclose(symmetric(pattern.entries, second, n), (d.T * share) @ d * mask, atol=1e-6)


def test_statistics_hold_only_the_components_that_their_rows_touched_and_still_add_up():
    means, rng = 100.0 * np.arange(6)[:, None] * np.ones(3), np.random.default_rng(0)
    scorer = Scorer.of(Parameters.of(np.ones(6), (Component.of(m, np.eye(3)) for m in means)))
    X = means[[4, 1, 1, 5, 4, 2]] + rng.normal(size=(6, 3))
    head, tail, whole = (
        summarise(
            Y,
            np.ones(len(Y)),
            responsibilities(Y, scorer),
            means,
            Pattern.of(entries_of(np.eye(3)), 3),
        )
        for Y in (X[:3], X[3:], X)
    )
    assert (list(head.touched), list(tail.touched)) == ([1, 4], [2, 4, 5])
    for name in ("touched", "counts", "first", "second"):
        assert_allclose(getattr(head + tail, name), getattr(whole, name))
