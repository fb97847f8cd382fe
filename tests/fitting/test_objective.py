"""EM climbs one objective, and the fit knows when and why it stopped."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from sklearn import clone

import scalegmrf as sg
from scalegmrf.em.run import Progress
from scalegmrf.fitting.convergence import has_stalled
from tests import reference
from tests.reference import clusters, given_start

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

CHAIN, WIDE = sg.grid_support(6, window=3), sg.grid_support((2, 3), window=3)
FIXED_SUPPORTS = [
    sg.Dense(),
    sg.KnownSupport(CHAIN),
    sg.KnownSupport(np.eye(6, dtype=bool)),
    sg.KnownSupport([CHAIN, WIDE, CHAIN, np.eye(6, dtype=bool)]),
    sg.LowRank(2),
]


@pytest.mark.parametrize("precision", FIXED_SUPPORTS, ids=range(len(FIXED_SUPPORTS)))
@given(
    seed=st.integers(0, 2**32 - 1),
    reg_covar=st.sampled_from([None, 0, 0.01, 1]),
    zero_mean=st.booleans(),
)
def test_exact_em_on_a_fixed_support_never_falls(precision, seed, reg_covar, zero_mean):
    X, _ = clusters(600, seed=seed, spread=0.7)
    options = {"reg_covar": reg_covar, "zero_mean": zero_mean, "random_state": seed}
    model = sg.GMRFMixture(4, precision=precision, exact=True, tol=0, max_iter=12, **options)
    model._noise_variance = reg_covar
    assert np.diff(model.fit(X).lower_bounds_).min() > -1e-8


def test_a_patch_prior_climbs_at_every_step():
    patches = np.random.default_rng(0).permutation(reference.grey_patches(8000)) + 128
    options = {"exact": True, "tol": 0, "max_iter": 30, "data_range": 255, "random_state": 0}
    prior = sg.fit_patch_prior(patches, 12, **options)
    assert np.diff(prior.mixture.lower_bounds_).min() > 0


@pytest.mark.parametrize(("reg_covar", "noise"), [(0.5, 0.5), (0.5, 0)])
def test_only_a_floor_that_stands_for_noise_enters_the_e_step(reg_covar, noise):
    X, _ = clusters()
    start = given_start(X, 3)
    start["precisions_init"] *= np.array([0.5, 1, 2])[:, None, None]
    model = sg.GMRFMixture(3, precision=sg.Dense(), reg_covar=reg_covar, max_iter=1, **start)
    model._noise_variance = noise
    model = clone(model)
    traces = np.trace(start["precisions_init"], axis1=1, axis2=2)
    joint = reference.log_joint(X, *start.values()) - noise * traces / 2
    assert_allclose(model.fit(X).lower_bound_, logsumexp(joint, axis=1).mean())
    joint = reference.log_joint(X, model.weights_, model.means_, model.precisions_)
    assert_allclose(model.score(X), logsumexp(joint, axis=1).mean())


@pytest.mark.parametrize(
    ("progress", "stalled"),
    [
        (Progress(), False),
        (Progress(gain=1e-4), True),
        (Progress(gain=1e-2), False),
        (Progress(gain=-1.0, steps_behind=2), False),
        (Progress(gain=-1.0, steps_behind=3), True),
        (Progress(gain=1e-4, outlook=0.01), False),  # a crawl
        (Progress(gain=1e-4, outlook=0.01, sampling_loss=0.1), True),
    ],
)
def test_the_stopping_rule(progress, stalled):
    assert has_stalled(progress, tol=1e-3) is stalled
    assert not has_stalled(progress, tol=0)


def test_the_fit_says_why_it_stopped():
    X, _ = clusters(spread=0.5)
    model = sg.GMRFMixture(3, precision=sg.Dense(), random_state=0).fit(X)
    assert (model.stop_reason_, model.converged_) == ("tol", True)
    model.set_params(max_iter=2, tol=0).fit(X)
    assert (model.stop_reason_, model.converged_, model.n_iter_) == ("max_iter", False, 2)


def test_a_fit_that_falls_returns_its_best_parameters(monkeypatch):
    X, _ = clusters(spread=5)
    model = sg.GMRFMixture(3, precision=sg.Dense(), reg_covar=0, random_state=0, warm_start=True)
    best, estimate, calls = model.fit(X).score(X), sg.Dense.estimate, []

    def worse_each_time(self, problems, device=None):
        for problem in problems:
            problem.covariance[:] *= 1 + len(calls) * (problem.allowed_gap > 0)
        calls.append(len(problems))
        return estimate(self, problems, device)

    monkeypatch.setattr(sg.Dense, "estimate", worse_each_time)
    model.fit(X[::-1] + 1)
    assert model.stop_reason_ == "no_new_best"
    assert model.lower_bound_ == max(model.lower_bounds_) > model.lower_bounds_[-1] + 1
    assert model.score(X + 1) == pytest.approx(best, abs=0.05)
