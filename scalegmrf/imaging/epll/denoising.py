"""EPLL for white noise, by half-quadratic splitting (Zoran and Weiss, 2011).

To minimise ‖x − y‖² / 2σ² − Σᵢ log p(Pᵢx), each pass filters the patches of x as if they held
noise of variance σ²/β, and then blends the result with the noisy image y.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from scalegmrf.imaging.epll.nonlocal_bayes import Search, refine
from scalegmrf.imaging.epll.patch_step import Effort, PatchStep

# Schedules fitted to the tuning images gained under 0.03 dB on this one, the original.
BETAS = (1, 4, 8, 16, 32)
_HALF_SIZE_ABOVE_SIGMA = 15  # weaker noise leaves no blotches to remove
_HALF_SIZE_SHARE = 0.75  # both estimates have errors, so a blend beats either
_HALF_SIZE_BLUR = 1.5  # pixels; the half-size image is trusted only at frequencies below this
_MOST_JOINT = 4  # channels refined together; a group has too few patches to learn more


@dataclass(frozen=True)
class Plan:
    """A preset of ``denoise``."""

    effort: Effort
    search: Search | None = None
    """None leaves out the refinement."""
    coarse: Effort | None = None
    """For the smaller copies that correct the lowest frequencies. None leaves them out."""
    has_half_size: bool = False
    """Whether white noise gets such a copy too, and not only correlated noise."""


_LIGHT = Effort(3, 2, 0.5, taper=2)
PLANS = {
    "fast": Plan(_LIGHT, Search(n_rounds=2, radius=9, period=53), _LIGHT),
    "balanced": Plan(
        Effort(4, 3, 0.3, 1, taper=2.5), Search(n_rounds=3, radius=16, period=41), _LIGHT, True
    ),
    "best": Plan(
        Effort(9, 5, 0.2, 1, taper=2.5), Search(n_rounds=4, radius=24, period=20), _LIGHT, True
    ),
    "paper": Plan(Effort(overlap=None, shortlist=None, flatten_below=0)),
}


def denoise_tile(
    noisy: np.ndarray,
    sigma: float,
    step: PatchStep,
    plan: Plan,
    origin: tuple[int, int],
    rotation: np.ndarray | None = None,
) -> np.ndarray:
    """Denoise (height, width, channels) on the working scale.

    The rows of ``rotation``, an orthogonal matrix, are mixtures of the channels to work on
    instead. They gather what the channels share, and leave the noise as it is.
    """
    if rotation is not None:
        rotation = rotation.astype(np.float32)
        parts = _few_at_a_time(noisy @ rotation.T)
        return np.dstack([denoise_tile(p, sigma, step, plan, origin) for p in parts]) @ rotation
    noisy = np.ascontiguousarray(noisy)
    estimate = _epll(noisy, sigma, step, origin)
    if plan.search is not None:
        pairs = zip(_few_at_a_time(noisy), _few_at_a_time(estimate), strict=True)
        estimate = np.dstack(
            [refine(*pair, sigma, plan.search, step.pool, origin) for pair in pairs]
        )
    can_halve = plan.has_half_size and min(noisy.shape[:2]) >= 2 * step.spectra.patch_shape[0]
    if plan.coarse is not None and can_halve and sigma > _HALF_SIZE_ABOVE_SIGMA:
        light = replace(step, effort=plan.coarse)
        coarse = _epll(halved(noisy), sigma / 2, light, (origin[0] // 2, origin[1] // 2))
        estimate = towards_coarse(estimate, coarse, _HALF_SIZE_SHARE, _HALF_SIZE_BLUR)
    return estimate


def _few_at_a_time(image: np.ndarray) -> list[np.ndarray]:
    parts = np.split(image, range(_MOST_JOINT, image.shape[2], _MOST_JOINT), axis=2)
    return [np.ascontiguousarray(part) for part in parts]


def _epll(noisy: np.ndarray, sigma: float, step: PatchStep, origin: tuple[int, int]) -> np.ndarray:
    if noisy.shape[2] > step.spectra.patch_shape[2]:
        planes = np.split(noisy, noisy.shape[2], axis=2)
        return np.dstack([_epll(plane, sigma, step, origin) for plane in planes])
    estimate = noisy
    for turn, beta in enumerate(BETAS):
        filtered = step(estimate, sigma**2 / beta, turn, origin)
        estimate = (noisy + beta * filtered) / (1 + beta)
    return estimate


def halved(image: np.ndarray) -> np.ndarray:
    """Means of 2 × 2 pixels, which keep white noise white. An odd last line is left out."""
    rows = image[:-1:2] + image[1::2]
    return (rows[:, :-1:2] + rows[:, 1::2]) / 4


def towards_coarse(
    estimate: np.ndarray, coarse: np.ndarray, share: float, blur: float
) -> np.ndarray:
    """Patches leave blotches of noise wider than themselves, which the half-size image removes."""
    change = (coarse - halved(estimate)).repeat(2, axis=0).repeat(2, axis=1)
    change = np.pad(change, [(0, side % 2) for side in estimate.shape[:2]] + [(0, 0)], "edge")
    return estimate + share * gaussian_filter(change, blur, axes=(0, 1))
