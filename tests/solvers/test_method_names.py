"""A Solution names the methods that found it."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import scalegmrf as sg
from scalegmrf.solvers.known_support.method_choice import Goal, maximise_likelihoods
from scalegmrf.solvers.known_support.scaled_problem import SupportProblem
from scalegmrf.solvers.known_support.support_graph import Graph
from tests.optimality import planted, support_violation

GRID = sg.datasets.laplacian_precision((6, 6))
IRREGULAR, DENSE = planted(40, 0.2, seed=0)[0], planted(110, 0.97, seed=0)[0]


def covariance(precision):
    return np.cov(sg.datasets.sample_gmrf(precision, 1000, random_state=0).T)


@pytest.mark.parametrize(
    ("truth", "options", "method"),
    [
        (sg.datasets.laplacian_precision((40, 1)), {}, "proportional_scaling"),
        (IRREGULAR, {}, "covariance_completion"),
        (DENSE, {}, "dual_newton"),
        (planted(12, 0.3, seed=0)[0], {"is_whole": True}, "dual_newton"),
        (planted(110, 0.1, seed=0)[0], {"start": np.eye(110)}, "newton"),
        (block_diag(DENSE, planted(60, 0.2, seed=0)[0]), {}, "dual_newton+covariance_completion"),
    ],
)
def test_each_row_of_the_table_takes_its_problems(truth, options, method):
    S, mask = covariance(truth), truth != 0
    (solution,) = maximise_likelihoods([SupportProblem(Graph(mask), S, **options)], Goal(1e-14))
    assert solution.method == method
    assert support_violation(solution.precision, S, mask) < 1e-6


def test_the_public_solvers_name_their_methods():
    S, chain = covariance(GRID), sg.grid_support(36, window=3)
    assert sg.solve_known_support(S, chain).method == "proportional_scaling+newton"
    assert sg.solve_known_support(S, chain, method="newton").method == "newton"
    assert sg.solve_glasso(S, 0.05).method == "coordinate_descent"
    assert sg.solve_glasso(S, 0.05, method="newton").method == "proximal_newton"
    assert sg.solve_glasso(S, 0).method == sg.solve_glasso(S, 99).method == "closed_form"
