"""AdaptiveGraph and SharedGraph, and the shrinkage and edge tests beneath them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats

import scalegmrf as sg
from scalegmrf.datasets import diffusion_precision, laplacian_precision, sample_gmrf
from scalegmrf.precision.base import Problem
from scalegmrf.precision.forward_selection import discovery_threshold, edge_gains
from scalegmrf.precision.shrinkage import Shrunk, _fit_prior, posterior
from tests.optimality import assert_valid, objective, sample_covariance, support_violation

MODELS = [sg.AdaptiveGraph(), sg.AdaptiveGraph(0.05), sg.SharedGraph(), sg.SharedGraph(9), Shrunk()]
every_model = pytest.mark.parametrize("model", MODELS, ids=repr)


def problem_of(X, component=0):
    S = np.atleast_2d(np.cov(X.T, bias=True))
    floor = 1e-6 * np.where(S.diagonal() > 0, S.diagonal(), 1)
    return Problem(component, S + np.diag(floor), len(X), floor=floor)


def m_step(model, problems):
    pooled = model.pool(problems)
    return model.estimate([replace(problem, pooled=pooled) for problem in problems])


def grid_problems(n_components, n_rows, shape=(4, 4), seed=0):
    truths = [diffusion_precision(shape, random_state=k) for k in range(n_components)]
    samples = [sample_gmrf(Q, n_rows, random_state=seed + k) for k, Q in enumerate(truths)]
    return truths, [problem_of(X, k) for k, X in enumerate(samples)]


def excess_loss(Q, covariance):
    """The Kullback–Leibler divergence from the truth, in nats a column."""
    return (
        (objective(Q, covariance) - objective(np.linalg.inv(covariance), covariance)) / len(Q) / 2
    )


def test_the_prior_maximises_the_inverse_wisharts_marginal_likelihood():
    S, n, rows = sample_covariance(30, 6), 6, 30.0

    def negative_evidence(logs):
        freedom, scale = np.exp(logs[0]) + n - 1, np.exp(logs[1])
        gammas = special.multigammaln((freedom + rows) / 2, n) - special.multigammaln(
            freedom / 2, n
        )
        after = np.linalg.slogdet(scale * np.eye(n) + rows * S)[1]
        return (freedom + rows) / 2 * after - freedom / 2 * n * np.log(scale) - gammas

    bounds = [(np.log(2.5), 9), (-9, 9)]
    best = optimize.minimize(negative_evidence, [2, 2], bounds=bounds, tol=1e-12)
    np.testing.assert_allclose(
        _fit_prior(np.linalg.eigvalsh(S), rows, np.inf), np.exp(best.x), rtol=2e-3
    )


def test_the_gains_are_those_of_least_squares_regressions():
    X = np.random.default_rng(0).normal(size=(500, 4))
    X[:, 0] += 2 * X[:, 2] + X[:, 1]
    gains = edge_gains((X.T @ X)[None], np.array([500]), 3)[0]
    residuals = [X[:, 0] @ X[:, 0]]
    residuals += [np.linalg.lstsq(X[:, used], X[:, 0])[1][0] for used in ([2], [2, 1], [2, 1, 3])]
    np.testing.assert_allclose(gains[[2, 1, 3]], -np.diff(np.log(residuals)) * [500, 499, 498])


def test_the_threshold_accepts_what_scipys_false_discovery_control_does():
    gains = np.triu(np.random.default_rng(0).normal(0, 2, (30, 30)) ** 2, 1)
    values = gains[gains > 0]
    expected = stats.false_discovery_control(stats.chi2.sf(values, 1)) <= 0.1
    assert np.array_equal(values >= discovery_threshold(gains, 1, 0.1), expected)


@every_model
def test_estimates_depend_on_neither_grouping_nor_units(model):
    _, problems = grid_problems(3, 150)
    pooled, units = model.pool(problems), np.logspace(-8, 8, 16)
    scales = np.outer(units, units)
    rescaled = [
        replace(each, covariance=each.covariance * scales, floor=each.floor * units**2)
        for each in problems
    ]
    for problem, one, other in zip(
        problems, m_step(model, problems), m_step(model, rescaled), strict=True
    ):
        (alone,) = model.estimate([replace(problem, pooled=pooled)])
        assert np.array_equal(alone.precision, one.precision)
        np.testing.assert_allclose(other.precision * scales, one.precision, rtol=1e-4, atol=1e-7)


@every_model
@pytest.mark.parametrize("seed", range(8))
def test_degenerate_components_get_valid_estimates(model, seed):
    rng = np.random.default_rng(seed)
    n, problems = [1, 2, 7, 20][seed % 4], []
    for k in range(1 + seed % 3):
        X = rng.normal(size=(rng.choice([1, 2, 5, 300]), n)) * 10.0 ** rng.integers(-3, 4)
        X[:, rng.integers(n)] = rng.choice([0, 1]) * X[:, rng.integers(n)]
        problems.append(replace(problem_of(X, k), n_samples=len(X) * rng.choice([1e-9, 1, 1e6])))
    for estimate in m_step(model, problems):
        assert_valid(estimate.precision)


@pytest.mark.parametrize("model", [sg.AdaptiveGraph(), sg.SharedGraph()], ids=repr)
def test_the_estimate_is_the_unpenalised_refit_on_the_true_graph(model):
    truth = laplacian_precision((5, 5))
    problem = problem_of(sample_gmrf(truth, 3000, random_state=0))
    (estimate,) = m_step(model, [problem])
    mask = estimate.precision != 0
    assert mask[truth != 0].all()
    assert mask[truth == 0].mean() < 0.01
    assert support_violation(estimate.precision, posterior(problem).for_graph(mask), mask) < 1e-6


@pytest.mark.parametrize("n_rows", [10, 30, 300, 30_000])
@pytest.mark.parametrize("kind", ["grid", "factors", "spread spectrum", "near copy"])
def test_the_default_predicts_no_worse_than_the_dense_or_the_diagonal_estimate(kind, n_rows):
    rng, n = np.random.default_rng(0), 25
    mixing = {
        "grid": np.linalg.cholesky(np.linalg.inv(laplacian_precision((5, 5)))).T,
        "factors": np.r_[rng.normal(size=(3, n)), 0.01 * np.eye(n)],
        "spread spectrum": np.logspace(-1, 1, n)[:, None]
        * stats.ortho_group.rvs(n, random_state=0),
        "near copy": np.c_[np.eye(n)[:, :-1], np.r_[1, np.zeros(n - 2), 0.01]],
    }[kind]
    problem = problem_of(rng.normal(size=(n_rows, len(mixing))) @ mixing)
    S, truth = problem.covariance, mixing.T @ mixing
    rivals = [excess_loss(Q, truth) for Q in (np.linalg.inv(S), np.diag(1 / S.diagonal()))]
    (estimate,) = m_step(sg.AdaptiveGraph(), [problem])
    assert excess_loss(estimate.precision, truth) < 1.1 * min(rivals)


def test_a_small_component_borrows_from_others_like_it():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(12, 12))
    problems = [problem_of(rng.normal(size=(N, 12)) @ mixing, k) for k, N in enumerate((8, 2000))]
    small, _ = m_step(sg.AdaptiveGraph(), problems)
    assert excess_loss(small.precision, mixing.T @ mixing) < 0.1


def test_only_a_rough_step_on_much_the_same_rows_reuses_the_prior():
    X = sample_gmrf(laplacian_precision((4, 4)), 60, random_state=0)
    first = posterior(problem_of(X))

    def prior_rows(rows, allowed_gap):
        problem = replace(problem_of(rows), state=first.state, allowed_gap=allowed_gap)
        return posterior(problem, reuse=True).prior_rows

    assert prior_rows(X[2:], 1e-3) == first.prior_rows
    for rows, allowed_gap in [(X[2:], 0.0), (X[30:], 1e-3)]:
        assert (
            prior_rows(rows, allowed_gap)
            == posterior(problem_of(rows)).prior_rows
            != first.prior_rows
        )


def test_components_together_find_the_graph_that_none_finds_alone():
    truths, problems = grid_problems(12, 40)
    true = (truths[0] != 0) & ~np.eye(16, dtype=bool)
    shared = [estimate.precision != 0 for estimate in m_step(sg.SharedGraph(), problems)]
    assert all(np.array_equal(mask, shared[0]) for mask in shared)
    assert shared[0][true].all()
    assert shared[0][truths[0] == 0].mean() < 0.05
    assert all((m_step(sg.SharedGraph(), [p])[0].precision[true] == 0).any() for p in problems)


@pytest.mark.parametrize("bound", [0, 5, 20])
def test_the_bound_keeps_true_edges_and_overrides_an_earlier_graph(bound):
    truths, problems = grid_problems(4, 1000)
    earlier = m_step(sg.SharedGraph(), problems)
    problems = [replace(p, state=e.state) for p, e in zip(problems, earlier, strict=True)]
    Q = m_step(sg.SharedGraph(bound), problems)[0].precision
    assert np.count_nonzero(np.triu(Q, 1)) == bound
    assert not Q[truths[0] == 0].any()


@pytest.mark.parametrize("model", [sg.AdaptiveGraph(0.3), sg.SharedGraph()], ids=repr)
def test_a_graph_is_kept_while_the_rows_barely_change_and_no_longer(model):
    X = sample_gmrf(laplacian_precision((4, 4)), 400, random_state=0)
    (first,) = m_step(model, [problem_of(X)])

    def graph_after(rows):
        warm = replace(problem_of(rows), previous=first.precision, state=first.state)
        return m_step(model, [warm])[0].precision != 0

    assert np.array_equal(graph_after(X[:370]), first.precision != 0)
    walks = np.random.default_rng(0).normal(size=(400, 16)).cumsum(axis=1)
    assert np.diagonal(graph_after(walks), 1).all()


@pytest.mark.parametrize("model", [sg.AdaptiveGraph(), sg.SharedGraph()], ids=repr)
def test_rows_that_sum_to_zero_keep_their_graph(model):
    truth = laplacian_precision((4, 5))
    X = sample_gmrf(truth, 5000, random_state=0)
    (estimate,) = m_step(model, [problem_of(X - X.mean(axis=1, keepdims=True))])
    assert estimate.precision[truth != 0].all()
    assert np.count_nonzero(np.triu(estimate.precision, 1)) < 90
    assert (estimate.state["collinear"] == 0).all()


def test_small_collinear_groups_are_found_and_joined():
    X = np.random.default_rng(0).normal(size=(500, 12))
    X[:, 3], X[:, 9], X[:, 11] = 7 * X[:, 1], X[:, 4] + X[:, 5], 2.0
    (estimate,) = m_step(sg.AdaptiveGraph(), [problem_of(X)])
    assert estimate.state["collinear"].tolist() == [-1, 1, -1, 1, 4, 4, -1, -1, -1, 4, -1, -1]
    assert estimate.precision[[1, 4, 4, 5], [3, 5, 9, 9]].all()
    assert np.count_nonzero(np.triu(estimate.precision, 1)) < 10
    assert (m_step(sg.AdaptiveGraph(), [problem_of(X[:8])])[0].state["collinear"] == -1).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sg.AdaptiveGraph(1.5), "between 0 and 1"),
        (sg.AdaptiveGraph(shrinkage=0), "above 0"),
        (sg.SharedGraph(2.5), "integer"),
        (sg.SharedGraph(false_discovery_rate=None), "between 0 and 1"),
    ],
)
def test_bad_settings_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        sg.GMRF(model).fit(np.eye(3))


@pytest.mark.parametrize("model", [sg.AdaptiveGraph(shrinkage=2), sg.SharedGraph(20)], ids=repr)
def test_a_fitted_mixture_survives_saving(model, tmp_path):
    X = sample_gmrf(laplacian_precision((4, 4)), 600, random_state=0)
    X[:300] += 9
    mixture = sg.GMRFMixture(2, precision=model, random_state=0).fit(X)
    mixture.save(tmp_path / "model.npz")
    loaded = sg.load(tmp_path / "model.npz")
    assert loaded.precision.get_params() == model.get_params()
    assert loaded.score(X) == mixture.score(X)
