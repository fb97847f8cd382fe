"""Student t components on worker processes."""

import numpy as np
import pytest

from tests.cluster.harness import assert_identical, mixture, rows
from tests.reference import with_missing


@pytest.mark.slow
def test_workers_give_the_same_model(request):
    X = with_missing(rows(), 0.01)
    model, expected = (mixture(allow_nan=True, degrees_of_freedom="auto") for _ in range(2))
    expected.fit(X)
    request.getfixturevalue("client")  # only now, so that the fit above ran on threads
    assert_identical(model.fit(X), expected)
    np.testing.assert_array_equal(model.degrees_of_freedom_, expected.degrees_of_freedom_)
