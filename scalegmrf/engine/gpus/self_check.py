"""A small problem that a GPU must answer as the CPU does, before it gets any work."""

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.device.mixture import DeviceMixture
from scalegmrf.em.device.screening import Screen, Tiles
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import NEGLIGIBLE, candidates, responsibilities
from scalegmrf.em.statistics import Pattern, summarise
from scalegmrf.precision.base import Problem
from scalegmrf.precision.debiased import DebiasedGlasso


def difference_from_cpu(device: Device) -> float:
    """The largest relative difference over an M-step and an E-step.

    Raises ArithmeticError if either form of screening breaks its error bound.
    """
    n = 12
    X = np.random.default_rng(0).normal(size=(200, n)).cumsum(axis=1)
    halves = X[:100], X[100:]
    problems = [Problem(k, np.cov(half.T), len(half)) for k, half in enumerate(halves)]
    model = DebiasedGlasso(alpha=0.4)
    ours, theirs = (
        np.array([estimate.precision for estimate in model.estimate(problems, place)])
        for place in (None, device)
    )
    means = np.array([half.mean(axis=0) for half in halves])
    scorer = Scorer.of(Parameters.of(np.ones(2), map(Component.of, means, ours)))
    everything, weights = np.ones((n, n), bool), np.ones(len(X))
    pattern = Pattern.complete(n)
    expected = summarise(X, weights, responsibilities(X, scorer), means, pattern).second
    found, _, _ = DeviceMixture(scorer, pattern, device).expect(X, weights, NEGLIGIBLE)
    pairs = [(ours, theirs), (expected, found.second)]

    exact = candidates(X, scorer, negligible=0).scores.reshape(2, -1)
    for tiles in (None, Tiles.of(everything, 3)):
        scores, errors = map(device.get, Screen(scorer, tiles, device).scores(device.put(X)))
        if not (np.abs(scores - exact) <= errors).all():
            raise ArithmeticError("its float32 scores are outside their error bound")
    return float(np.max([np.abs(a - b).max() / np.abs(a).max() for a, b in pairs]))
