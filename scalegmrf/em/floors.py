"""The floor that is added to every variance, and the E-step that matches it.

Adding a floor ε to each covariance fits the rows as if they were blurred by noise of variance ε.
The mean log-density of a blurred row under component k is lower by tr(εQₖ)/2. With that term in
the E-step, both steps climb one objective, which is still a lower bound on the log-likelihood.
"""

import numpy as np

from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Parameters

_RELATIVE_FLOOR = 1e-6  # scikit-learn's reg_covar, for columns of unit variance


class NoiseVariance(float):
    """A ``reg_covar`` that stands for noise in the rows, and so enters the E-step too."""


def blurred_peaks(parameters: Parameters, floor: np.ndarray) -> np.ndarray:
    """(K,): ``parameters.log_peaks`` less the trace term of an (n,) floor."""
    diagonals = np.stack([component.diagonal() for component in parameters.components])
    return np.asarray(parameters.log_peaks - diagonals @ floor / 2)


def default_floor(weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(n,): a millionth of each column's variance within components, so units do not matter.

    The overall variance would swamp clusters that lie far apart.
    """
    within = weights @ variances
    overall = within + weights @ (means - weights @ means) ** 2
    rounding = 1e-24 * (weights @ means**2 + overall)  # for rows that differ only by rounding
    # A column that is constant throughout has no unit to be relative to, and takes 1.
    return np.asarray(_RELATIVE_FLOOR * np.where(overall > rounding, within, 1) + rounding)


def recording_steps(X: np.ndarray) -> np.ndarray:
    """(n,): the step between the values of each column of a sample; 0 unless most values repeat.

    A component that sat on one value of such a column would gain likelihood without bound. Under a
    floor of step²/12, the variance of the rounding, it gains none.
    """
    steps = np.zeros(X.shape[1])
    for column, gaps in enumerate(np.diff(np.sort(X, axis=0), axis=0).T):
        gaps = gaps[gaps > 0]
        if 0 < len(gaps) < (len(X) - 1) / 2:
            steps[column] = np.quantile(gaps, 0.25, method="lower")
    return steps


def collapsed(moments: Moments, floor: np.ndarray) -> np.ndarray:
    """(K,): whether only a tiny floor keeps a component from being a point."""
    _, overall = moments.overall()
    return np.asarray((moments.variances <= floor).all(axis=1) & (floor < 1e-5 * overall).any())
