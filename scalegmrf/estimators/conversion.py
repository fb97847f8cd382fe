"""To and from scikit-learn's ``GaussianMixture``."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.mixture import GaussianMixture
from sklearn.utils.validation import check_is_fitted

from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.estimators.fitted import Fitted
from scalegmrf.precision.dense import Dense

_SHARED_ARGUMENTS = ("n_components", "tol", "reg_covar", "max_iter", "n_init", "random_state")


def to_sklearn(fitted: Fitted, names: np.ndarray | None) -> GaussianMixture:
    """A fitted mixture with full covariances."""
    parameters = fitted.parameters
    mixture = GaussianMixture(len(parameters.weights))
    mixture.weights_, mixture.means_ = parameters.weights.copy(), parameters.means
    mixture.precisions_, mixture.covariances_ = fitted.precisions.copy(), fitted.covariances.copy()
    # scikit-learn's factor U is upper triangular with U Uᵀ = Q: Cholesky in reversed order.
    reversed_factors = np.linalg.cholesky(fitted.precisions[:, ::-1, ::-1])
    mixture.precisions_cholesky_ = reversed_factors[:, ::-1, ::-1].copy()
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
    means = np.array(mixture.means_, np.float64)
    n_components, n = means.shape
    factors = np.asarray(mixture.precisions_cholesky_, np.float64)
    if mixture.covariance_type in ("diag", "spherical"):
        factors = factors.reshape(n_components, -1, 1) * np.eye(n)
    precisions = np.broadcast_to(factors @ factors.mT, (n_components, n, n))
    counts = _free_parameters(mixture.covariance_type, n_components, n)
    components = (
        replace(Component.from_dense(mean, precision), n_parameters=count)
        for mean, precision, count in zip(means, precisions, counts, strict=True)
    )
    parameters = Parameters.of(np.array(mixture.weights_, np.float64), components)
    bounds = tuple(map(float, getattr(mixture, "lower_bounds_", ())))
    arguments = {name: getattr(mixture, name) for name in _SHARED_ARGUMENTS}
    fitted = Fitted(parameters, bounds, bool(getattr(mixture, "converged_", False)))
    return arguments | {"precision": Dense()}, fitted


def _free_parameters(covariance_type: str, n_components: int, n: int) -> list[int]:
    """In each component's covariance. A tied one counts once, with the first component."""
    full = n * (n + 1) // 2
    if covariance_type == "tied":
        return [full] + [0] * (n_components - 1)
    return [{"full": full, "diag": n, "spherical": 1}[covariance_type]] * n_components
