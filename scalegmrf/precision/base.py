"""What every choice of ``precision=`` offers: covariances in, precision matrices out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

from scalegmrf.backend import Device
from scalegmrf.support import Support, entries_of
from scalegmrf.symmetric import SparseSymmetric, all_entries

Matrix = TypeVar("Matrix", np.ndarray, SparseSymmetric)
"""Sparse for a model whose ``pattern`` is a Support, and a dense (n, n) array for any other."""


@dataclass(frozen=True)
class Evidence:
    """What tests of edges may make of a problem's rows. The defaults suit plain Gaussian ones."""

    per_row: float = 1.0
    """What each of ``n_samples`` is worth, in independent Gaussian rows."""
    observed: np.ndarray | None = None
    """(n, n): the share of the rows that hold both of two columns, if any value is missing."""
    is_final: bool = False
    """Whether EM has ended, so that edges which were tested on its way must be tested again."""


@dataclass(frozen=True)
class Problem(Generic[Matrix]):
    """One component's M-step."""

    component: int
    covariance: Matrix
    """With ``reg_covar`` added, on the model's pattern."""
    n_samples: float
    """The effective number of rows behind ``covariance``."""
    previous: Matrix | None = None
    """This component's last precision matrix, which may be off the support."""
    state: dict[str, np.ndarray] = field(default_factory=dict)
    """The last ``Estimate.state``; empty at first."""
    allowed_gap: float = 0.0
    """A duality gap that will do, after an approximate E-step. The same throughout one call."""
    pooled: dict[str, np.ndarray] = field(default_factory=dict)
    """What ``PrecisionModel.pool`` drew from all the components in this M-step."""
    floor: np.ndarray | float = 0.0
    """(n,): what ``reg_covar`` added to the variances."""
    inferred_share: float = 0.0
    """Of ``covariance``, the part that is the inverse of an earlier estimate whose rows are gone.

    That part is regularised already, so a model regularises by only the rest of its usual amount.
    """
    evidence: Evidence = field(default_factory=Evidence)
    """Measured only for a model that has a ``promised_rate``."""


@dataclass(frozen=True)
class Estimate(Generic[Matrix]):
    """The answer to a ``Problem``."""

    precision: Matrix
    """Positive definite, with exact zeros off its graph."""
    n_parameters: int
    """For AIC and BIC. An estimate that is shrunk gives its effective number, rounded."""
    state: dict[str, np.ndarray] = field(default_factory=dict)
    """A compact warm start for the next M-step. Checkpoints store it."""
    warning: str | None = None
    """Why the solver stopped short, and what to change."""
    log_det: float | None = None
    """Of ``precision``, if it has been factored already. That also proves it positive definite."""


class PrecisionModel(BaseEstimator, ABC):
    """A way to estimate precision matrices. Subclasses store their arguments unchanged."""

    @property
    def is_tied(self) -> bool:
        """Whether the components share one matrix, and so pose one problem with all their rows."""
        return False

    @property
    def is_diagonal(self) -> bool:
        """Whether the columns are independent, so that nothing need ever make an (n, n) array."""
        return False

    @property
    def promised_rate(self) -> float | None:
        """The false discovery rate of its edges, if it has one. The rows are then checked."""
        return None

    def caveat(self, state: dict[str, np.ndarray]) -> str | None:
        """What someone who reads the edges of the estimate with this ``state`` must be told."""
        return None

    def check(self, n_features: int, n_components: int) -> None:
        """Raise ValueError if the settings are invalid or do not suit a model of this size."""

    def pattern(self, n_features: int) -> Support | None:
        """The covariance entries that ``estimate`` reads, or None for all of them."""
        return None

    def compact_shape(self, n_features: int) -> tuple[int, ...]:
        """The shape in which scikit-learn gives one such matrix."""
        return (n_features,) if self.is_diagonal else (n_features, n_features)

    def treats_components_alike(self) -> bool:
        """Whether the components can be renumbered, as moves that split and merge them need."""
        return True

    def for_search(self) -> "PrecisionModel":
        """The model to use while trying starts and moves: this one, or a cheaper stand-in."""
        return self

    def pool(self, problems: Sequence[Problem]) -> dict[str, np.ndarray]:
        """The M-step's first stage, which sees every component: what their estimates share.

        It runs once, before the problems are handed out in groups to ``estimate``. ``problems``
        builds each matrix when it is asked for, so keep sums rather than a list of them.
        """
        return {}

    @abstractmethod
    def estimate(self, problems: Sequence[Problem], device: Device | None = None) -> list[Estimate]:
        """Solve each problem on ``device``, or on the CPU. Pure, and the same for any grouping."""


def entries_read_by(model: PrecisionModel, n: int) -> np.ndarray:
    """The entries of its pattern, in the sense of ``symmetric``."""
    pattern = model.pattern(n)
    return all_entries(n) if pattern is None else entries_of(pattern)
