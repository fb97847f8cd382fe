"""The parts of EPLL that know an operator only by its products: the start, the fit and the noise.

Operators here are real, and act on flattened images (planes, height, width, channels).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg, lsqr

from scalegmrf.imaging.epll.patch_step import Effort
from scalegmrf.imaging.epll.splitting import Evidence, Filter, Passes, Splitting

_FIT_STEPS, _FIT_TOLERANCE = 200, 0.5  # on the working scale; each fit starts from the last
_LAST_FIT_STEPS, _LAST_FIT_TOLERANCE = 1000, 0.01
# Of the last level: the estimate's error where it was measured. Tuned on BSDS500's training images.
_LAST_ERROR = 1 / 3
_EXCESS_WEIGHT = 3  # the estimate follows the noise in part, so its misfit understates its error
_FAINTEST = 1e-5  # squared, it is near what conjugate gradients can resolve
_PROBES_SPREAD = 5  # by chance, the norms of equal columns come out up to this far apart
_FAINT_CHANNEL = 0.1  # of the strongest channel's part in the values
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
    faintest: float

    def evidence(self, sigma: float) -> Evidence:
        """With noise of deviation ``sigma`` in the values."""
        return Evidence(sigma, self.share, self.faintest)

    def residual(self, image: np.ndarray) -> np.ndarray:
        """What ``image`` leaves unexplained."""
        return self.values - self.operator.matvec(image.ravel())


def gain_and_share(operator: LinearOperator) -> tuple[float, float]:
    """Those that ``Evidence`` defines, found with a few random images."""
    images = np.random.default_rng(0).choice([-1.0, 1.0], (_N_PROBES, operator.shape[1]))
    seen = [operator.matvec(image) for image in images]
    if (size := np.linalg.norm(seen)) == 0:
        return 0.0, 0.0
    gain = np.linalg.norm([operator.rmatvec(values / size) for values in seen])
    return float(gain), float((size / gain) ** 2 / images.size)


def faintest_of(operator: LinearOperator) -> float:
    """About the least norm of a column over the greatest, without columns of zeros."""
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (4 * _N_PROBES, operator.shape[0]))
    norms = np.sqrt(sum(operator.rmatvec(probe) ** 2 for probe in probes))
    ratio = norms[norms > _FAINTEST * norms.max()].min() / norms.max()
    return float(min(_PROBES_SPREAD * ratio, 1))


def smooth_start(
    operator: LinearOperator, values: np.ndarray, shape: tuple[int, ...], sigma: float
) -> np.ndarray:
    """A smooth image that roughly explains ``values``, in whatever units they imply."""
    start = _smooth_fit(operator, values, shape, sigma)
    if shape[3] == 1:
        return start
    # The steps suit the channels that dominate the values, so a faint one gets steps of its own.
    pixels = sparse.eye_array(start.size, format="csc")
    parts = [operator @ aslinearoperator(pixels[:, c :: shape[3]]) for c in range(shape[3])]
    gains = np.array([gain_and_share(part)[0] for part in parts])
    strengths = gains * np.linalg.norm(start.reshape(-1, shape[3]), axis=0)
    for c in np.argsort(-strengths):
        if strengths[c] < _FAINT_CHANNEL * strengths.max() and gains[c] > _FAINTEST * gains.max():
            start[..., c] = 0
            rest = values - operator.matvec(start.ravel())
            start[..., [c]] = _smooth_fit(parts[c], rest, (*shape[:3], 1), sigma)
    return start


def _smooth_fit(
    operator: LinearOperator, values: np.ndarray, shape: tuple[int, ...], sigma: float
) -> np.ndarray:
    """Least squares in cosines that are weighted by 1/f, which finds the low frequencies first.

    Stopping early, or at the noise, thus interpolates, and needs no weight that depends on units.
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
    measured stays as the prior left it. A preconditioner would spoil that.
    """

    def __init__(
        self, measurement: Measurement, n_steps: int = _FIT_STEPS, tolerance: float = _FIT_TOLERANCE
    ) -> None:
        self._measurement, self._n_steps, self._tolerance = measurement, n_steps, tolerance
        self._step: np.ndarray | None = None

    def __call__(self, _estimate: np.ndarray, anchor: np.ndarray, penalty: float) -> np.ndarray:
        A = self._measurement.operator
        normal = LinearOperator(
            (anchor.size, anchor.size), lambda x: A.rmatvec(A.matvec(x)) + penalty * x, dtype=float
        )
        pull = A.rmatvec(self._measurement.residual(anchor))
        # No eigenvalue is below the penalty, so this bounds the error even where A is faint.
        enough = penalty * self._tolerance * anchor.size**0.5
        step, _ = cg(normal, pull, self._step, rtol=1e-13, atol=enough, maxiter=self._n_steps)
        self._step = step
        return anchor + step.reshape(anchor.shape)


def with_fine_detail(measurement: Measurement, estimate: np.ndarray, sigma: float) -> np.ndarray:
    """``estimate``, with the detail that the data show but that is too faint for the last filter.

    That filter's level stays far above a small σ, since it has to fill in what was not measured.
    """
    evidence = replace(measurement.evidence(sigma), share=1)
    # Where the estimate misses the data by more than their noise, its error is evidently greater.
    excess = max(np.mean(measurement.residual(estimate) ** 2) - sigma**2, 0)
    error = np.hypot(_LAST_ERROR * evidence.last_level, _EXCESS_WEIGHT * excess**0.5)
    fit = LeastSquares(measurement, _LAST_FIT_STEPS, _LAST_FIT_TOLERANCE)
    return fit(estimate, estimate, evidence.penalty(error))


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
        evidence = measurement.evidence(sigma)
        level = max(_FIRST_LEVEL * _LEVEL_RATIO**turn, evidence.last_level)
        penalty = evidence.penalty(level) * measurement.share**_CAUTION
        for _, fit, splitting in runs:
            splitting.advance(fit, level, penalty)
        plain, disturbed = (twin.residual(splitting.estimate) for twin, _, splitting in runs)
        freedom = max(probe @ (disturbed - plain), _LEAST_FREEDOM * len(probe))
        sigma = float(np.sqrt(plain @ plain / freedom))
        on_pass()
    return sigma
