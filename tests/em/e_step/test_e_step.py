"""Every implementation of the E-step, for both families, against SciPy's densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scalegmrf.em.e_step.choice import e_step_for
from scalegmrf.em.e_step.interface import Request
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.statistics import Pattern
from scalegmrf.em.tails import with_degrees
from tests import reference, student_reference

X, _ = reference.clusters(200, n=4)
WEIGHTS, REQUEST = np.arange(200.0) % 3, Request(Pattern.complete(4), 0)
Q = np.linalg.inv(np.cov(X.T))
TIED = Parameters.of(np.array([1.0, 2, 3]), (Component.of(mean, Q) for mean in X[[0, 99, 199]]))


@pytest.mark.parametrize("degrees", [None, np.array([1, 4.5, 30])], ids=["Gaussian", "Student"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("TiedEStep", {}),
        ("PlainEStep", {"needs_each_scatter": True}),
        ("IncompleteEStep", {"allow_nan": True}),
    ],
)
def test_each_implementation_trains_and_predicts_as_the_reference_does(name, options, degrees):
    e_step = e_step_for(Parameters(TIED.weights, with_degrees(TIED.components, degrees)), **options)
    assert type(e_step).__name__ == name
    mixture, d, u = (TIED.weights, TIED.means, [Q] * 3), X[:, None] - TIED.means, 1
    shares, densities = reference.posterior(X, *mixture)
    if degrees is not None:
        shares, densities = student_reference.posterior(X, *mixture, degrees)
        u = (degrees + 4) / (degrees + np.vecdot(d @ Q, d))
    assert_allclose(e_step.responsibilities(X, 0).dense(), shares, atol=1e-12)
    assert e_step.log_likelihood(X, WEIGHTS, REQUEST) == pytest.approx(WEIGHTS @ densities)
    found = e_step.summarise(X, WEIGHTS, REQUEST).statistics
    scatter = np.einsum("m,mk,mki,mkj->ij", WEIGHTS, shares * u, d, d)
    assert_allclose(found.counts, WEIGHTS @ shares)
    assert_allclose(found.first, np.einsum("m,mk,mki->ki", WEIGHTS, shares * u, d))
    assert_allclose(found.second.sum(axis=0), scatter[np.triu_indices(4)])
    if degrees is not None:
        assert_allclose(found.scalings.T, WEIGHTS @ (shares * np.stack([u, np.log(u)])))
