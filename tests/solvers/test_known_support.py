import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from scalegmrf import NoEstimateError, grid_support, solve_known_support
from scalegmrf.solvers.known_support.covariance_completion import complete
from scalegmrf.solvers.known_support.method_choice import Goal, maximise_likelihoods
from scalegmrf.solvers.known_support.proportional_scaling import StoppingRule, scale_proportionally
from scalegmrf.solvers.known_support.scaled_problem import ScaledProblem, SupportProblem
from scalegmrf.solvers.known_support.support_graph import Graph
from tests.devices import REAL_LIBRARIES, strict_device
from tests.optimality import (
    assert_valid,
    correlation,
    objective,
    patch_covariance,
    planted,
    sample_covariance,
    support_violation,
)


def on_device(open_device, copies=2):
    def solve(S, mask, start=None):
        # Problems that share one Graph are swept if it suits, and others take Newton steps.
        problems = [SupportProblem(Graph(mask), S, start) for _ in range(copies)]
        return maximise_likelihoods(problems, Goal(1e-10, certified=True), open_device())[0]

    return solve


SOLVERS = {
    "auto": solve_known_support,
    "newton": lambda *args, **options: solve_known_support(*args, method="newton", **options),
    "device": on_device(strict_device, copies=1),
    "device with a silent Cholesky": on_device(lambda: strict_device(silent_cholesky=True)),
}
every_solver = pytest.mark.parametrize(
    "solve",
    [
        *(pytest.param(solve, id=name) for name, solve in SOLVERS.items()),
        *(
            pytest.param(on_device(*each.values), id=each.id, marks=each.marks)
            for each in REAL_LIBRARIES
        ),
    ],
)


@every_solver
@pytest.mark.parametrize(("n", "density"), [(1, 0), (6, 0), (6, 1), (12, 0.3), (30, 0.15)])
def test_a_planted_solution_is_found(solve, n, density):
    Q, S = planted(n, density, seed=n)
    solution = solve(S, Q != 0)
    assert solution.converged
    assert support_violation(solution.precision, S, Q != 0) < 1e-5
    np.testing.assert_allclose(solution.precision, Q, atol=1e-4)


@given(st.integers(1, 40), st.floats(0, 1), st.integers(0, 999), st.sampled_from([1e-3, 1e-10]))
def test_the_gap_bounds_the_true_error(n, density, seed, tol):
    Q, S = planted(n, density, seed)
    for method in ("auto", "newton"):
        solution = solve_known_support(S, Q != 0, method=method, tol=tol)
        assert objective(solution.precision, S) - objective(Q, S) - 1e-12 <= solution.gap <= tol


def test_the_papers_preconditioner_solves_an_easy_problem():
    Q, S = planted(20, 0.2, seed=0)
    solution = solve_known_support(S, Q != 0, method="newton", preconditioner="diagonal")
    np.testing.assert_allclose(solution.precision, Q, atol=1e-6)


@every_solver
def test_real_patches_are_solved_in_any_units(solve):
    mask, units = grid_support((4, 4, 3), 3).mask, np.logspace(-8, 8, 48)
    S = patch_covariance(4) * np.outer(units, units)
    Q = solve(S, mask).precision * np.outer(units, units)
    assert support_violation((Q + Q.T) / 2, patch_covariance(4), mask) < 1e-6


@every_solver
def test_any_start_gives_the_same_answer(solve):
    Q, S = planted(10, 0.4, seed=0)
    for start in (-Q, 0 * Q, 1e9 * Q, 1e200 * Q, np.linalg.inv(S), planted(10, 0.9, seed=1)[0]):
        np.testing.assert_allclose(solve(S, Q != 0, start=start).precision, Q, atol=1e-4)


@every_solver
def test_a_good_start_saves_work(solve):
    Q, S = planted(30, 0.15, seed=0)
    assert solve(S, Q != 0, start=Q).n_iter < solve(S, Q != 0).n_iter / 2


@pytest.mark.parametrize("mask", [grid_support((5, 4), 3).mask, planted(20, 0.2, seed=3)[0] != 0])
def test_a_windowed_sweep_equals_plain_proportional_scaling(mask):
    S, graph, Q = correlation(sample_covariance(50, 20)), Graph(mask), np.eye(20)
    for clique in 2 * np.split(graph.cliques.members, graph.cliques.starts[1:-1]):
        block = np.ix_(clique, clique)
        Q[block] += np.linalg.inv(S[block]) - np.linalg.inv(np.linalg.inv(Q)[block])
    swept = scale_proportionally(ScaledProblem(SupportProblem(graph, S)), StoppingRule(20, 0.0, 2))
    np.testing.assert_allclose(graph.unpack(swept.Q), Q, atol=1e-12)


