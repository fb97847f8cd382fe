"""Pulling apart the halves of a split diagonal component, with no n×n array."""

from dataclasses import replace

import numpy as np

from scalegmrf.em.moments import Moments
from scalegmrf.em.moves import HALF_MEAN, Moves
from scalegmrf.em.parameters import Parameters


def pull_apart_diagonals(
    moved: Moments,
    moves: Moves,
    previous: Parameters,
    rng: np.random.Generator,
    *,
    zero_mean: bool,
) -> Moments:
    """As ``moves.pull_apart``, for moments that hold only variances."""
    means, variances, n = moved.means.copy(), moved.variances, moved.means.shape[1]
    typical = previous.weights @ np.stack([each.diagonal() for each in previous.components])
    for parent, twin in moves.splits:
        if zero_mean:
            stretch = np.exp((1 + rng.normal(size=n)) / np.sqrt(n))
            variances[twin] = variances[parent] / stretch
            variances[parent] *= stretch
            continue
        column = (variances[parent] * typical).argmax()  # where the component is unusually wide
        step = HALF_MEAN * np.sqrt(variances[parent, column])
        variances[parent, column] -= step**2
        means[twin], variances[twin] = means[parent], variances[parent]
        means[parent, column] += step
        means[twin, column] -= step
    return replace(moved, means=means, covariances=variances)
