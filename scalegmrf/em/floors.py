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

RELATIVE_FLOOR = 1e-6  # scikit-learn's reg_covar, for columns of unit variance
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
    def blur(self, moments: Moments) -> np.ndarray:
        """The variance of the noise: (n,), or (K, n) if it differs between the components."""

    @abstractmethod
    def of_each(self, moments: Moments, blur: np.ndarray) -> np.ndarray:
        """(K, n): all that is added to the variances of each."""

    @abstractmethod
    def peaks(self, parameters: Parameters, blur: np.ndarray | None) -> np.ndarray:
        """(K,): each component's highest score in the E-step, given the blur if that is known."""


@dataclass(frozen=True)
class GivenFloor(Floor):
    """One number, in the data's squared units."""

    value: float
    is_noise: bool = False
    """Whether it enters the E-step. A caller's own number does not, as in scikit-learn."""

    def blur(self, moments: Moments) -> np.ndarray:
        return np.full(moments.means.shape[1], self.value)

    def of_each(self, moments: Moments, blur: np.ndarray) -> np.ndarray:
        return np.broadcast_to(blur, moments.means.shape)

    def peaks(self, parameters: Parameters, blur: np.ndarray | None) -> np.ndarray:
        if not self.is_noise:
            return parameters.log_peaks
        return _blurred_peaks(parameters, np.full(parameters.n_features, self.value))


@dataclass(frozen=True)
class RelativeFloor(Floor):
    """A millionth of each column's variance within components, so units do not matter.

    The overall variance would swamp clusters that lie far apart.
    """

    allows_for_steps: bool
    """Whether a value that repeats also counts as spread over its interval. A component that sat
    on one such value would otherwise gain likelihood without bound."""
    spacing: Spacing | None = None
    """None for a single component, which has no others to blur and cannot sit on one value."""

    def among_several(self, spacing: Callable[[], Spacing]) -> Floor:
        return replace(self, spacing=spacing())

    def blur(self, moments: Moments) -> np.ndarray:
        return self._blur(moments.weights, moments.means, moments.variances)

    def of_each(self, moments: Moments, blur: np.ndarray) -> np.ndarray:
        return np.asarray(
            blur + _OF_VARIANCE * moments.variances + _OF_SQUARED_MEAN * moments.means**2
        )

    def peaks(self, parameters: Parameters, blur: np.ndarray | None) -> np.ndarray:
        if blur is None:
            variances = np.stack([each.variances() for each in parameters.components])
            blur = self._blur(parameters.weights, parameters.means, variances)
        return _blurred_peaks(parameters, blur)

    def _blur(self, weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        overall = weights @ (variances + (means - weights @ means) ** 2)
        varies = overall > _OF_SQUARED_MEAN * (weights @ means**2)
        rounding: np.ndarray | float = 0.0
        if self.spacing is not None and self.allows_for_steps:
            rounding = self.spacing.rounding(means, variances)
        if self.spacing is not None and len(weights) > 1:
            # The widest component counts as no wider than the next, so that it cannot blur the
            # rest. The column's own width keeps a collapsing rival from dragging the floor down.
            squares = self.spacing.widths**2
            variances = np.minimum(variances, np.maximum(np.sort(variances, axis=0)[-2], squares))
            overall = np.minimum(overall, squares)
        floor = RELATIVE_FLOOR * (weights @ variances) + _OF_SQUARED_MEAN * overall
        # A column that is constant throughout has no unit to be relative to, and takes 1.
        return np.asarray(np.where(varies, floor, RELATIVE_FLOOR) + rounding)


def collapsed(moments: Moments, floors: np.ndarray) -> np.ndarray:
    """(K,): whether a component is a point but for (K, n) floors that are tiny or its own.

    A point is no surprise among rows that are all recorded in steps.
    """
    tiny = 1e-5 * moments.overall()[1]
    is_tiny, is_own = floors < tiny, floors > 2 * floors.min(axis=0)
    is_point = moments.variances <= np.where(is_own, np.minimum(floors, tiny), floors)
    return np.asarray(is_point.all(axis=1) & (is_tiny | is_own).any(axis=1))


def _blurred_peaks(parameters: Parameters, floor: np.ndarray) -> np.ndarray:
    diagonals = np.stack([component.diagonal() for component in parameters.components])
    traces = diagonals @ floor if floor.ndim == 1 else np.vecdot(diagonals, floor)
    return np.asarray(parameters.log_peaks - traces / 2)
