"""To and from scikit-learn's ``GaussianMixture``."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.mixture import GaussianMixture
from sklearn.utils.validation import check_is_fitted

from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.estimators.fitted import Fitted
from scalegmrf.precision.dense import Dense
from scalegmrf.precision.diagonal import Diagonal, Spherical
from scalegmrf.precision.tied import Tied

PRECISION_MODELS = {"full": Dense, "tied": Tied, "diag": Diagonal, "spherical": Spherical}
"""By scikit-learn's ``covariance_type``."""

_SHARED_ARGUMENTS = ("n_components", "tol", "reg_covar", "max_iter", "n_init", "random_state")


def to_sklearn(fitted: Fitted, names: np.ndarray | None) -> GaussianMixture:
    """A fitted mixture with full covariances."""
    parameters = fitted.parameters
    if parameters.degrees_of_freedom is not None:
        raise ValueError(
            "scikit-learn has no Student t mixture, and Gaussians would be another density. Fit "
            "with degrees_of_freedom=None, or give each component to scipy.stats.multivariate_t."
        )
    mixture = GaussianMixture(len(parameters.weights))
    mixture.weights_, mixture.means_ = parameters.weights.copy(), parameters.means
    mixture.precisions_, mixture.covariances_ = fitted.precisions.copy(), fitted.covariances.copy()
    mixture.precisions_cholesky_ = upper_factors(fitted.precisions)
    mixture.converged_, mixture.n_iter_ = fitted.converged, len(fitted.bounds)
    mixture.lower_bounds_ = list(fitted.bounds)
    mixture.lower_bound_ = fitted.lower_bound
    mixture.n_features_in_ = parameters.n_features
    if names is not None:
        mixture.feature_names_in_ = names
    return mixture


def from_sklearn(mixture: GaussianMixture) -> tuple[dict[str, Any], Fitted]:
    """Arguments for ``GMRFMixture``, and its fitted state."""
    if not isinstance(mixture, GaussianMixture):
        raise TypeError(f"Expected a GaussianMixture, not a {type(mixture).__name__}.")
    check_is_fitted(mixture)
    parameters = parameters_of(mixture)
    parameters = Parameters.of(parameters.weights, parameters.components)
    bounds = tuple(map(float, getattr(mixture, "lower_bounds_", ())))
    arguments = {name: getattr(mixture, name) for name in _SHARED_ARGUMENTS}
    fitted = Fitted(parameters, bounds, bool(getattr(mixture, "converged_", False)))
    return arguments | {"precision": PRECISION_MODELS[mixture.covariance_type]()}, fitted


def parameters_of(mixture: GaussianMixture) -> Parameters:
    """From the three attributes with which scikit-learn scores rows. No weight is rescaled."""
    means, kind = np.array(mixture.means_, np.float64), mixture.covariance_type
    factors = np.asarray(mixture.precisions_cholesky_, np.float64)
    if kind == "tied":  # its parameters count once, with the first component
        first = _component(means[0], factors)
        components = [first, *(replace(first, mean=mean, n_parameters=0) for mean in means[1:])]
    else:
        components = [_component(*pair) for pair in zip(means, factors, strict=True)]
    return Parameters(np.array(mixture.weights_, np.float64), tuple(components))


def upper_factors(precisions: np.ndarray) -> np.ndarray:
    """scikit-learn's ``precisions_cholesky_``: upper triangular U with U Uᵀ = Q, for each Q."""
    return np.linalg.cholesky(precisions[..., ::-1, ::-1])[..., ::-1, ::-1].copy()


def _component(mean: np.ndarray, factor: np.ndarray) -> Component:
    """``factor`` is triangular, a diagonal, or the one number all along a diagonal."""
    n = len(mean)
    if factor.ndim < 2:
        return Component.from_diagonal(mean, np.full(n, factor**2), factor.size)
    precision, log_det = factor @ factor.T, 2 * float(np.log(np.abs(factor.diagonal())).sum())
    return Component.of(mean, precision, n * (n + 1) // 2, log_det)
