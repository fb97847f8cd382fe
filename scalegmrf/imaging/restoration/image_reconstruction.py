"""``reconstruct``, for any linear measurement of an image of any shape."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from scalegmrf.engine.runners.runner import Runner
from scalegmrf.errors import warn
from scalegmrf.imaging.axes import ChannelAxis, ImageAxes
from scalegmrf.imaging.calibration.calibration import calibrate
from scalegmrf.imaging.epll.reconstruction import (
    NOISE_PLAN,
    LeastSquares,
    Measurement,
    faintest_of,
    gain_and_share,
    noise_of,
    smooth_start,
    with_fine_detail,
)
from scalegmrf.imaging.epll.splitting import PLANS, Filter, Passes, alternate
from scalegmrf.imaging.noise.noise_model import white_noise
from scalegmrf.imaging.noise.noise_reports import report_noise
from scalegmrf.imaging.pixels import WORKING_RANGE
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration.image_job import check_helpers
from scalegmrf.imaging.restoration.operators import in_real_numbers
from scalegmrf.imaging.restoration.tile_restoration import choose_plan, patch_step, threads
from scalegmrf.progress import progress
from scalegmrf.scalar_checks import check_count, check_number

_MOST_IMBALANCE = 3e4  # of the channels' ranges; it gives a flat channel a unit that the fit sees
# A result may miss the values by this many σ, or by this much on the working scale.
_MOST_MISFIT, _NEGLIGIBLE = 2, 0.1


def reconstruct(
    measured: ArrayLike,
    operator: Any,
    shape: Sequence[int],
    prior: PatchPrior | None = None,
    sigma: float | None = None,
    *,
    dtype: DTypeLike = float,
    channel_axis: ChannelAxis = "auto",
    quality: Literal["fast", "balanced", "best"] = "balanced",
    data_range: float | None = None,
    n_threads: int | None = None,
    verbose: bool = False,
) -> np.ndarray:
    """Recover an image from a linear measurement: ``measured ≈ operator @ image.ravel()``.

    The objective is ‖Ax − y‖² / 2σ² − Σᵢ log p(Pᵢx), where A is the operator, y what was measured,
    Pᵢ cuts out the i-th patch, and p is the prior. The settings follow from the measurement, so
    neither the operator's scale nor the image's units matter.

    Parameters
    ----------
    measured : m real or complex values, in any shape, which is flattened in C order
    operator : (m, size of the image): a dense or sparse matrix, a SciPy ``LinearOperator`` with
        its ``rmatvec``, or a PyLops operator; real or complex. Its adjoint is tested.
    shape : the image's, such as (height, width), or (height, width, 3) for RGB
    prior, channel_axis, quality, n_threads, verbose : as for ``denoise``, but no channel is alpha
    sigma : the standard deviation of the white noise in ``measured``, in its units; for complex
        values, that of each part. It is 0 for exact data, and estimated if omitted.
    dtype : that of the result. With a complex one, the image may be complex.
    data_range : the value of white in the image. By default, the range of a rough first
        reconstruction stands for that from black to white.

    Returns
    -------
    A new array of ``shape`` and ``dtype``, which is not clipped.

    Examples
    --------
    Twice the resolution, from the means of 2 × 2 pixels:

    >>> import scipy.sparse, skimage.data
    >>> clean = skimage.data.camera()[100:164, 200:264] / 255
    >>> pairs = np.kron(np.eye(32), [0.5, 0.5])
    >>> shrink = scipy.sparse.kron(pairs, pairs)
    >>> image = reconstruct(shrink @ clean.ravel(), shrink, (64, 64), sigma=0)
    >>> bool(np.std(image - clean) < 0.04)
    True
    """
    plan = choose_plan(PLANS, quality)
    check_helpers(prior, n_threads)
    sigma = None if sigma is None else check_number("sigma", sigma)
    if data_range is not None:
        check_number("data_range", data_range, positive=True)
    if np.dtype(dtype).kind not in "fc":
        raise ValueError(f"dtype must be a float or complex one, not {np.dtype(dtype)}")
    is_complex = np.dtype(dtype).kind == "c"
    shape = _as_shape(shape)
    axes = ImageAxes.of(shape, None, channel_axis)
    flat, values = in_real_numbers(measured, operator, shape, is_complex)
    places = _places(shape, axes, is_complex)
    by_planes = _reordered(flat, places)

    n_passes = plan.n_passes + (NOISE_PLAN.n_passes if sigma is None else 0)
    with (
        progress("Reconstructing", n_passes, show=verbose) as meter,
        threads(n_threads or Runner().n_threads()) as pool,
    ):

        def problem_at(sigma: float) -> _Problem:
            start = smooth_start(by_planes, values, places.shape, sigma)
            return _Problem(by_planes, values, start, prior, axes.is_photograph, data_range)

        if sigma is None:
            sigma = problem_at(0).noise(pool, meter.advance)
            report_noise({"measured": white_noise(sigma)})
        planes = problem_at(sigma).solve(sigma, plan, pool, meter.advance)

    parts = np.empty((1 + is_complex, *shape))
    parts.flat[places] = planes
    return (parts[0] + 1j * parts[1] if is_complex else parts[0]).astype(dtype)


class _Problem:
    """A measurement on the working scale, which a rough ``start`` in the image's units decides."""

    def __init__(
        self,
        operator: LinearOperator,
        values: np.ndarray,
        start: np.ndarray,
        prior: PatchPrior | None,
        is_photograph: bool,
        data_range: float | None,
    ) -> None:
        self._prior, self._groups = prior, _groups(start, prior, is_photograph)
        self._black, self._unit = np.zeros((2, *start.shape))
        widest = np.ptp(start, axis=(0, 1, 2)).max()
        has_own_ranges = prior is not None and len(set(prior.channel_ranges or ())) > 1
        for group in [[c] for c in range(start.shape[3])] if has_own_ranges else self._groups:
            low, high = start[..., group].min(), start[..., group].max()
            self._black[..., group] = 0 if data_range else low
            span = data_range or max(high - low, widest / _MOST_IMBALANCE) or abs(low) or 1
            self._unit[..., group] = span / WORKING_RANGE
        self._start = (start - self._black) / self._unit
        scaled = operator @ aslinearoperator(sparse.diags_array(self._unit.ravel()))
        self._gain, share = gain_and_share(scaled)
        above_black = values - operator.matvec(self._black.ravel())
        self._measurement = Measurement(
            scaled / self._gain, above_black / self._gain, share, faintest_of(scaled)
        )

    def noise(self, pool: Executor, on_pass: Callable[[], None]) -> float:
        """The deviation of the noise, in the units of the measured values."""
        filtered = self._filter(NOISE_PLAN, pool)
        return self._gain * noise_of(self._measurement, self._start, filtered, on_pass)

    def solve(
        self, sigma: float, plan: Passes, pool: Executor, on_pass: Callable[[], None]
    ) -> np.ndarray:
        """The image's planes, in its own units."""
        fit = LeastSquares(self._measurement)
        evidence = self._measurement.evidence(sigma / self._gain)
        estimate = alternate(self._start, fit, self._filter(plan, pool), evidence, plan, on_pass)
        estimate = with_fine_detail(self._measurement, estimate, evidence.sigma)
        misfit = np.sqrt(np.mean(self._measurement.residual(estimate) ** 2))
        if misfit > max(_MOST_MISFIT * evidence.sigma, _NEGLIGIBLE):
            warn(
                f"the result misses the measured values by {misfit * self._gain:.3g}, although "
                f"sigma is {sigma:.3g}. If the image has a phase, give dtype=complex. Otherwise "
                "sigma may be too small (rounding is noise too; leave sigma out to have it "
                "estimated), or the operator may not be the one that made the values"
            )
        return self._black + self._unit * estimate

    def _filter(self, plan: Passes, pool: Executor) -> Filter:
        steps = [patch_step(self._prior, len(group), plan.effort, pool) for group in self._groups]

        def filtered(planes: np.ndarray, level: float, turn: int) -> np.ndarray:
            results = np.empty_like(planes)
            for plane, result in zip(planes, results, strict=True):
                for group, step in zip(self._groups, steps, strict=True):
                    result[..., group] = plan.filter(step)(plane[..., group], level, turn)
            return results

        return filtered


