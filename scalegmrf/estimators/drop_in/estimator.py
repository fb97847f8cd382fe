"""scikit-learn's ``GaussianMixture``, on this library's engine."""

from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import sklearn.mixture
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from scalegmrf.em.e_step.choice import e_step_for
from scalegmrf.em.e_step.interface import EStep
from scalegmrf.engine import outputs
from scalegmrf.engine.rows.containers import as_rows, rereadable
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.estimators.arguments.credentials import DiscreetEstimator
from scalegmrf.estimators.arguments.given_parameters import compact_shape
from scalegmrf.estimators.arguments.near_misses import explaining_near_misses
from scalegmrf.estimators.arguments.validation import check_columns, checked_names
from scalegmrf.estimators.drop_in.training import fitted_attributes
from scalegmrf.estimators.queries.conversion import PRECISION_MODELS, parameters_of
from scalegmrf.estimators.records.encoding import decode, encode
from scalegmrf.estimators.records.models import UNSAVED
from scalegmrf.storage.archive import Record, write_record
from scalegmrf.storage.locations import Location, StorageOptions

_SCORING_ATTRIBUTES = ("weights_", "means_", "precisions_cholesky_")
_ARRAYS = (*_SCORING_ATTRIBUTES, "covariances_", "precisions_")
_HISTORY = ("converged_", "n_iter_", "lower_bound_", "lower_bounds_")

# Each model's packed form, with copies of the attributes that it was made from. It is kept outside
# the model, so that scoring changes nothing in it and pickles stay small.
_e_steps: WeakKeyDictionary[Any, tuple[list[np.ndarray], EStep]] = WeakKeyDictionary()


