"""Make noise that depends on brightness the same everywhere, and undo that without bias.

The transform's slope is inversely proportional to the noise's deviation. For photon counts with
read noise, that is the generalised Anscombe transform (Murtagh, Starck and Bijaoui, 1995).
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

_N_POINTS = 1024  # four to a level of 8 bits
# No part of the range is stretched more than this many times another, however quiet it seems.
_MOST_STRETCH = 12
# In pixels. The bias is averaged over about a hundred of them, so that it adds no noise.
_BIAS_BLUR = 3.0


@dataclass(frozen=True)
class Stabiliser:
    """A rising function, tabulated at evenly spaced values and straight beyond them."""

    values: np.ndarray
    transformed: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, sigmas: np.ndarray, target: float) -> "Stabiliser":
        """For noise of deviation ``sigmas`` at ``values``, to give it deviation ``target``."""
        if np.ptp(sigmas) == 0 or np.ptp(values) == 0:
            return cls(np.array([0.0, 1.0]), np.array([0.0, target / sigmas.max()]))
        grid = np.linspace(values[0], values[-1], _N_POINTS)
        variances = np.interp(grid, values, sigmas**2)
        # Anscombe's 3/8 of a photon, which evens out the noise of the smallest counts.
        photon = np.gradient(variances, grid).clip(0)
        photon = np.minimum(photon, 2 * variances.max() / np.ptp(grid))
        slopes = target / np.sqrt(variances + 3 / 8 * photon**2).clip(sigmas.max() / _MOST_STRETCH)
        return cls(grid, grid[0] + np.cumsum(slopes) * (grid[1] - grid[0]))

    def forward(self, plane: np.ndarray) -> np.ndarray:
        """The transform of a plane (height, width)."""
        return _interpolate(plane, self.values, self.transformed)

    def inverse(self, estimate: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        """The plane whose transform, when ``noisy`` was its noisy copy, has mean ``estimate``.

        The mean of a curved function is not the function of the mean, so the plain inverse would
        darken faint photon counts. The gap is the mean distance of the noisy pixels from the
        inverse's tangent. Measuring it assumes nothing about the noise's distribution.
        """
        plain = _interpolate(estimate, self.transformed, self.values)
        if len(self.values) == 2:
            return plain
        slopes = np.interp(plain, self.values, np.gradient(self.values, self.transformed))
        tangent = plain + slopes.astype(np.float32) * (self.forward(noisy) - estimate)
        return plain + gaussian_filter(noisy - tangent, _BIAS_BLUR)


def _interpolate(points: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    below = np.minimum(points - x[0], 0) * ((y[1] - y[0]) / (x[1] - x[0]))
    above = np.maximum(points - x[-1], 0) * ((y[-1] - y[-2]) / (x[-1] - x[-2]))
    return (np.interp(points, x, y) + below + above).astype(np.float32)
