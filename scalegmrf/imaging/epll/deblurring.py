"""EPLL for a known blur: the patch step alternates with a regularised deconvolution.

A photograph does not wrap around. So the sharp image is sought on a larger canvas, and only the
part of its blur that the camera saw is compared with the data.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from scalegmrf.imaging.epll.patch_step import Effort, Passes, PatchStep

SMALLEST_SIGMA = 0.3
"""The noise of 8-bit rounding. Below it, errors in the kernel would swamp the result."""
# The patch step assumes noise that falls from the first of these to the last, times √σ. The penalty
# of half-quadratic splitting is σ² over that variance, times a factor. All three were tuned on
# Gaussian and motion blurs.
_FIRST_NOISE, _LAST_NOISE_AT_UNIT_SIGMA = 50.0, 4.5
_PENALTY = 0.23
_CG_STEPS = 4  # each solve starts from the last, so the border keeps mending from pass to pass

PLANS = {
    "fast": Passes(Effort(3, 2, 0.3, taper=2), 4),
    "balanced": Passes(Effort(5, 3, 0.3, taper=2), 8),
    "best": Passes(Effort(8, 4, 0.2, temperature=1, taper=2), 16),
}


def deblur_tile(
    image: np.ndarray,
    kernel: np.ndarray,
    sigma: float,
    step: PatchStep,
    plan: Passes,
    origin: tuple[int, int],
) -> np.ndarray:
    """Undo ``kernel``, which sums to 1, in an image whose noise has deviation ``sigma``."""
    blur = _Blur(kernel, image.shape[:2])
    sigma = max(sigma, SMALLEST_SIGMA)
    last = _LAST_NOISE_AT_UNIT_SIGMA * sigma**0.5
    sharp = filtered = blur.extend(image)
    evidence = blur.transposed(sharp)
    for turn, noise in enumerate(np.geomspace(max(_FIRST_NOISE, last), last, plan.n_passes)):
        sharp = blur.solve(evidence, filtered, float(_PENALTY * (sigma / noise) ** 2), sharp)
        filtered = step(sharp, float(noise) ** 2, turn, origin)
    return filtered[blur.frame]


class _Blur:
    """A = crop ∘ convolve, on a canvas wide enough that the wrap-around never reaches the frame."""

    def __init__(self, kernel: np.ndarray, shape: tuple[int, ...]) -> None:
        sides = list(zip(shape, kernel.shape, strict=True))
        self.canvas = tuple(fft.next_fast_len(side + 2 * width, real=True) for side, width in sides)
        self.frame = tuple(slice(width, width + side) for side, width in sides)
        self.seen = np.zeros((*self.canvas, 1), np.float32)
        self.seen[self.frame] = 1
        centred = np.zeros(self.canvas, np.float32)
        centred[: kernel.shape[0], : kernel.shape[1]] = kernel
        centred = np.roll(centred, [-(width // 2) for width in kernel.shape], (0, 1))
        self.transfer = fft.rfft2(centred)[..., None]

    def extend(self, image: np.ndarray) -> np.ndarray:
        """The image on the canvas, continued smoothly all the way round."""
        for axis, (length, part) in enumerate(zip(self.canvas, self.frame, strict=True)):
            gap = length - image.shape[axis]
            ramp = np.linspace(0, 1, gap + 2, dtype=np.float32)[1:-1]
            ramp = ramp.reshape([-1 if other == axis else 1 for other in range(3)])
            bridge = (1 - ramp) * image.take([-1], axis) + ramp * image.take([0], axis)
            image = np.roll(np.concatenate([image, bridge], axis), part.start, axis)
        return image

    def transposed(self, canvas: np.ndarray) -> np.ndarray:
        """Aᵀ of the part inside the frame."""
        return self._filter(canvas * self.seen, self.transfer.conj())

    def solve(
        self, evidence: np.ndarray, anchor: np.ndarray, penalty: float, start: np.ndarray
    ) -> np.ndarray:
        """Solve (AᵀA + penalty) x = evidence + penalty · anchor roughly, by conjugate gradients.

        The preconditioner is the exact inverse for an image that wraps around, so one step
        settles the interior and the others mend the border.
        """

        def operator(apply: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
            shape = start.size, start.size
            return LinearOperator(shape, lambda x: apply(x.reshape(start.shape)), dtype=start.dtype)

        inverse = 1 / (np.abs(self.transfer) ** 2 + penalty)
        solution, _ = cg(
            operator(lambda x: self.transposed(self._filter(x, self.transfer)) + penalty * x),
            (evidence + penalty * anchor).ravel(),
            start.ravel(),
            rtol=1e-9,  # below float32's precision, so only an exact solution stops early
            maxiter=_CG_STEPS,
            M=operator(lambda residual: self._filter(residual, inverse)),
        )
        return solution.reshape(start.shape)

    def _filter(self, canvas: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(canvas, axes=(0, 1)) * transfer, self.canvas, axes=(0, 1))
