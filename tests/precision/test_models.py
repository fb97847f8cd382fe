"""What every precision model promises, and then what each promises alone."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA

from benchmarks.dense_problems import estimate_densely
from scalegmrf import DebiasedGlasso, Dense, Glasso, KnownSupport, LowRank, grid_support
from scalegmrf.datasets import laplacian_precision, sample_gmrf
from scalegmrf.precision.base import Problem
from tests.devices import REAL_LIBRARIES, strict_device
from tests.optimality import (
    assert_valid,
    correlation,
    glasso_violation,
    objective,
    patch_covariance,
    sample_covariance,
    support_violation,
)

MODELS = {
    "dense": lambda n: Dense(),
    "known": lambda n: KnownSupport(grid_support(n, 7)),
    "glasso": lambda n: Glasso(0.2),
    "debiased": lambda n: DebiasedGlasso(),
    "neighborhood": lambda n: DebiasedGlasso(selector="neighborhood"),
    "low rank": lambda n: LowRank(min(n, 2)),
}
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
DEVICES = [
    pytest.param(strict_device, id="strict"),
    pytest.param(lambda: strict_device(silent_cholesky=True), id="silent"),
    *REAL_LIBRARIES,
]


def three_problems():
    return [Problem(k, sample_covariance(N, 12, k), N) for k, N in enumerate((20, 60, 400))]


def estimate(model, S, n_samples=100, device=None, **warm):
    return estimate_densely(model, [Problem(7, S, n_samples, **warm)], device)[0]


@every_model
def test_estimates_depend_on_neither_grouping_nor_pickling(make):
    problems, model = three_problems(), make(12)
    for problem, together in zip(problems, estimate_densely(model, problems), strict=True):
        (alone,) = estimate_densely(pickle.loads(pickle.dumps(model)), [problem])
        assert np.array_equal(alone.precision, together.precision)
        assert together.warning is None
        assert np.array_equal(problem.covariance, three_problems()[problem.component].covariance)


@pytest.mark.parametrize("open_device", DEVICES)
@pytest.mark.parametrize("name", ["known", "glasso", "debiased"])
def test_a_device_gives_the_cpus_model_in_batches_of_any_size(name, open_device):
    problems, model, device = three_problems(), MODELS[name](12), open_device()
    unseen = sample_covariance(50, 12, seed=9)
    expected = estimate_densely(model, problems)
    for memory in (device.memory, 1):
        found = estimate_densely(model, problems, replace(device, memory=memory))
        for cpu, other in zip(expected, found, strict=True):
            assert np.array_equal(cpu.precision != 0, other.precision != 0)
            assert other.warning is None
            assert objective(other.precision, unseen) == pytest.approx(
                objective(cpu.precision, unseen), abs=1e-8, rel=0
            )


@pytest.mark.parametrize("open_device", DEVICES)
def test_a_singular_component_does_not_disturb_its_batch(open_device):
    model, problems = KnownSupport(grid_support(12, 7)), three_problems()
    problems[1] = Problem(1, sample_covariance(3, 12), 3)
    found = estimate_densely(model, problems, open_device())
    assert [item.warning is None for item in found] == [True, False, True]
    for cpu, other in zip(estimate_densely(model, problems), found, strict=True):
        np.testing.assert_allclose(other.precision, cpu.precision, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "low rank"])
def test_rescaling_columns_rescales_the_estimate(name):
    S, units = sample_covariance(60, 12), np.outer(*[np.logspace(-8, 8, 12)] * 2)
    model = MODELS[name](12)
    np.testing.assert_allclose(
        estimate(model, S * units).precision * units, estimate(model, S).precision, rtol=1e-7
    )


@every_model
def test_another_components_warm_start_changes_nothing(make):
    model, S = make(48), sample_covariance(200, 48)
    other = estimate(model, patch_covariance(4))
    warm = estimate(model, S, previous=other.precision, state=other.state)
    np.testing.assert_allclose(warm.precision, estimate(model, S).precision, atol=1e-5)


def degenerate_tables():
    X = np.random.default_rng(0).normal(size=(300, 8))
    return {
        "one column": X[:, :1],
        "one row": X[:1],
        "two rows": X[:2],
        "three distinct rows": np.tile(X[:3], (100, 2)),
        "constant column": np.c_[X, np.ones(300)],
        "duplicates": np.repeat(X, 3, axis=1),
        "collinear": np.c_[X, X.sum(axis=1)],
        "100×99": np.random.default_rng(0).normal(size=(100, 99)),
        "30×300": np.random.default_rng(0).normal(size=(30, 300)),
    }


@every_model
@pytest.mark.parametrize("table", degenerate_tables())
def test_degenerate_data_gives_a_positive_definite_model_even_with_no_floor(make, table):
    X = degenerate_tables()[table]
    found = estimate(make(X.shape[1]), np.atleast_2d(np.cov(X.T, bias=True)), len(X))
    assert_valid(found.precision)


@pytest.mark.parametrize("name", ["dense", "known", "debiased", "low rank"])
def test_a_needed_ridge_is_reported_with_the_component_and_the_remedy(name):
    warning = estimate(MODELS[name](4), np.ones((4, 4))).warning
    assert warning.startswith("component 7: ")
    assert "ridge" in warning
    assert "raise" in warning


def test_no_penalty_keeps_every_edge_even_when_a_ridge_is_needed():
    found = estimate(DebiasedGlasso(0), sample_covariance(3, 6))
    assert found.n_parameters == 21
    assert "ridge of 1e-06" in found.warning


def test_a_rough_step_makes_nearly_all_of_the_possible_gain():
    model, old = KnownSupport(grid_support((8, 8, 3), window=5)), patch_covariance(8)
    joined = np.random.default_rng(0).multivariate_normal(np.zeros(192), old, size=200)
    new = 0.9 * old + 0.1 * joined.T @ joined / 200
    start = estimate(model, old).precision
    rough, best = (
        objective(estimate(model, new, previous=start, allowed_gap=allowed_gap).precision, new)
        for allowed_gap in (1e-3, 0)
    )
    assert 0 < rough - best < 0.05 * (objective(start, new) - best)


def test_dense_inverts():
    S = sample_covariance(50, 6)
    found = estimate(Dense(), S)
    np.testing.assert_allclose(found.precision @ S, np.eye(6), atol=1e-12)
    assert found.n_parameters == 21


def test_each_component_may_have_its_own_support_and_reads_only_the_pattern():
    masks = [grid_support(12, 3).mask, grid_support((3, 4), 3).mask, np.eye(12, dtype=bool)]
    model = KnownSupport([grid_support(12, 3), sparse.csr_array(masks[1]), masks[2].tolist()])
    model.check(12, 3)
    pattern = model.pattern(12).mask
    assert np.array_equal(pattern, masks[0] | masks[1])
    problems = [replace(p, covariance=p.covariance * pattern) for p in three_problems()][::-1]
    for problem, found in zip(problems, estimate_densely(model, problems), strict=True):
        mask = masks[problem.component]
        assert support_violation(found.precision, problem.covariance, mask) < 1e-6
        assert found.n_parameters == np.triu(mask).sum()


def test_alpha_and_ridge_are_on_the_correlation_scale():
    S = sample_covariance(40, 10) * np.outer(*[np.arange(1, 11)] * 2)
    scales = np.outer(*[np.sqrt(np.diag(S))] * 2)
    penalised = estimate(Glasso(0.3), S)
    assert glasso_violation(penalised.precision * scales, correlation(S), 0.3) < 1e-8
    refit, mask = estimate(DebiasedGlasso(0.3, ridge=0.2), S), penalised.precision != 0
    assert support_violation(refit.precision, S + 0.2 * np.diag(np.diag(S)), mask) < 1e-6
    assert penalised.n_parameters == refit.n_parameters == np.triu(mask).sum()


def test_the_debiased_warm_start_is_the_penalised_estimate_not_the_refit():
    S = sample_covariance(40, 10)
    expected, found = (estimate(model, S).state for model in (Glasso(0.3), DebiasedGlasso(0.3)))
    np.testing.assert_allclose(found["glasso_values"], expected["glasso_values"], atol=1e-6)


def test_a_rough_step_keeps_its_graph_until_the_rows_speak_against_it():
    model, truth = DebiasedGlasso(0.1), laplacian_precision((6, 6))
    first, second = (np.cov(sample_gmrf(truth, 300, random_state=seed).T) for seed in (0, 1))
    last = estimate(model, first, 300)

    def graph(S, n_samples, allowed_gap):
        found = estimate(
            model, S, n_samples, previous=last.precision, state=last.state, allowed_gap=allowed_gap
        )
        return found.precision != 0

    near = 0.8 * first + 0.2 * second
    afresh = estimate(model, near).precision != 0
    assert (afresh != (last.precision != 0)).any()
    assert np.array_equal(graph(near, 300, 1e-9), last.precision != 0)
    assert np.array_equal(graph(near, 300, 0), afresh)
    assert np.array_equal(graph(near, 10**6, 1e-9), afresh)
    assert np.array_equal(graph(np.eye(36), 300, 1e-9), np.eye(36))


def test_the_automatic_alpha_keeps_true_edges_and_few_chance_ones():
    truth = laplacian_precision((6, 6))
    X = sample_gmrf(truth, 500, random_state=0)
    assert estimate(DebiasedGlasso(), np.cov(X.T), 500).precision[truth != 0].all()
    noise = np.random.default_rng(0).normal(size=(500, 36))
    assert estimate(DebiasedGlasso(), np.cov(noise.T), 500).n_parameters - 36 < 10


@pytest.mark.parametrize(("rank", "n_parameters"), [(1, 7), (3, 16), (5, 21), (6, 21)])
def test_low_rank_is_probabilistic_pca(rank, n_parameters):
    X = np.random.default_rng(0).normal(size=(80, 6)).cumsum(axis=1)
    found = estimate(LowRank(rank), np.cov(X.T))
    np.testing.assert_allclose(found.precision, PCA(rank).fit(X).get_precision(), atol=1e-10)
    assert found.n_parameters == n_parameters


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (KnownSupport(grid_support(5)), "for 5 variables, but the data have 4"),
        (KnownSupport([np.eye(4)] * 3), "3 supports for 2 components"),
        (Glasso(-1), "alpha"),
        (DebiasedGlasso("best"), "'auto'"),
        (DebiasedGlasso(np.ones((3, 3))), "3×3"),
        (DebiasedGlasso(ridge=np.inf), "ridge"),
        (DebiasedGlasso(selector="lasso"), "neighborhood"),
        (LowRank(5), "rank is 5, but the data have only 4"),
        (LowRank(1.5), "integer"),
    ],
)
def test_bad_settings_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.check(4, 2)
