"""Convolution with a known kernel, and its weighted least-squares inverse.

A photograph does not wrap around. So the sharp image is sought on a larger canvas, and only the
part of its blur that the camera saw is compared with the data.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

# The border's system has a condition number of about 1 / penalty, and needs steps as its root.
_STEPS_AT_UNIT_PENALTY, _FEWEST_STEPS, _MOST_STEPS = 0.5, 4, 40
_STOP_BAND = 0.3  # of all frequencies


def gain_and_share(kernel: np.ndarray) -> tuple[float, float]:
    """Those of a convolution, as ``splitting.Evidence`` defines them."""
    powers = np.abs(fft.fft2(kernel, [2 * side for side in kernel.shape])) ** 2
    squared_gain = np.mean(powers**2) / powers.mean()
    return float(squared_gain**0.5), float(powers.mean() / squared_gain)


class Blur:
    """A = crop ∘ convolve, on a canvas wide enough that the wrap-around never reaches the frame.

    Along an axis that ``wraps``, the canvas is the frame itself.
    """

    def __init__(self, kernel: np.ndarray, shape: tuple[int, ...], wraps: tuple[bool, ...]) -> None:
        self.gain, self.share = gain_and_share(kernel)
        margins = [0 if wrap else width for wrap, width in zip(wraps, kernel.shape, strict=True)]
        sides = list(zip(shape, margins, strict=True))
        self.canvas = tuple(
            fft.next_fast_len(side + 2 * margin, real=True) if margin else side
            for side, margin in sides
        )
        self.frame = tuple(slice(margin, margin + side) for side, margin in sides)
        self._seen = np.zeros((*self.canvas, 1), np.float32)
        self._seen[self.frame] = 1
        centred = np.zeros(self.canvas, np.float32)
        centred[: kernel.shape[0], : kernel.shape[1]] = kernel
        centred = np.roll(centred, [-(width // 2) for width in kernel.shape], (0, 1))
        self._transfer = fft.rfft2(centred)[..., None]

    def __call__(self, canvas: np.ndarray) -> np.ndarray:
        """The blurred canvas, not yet cropped."""
        return self._filter(canvas, self._transfer)

    def extend(self, image: np.ndarray) -> np.ndarray:
        """The image on the canvas, continued smoothly all the way round."""
        for axis, (length, part) in enumerate(zip(self.canvas, self.frame, strict=True)):
            gap = length - image.shape[axis]
            ramp = np.linspace(0, 1, gap + 2, dtype=np.float32)[1:-1]
            ramp = ramp.reshape([-1 if other == axis else 1 for other in range(3)])
            bridge = (1 - ramp) * image.take([-1], axis) + ramp * image.take([0], axis)
            image = np.roll(np.concatenate([image, bridge], axis), part.start, axis)
        return image

    def stop_band(self, image: np.ndarray) -> np.ndarray:
        """The part of a blurred image that holds least of the scene, scaled to keep white noise.

        A scene's power falls as 1/f² before the blur weakens it further.
        """
        squares = fft.fftfreq(self.canvas[0])[:, None] ** 2 + fft.rfftfreq(self.canvas[1]) ** 2
        power = np.abs(self._transfer) ** 2 / (squares[..., None] + 1e-6)
        # A soft edge keeps the filter short, so that a star's noise stays at the star.
        passed = (1 + power / (np.quantile(power, _STOP_BAND) + 1e-8)) ** -4
        return self._filter(self.extend(image), passed / np.sqrt(np.mean(passed**2)))[self.frame]

    def solve(
        self,
        observed: np.ndarray,
        weights: np.ndarray,
        anchor: np.ndarray,
        penalties: np.ndarray,
        start: np.ndarray,
    ) -> np.ndarray:
        """Roughly minimise Σ weights (Ax − observed)² + Σ penalties (x − anchor)², on the canvas.

        Conjugate gradients are preconditioned by the exact inverse for an image that wraps around
        and has even weights. One step settles the interior, and the others mend the border.
        """
        seen, deviations = weights * self._seen, weights**-0.5
        penalty = np.mean(penalties / weights)
        inverse = 1 / (np.abs(self._transfer) ** 2 + penalty)

        def transposed(residual: np.ndarray) -> np.ndarray:
            return self._filter(seen * residual, self._transfer.conj())

        def operator(apply: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
            shape = start.size, start.size
            return LinearOperator(shape, lambda x: apply(x.reshape(start.shape)), dtype=start.dtype)

        solution, _ = cg(
            operator(lambda x: transposed(self(x)) + penalties * x),
            (transposed(observed) + penalties * anchor).ravel(),
            start.ravel(),
            rtol=1e-9,  # below float32's precision, so only an exact solution stops early
            maxiter=int(np.clip(_STEPS_AT_UNIT_PENALTY / penalty**0.5, _FEWEST_STEPS, _MOST_STEPS)),
            M=operator(lambda residual: deviations * self._filter(deviations * residual, inverse)),
        )
        return solution.reshape(start.shape)

    def _filter(self, canvas: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(canvas, axes=(0, 1)) * transfer, self.canvas, axes=(0, 1))
