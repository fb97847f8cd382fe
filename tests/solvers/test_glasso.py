import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import graphical_lasso
from sklearn.exceptions import ConvergenceWarning

from scalegmrf import NoEstimateError, solve_glasso
from scalegmrf.solvers.glasso.penalised_likelihood import checked_problem, minimise_penalised
from tests.devices import REAL_LIBRARIES, strict_device
from tests.optimality import (
    assert_valid,
    correlation,
    gene_correlation,
    glasso_violation,
    objective,
    patch_covariance,
    sample_covariance,
)


def on_device(open_device):
    def solve(S, alpha, penalize_diagonal=False, start=None):
        problem = checked_problem(S, alpha, penalize_diagonal, start)
        return minimise_penalised([problem], open_device(), tol=1e-10)[0]

    return solve


SOLVERS = {
    "descent": solve_glasso,
    "newton": lambda *args, **options: solve_glasso(*args, method="newton", **options),
    "device": on_device(strict_device),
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
slow_newton = pytest.mark.parametrize(
    "method", ["auto", pytest.param("newton", marks=pytest.mark.exhaustive)]
)


@every_solver
def test_the_solution_is_scikit_learns(solve):
    S = sample_covariance(100, 12)
    _, expected = graphical_lasso(S, 0.1, tol=1e-10, enet_tol=1e-12)
    Q = solve(S, 0.1).precision
    np.testing.assert_allclose(Q, expected, atol=1e-5)
    assert np.array_equal(Q != 0, expected != 0)


@every_solver
@pytest.mark.parametrize(
    ("n_rows", "n", "alpha"), [(2, 5, 0.004), (5, 12, 0.05), (9, 1, 0.1), (30, 6, 9), (30, 6, 0)]
)
def test_hard_and_trivial_problems_converge_with_a_gap_that_is_not_negative(
    solve, n_rows, n, alpha
):
    S = sample_covariance(n_rows, n)
    solution = solve(S, alpha)
    assert solution.converged
    assert 0 <= solution.gap <= 1e-10
    assert glasso_violation(solution.precision, S, alpha) < 1e-5


@pytest.mark.parametrize(
    "name",
    ["descent", "newton", pytest.param("device with a silent Cholesky", marks=pytest.mark.slow)],
)
def test_fifty_variables_from_ten_rows_converge_at_a_small_penalty(name):
    S = sample_covariance(10, 50)
    solution = SOLVERS[name](S, 0.02)
    assert 0 <= solution.gap <= 1e-10
    assert glasso_violation(solution.precision, S, 0.02) < 1e-5


@given(st.integers(3, 40), st.integers(2, 25), st.floats(0.02, 1), st.integers(0, 999))
def test_both_methods_reach_one_optimum_and_the_gap_bounds_the_error(n_rows, n, alpha, seed):
    S = correlation(sample_covariance(n_rows, n, seed))
    best = solve_glasso(S, alpha, tol=1e-16).precision
    assert glasso_violation(best, S, alpha) < 1e-7
    for method in ("auto", "newton"):
        rough = solve_glasso(S, alpha, method=method, tol=1e-3)
        error = objective(rough.precision, S, alpha) - objective(best, S, alpha)
        assert -1e-12 <= error <= rough.gap + 1e-12


@every_solver
@pytest.mark.parametrize("penalize_diagonal", [False, True])
def test_each_entry_may_have_its_own_penalty(solve, penalize_diagonal):
    S, alpha = sample_covariance(6, 10), np.random.default_rng(0).uniform(0.02, 0.2, (10, 10))
    alpha[0, 1], alpha[2, 7], alpha[7, 2] = np.inf, 0, 0
    alpha = alpha + alpha.T
    Q = solve(S, alpha, penalize_diagonal=penalize_diagonal).precision
    assert glasso_violation(Q, S, alpha, penalize_diagonal) < 1e-5
    assert Q[0, 1] == 0 != Q[2, 7]


@every_solver
def test_units_do_not_matter(solve):
    S, units = sample_covariance(20, 8), np.outer(*[np.logspace(-8, 8, 8)] * 2)
    Q = solve(S * units, 0.2 * units).precision * units
    np.testing.assert_allclose(Q, solve(S, 0.2).precision, rtol=1e-6)


@every_solver
def test_a_good_start_saves_work_and_a_bad_one_does_no_harm(solve):
    S = correlation(sample_covariance(30, 12))
    cold = solve(S, 0.1)
    assert solve(S, 0.1, start=cold.precision).n_iter < cold.n_iter / 2
    for start in (-S, 0 * S, 1e5 * np.linalg.inv(S), 1e200 * S):
        np.testing.assert_allclose(solve(S, 0.1, start=start).precision, cold.precision, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_real_patches_and_repeated_columns_are_solved(method):
    repeated = np.r_[0:27, 0:4]
    S = correlation(patch_covariance(3))[np.ix_(repeated, repeated)]
    assert glasso_violation(solve_glasso(S, 0.05, method=method).precision, S, 0.05) < 1e-5


def test_a_singular_float32_covariance_is_accepted():
    X = np.random.default_rng(0).normal(size=(10, 80)).astype(np.float32)
    S = X.T @ X / 10
    assert glasso_violation(solve_glasso(S, 0.5).precision, S, 0.5) < 1e-5


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_stopping_short_is_reported_and_leaves_a_valid_matrix(method):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        solution = solve_glasso(correlation(patch_covariance(4)), 0.05, method=method, max_iter=2)
    assert (solution.status, solution.n_iter) == ("max_iter", 2)
    assert_valid(solution.precision)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_without_a_penalty_a_singular_matrix_has_no_estimate(method):
    with pytest.raises(NoEstimateError, match="Raise alpha"):
        solve_glasso(sample_covariance(3, 6), 0, method=method)


def test_a_constant_variable_needs_a_penalised_diagonal():
    with pytest.raises(NoEstimateError, match="variable 1"):
        solve_glasso(np.diag([1.0, 0.0]), 0.25)
    Q = solve_glasso(np.diag([1.0, 0.0]), 0.25, penalize_diagonal=True).precision
    np.testing.assert_allclose(Q, np.diag([0.8, 4.0]))


@pytest.mark.parametrize(
    ("S", "alpha", "message"),
    [
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], 0.1, "indefinite"),
        ([[1, 0.5], [0.1, 1]], 0.1, "S is not symmetric"),
        (np.eye(2), -0.1, "alpha"),
        (np.eye(2), np.nan, "alpha"),
        (np.eye(2), "auto", "alpha"),
        (np.eye(2), -np.ones((2, 2)), "negative"),
        (np.eye(2), np.ones((3, 3)), "alpha is 3×3"),
        (np.eye(2), [[0, 1], [2, 0]], "alpha is not symmetric"),
    ],
)
def test_bad_input_is_named(S, alpha, message):
    with pytest.raises(ValueError, match=message):
        solve_glasso(S, alpha)


@slow_newton
@pytest.mark.parametrize("alpha", [0.7, 0.3, 0.05])
def test_real_components_are_solved(data_folder, method, alpha):
    matrices = np.load(data_folder / "scatter" / "rgb.npz")["S"]
    for S in map(correlation, matrices):
        solution = solve_glasso(S, alpha, method=method)
        assert solution.converged
        assert glasso_violation(solution.precision, S, alpha) < 1e-5


@slow_newton
@pytest.mark.parametrize("name", ["golub", "khan", "sorlie"])
def test_real_genes_are_solved(data_folder, method, name):
    S = gene_correlation(data_folder, name)
    solution = solve_glasso(S, 0.5, method=method)
    assert solution.converged
    assert glasso_violation(solution.precision, S, 0.5) < 1e-5
