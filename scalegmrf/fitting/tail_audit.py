"""Noticing that a Gaussian mixture has spent a component on the tails of its clusters.

Such a component is far broader than another that lies inside it. True Gaussians can be nested too,
so its own rows must also have heavy tails.
"""

import numpy as np
from scipy.special import chdtri

from scalegmrf.em.parameters import Parameters
from scalegmrf.em.scoring.kernels import score_pairs
from scalegmrf.em.scoring.quadratic_forms import Quadratics, Scorer
from scalegmrf.em.scoring.responsibilities import responsibilities
from scalegmrf.fitting.surveyed_rows import Data, as_block

_MOST_COMPONENTS = 32  # more are meant as a density, which a broad component serves well
_BROADER = 2.5  # times the variance, on the geometric mean of all directions
_OUTSIDE = 1e-3  # the share of a component's rows that lie beyond what counts as inside it
_HEAVY = 1.5  # times a Gaussian's kurtosis, as for a Student t with ν = 8
_STANDARD_ERRORS = 5
_LEAST_SHARE = 0.02  # of a row, below which it says little about a component's tails


def audit_tails(data: Data, parameters: Parameters) -> list[str]:
    """A warning if a component of a Gaussian mixture holds the far rows of other clusters."""
    n_components, n = parameters.means.shape
    if not 1 < n_components <= _MOST_COMPONENTS:
        return []
    scorer, numbers = Scorer.of(parameters), range(n_components)
    log_dets = np.array([each.log_det for each in parameters.components])
    is_inside = [
        _distances(parameters.means, scorer.exact, k) < chdtri(n, _OUTSIDE) for k in numbers
    ]
    surrounds = (log_dets - log_dets[:, None] > n * np.log(_BROADER)) & is_inside
    if not surrounds.any():
        return []
    _, X, weights = as_block(data.monitor)
    if not (is_complete := ~np.isnan(X).any(axis=1)).any():
        return []
    X, weights = X[is_complete], weights[is_complete]
    shares = responsibilities(X, scorer, _LEAST_SHARE).dense() * weights[:, None]
    for k in np.flatnonzero(surrounds.any(axis=1) & shares.any(axis=0)).tolist():
        if _has_heavy_tails(_distances(X, scorer.exact, k), shares[:, k], n):
            return [
                f"Component {k} is broad and holds the far rows around component "
                f"{surrounds[k].argmax()}, because the rows have heavier tails than Gaussians. If "
                'you want clusters and not only a density, fit with degrees_of_freedom="auto".'
            ]
    return []


def _distances(X: np.ndarray, forms: Quadratics, k: int) -> np.ndarray:
    """(m,): squared, from component k."""
    bounds = len(X) * (np.arange(len(forms.constants) + 1) > k)
    forms = forms._replace(constants=np.zeros(len(forms.constants)))
    return np.asarray(-2 * score_pairs(X, forms, bounds, np.arange(len(X), dtype=np.int32)))


def _has_heavy_tails(distances: np.ndarray, weights: np.ndarray, n: int) -> bool:
    """By Mardia's kurtosis, whose relative variance over N Gaussian rows is 8 / (n (n + 2) N)."""
    distances, weights = distances[weights > 0], weights[weights > 0] / weights.sum()
    bar = _HEAVY + _STANDARD_ERRORS * np.sqrt(8 / (n * (n + 2)) * (weights @ weights))
    return bool(weights @ distances**2 > bar * (1 + 2 / n) * (weights @ distances) ** 2)
