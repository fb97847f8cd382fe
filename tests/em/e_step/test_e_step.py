"""The E-step's seams: its implementations agree, and the components' density can be replaced."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import multivariate_t

from scalegmrf.em.e_step.choice import e_step_for
from scalegmrf.em.e_step.densities import Density
from scalegmrf.em.e_step.interface import Request
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.scoring.responsibilities import every_pair
from scalegmrf.em.statistics import Pattern, summarise
from tests import reference

X, _ = reference.clusters(200, n=4)
WEIGHTS, REQUEST = np.arange(200.0) % 3, Request(Pattern.complete(4), 0)
Q = np.linalg.inv(np.cov(X.T))
TIED = Parameters.of(np.array([1.0, 2, 3]), (Component.of(mean, Q) for mean in X[[0, 99, 199]]))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("TiedEStep", {}),
        ("PlainEStep", {"needs_each_scatter": True}),
        ("IncompleteEStep", {"allow_nan": True}),
    ],
)
def test_each_implementation_trains_and_predicts_as_the_reference_does(name, options):
    e_step = e_step_for(TIED, **options)
    assert type(e_step).__name__ == name
    shares, densities = reference.posterior(X, TIED.weights, TIED.means, [Q] * 3)
    assert_allclose(e_step.responsibilities(X, 0).dense(), shares, atol=1e-12)
    assert e_step.log_likelihood(X, WEIGHTS, REQUEST) == pytest.approx(WEIGHTS @ densities)
    found, d = e_step.summarise(X, WEIGHTS, REQUEST).statistics, X[:, None] - TIED.means
    scatter = np.einsum("m,mk,mki,mkj->ij", WEIGHTS, shares, d, d)
    assert_allclose(found.counts, WEIGHTS @ shares)
    assert_allclose(found.second.sum(axis=0), scatter[np.triu_indices(4)])


class Cauchy(Density):
    def __init__(self, parameters, peaks):
        super().__init__(parameters, peaks)
        self.log_weights = np.log(parameters.weights)
        self.laws = [multivariate_t(each.mean, each.covariance()) for each in parameters.components]

    def scores(self, X):
        return self.log_weights[:, None] + [law.logpdf(X) for law in self.laws]

    def candidates(self, X, negligible):
        return every_pair(self.scores(X))

    def summarise(self, X, weights, assigned, pattern):
        return summarise(X, weights, assigned, self.means, pattern)


def test_another_density_serves_without_the_gaussians_shortcuts():
    e_step, scores = e_step_for(TIED, density=Cauchy), Cauchy(TIED, None).scores(X)
    found = e_step.summarise(X, WEIGHTS, REQUEST).statistics
    assert found.log_likelihood == pytest.approx(WEIGHTS @ logsumexp(scores, axis=0))
    assert e_step.scorer is None
    with pytest.raises(TypeError, match="Cauchy components cannot take rows with missing"):
        e_step_for(TIED, allow_nan=True, density=Cauchy)
