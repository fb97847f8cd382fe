"""The single-Gaussian estimator."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from scalegmrf.em.e_step.incomplete import IncompleteEStep
from scalegmrf.em.e_step.interface import EStep
from scalegmrf.engine.rows.containers import as_rows
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.estimators.arguments.default_precision import with_default_precision
from scalegmrf.estimators.arguments.near_misses import explaining_near_misses, refuse_unknown
from scalegmrf.estimators.arguments.validation import check_columns
from scalegmrf.estimators.mixture import GMRFMixture
from scalegmrf.estimators.persistence import from_record, to_record
from scalegmrf.estimators.queries.graphs import Edge
from scalegmrf.precision.base import PrecisionModel
from scalegmrf.storage.archive import Record, write_record
from scalegmrf.storage.locations import Location, StorageOptions


class GMRF(BaseEstimator):
    """One Gaussian or Student t with a sparse precision, as a scikit-learn covariance estimator.

    ``X`` is anything that ``GMRFMixture`` takes. Its rows are read a block at a time, so it need
    not fit in memory. For a store that needs credentials, pass an opened Zarr array.

    Parameters
    ----------
    precision : a precision model, as for ``GMRFMixture``
        How the precision matrix is estimated. The default is ``AdaptiveGraph()``.
    degrees_of_freedom : float, "auto" or None
        Fit a Student t, for rows with heavy tails. "auto" learns the number. None is Gaussian.
    zero_mean : bool
        Hold the mean at zero, as scikit-learn's ``assume_centered`` does.
    allow_nan : bool
        Take NaN, masked entries and nulls as missing at random, and fit by exact EM.
    tol, max_iter : float and int
        Missing values and a Student t need EM. It stops when a pass gains under ``tol`` nats per
        row, or at the limit.
    reg_covar : float or None
        Added to every variance, in the data's squared units. The default adds a millionth of each.
    device : "auto", "cpu" or "gpu"
    allow_missing_chunks : bool
        Read the chunks missing from another tool's Zarr array as its fill value.

    Attributes
    ----------
    location_, precision_, covariance_ : (n,), (n, n) and (n, n) arrays
        Read-only. ``covariance_`` is the inverse of ``precision_``. For a Student t that inverse
        is the scale matrix, and ``covariance_`` is ν / (ν − 2) times as large.
    degrees_of_freedom_ : float
        ν, which is infinite for a Gaussian.
    n_iter_ : int
        EM's passes over the rows, or 1 if it was not needed.
    n_features_in_, feature_names_in_
        The names only if ``X`` had text column names.

    Examples
    --------
    >>> walks = np.random.default_rng(0).normal(size=(1000, 3)).cumsum(axis=1)
    >>> from scalegmrf import KnownSupport, grid_support
    >>> model = GMRF(KnownSupport(grid_support(3, window=3))).fit(walks)
    >>> model.precision_.round()
    array([[ 2., -1.,  0.],
           [-1.,  2., -1.],
           [ 0., -1.,  1.]])
    """

    @explaining_near_misses
    def __init__(
        self,
        precision: PrecisionModel | None = None,
        *,
        degrees_of_freedom: float | str | None = None,
        zero_mean: bool = False,
        allow_nan: bool = False,
        tol: float = 1e-8,
        max_iter: int = 500,
        reg_covar: float | None = None,
        device: str = "auto",
        allow_missing_chunks: bool = False,
    ) -> None:
        self.precision = precision
        self.degrees_of_freedom = degrees_of_freedom
        self.zero_mean = zero_mean
        self.allow_nan = allow_nan
        self.tol = tol
        self.max_iter = max_iter
        self.reg_covar = reg_covar
        self.device = device
        self.allow_missing_chunks = allow_missing_chunks

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to (N, n) rows. An (N,) ``sample_weight`` of 2 counts a row twice; y is unused."""
        return self._adopt(self._as_mixture().fit(X, sample_weight=sample_weight))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density of the rows, in nats."""
        return self._result().score(self._known_rows(X), sample_weight=sample_weight)

    def score_samples(self, X: Any) -> Any:
        """(N,): each row's log-density, in nats. Lazy for Dask or Zarr input."""
        return self._result().score_samples(self._known_rows(X))

    def mahalanobis(self, X: Any) -> Any:
        """(N,): each row's *squared* Mahalanobis distance, in its observed columns.

        It is measured by ``precision_``. Over n columns it is χ²(n) for Gaussian rows, and n times
        F(n, ν) for Student t rows. Lazy for Dask or Zarr input.
        """
        root = np.linalg.cholesky(self.precision_)
        distances = partial(_squared_distances, location=self.location_, root=root)
        return self._result()._per_row(self._known_rows(X), distances)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's criterion, counting only the free parameters. Lower is better."""
        return self._result().aic(self._known_rows(X), sample_weight)

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian criterion, counting only the free parameters. Lower is better."""
        return self._result().bic(self._known_rows(X), sample_weight)

    def impute(self, X: Any, *, return_std: bool = False) -> Any:
        """``X`` with its missing values filled in, as by ``GMRFMixture.impute``."""
        return self._result().impute(X, return_std=return_std)

    def marginal(self, columns: Any) -> Self:
        """The fitted model of some columns, given by number or name, in that order."""
        return self._of(self._result().marginal(columns), self._stopping())

    def condition(self, columns: Any, values: Any) -> Self:
        """The fitted model of the other columns, where ``columns`` have ``values``."""
        return self._of(self._result().condition(columns, values), self._stopping())

    def set_params(self, **params: Any) -> Self:
        """As in scikit-learn. ``precision__name`` also reaches the default precision model."""
        refuse_unknown(self, params, self.get_params(deep=False), ValueError)
        return super().set_params(**with_default_precision(self.precision, params))

    def get_precision(self) -> np.ndarray:
        """``precision_``."""
        return self.precision_

    def graph(self) -> sparse.csr_array:
        """(n, n): the partial correlation on each edge of the graph."""
        return self._result().graph(0)

    def edges(self) -> list[Edge]:
        """The (source, target, partial_correlation) edges, strongest first.

        Variables go by their column names, if ``X`` had any.
        """
        return self._result().edges(0)

    def save(
        self, path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write a model file atomically, for ``scalegmrf.load``."""
        mixture = to_record(self._result())
        record = replace(
            mixture, kind="gaussian", meta=mixture.meta | {"stopping": self._stopping()}
        )
        write_record(path, record, overwrite=overwrite, storage_options=storage_options)

    @property
    def location_(self) -> np.ndarray:
        return self._result().means_[0]

    @property
    def precision_(self) -> np.ndarray:
        return self._result().precisions_[0]

    @property
    def covariance_(self) -> np.ndarray:
        return self._result().covariances_[0]

    @property
    def degrees_of_freedom_(self) -> float:
        return float(self._result().degrees_of_freedom_[0])

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        mixture = from_record(record)
        if len(mixture.weights_) != 1:
            raise ValueError(f"one Gaussian was promised, but there are {len(mixture.weights_)}")
        return cls._of(mixture, record.meta.get("stopping", {}))

    @classmethod
    def _of(cls, mixture: GMRFMixture, stopping: dict[str, Any]) -> Self:
        shared = cls().get_params().keys() - {"tol", "max_iter"}
        return cls(**{name: getattr(mixture, name) for name in shared}, **stopping)._adopt(mixture)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = bool(self.allow_nan)
        tags.input_tags.sparse = True
        return tags

    def _stopping(self) -> dict[str, Any]:
        return {"tol": float(self.tol), "max_iter": int(self.max_iter)}

    def _as_mixture(self) -> GMRFMixture:
        """For one Gaussian and no missing value, EM's start is already the answer."""
        needs_em = self.allow_nan or self.degrees_of_freedom is not None
        arguments = self.get_params(deep=False) | ({} if needs_em else {"max_iter": 0})
        return GMRFMixture(1, exact=True, random_state=0, **arguments)

    def _adopt(self, mixture: GMRFMixture) -> Self:
        self._mixture = mixture
        self.n_iter_ = max(mixture.n_iter_, 1)
        self.n_features_in_ = mixture.n_features_in_
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(mixture, "feature_names_in_"):
            self.feature_names_in_ = mixture.feature_names_in_
        return self

    def _result(self) -> GMRFMixture:
        check_is_fitted(self)
        return self._mixture

    def _known_rows(self, X: Any) -> Rows:
        """Rows under the fitted names, so that the mixture does not repeat a warning."""
        rows = as_rows(X, allow_missing_chunks=self.allow_missing_chunks, allow_nan=self.allow_nan)
        check_columns(rows, self)
        return replace(rows, names=getattr(self, "feature_names_in_", rows.names))


def _squared_distances(
    X: np.ndarray, e_step: EStep, location: np.ndarray, root: np.ndarray
) -> np.ndarray:
    if isinstance(e_step, IncompleteEStep):  # a conditional mean adds nothing to the distance
        X = e_step.imputed(X.astype(np.float64), with_deviations=False)[:, 0]
    whitened = (X - location) @ root
    return np.vecdot(whitened, whitened)
