"""The floor that is added to every variance, and the E-step that matches it.

Adding a floor ε to each covariance fits the rows as if they were blurred by noise of variance ε.
The mean log-density of a blurred row under component k is lower by tr(εQₖ)/2. With that term in
the E-step, both steps climb one objective, which is still a lower bound on the log-likelihood.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Parameters
from scalegmrf.em.spacing import Spacing

_RELATIVE_FLOOR = 1e-6  # scikit-learn's reg_covar, for columns of unit variance
# Above the rounding errors of a variance, as shares of that variance and of the squared mean.
_OF_VARIANCE, _OF_SQUARED_MEAN = 1e-10, 1e-24


class Floor(ABC):
    """A rule for the floor."""

    spacing: Spacing | None = None
    """What it knows of the rows."""

    def among_several(self, spacing: Callable[[], Spacing]) -> "Floor":
        """The rule for a mixture of several components. ``spacing`` reads a sample of the rows."""
        return self

    @abstractmethod
    def shared(self, moments: Moments) -> np.ndarray:
        """(n,): what is added to the variances of every component."""

    @abstractmethod
    def of_each(self, moments: Moments, shared: np.ndarray) -> np.ndarray:
        """(K, n): all that is added to the variances of each."""

    @abstractmethod
    def peaks(self, parameters: Parameters, shared: np.ndarray | None) -> np.ndarray:
        """(K,): each component's highest score in the E-step, given its floor if that is known."""


@dataclass(frozen=True)
class GivenFloor(Floor):
    """One number, in the data's squared units."""

    value: float
    is_noise: bool = False
    """Whether it enters the E-step. A caller's own number does not, as in scikit-learn."""

    def shared(self, moments: Moments) -> np.ndarray:
        return np.full(moments.means.shape[1], self.value)

    def of_each(self, moments: Moments, shared: np.ndarray) -> np.ndarray:
        return np.broadcast_to(shared, moments.means.shape)

    def peaks(self, parameters: Parameters, shared: np.ndarray | None) -> np.ndarray:
        if not self.is_noise:
            return parameters.log_peaks
        return _blurred_peaks(parameters, np.full(parameters.n_features, self.value))


@dataclass(frozen=True)
class RelativeFloor(Floor):
    """A millionth of each column's variance within components, so units do not matter.

    The overall variance would swamp clusters that lie far apart.
    """

    allows_for_steps: bool
    """Whether a discrete column also gets step²/12, the variance of its rounding. A component that
    sat on one of its values would otherwise gain likelihood without bound."""
    spacing: Spacing | None = None
    """None for a single component, which has no others to blur and cannot sit on one value."""

    def among_several(self, spacing: Callable[[], Spacing]) -> Floor:
        return replace(self, spacing=spacing())

    def shared(self, moments: Moments) -> np.ndarray:
        return self._shared(moments.weights, moments.means, moments.variances)

    def of_each(self, moments: Moments, shared: np.ndarray) -> np.ndarray:
        return np.asarray(
            shared + _OF_VARIANCE * moments.variances + _OF_SQUARED_MEAN * moments.means**2
        )

    def peaks(self, parameters: Parameters, shared: np.ndarray | None) -> np.ndarray:
        if shared is None:
            variances = np.stack([each.variances() for each in parameters.components])
            shared = self._shared(parameters.weights, parameters.means, variances)
        return _blurred_peaks(parameters, shared)

    def _shared(self, weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        overall = weights @ (variances + (means - weights @ means) ** 2)
        varies = overall > _OF_SQUARED_MEAN * (weights @ means**2)
        steps: np.ndarray | float = 0.0
        if self.spacing is not None and len(weights) > 1:
            # The widest component counts as no wider than the next, so that it cannot blur the
            # rest. The column's own width keeps a collapsing rival from dragging the floor down.
            squares = self.spacing.widths**2
            variances = np.minimum(variances, np.maximum(np.sort(variances, axis=0)[-2], squares))
            overall = np.minimum(overall, squares)
        if self.spacing is not None and self.allows_for_steps:
            steps = self.spacing.steps
        floor = _RELATIVE_FLOOR * (weights @ variances) + _OF_SQUARED_MEAN * overall
        # A column that is constant throughout has no unit to be relative to, and takes 1.
        return np.asarray(np.where(varies, floor, _RELATIVE_FLOOR) + steps**2 / 12)


def collapsed(moments: Moments, floors: np.ndarray) -> np.ndarray:
    """(K,): whether only its tiny row of the (K, n) floors keeps a component from being a point."""
    _, overall = moments.overall()
    is_point, is_tiny = moments.variances <= floors, floors < 1e-5 * overall
    return np.asarray(is_point.all(axis=1) & is_tiny.any(axis=1))


def _blurred_peaks(parameters: Parameters, floor: np.ndarray) -> np.ndarray:
    diagonals = np.stack([component.diagonal() for component in parameters.components])
    return np.asarray(parameters.log_peaks - diagonals @ floor / 2)
