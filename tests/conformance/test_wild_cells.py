"""One wild cell harms only the component that takes it."""

import numpy as np

from tests.conformance.cases import CASES, carry_on, fit, for_every_case

# A slip of the finger, and the fill values of climate models' files and of netCDF.
WILD = (-1e7, 1e20, 9.97e36)


def with_wild_cell(case, X):
    X = X.copy()
    X[7, 1] = WILD[CASES.index(case) % len(WILD)]
    return X


@for_every_case(lambda case: case.n_components > 1)
def test_a_spare_component_takes_a_wild_cell(case):
    (X, weights), (held_out, _) = case.rows(), case.rows(seed=1)
    model = fit(case.mixture(n_components=case.n_components + 1), with_wild_cell(case, X), weights)
    assert model.score(held_out) > case.fitted().score(held_out) - 0.1


@for_every_case(
    lambda case: case.n_components > 1 and not case.is_excepted_from("wild cell in a stream")
)
def test_a_wild_cell_in_a_stream_blurs_one_component(case):
    """With many columns for the rows, so that components lean on each other if they can."""
    n_columns = 16
    model = fit(case.mixture(n_columns), *case.rows(200, n_columns))
    X, weights = case.rows(20, n_columns, seed=1)
    before = model.variances_
    after = carry_on(model, with_wild_cell(case, X), weights).variances_
    assert np.sort((after / before).max(axis=1))[-2] < 2
