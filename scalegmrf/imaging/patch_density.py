"""The density that a prior gives patches.

Patches less their channels' means lie in a subspace. What a mixture says of the directions outside
it depends only on its regularisation and its support, and can be worth several nats.
"""

import math
from typing import NamedTuple

import numpy as np

from scalegmrf.engine.rows.interface import Rows
from scalegmrf.estimators.mixture import GMRFMixture


class Moments(NamedTuple):
    """A mixture's (K,) weights, (K, n) means and (K, n, n) covariances."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def mixture(self) -> GMRFMixture:
        return GMRFMixture.from_parameters(self.weights, self.means, covariances=self.covariances)

    def with_channel_means(self, n_channels: int, mean: float, variance: float) -> "Moments":
        """The same within the subspace, with each channel's mean an independent Gaussian."""
        n = self.means.shape[1]
        constants = np.tile(np.eye(n_channels), n // n_channels)
        same_channel = constants.T @ constants
        centring = np.eye(n) - same_channel * n_channels / n
        covariances = centring @ self.covariances @ centring + variance * same_channel
        return Moments(self.weights, self.means @ centring + mean, covariances)


def score_in_subspace(moments: Moments, rows: Rows, n_channels: int) -> float:
    """The mean log-density of centred rows, in orthonormal coordinates of their subspace."""
    n = rows.n_columns
    # Rows are zero along the other directions, so any variance there adds a known constant. One of
    # the mixture's own size keeps the matrices well conditioned, in any units.
    variance = float(np.trace(moments.covariances, axis1=1, axis2=2).min()) / n
    padded = moments.with_channel_means(n_channels, 0, variance * n_channels / n)
    return padded.mixture().score(rows) + n_channels * math.log(2 * math.pi * variance) / 2