class GaussianMixture(DiscreetEstimator, sklearn.mixture.GaussianMixture):
    """``sklearn.mixture.GaussianMixture``, faster, and for data of any size.

    Its arguments, defaults, attributes and shapes are scikit-learn's. For rows in memory and the
    same ``random_state``, so is the fitted model. Attributes that you set take effect.

    ``X`` may be anything that ``GMRFMixture`` takes. For rows that are read a block at a time, the
    start is made on a sample. For Dask and Zarr input, ``predict``, ``predict_proba`` and
    ``score_samples`` are lazy. ``fit``, ``score``, ``aic`` and ``bic`` take ``sample_weight``.

    Parameters
    ----------
    device, checkpoint, storage_options, allow_missing_chunks
        As for ``GMRFMixture``. The others are as in scikit-learn.

    Examples
    --------
    >>> X = np.array([[0.0, 0.0], [2.0, 2.0], [50.0, 0.0], [54.0, 4.0]])
    >>> model = GaussianMixture(2, covariance_type="spherical", random_state=0).fit(X)
    >>> np.sort(model.covariances_).round(3)
    array([1., 4.])
    """

    @explaining_near_misses
    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        tol: float = 1e-3,
        reg_covar: float = 1e-6,
        max_iter: int = 100,
        n_init: int = 1,
        init_params: str = "kmeans",
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        device: str = "auto",
        checkpoint: Location | None = None,
        storage_options: StorageOptions = None,
        allow_missing_chunks: bool = False,
    ) -> None:
        super().__init__(
            n_components,
            covariance_type=covariance_type,
            tol=tol,
            reg_covar=reg_covar,
            max_iter=max_iter,
            n_init=n_init,
            init_params=init_params,
            weights_init=weights_init,
            means_init=means_init,
            precisions_init=precisions_init,
            random_state=random_state,
            warm_start=warm_start,
            verbose=verbose,
            verbose_interval=verbose_interval,
        )
        self.device = device
        self.checkpoint = checkpoint
        self.storage_options = storage_options
        self.allow_missing_chunks = allow_missing_chunks

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to (N, n) rows. An (N,) ``sample_weight`` of 2 counts a row twice; y is unused."""
        self._validate_params()
        rows = self._rows(X, sample_weight)
        return self._adopt(fitted_attributes(self, rows), rows.names)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """``fit``, then ``predict``."""
        X = rereadable(X)
        return self.fit(X, y, sample_weight).predict(X)

    def predict(self, X: Any) -> Any:
        """(N,): each row's likeliest component."""
        return outputs.per_row(self._known_rows(X), self._e_step(), outputs.labels)

    def predict_proba(self, X: Any) -> Any:
        """(N, K): each component's share of each row."""
        return self._floats_per_row(self._known_rows(X), outputs.probabilities)

    def score_samples(self, X: Any) -> Any:
        """(N,): each row's log-density, in nats."""
        return self._floats_per_row(self._known_rows(X), outputs.log_densities)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density of the rows, in nats."""
        return self._mean_score(X, sample_weight)[0]

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's information criterion. Lower is better."""
        mean, n_rows = self._mean_score(X, sample_weight)
        return float(-2 * mean * n_rows + 2 * self._n_parameters())

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion. Lower is better."""
        mean, n_rows = self._mean_score(X, sample_weight)
        return float(-2 * mean * n_rows + np.log(n_rows) * self._n_parameters())

    def save(
        self, path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write a model file atomically, for ``scalegmrf.load``."""
        check_is_fitted(self)
        arguments = {k: v for k, v in self.get_params(deep=False).items() if k not in UNSAVED}
        if not isinstance(self.random_state, Integral):
            arguments["random_state"] = None
        state = vars(self)
        arrays = {name: np.asarray(state[name]) for name in _ARRAYS + _HISTORY if name in state}
        meta = {
            "arguments": {key: encode(value, arrays) for key, value in arguments.items()},
            "feature_names": list(state.get("feature_names_in_", [])) or None,
        }
        record = Record("gaussian_mixture", meta, arrays)
        write_record(path, record, overwrite=overwrite, storage_options=storage_options)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.array_api_support = False
        tags.input_tags.sparse = True
        return tags

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        meta, arrays = record.meta, record.arrays
        mixture = cls(**{key: decode(item, arrays) for key, item in meta["arguments"].items()})
        _, n = arrays["means_"].shape
        state = {name: np.array(arrays[name]) for name in _ARRAYS if name in arrays}
        state |= {name: arrays[name].tolist() for name in _HISTORY if name in arrays}
        mixture._adopt(state | {"n_features_in_": n}, checked_names(meta["feature_names"], n))
        mixture._check_attributes()
        return mixture

    def _adopt(self, attributes: Mapping[str, Any], names: np.ndarray | None) -> Self:
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(attributes)
        if names is not None:
            self.feature_names_in_ = names
        return self

    def _rows(self, X: Any, sample_weight: Any) -> Rows:
        return as_rows(
            X,
            self.storage_options,
            sample_weight=sample_weight,
            allow_missing_chunks=self.allow_missing_chunks,
        )

    def _known_rows(self, X: Any, sample_weight: Any = None) -> Rows:
        check_is_fitted(self)
        rows = self._rows(X, sample_weight)
        check_columns(rows, self, np.shape(self.means_)[-1])
        return rows

    def _floats_per_row(self, rows: Rows, output: outputs.Output) -> Any:
        if rows.values.dtype == np.asarray(self.means_).dtype == np.float32:
            output = partial(_in_float32, output)
        return outputs.per_row(rows, self._e_step(), output)

    def _mean_score(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        """With the total weight of the rows."""
        rows = self._known_rows(X, sample_weight)
        if rows.at_hand and rows.weights is None:  # rounded as the mean of score_samples is
            return float(self._floats_per_row(rows, outputs.log_densities).mean()), rows.n_rows
        total, weight = outputs.log_likelihood(rows, self._e_step())
        return total / weight, weight

    def _e_step(self) -> EStep:
        """Of the attributes as they are now, even if they were changed in place."""
        current = [np.asarray(getattr(self, name)) for name in _SCORING_ATTRIBUTES]
        known = _e_steps.get(self)
        if known is None or not all(map(np.array_equal, known[0], current)):
            self._check_attributes()
            with one_blas_thread():
                e_step = e_step_for(parameters_of(self))
            known = _e_steps[self] = [array.copy() for array in current], e_step
        return known[1]

    def _check_attributes(self) -> None:
        """They may have been set by hand, and the kernels trust their sizes."""
        n_components, n = len(self.weights_), np.shape(self.means_)[-1]
        factors = compact_shape(PRECISION_MODELS[self.covariance_type](), n_components, n)
        shapes = (n_components,), (n_components, n), factors
        for name, shape in zip(_SCORING_ATTRIBUTES, shapes, strict=True):
            array = np.asarray(getattr(self, name))
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError(
                    f"{name} must be finite and of shape {shape} for {n_components} "
                    f"{self.covariance_type!r} components. Its shape is {array.shape}."
                )
        roots = np.asarray(self.precisions_cholesky_)
        if self.covariance_type in ("full", "tied"):
            roots = np.diagonal(roots, axis1=-2, axis2=-1)
        if not roots.all():
            raise ValueError("precisions_cholesky_ has a zero on its diagonal, so it is singular.")


def _in_float32(output: outputs.Output, X: np.ndarray, e_step: EStep) -> np.ndarray:
    return output(X, e_step).astype(np.float32)
