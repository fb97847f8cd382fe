"""The transform of a blurred image's values that makes its noise the same everywhere."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scalegmrf.imaging.noise.noise_model import PIVOT, NoiseModel
from scalegmrf.imaging.noise.stabilising import Stabiliser
from scalegmrf.imaging.pixels import LARGEST_WORKING_VALUE, WORKING_RANGE, Scale

_SMALLEST_SIGMA = 0.3
"""The noise of 8-bit rounding. Below it, errors in the kernel would swamp the result."""


@dataclass(frozen=True)
class EvenNoise:
    """A rising function for each channel, after which all their noise has deviation ``sigma``."""

    stabilisers: tuple[Stabiliser, ...]
    sigma: float

    @classmethod
    def of(
        cls, noise: NoiseModel, ranges: np.ndarray, scales: Sequence[Scale], may_stretch: bool
    ) -> "EvenNoise":
        """For the working scale, and channels whose sharp values span ``ranges`` (channels, 2).

        With ``may_stretch`` the transformed values fill the working range, so that the prior sees
        the brightest star as white and no brighter. Otherwise they keep their contrast.
        Correlated noise counts as white noise of its strength.
        """
        blacks, units = np.array([(scale.black, scale.unit) for scale in scales]).T[..., None]
        values = (noise.values - blacks) / units
        sigmas = noise.sigmas * noise.spectra[:, PIVOT, None] / units
        limits = (ranges - blacks) / units
        ends = np.array([limits.min(), limits.max()])
        if np.ptp(sigmas) > 0 and sigmas.any(axis=1).all() and ends[1] > ends[0]:
            curves = list(zip(values, sigmas, strict=True))
            n_sigmas = max(np.ptp(Stabiliser.of(*curve, 1).forward(ends)) for curve in curves)
            sigma = (WORKING_RANGE if may_stretch else np.ptp(ends)) / n_sigmas
            stabilisers = tuple(Stabiliser.of(*curve, sigma) for curve in curves)
        else:
            sigma, identity = sigmas.max(), Stabiliser(np.array([0.0, 1.0]), np.array([0.0, 1.0]))
            stabilisers = (identity,) * len(sigmas)
        return cls(stabilisers, float(np.clip(sigma, _SMALLEST_SIGMA, LARGEST_WORKING_VALUE)))

    def forward(self, image: np.ndarray) -> np.ndarray:
        """The transform of (height, width, channels)."""
        return np.dstack([s.forward(image[..., at]) for at, s in enumerate(self.stabilisers)])

    @property
    def gains(self) -> np.ndarray:
        """The factor by which the transform scales each channel, on the whole."""
        return np.array([np.ptp(s.transformed) / np.ptp(s.values) for s in self.stabilisers])

    def inverse(self, image: np.ndarray) -> np.ndarray:
        """The values whose transform is ``image``."""
        inverses = tuple(Stabiliser(s.transformed, s.values) for s in self.stabilisers)
        return EvenNoise(inverses, self.sigma).forward(image)

    def slopes(self, image: np.ndarray) -> np.ndarray:
        """The transform's derivative at each value, which is ``sigma`` over the noise there."""
        planes = [
            np.interp(image[..., at], s.values, np.gradient(s.transformed, s.values))
            for at, s in enumerate(self.stabilisers)
        ]
        return np.dstack(planes).astype(np.float32)
