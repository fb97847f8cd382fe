"""The parts of EPLL that know an operator only by its products: the start, the fit and the noise.

Operators here are real, and act on flattened images (planes, height, width, channels).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg, lsqr

from scalegmrf.imaging.epll.patch_step import Effort
from scalegmrf.imaging.epll.splitting import Evidence, Filter, Passes, Splitting

_CG_STEPS = 8  # each solve starts from the last; 30 steps gained under 0.05 dB
_N_PROBES = 4
_START_STEPS = 30
_KNEE = 0.015  # cycles per pixel; the start takes an image's spectrum to fall as 1/f above this
# The search for the noise begins at this σ and level, and multiplies the level by this each pass.
_FIRST_GUESS, _FIRST_LEVEL, _LEVEL_RATIO = 5.0, 30.0, 0.7
# Where few directions are measured, texture passes for noise. So the search weakens the prior by
# this power of their share, which halved its worst overestimates.
_CAUTION = 0.6
_LEAST_FREEDOM = 0.01  # of the measurements; the probe cannot resolve a smaller share

NOISE_PLAN = Passes(Effort(3, 2, 0.3, temperature=1, taper=2), 14)
"""For ``noise_of``. Mixing the components makes the filter smooth enough to differentiate."""


@dataclass(frozen=True)
class Measurement:
    """``values`` ≈ ``operator`` @ image, for an operator whose gain is 1."""

    operator: LinearOperator
    values: np.ndarray
    share: float

    def residual(self, image: np.ndarray) -> np.ndarray:
        """What ``image`` leaves unexplained."""
        return self.values - self.operator.matvec(image.ravel())


def gain_and_share(operator: LinearOperator) -> tuple[float, float]:
    """Those that ``Evidence`` defines, found with a few random images."""
    images = np.random.default_rng(0).choice([-1.0, 1.0], (_N_PROBES, operator.shape[1]))
    seen = [operator.matvec(image) for image in images]
    size = np.linalg.norm(seen)
    gain = np.linalg.norm([operator.rmatvec(values / size) for values in seen])
    return float(gain), float((size / gain) ** 2 / images.size)


def smooth_start(
    operator: LinearOperator, values: np.ndarray, shape: tuple[int, ...], sigma: float
) -> np.ndarray:
    """A smooth image that roughly explains ``values``, in whatever units they imply.

    Least squares in cosines that are weighted by 1/f finds the low frequencies first. Stopping it
    early, or at the noise, thus interpolates, and needs no weight that would depend on the units.
    """
    rows, columns = (np.arange(side) / (2 * side) for side in shape[1:3])
    weights = 1 / (np.hypot(rows[:, None], columns)[..., None] + _KNEE)

    def image_of(cosines: np.ndarray) -> np.ndarray:
        return fft.idctn(cosines.reshape(shape) * weights, axes=(1, 2), norm="ortho")

    def cosines_of(image: np.ndarray) -> np.ndarray:
        return fft.dctn(image.reshape(shape), axes=(1, 2), norm="ortho") * weights

    size, (gain, _) = np.linalg.norm(values), gain_and_share(operator)
    if size == 0:
        return np.zeros(shape)
    weighted = LinearOperator(
        operator.shape,
        lambda cosines: operator.matvec(image_of(cosines).ravel()) / gain,
        lambda residual: cosines_of(operator.rmatvec(residual)).ravel() / gain,
        dtype=float,
    )
    noise_share = sigma * len(values) ** 0.5 / size
    cosines = lsqr(weighted, values / size, atol=1e-12, btol=noise_share, iter_lim=_START_STEPS)[0]
    return image_of(cosines) * (size / gain)


class LeastSquares:
    """The fit, by conjugate gradients on the step away from the anchor.

    That step is made of rows of the operator however early the solve stops, so what is not
    measured stays as the prior left it.
    """

    def __init__(self, measurement: Measurement) -> None:
        self._measurement = measurement
        self._step: np.ndarray | None = None

    def __call__(self, _estimate: np.ndarray, anchor: np.ndarray, penalty: float) -> np.ndarray:
        A = self._measurement.operator
        normal = LinearOperator(
            (anchor.size, anchor.size), lambda x: A.rmatvec(A.matvec(x)) + penalty * x, dtype=float
        )
        pull = A.rmatvec(self._measurement.residual(anchor))
        step, _ = cg(normal, pull, self._step, rtol=1e-3, maxiter=_CG_STEPS)
        self._step = step
        return anchor + step.reshape(anchor.shape)


def noise_of(
    measurement: Measurement, start: np.ndarray, filtered: Filter, on_pass: Callable[[], None]
) -> float:
    """The deviation of the measurement's noise, calling ``on_pass`` after each pass.

    If the reconstruction's prediction of the values has Jacobian H, the σ of greatest evidence
    satisfies σ² = ‖residual‖² / tr(I − H) (MacKay, 1992). A twin that is reconstructed from
    slightly disturbed values gives that trace, and each pass uses the σ that the last one found.
    """
    probe = np.random.default_rng(0).choice([-1.0, 1.0], len(measurement.values))
    twins = measurement, replace(measurement, values=measurement.values + probe)
    runs = [(twin, LeastSquares(twin), Splitting(start, filtered)) for twin in twins]
    sigma = _FIRST_GUESS
    for turn in range(NOISE_PLAN.n_passes):
        evidence = Evidence(sigma, measurement.share)
        level = max(_FIRST_LEVEL * _LEVEL_RATIO**turn, evidence.last_level)
        penalty = evidence.penalty(level) * measurement.share**_CAUTION
        for _, fit, splitting in runs:
            splitting.advance(fit, level, penalty)
        plain, disturbed = (twin.residual(splitting.estimate) for twin, _, splitting in runs)
        freedom = max(probe @ (disturbed - plain), _LEAST_FREEDOM * len(probe))
        sigma = float(np.sqrt(plain @ plain / freedom))
        on_pass()
    return sigma
