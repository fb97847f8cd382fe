"""The mixture estimator."""

from collections.abc import Collection
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import DensityMixin
from sklearn.mixture import GaussianMixture
from sklearn.utils import Tags, check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted

from scalegmrf.em.parameters import Component
from scalegmrf.engine import outputs
from scalegmrf.engine.rows.containers import as_rows, rereadable
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.engine.rows.kinds import is_dask_frame
from scalegmrf.estimators.arguments.credentials import DiscreetEstimator
from scalegmrf.estimators.arguments.data_warnings import (
    warn_of_batches,
    warn_of_collinear_columns,
    warn_of_graph,
)
from scalegmrf.estimators.arguments.default_precision import with_default_precision
from scalegmrf.estimators.arguments.given_parameters import given_parameters
from scalegmrf.estimators.arguments.near_misses import explaining_near_misses, refuse_unknown
from scalegmrf.estimators.arguments.validation import (
    check_columns,
    checked_names,
    checked_settings,
    fixed_parts,
    precision_model,
)
from scalegmrf.estimators.fitted import Fitted, read_only
from scalegmrf.estimators.queries import conversion, imputation, submodels
from scalegmrf.estimators.queries.graphs import Edge, edge_list, partial_correlations
from scalegmrf.estimators.records.models import pack_model
from scalegmrf.estimators.training import train, train_further
from scalegmrf.precision.base import PrecisionModel
from scalegmrf.storage.archive import Record, write_record
from scalegmrf.storage.locations import Location, StorageOptions


