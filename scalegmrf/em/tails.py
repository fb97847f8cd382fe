"""The part of the M-step that Student t components add: their degrees of freedom ν.

A t row is a Gaussian row divided by √u, where u is gamma with mean 1. Plain EM is slow to find both
the size of the scale matrix and ν. Two changes to its bound mend that, and each only raises it:

- u may have any mean α, which is then folded into the scale matrix. So the weighted scatter is
  divided by Σu rather than by the rows (Kent, Tyler and Vardi; Liu, Rubin and Wu's PX-EM).
- Each row's posterior of u keeps its mean, but takes the shape (ν + n) / 2 of the new ν.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.scoring.densities import jensen_gap

_FIRST = 4.0  # heavy enough that the first steps are not led astray by outliers
_LEAST = 1.0  # Cauchy's; with fewer, a component can gain by shrinking onto a few rows
_MOST_PER_COLUMN = 50  # at 50 (n + 2), a t is within 10⁻⁴ nats a row of a Gaussian
_BISECTIONS = 50
_NEAR_THE_FLOOR = 100  # times; the rows that it has given up hold it so far above


@dataclass(frozen=True)
class Tails:
    """The choice of ``degrees_of_freedom=``."""

    held: tuple[float, ...] | None = None
    """One ν for all the components, or one for each. None learns them."""

    @classmethod
    def of(cls, degrees: np.ndarray) -> Self:
        """Held at these values."""
        return cls(tuple(map(float, degrees[:1] if np.ptp(degrees) == 0 else degrees)))

    @property
    def treats_components_alike(self) -> bool:
        return self.held is None or len(self.held) == 1

    def before_step(self, learned: np.ndarray | None, n_components: int) -> np.ndarray:
        """(K,): the values that are held, or else the last that were learned."""
        if self.held is not None:
            return np.broadcast_to(self.held, n_components)
        return np.full(n_components, _FIRST) if learned is None else learned

    def maximize(
        self, moments: Moments, learned: np.ndarray | None, *, is_tied: bool, holds_scale: bool
    ) -> tuple[Moments, np.ndarray]:
        """The moments from which the scale matrices follow as a Gaussian's would; and (K,) ν."""
        degrees, n = self.before_step(learned, len(moments.counts)), moments.means.shape[1]
        if moments.scalings is None:  # those of a first partition
            return moments, degrees
        alpha, (means, mean_logs) = moments.scalings[:, 0], moments.scalings.T
        if holds_scale:
            alpha = np.ones(len(means))
        elif is_tied:
            alpha = np.average(means, weights=degrees * moments.counts, keepdims=True)
            moments = replace(moments, covariances=moments.covariances * (means / alpha)[:, None])
        if self.held is None:
            degrees = _with_dispersion(means / alpha - 1 + np.log(alpha) - mean_logs, n)
        return moments, degrees


def with_degrees(
    components: Sequence[Component], degrees: np.ndarray | None
) -> tuple[Component, ...]:
    """The components as Student t with (K,) ``degrees``, or as Gaussians for None."""
    each = np.full(len(components), np.inf) if degrees is None else degrees
    pairs = zip(components, each, strict=True)
    return tuple(replace(component, degrees_of_freedom=float(own)) for component, own in pairs)


def with_scalings(moments: Moments, parameters: Parameters) -> Moments:
    """If the moments lack the scalings that ``parameters`` need, those of the model's own rows."""
    degrees = parameters.degrees_of_freedom
    if degrees is None or moments.scalings is not None:
        return moments
    mean_logs = -_dispersion(degrees, parameters.n_features)
    return replace(moments, scalings=np.column_stack([np.ones(len(degrees)), mean_logs]))


def shrunken_columns(moments: Moments, floors: np.ndarray, spreads: np.ndarray) -> list[str]:
    """A warning if a lone component is about as narrow as a floor far under the (n,) spreads."""
    floors = _NEAR_THE_FLOOR * floors[0]
    columns = np.flatnonzero((moments.variances[0] < floors) & (floors < spreads**2 / 100))
    if len(columns) == 0:
        return []
    return [
        f"The Student t has collapsed onto a value that many rows share, in {len(columns)} "
        f"column(s) from column {columns[0]} on. Raise reg_covar or degrees_of_freedom."
    ]


def _dispersion(degrees: np.ndarray, n: int) -> np.ndarray:
    """The mean of −log u over rows that follow the model. It falls as ν rises."""
    return np.asarray(jensen_gap(degrees) - jensen_gap(degrees + n))


def _with_dispersion(dispersions: np.ndarray, n: int) -> np.ndarray:
    """The inverse of ``_dispersion``, within the range that is allowed."""
    most = _MOST_PER_COLUMN * (n + 2.0)
    low, high = np.full(len(dispersions), _LEAST), np.full(len(dispersions), most)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        is_too_few = _dispersion(middle, n) > dispersions
        low, high = np.where(is_too_few, middle, low), np.where(is_too_few, high, middle)
    return np.where(high == most, most, low)