def _groups(start: np.ndarray, prior: PatchPrior | None, is_photograph: bool) -> list[list[int]]:
    """The channels that are filtered together, as ``inpaint`` would choose them."""
    planes = list((start - start.min()) / (np.ptp(start) or 1))
    is_rgb = is_photograph and start.shape[3] == 3
    calibration = calibrate(planes, prior=prior, sigma=0, is_photograph=is_rgb)
    return [list(group.channels) for group in calibration.separate_groups]


def _as_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if np.ndim(shape) != 1:
        raise ValueError(f"shape must be the image's, such as (height, width), not {shape!r:.60}")
    return tuple(check_count("each side of shape", side) for side in shape)


def _places(shape: tuple[int, ...], axes: ImageAxes, is_complex: bool) -> np.ndarray:
    """(planes, height, width, channels): where each value lies in the flattened image.

    The imaginary parts of a complex image count as further planes.
    """
    parts = np.arange((1 + is_complex) * math.prod(shape)).reshape(-1, *shape)
    stack = np.stack([axes.stacked(part) for part in parts])
    return stack.reshape(-1, *stack.shape[-3:])


def _reordered(operator: LinearOperator, places: np.ndarray) -> LinearOperator:
    order, inverse = places.ravel(), places.argsort(axis=None)
    return LinearOperator(
        operator.shape,
        lambda planes: operator.matvec(planes[inverse]),
        lambda values: operator.rmatvec(values)[order],
        dtype=float,
    )