def test_completion_converges_by_itself_from_an_infeasible_start():
    S, graph = correlation(sample_covariance(15, 40)), Graph(planted(40, 0.1, seed=0)[0] != 0)
    swept = complete(ScaledProblem(SupportProblem(graph, S)), 1e-14, 200)
    assert swept.gap <= 1e-14
    assert support_violation(graph.unpack(swept.Q), S, graph.mask) < 1e-6


@given(st.integers(1, 20), st.floats(0, 1), st.integers(0, 999), st.sampled_from([0, 1, -1, 1e9]))
def test_a_small_whole_problem_is_solved_in_any_units_with_no_search_for_cliques(
    n, density, seed, multiple
):
    Q, units = planted(n, density, seed)[0], np.outer(*2 * [np.logspace(-6, 6, n)])
    # Off the graph S is far from the answer's inverse, but it stays positive definite.
    W, noise = np.linalg.inv(Q), np.where(Q == 0, correlation(sample_covariance(3, n)), 0)
    S = W + 0.9 * np.linalg.eigvalsh(W)[0] * noise / max(np.linalg.norm(noise, 2), 1)
    start = multiple * planted(n, 0.5, seed + 1)[0] / units if multiple else None
    problem = SupportProblem(Graph(Q != 0), (S + S.T) / 2 * units, start, is_whole=True)
    (solution,) = maximise_likelihoods([problem], Goal(1e-14))
    assert solution.converged
    np.testing.assert_allclose(solution.precision * units, Q, atol=1e-6)
    assert not solution.precision[Q == 0].any()
    assert "cliques" not in vars(problem.graph)


def test_a_large_graph_in_many_pieces_is_solved():
    Q, S = planted(150, 0.006, seed=0)
    np.testing.assert_allclose(solve_known_support(S, Q != 0).precision, Q, atol=1e-4)


def test_only_entries_on_the_support_matter_and_the_input_is_unchanged():
    S, support = patch_covariance(4), grid_support((4, 4, 3), 3)
    partial = np.asfortranarray(S * support.mask)
    assert np.linalg.eigvalsh(partial)[0] < 0
    Q = solve_known_support(partial, sparse.csr_array(support.mask), ridge=2.0).precision
    assert np.array_equal(partial, S * support.mask)
    assert np.array_equal(Q, solve_known_support(S + 2 * np.eye(48), support).precision)


def frustrated_cycle():
    """Four directions in a plane: each linked pair is independent, yet no estimate exists."""
    angles = np.array([0.0, 0.4, 0.9, 1.5])
    return np.cos(angles[:, None] - angles), np.eye(4) + np.eye(4, k=1) + np.eye(4, k=3)


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize(
    ("S", "support"),
    [(sample_covariance(3, 9), grid_support((3, 3), 3)), frustrated_cycle(), ([[0.0]], [[1]])],
)
def test_where_no_estimate_exists_the_error_names_the_ridge(S, support, method):
    with pytest.raises(NoEstimateError, match="ridge"):
        solve_known_support(S, support, method=method)
    assert solve_known_support(S, support, method=method, ridge=0.01).converged


def test_stopping_short_is_reported_and_leaves_a_valid_matrix():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        solution = solve_known_support(patch_covariance(4), grid_support((4, 4, 3), 3), max_iter=2)
    assert (solution.converged, solution.status, solution.n_iter) == (False, "max_iter", 2)
    assert_valid(solution.precision)


@pytest.mark.parametrize(
    ("S", "options", "message"),
    [
        ([[1, 2], [2, 1]], {}, "indefinite"),
        ([[-1, 0], [0, 1]], {}, "indefinite"),
        ([[1, 0.5], [0.1, 1]], {}, "not symmetric"),
        ([[1, np.nan], [np.nan, 1]], {}, "NaN"),
        (np.ones((2, 3)), {}, "square"),
        (np.eye(3), {}, "for 2 variables, but S has 3"),
        (np.eye(2), {"ridge": -1}, "ridge"),
        (np.eye(2), {"tol": 0}, "tol"),
        (np.eye(2), {"method": "ips"}, "'auto', 'newton'"),
        (np.eye(2), {"start": np.eye(3)}, "start is 3×3"),
    ],
)
def test_bad_input_is_named(S, options, message):
    with pytest.raises(ValueError, match=message):
        solve_known_support(S, np.ones((2, 2)), **options)


@pytest.mark.parametrize(
    "name",
    ["auto", "newton", pytest.param("device with a silent Cholesky", marks=pytest.mark.slow)],
)
def test_twelve_real_components_reach_their_known_optima(data_folder, name):
    real, mask = np.load(data_folder / "scatter" / "rgb.npz"), grid_support((8, 8, 3), 5).mask
    for S, optimum in zip(real["S"], real["optimum"], strict=True):
        solution = SOLVERS[name](S, mask)
        assert solution.converged
        assert not solution.precision[~mask].any()
        assert objective(solution.precision, S) == pytest.approx(optimum, abs=1e-9, rel=0)
