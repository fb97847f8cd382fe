"""Remove noise that is correlated from pixel to pixel, with a filter that expects white noise.

A camera's noise has been through the same demosaicing, smoothing and compression as the scene. So
the filter that makes the noise white again also gives back an image like those that the prior
knows. That image is denoised, and the filter undone. Blotches wider than a patch are removed in
the same way from copies of half and a quarter the size.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from scalegmrf.imaging.epll.denoising import Plan, denoise_tile, halved, towards_coarse
from scalegmrf.imaging.epll.patch_step import PatchStep
from scalegmrf.imaging.noise.noise_model import (
    FREQUENCIES,
    OPPONENT,
    PIVOT,
    amplitudes_at,
    radial_frequencies,
)

_N_SIZES = 3  # at a quarter of the size, a patch spans the lowest of the model's frequencies
# Each halving lowers the noise that is assumed by this factor, since more of what is left is scene.
_CAUTION = 0.9
# Where the noise is weaker than at the pivot by more than this, it is taken to be that strong.
# Compression empties the finest frequencies in flat areas, but leaves them noisy beside edges.
_MOST_GAIN = 2.0
_COARSE_BLUR = 1.2  # pixels; a smaller copy supplies the frequencies below this


def denoise_correlated(
    noisy: np.ndarray,
    spectra: np.ndarray,
    is_color: bool,
    rotation: np.ndarray | None,
    step: PatchStep,
    plan: Plan,
    origin: tuple[int, int],
) -> np.ndarray:
    """Denoise (height, width, channels), whose noise has the amplitudes ``spectra`` (channels, 8).

    With ``is_color``, those belong to brightness and the two colour differences. ``rotation`` is
    as for ``denoise_tile``.
    """
    axes = (OPPONENT if is_color else np.eye(len(spectra))).astype(np.float32)

    def at_size(image: np.ndarray, halvings: int, step: PatchStep, plan: Plan) -> np.ndarray:
        shrink = 2**halvings
        pivot = amplitudes_at(spectra, FREQUENCIES[PIVOT] / shrink)[0]

        def gains(frequencies: np.ndarray) -> np.ndarray:
            return np.minimum(pivot / amplitudes_at(spectra, frequencies / shrink), _MOST_GAIN)

        sigma = float(pivot) / shrink * _CAUTION**halvings
        corner = origin[0] // shrink, origin[1] // shrink
        white = denoise_tile(_filtered(image, gains, axes), sigma, step, plan, corner, rotation)
        return _filtered(white, lambda frequencies: 1 / gains(frequencies), axes)

    sizes = [noisy]
    least_side = 2 * step.spectra.patch_shape[0]
    while plan.coarse and len(sizes) < _N_SIZES and min(sizes[-1].shape[:2]) >= least_side:
        sizes.append(halved(sizes[-1]))
    estimates = [at_size(noisy, 0, step, replace(plan, has_half_size=False))]
    for halvings, image in enumerate(sizes[1:], 1):
        light = Plan(plan.coarse or plan.effort)
        estimates.append(at_size(image, halvings, replace(step, effort=light.effort), light))
    estimate = estimates.pop()
    while estimates:
        estimate = towards_coarse(estimates.pop(), estimate, 1.0, _COARSE_BLUR)
    return estimate


def _filtered(
    image: np.ndarray, gains: Callable[[np.ndarray], np.ndarray], axes: np.ndarray
) -> np.ndarray:
    """Multiply each frequency along each of ``axes`` by its gain, with mirrored borders."""
    height, width, _ = image.shape
    shape = [fft.next_fast_len(side, real=True) for side in (height, width)]
    padding = (0, shape[0] - height), (0, shape[1] - width), (0, 0)
    coefficients = fft.dctn(np.pad(image @ axes.T, padding, "symmetric"), axes=(0, 1))
    coefficients *= gains(radial_frequencies(*shape))
    return fft.idctn(coefficients, axes=(0, 1))[:height, :width] @ axes
