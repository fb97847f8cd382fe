"""What the rows mean decides the model, and not how they are given or where they are worked on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.cluster import harness
from tests.conformance.cases import CASES, N_COLUMNS, assert_identical, fit, for_every_case
from tests.conformance.containers import CONTAINERS


@for_every_case()
def test_units_change_nothing(case):
    X, weights = case.rows()
    exponents = [-7] * N_COLUMNS if case.is_excepted_from("units") else [-7, 0, 6, 2, -1]
    scales = 10.0 ** np.array(exponents)
    found = fit(case.mixture(), (X + 100) * scales, weights)
    expected = case.fitted()
    assert_array_equal(found.precisions_ != 0, expected.precisions_ != 0)
    assert_allclose(found.means_ / scales - 100, expected.means_, atol=1e-6)
    assert_allclose(found.precisions_ * np.outer(scales, scales), expected.precisions_, atol=1e-5)


@for_every_case()
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_containers_and_chunks_change_nothing(case, tmp_path):
    """Every container meets each kind of case, and the models take turns."""
    (X, weights), expected = case.rows(), case.fitted()
    models = list(dict.fromkeys(each.names for each in CASES))
    for number, name in enumerate(CONTAINERS):
        if number % len(models) == models.index(case.names):
            (folder := tmp_path / str(number)).mkdir()
            held = CONTAINERS[name](X, folder)
            found = fit(case.mixture(), held, weights)
            assert_identical(found, expected)
            assert_allclose(found.score_samples(held), expected.score_samples(X), rtol=1e-12)


@for_every_case(lambda case: case.has_weights)
def test_a_weight_of_two_is_a_repeated_row(case):
    """From one start, since starts draw rows at random. One column is recorded in steps."""
    X, weights = case.rows()
    X[:, 0], weights = (16 * X[:, 0]).round() / 16, weights - 1
    found, expected = (case.fitted().set_params(warm_start=True, max_iter=3, tol=0) for _ in "ab")
    repeated = np.repeat(X, weights, axis=0)
    fit(found, X, weights), fit(expected, repeated, None)
    assert_allclose(found.lower_bounds_, expected.lower_bounds_, atol=1e-8, rtol=0)
    assert_allclose(found.precisions_, expected.precisions_, atol=1e-6)
    assert found.bic(X, weights) == pytest.approx(expected.bic(repeated), abs=1e-4)


@pytest.fixture
def stand_in():
    harness.install_gpu()
    yield
    harness.restore()


@for_every_case()
@pytest.mark.filterwarnings("error:Falling back")
def test_the_stand_in_device_agrees_with_the_cpu(case, stand_in):
    harness.assert_same_to_rounding(fit(case.mixture(device="gpu"), *case.rows()), case.fitted())
