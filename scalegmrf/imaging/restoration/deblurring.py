"""EPLL for a known blur: the patch step alternates with a weighted deconvolution.

The blur is linear in the pixel values, but the prior is applied to values that were stabilised to
make the noise even. For photon counts those are square roots, which are also much more like a
photograph than the counts are. Each fit linearises the transform at the last estimate.
"""

import numpy as np

from scalegmrf.imaging.epll.blur import Blur
from scalegmrf.imaging.epll.patch_step import Effort, PatchStep
from scalegmrf.imaging.epll.splitting import Evidence, Passes, alternate
from scalegmrf.imaging.restoration.even_noise import EvenNoise

PLANS = {
    "fast": Passes(Effort(3, 2, 0.3, taper=2), 6),
    "balanced": Passes(Effort(5, 3, 0.3, taper=2), 12),
    "best": Passes(Effort(8, 4, 0.2, temperature=1, taper=2), 24),
}


def deblur_tile(
    image: np.ndarray,
    blur: Blur,
    even: EvenNoise,
    step: PatchStep,
    plan: Passes,
    origin: tuple[int, int],
) -> np.ndarray:
    """Undo ``blur`` in (height, width, channels) on the working scale."""
    observed = sharp = blur.extend(image)

    def fit(estimate: np.ndarray, anchor: np.ndarray, penalty: float) -> np.ndarray:
        nonlocal sharp
        values = even.inverse(estimate)
        slopes = even.slopes(values)
        # Weights from the observed counts would favour those that fell low, and darken the image.
        weights = even.slopes(blur(values)) ** 2
        penalties = penalty * (blur.gain * slopes) ** 2
        linear_anchor = values + (anchor - estimate) / slopes
        sharp = blur.solve(observed, weights, linear_anchor, penalties, sharp)
        return estimate + slopes * (sharp - values)

    start, evidence = even.forward(blur(observed)), Evidence(even.sigma / blur.gain, blur.share)
    estimate = alternate(start, fit, plan.filter(step, origin), evidence, plan)
    return even.inverse(estimate[blur.frame])