class GMRFMixture(DensityMixin, DiscreetEstimator):
    """A Gaussian or Student t mixture with sparse precision matrices, fitted by EM.

    ``X`` is anything with N rows of n numbers: a NumPy, SciPy sparse, xarray, Dask, Zarr, HDF5 or
    netCDF array, a pandas, polars, Arrow or Dask frame, or the path or URL of a Zarr array. Further
    axes are flattened. Fitting uses the current Dask ``Client`` if there is one, else threads.

    Parameters
    ----------
    n_components : int
        K, the number of components.
    precision : a precision model
        How each precision matrix is estimated: ``AdaptiveGraph()``, the default, or
        ``SharedGraph``, ``KnownSupport``, ``DebiasedGlasso``, ``Glasso``, ``Dense``, ``LowRank``,
        ``Diagonal``, ``Spherical`` or ``Tied``.
    degrees_of_freedom : float, (K,) array, "auto" or None
        Make the components Student t, for rows with heavy tails. Numbers are held, and "auto"
        learns one for each component. None is Gaussian.
    zero_mean : bool
        Hold every mean at zero.
    allow_nan : bool
        Take NaN, masked entries and nulls as missing at random, and fit by exact EM. Scores and
        predictions then use each row's observed columns.
    tol : float
        Stop when a step gains less than this, in nats per row, and so would all later ones.
    reg_covar : float or None
        Added to every variance, in the data's squared units. The default adds a millionth of each
        column's variance within components, so units do not matter. In a mixture it also adds the
        variance of a discrete column's rounding.
    max_iter : int
        The most passes over the rows that EM may make. Batches count by their share of a pass.
    n_init : int
        Restarts; the likeliest wins.
    weights_init, means_init, precisions_init : (K,), (K, n) and (K, n, n) arrays
        First parameters. If all are given, plain exact EM runs from them. For ``Tied``,
        ``Diagonal`` and ``Spherical``, the precisions may also have scikit-learn's smaller shapes.
    fixed : "weights", "means", "precisions", or a list of them
        Hold these at their initial values, or with ``warm_start`` at those of the last fit.
    exact : bool
        Run plain EM from one start: no batches, shortlists, merges or splits.
    warm_start : bool
        Start from the last fit.
    device : "auto", "cpu" or "gpu"
        "auto" uses the GPUs that pass a self-check; "gpu" fails if there is none.
    checkpoint : path or URL
        Save here as the fit goes. If the file exists, resume from it.
    storage_options : dict
        For fsspec, when ``X`` or ``checkpoint`` is a URL. Never saved or shown.
    allow_missing_chunks : bool
        Read the chunks missing from another tool's Zarr array as its fill value.
    random_state : int, RandomState, Generator or None
        An int gives the same model for any chunking and any number of workers.
    verbose : bool or int
        Show progress on standard error.

    Attributes
    ----------
    weights_, means_, precisions_, covariances_ : (K,), (K, n), (K, n, n) and (K, n, n) arrays
        Read-only. The last two are made dense on first use, as is ``precisions_cholesky_``.
        For a Student t, ``precisions_`` are the inverses of the scale matrices. ``covariances_``
        are ν / (ν − 2) times those matrices; for ν ≤ 2, infinite on the diagonal and NaN off it.
    degrees_of_freedom_ : (K,) array
        ν, which is infinite for a Gaussian.
    variances_ : (K, n) array
        The diagonals of ``covariances_``.
    converged_, stop_reason_
        The reason is "tol", "no_new_best" (three steps fell short of the best), "max_iter" or
        "partial_fit".
    n_iter_, lower_bounds_, lower_bound_
        The winning restart's passes over the rows, rounded up; EM's objective in each, in nats
        per row; and its best value. The objective is a lower bound on the mean log-likelihood.
    n_features_in_, feature_names_in_
        The names only if ``X`` had text column names.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = np.concatenate([rng.normal(0, 1, (300, 4)), rng.normal(9, 1, (100, 4))])
    >>> model = GMRFMixture(2, random_state=0).fit(X)
    >>> np.sort(model.weights_).round(2)
    array([0.25, 0.75])
    """

    _noise_variance: float | None = None
    """A ``reg_covar`` of this value stands for noise in the rows, as a patch prior's does."""

    @explaining_near_misses
    def __init__(
        self,
        n_components: int = 1,
        *,
        precision: PrecisionModel | None = None,
        degrees_of_freedom: Any = None,
        zero_mean: bool = False,
        allow_nan: bool = False,
        tol: float = 1e-3,
        reg_covar: float | None = None,
        max_iter: int = 100,
        n_init: int = 1,
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        fixed: str | Collection[str] | None = None,
        exact: bool = False,
        warm_start: bool = False,
        device: str = "auto",
        checkpoint: Location | None = None,
        storage_options: StorageOptions = None,
        allow_missing_chunks: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.precision = precision
        self.degrees_of_freedom = degrees_of_freedom
        self.zero_mean = zero_mean
        self.allow_nan = allow_nan
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.fixed = fixed
        self.exact = exact
        self.warm_start = warm_start
        self.device = device
        self.checkpoint = checkpoint
        self.storage_options = storage_options
        self.allow_missing_chunks = allow_missing_chunks
        self.random_state = random_state
        self.verbose = verbose

    def set_params(self, **params: Any) -> Self:
        """As in scikit-learn. Names like ``precision__alpha`` work on the default model too."""
        refuse_unknown(self, params, self.get_params(deep=False), ValueError)
        super().set_params(**with_default_precision(self.precision, params))
        return self

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to (N, n) rows. An (N,) ``sample_weight`` of 2 counts a row twice; y is unused."""
        warn_of_batches(X)
        rows, arguments = self._rows(X, sample_weight), self._arguments()
        warm = self._fitted if self.warm_start and self.__sklearn_is_fitted__() else None
        settings = checked_settings(arguments, rows, warm.parameters if warm else None)
        if warm is not None:
            check_columns(rows, self)
        self._adopt(train(rows, settings, arguments, warm), rows.names)
        if rows.transform is None:  # else we removed the means of patches ourselves
            warn_of_collinear_columns(self._fitted.parameters, rows.names)
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from one more batch of (m, n) rows, with optional (m,) weights; y is unused.

        An unfitted model is fitted to its first batch in full, so that one should be the largest.
        Each later call takes one step of stepwise EM, in which older rows count for less and
        less. Batches should be in random order. ``save`` keeps all that the next call needs.

        Examples
        --------
        >>> rng, model = np.random.default_rng(0), GMRFMixture(2, random_state=0)
        >>> for _ in range(5):
        ...     model = model.partial_fit(rng.normal(size=(400, 3)) + rng.choice([0, 9], (400, 1)))
        >>> np.sort(model.means_[:, 0]).round().astype(int)
        array([0, 9])
        """
        if self.checkpoint is not None:
            raise ValueError(
                "partial_fit keeps no checkpoint, since it cannot tell which batches are done. "
                "Set checkpoint=None, and call save(path, overwrite=True) between batches."
            )
        rows, arguments = self._rows(X, sample_weight), self._arguments()
        earlier = self._fitted if self.__sklearn_is_fitted__() else None
        if earlier is not None:
            check_columns(rows, self)
        names = rows.names if earlier is None else getattr(self, "feature_names_in_", None)
        settings = checked_settings(arguments, rows, earlier.parameters if earlier else None)
        return self._adopt(train_further(rows, settings, arguments, earlier), names)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """``fit``, then ``predict``."""
        X = rereadable(X)
        return self.fit(X, y, sample_weight).predict(X)

    def predict(self, X: Any) -> Any:
        """(N,): each row's likeliest component. Lazy for Dask or Zarr input."""
        return self._per_row(X, outputs.labels)

    def predict_proba(self, X: Any) -> Any:
        """(N, K): each component's share of each row. Lazy for Dask or Zarr input."""
        return self._per_row(X, outputs.probabilities)

    def score_samples(self, X: Any) -> Any:
        """(N,): each row's log-density, in nats. Lazy for Dask or Zarr input."""
        return self._per_row(X, outputs.log_densities)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density of the rows, in nats."""
        total, weight = self._log_likelihood(X, sample_weight)
        return total / weight

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's criterion, counting only the free parameters. Lower is better."""
        total, _ = self._log_likelihood(X, sample_weight)
        return -2 * total + 2 * self._n_parameters()

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian criterion, counting only the free parameters. Lower is better.

        Here and in ``aic``, a weight of 2 counts a row twice, and a shrunk edge counts in part.
        """
        total, n_rows = self._log_likelihood(X, sample_weight)
        return -2 * total + float(np.log(n_rows)) * self._n_parameters()

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """(n_samples, n) random rows, and the (n_samples,) components that they came from.

        ``random_state`` stands in for the model's, with which every call may give the same rows.
        """
        check_scalar(n_samples, "n_samples", Integral, min_val=1)
        rng = self.random_state if random_state is None else random_state
        if not isinstance(rng, np.random.Generator):
            rng = check_random_state(rng)
        return self._result().sample(n_samples, rng)

    def impute(self, X: Any, *, return_std: bool = False) -> Any:
        """``X``, with each missing value replaced by its mean given the rest of its row.

        The result has the shape and labels of ``X``, and is lazy for Dask or Zarr input.
        ``return_std`` adds a second such table of conditional standard deviations, which are zero
        where a value was observed. This needs no ``allow_nan``.

        Examples
        --------
        >>> model = GMRFMixture.from_parameters([1], [[0, 0]], covariances=[[[1, 0.8], [0.8, 1]]])
        >>> model.impute([[2.0, np.nan]], return_std=True)
        (array([[2. , 1.6]]), array([[0. , 0.6]]))
        """
        e_step, X = self._result().e_step_with_missing, rereadable(X)
        if is_dask_frame(X):
            self._known_rows(imputation.example_of(X))
            return imputation.imputed_partitions(X, e_step, return_std)
        rows = replace(self._known_rows(X), allow_nan=True)
        return imputation.imputed(X, rows, e_step, return_std)

    def marginal(self, columns: Any) -> "GMRFMixture":
        """The fitted mixture of some columns, given by number or name, in that order."""
        return GMRFMixture._of_parts(*submodels.marginal(*self._parts(), columns))

    def condition(self, columns: Any, values: Any) -> "GMRFMixture":
        """The fitted mixture of the other columns, where ``columns`` have ``values``.

        Examples
        --------
        >>> model = GMRFMixture.from_parameters([1], [[0, 0]], covariances=[[[1, 0.8], [0.8, 1]]])
        >>> given = model.condition([0], [2.0])
        >>> given.means_, given.variances_
        (array([[1.6]]), array([[0.36]]))
        """
        return GMRFMixture._of_parts(*submodels.conditional(*self._parts(), columns, values))

    def graph(self, component: int) -> scipy.sparse.csr_array:
        """(n, n): the partial correlation on each edge of one component's graph."""
        return partial_correlations(self._component(component).matrix)

    def edges(self, component: int) -> list[Edge]:
        """One component's (source, target, partial_correlation) edges, strongest first.

        Variables go by their column names, if ``X`` had any. A warning says if the default
        precision model kept the complete graph, whose edges are no findings.
        """
        matrix = self._component(component).matrix
        warn_of_graph(self._fitted.parameters, component, precision_model(self.precision))
        return edge_list(matrix, getattr(self, "feature_names_in_", None))

    def save(
        self, path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write a model file atomically, for ``scalegmrf.load``."""
        write_record(path, self._record(), overwrite=overwrite, storage_options=storage_options)

    def to_sklearn(self) -> GaussianMixture:
        """The same density as a fitted scikit-learn mixture with full covariances."""
        return conversion.to_sklearn(self._result(), getattr(self, "feature_names_in_", None))

    @classmethod
    def from_sklearn(cls, mixture: GaussianMixture) -> Self:
        """The same density as a fitted scikit-learn mixture of any covariance type."""
        arguments, fitted = conversion.from_sklearn(mixture)
        return cls(**arguments)._adopt(fitted, getattr(mixture, "feature_names_in_", None))

    @classmethod
    def from_parameters(
        cls,
        weights: Any,
        means: Any,
        precisions: Any = None,
        *,
        covariances: Any = None,
        feature_names: Any = None,
        **arguments: Any,
    ) -> Self:
        """A fitted model with (K,) weights, (K, n) means, and (K, n, n) precisions or covariances.

        Other keywords go to the constructor. With ``precision=Tied()``, ``Diagonal()`` or
        ``Spherical()``, the matrices may have the shape (n, n), (K, n) or (K,). With
        ``degrees_of_freedom``, they mean what ``precisions_`` and ``covariances_`` do.

        Examples
        --------
        >>> model = GMRFMixture.from_parameters([0.5, 0.5], [[0], [4]], covariances=[[[1]], [[1]]])
        >>> model.predict_proba([[2.0]])
        array([[0.5, 0.5]])
        """
        mixture = cls(**arguments)
        model = precision_model(mixture.precision)
        parameters = given_parameters(
            weights, means, precisions, covariances, model, mixture.degrees_of_freedom
        )
        mixture.n_components = len(parameters.weights)
        names = checked_names(feature_names, parameters.n_features)
        return mixture._adopt(Fitted(parameters, (), False), names)

    @property
    def weights_(self) -> np.ndarray:
        return read_only(self._result().parameters.weights)

    @property
    def means_(self) -> np.ndarray:
        return read_only(self._result().parameters.means)

    @property
    def precisions_(self) -> np.ndarray:
        return self._result().precisions

    @property
    def covariances_(self) -> np.ndarray:
        return self._result().covariances

    @property
    def variances_(self) -> np.ndarray:
        return self._result().variances

    @property
    def degrees_of_freedom_(self) -> np.ndarray:
        components = self._result().parameters.components
        return read_only(np.array([each.degrees_of_freedom for each in components]))

    @property
    def precisions_cholesky_(self) -> np.ndarray:
        return read_only(conversion.upper_factors(self.precisions_))

    def __setattr__(self, name: str, value: Any) -> None:
        if name.endswith("_") and isinstance(getattr(type(self), name, None), property):
            raise AttributeError(
                f"{name} is read-only. Build a model with GMRFMixture.from_parameters, or use "
                "scalegmrf.GaussianMixture, whose attributes can be set."
            )
        super().__setattr__(name, value)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = bool(self.allow_nan)
        tags.input_tags.sparse = True
        return tags

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        clone._noise_variance = self._noise_variance
        return clone

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def _adopt(self, fitted: Fitted, names: np.ndarray | None) -> Self:
        self._fitted = fitted
        self.converged_ = fitted.converged
        self.stop_reason_ = fitted.stop_reason
        self.n_iter_ = len(fitted.bounds)
        self.lower_bounds_ = list(fitted.bounds)
        self.lower_bound_ = fitted.lower_bound
        self.n_features_in_ = fitted.parameters.n_features
        self.__dict__.pop("feature_names_in_", None)
        if names is not None:
            self.feature_names_in_ = names
        return self

    def _result(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    def _parts(self) -> tuple[Fitted, dict[str, Any], np.ndarray | None]:
        """The result, the arguments and the columns' names."""
        return self._result(), self._arguments(), getattr(self, "feature_names_in_", None)

    @classmethod
    def _of_parts(cls, fitted: Fitted, arguments: dict[str, Any], names: np.ndarray | None) -> Self:
        """The inverse of ``_parts``."""
        arguments = dict(arguments)
        is_noise = arguments.pop("reg_covar_is_noise")
        mixture = cls(**arguments)
        mixture._noise_variance = mixture.reg_covar if is_noise else None
        return mixture._adopt(fitted, names)

    def _arguments(self) -> dict[str, Any]:
        is_noise = self._noise_variance is not None and self._noise_variance == self.reg_covar
        return self.get_params(deep=False) | {"reg_covar_is_noise": is_noise}

    def _record(self) -> Record:
        return pack_model(*self._parts())

    def _per_row(self, X: Any, output: outputs.Output) -> Any:
        rows = self._known_rows(X)
        return outputs.per_row(rows, self._fitted.e_step_for(rows), output)

    def _rows(self, X: Any, sample_weight: Any) -> Rows:
        return as_rows(
            X,
            self.storage_options,
            sample_weight=sample_weight,
            allow_missing_chunks=self.allow_missing_chunks,
            allow_nan=self.allow_nan,
        )

    def _known_rows(self, X: Any, sample_weight: Any = None) -> Rows:
        check_is_fitted(self)
        rows = self._rows(X, sample_weight)
        check_columns(rows, self)
        return rows

    def _log_likelihood(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        rows = self._known_rows(X, sample_weight)
        return outputs.log_likelihood(rows, self._fitted.e_step_for(rows))

    def _component(self, component: int) -> Component:
        components = self._result().parameters.components
        check_scalar(component, "component", Integral, min_val=0, max_val=len(components) - 1)
        return components[component]

    def _n_parameters(self) -> int:
        parameters = self._fitted.parameters
        counts = {
            "weights": len(parameters.weights) - 1,
            "means": 0 if self.zero_mean else parameters.means.size,
            "precisions": parameters.n_parameters,
            "tails": len(parameters.weights) if isinstance(self.degrees_of_freedom, str) else 0,
        }
        return sum(counts[part] for part in counts.keys() - fixed_parts(self.fixed))
