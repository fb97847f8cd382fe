"""Estimate noise that is correlated between pixels or colours, and tell it from texture.

Noise is a floor: no block of the image has less energy than the noise at its brightness, and the
many blocks that hold nothing else have just that much. Texture differs in three ways. Its contrast
varies from place to place, so few blocks lie near the quietest; it keeps growing towards low
frequencies, where noise levels off; and it has no more colour than the scene's stronger detail.
What looks like texture by these signs is left alone.

Each pair of figures below is a gradual change, from what textured photographs show to what noise
does. They were read off BSDS500's training images, and the noisy photographs of the PolyU set.
"""

import numpy as np

from scalegmrf.imaging.noise.noise_floors import MIDDLE, Brightness, Floors, ramp, resampled
from scalegmrf.imaging.noise.noise_model import (
    FREQUENCIES,
    PIVOT,
    NoiseModel,
    amplitudes_at,
    radial_frequencies,
)

# The stronger noise is, the more detail it drowns. So the share of blocks that must lie at a floor
# rises with the floor's deviation, and this much beyond that share leaves no doubt.
_DEVIATIONS, _NEEDED_SHARES, _AMPLE_SHARE = (2.5, 20), (0.1, 0.45), 0.2
_CERTAIN_SHARES = (0.7, 0.85)
# The same holds for the whole image: noise is at most this strong where 30% of all blocks lie at
# their floors, and twice as strong for each further 14%.
_MOST_SIGMA, _AT_SHARE, _DOUBLING_SHARE = 5.0, 0.3, 0.14
# An area of this many blocks lies at a floor by overlap and chance, whatever the image shows.
_CHANCE_BLOCKS = 3
# The exponent with which amplitude falls at low frequencies. It is about 1 in scenes.
_SLOPES = (1.05, 0.6)
# The amplitude in the finest band, relative to that at the pivot. No lens keeps texture level.
_LEVEL = (0.75, 0.9)
# The amplitude in the colour differences, relative to that in brightness: at the pivot; in the two
# bands below it, midway between texture and a camera's noise; and the most that noise has.
_COLORFULNESS, _NEUTRAL_COLORFULNESS, _MOST_COLORFULNESS = (0.4, 0.8), 0.25, 2.0
# Those figures suit scenes whose own detail is up to this colourful, as in most JPEGs.
_USUAL_COLORFULNESS = 0.15
# In pure noise, the energy at the pivot is this many times higher at its ninth decile than at its
# first quartile.
_CHANCE_SPREAD = 2.0
# In levels of 255: the most noise that is assumed without any sign of it. Removing that little
# harms no clean photograph.
_DOUBTFUL_SIGMA = 2.0
# Compression and a camera's own noise reduction empty the finest band, and clean flat areas more
# than the rest. The noise beside edges is then up to this many times the floor.
_EMPTIED, _UNEVEN_SHARES, _MOST_BOOST = (0.4, 0.2), (0.95, 0.75), 1.9
# In levels of 255: an uneven floor is a poor guide to the curve, which is then smoothed more.
_SMOOTHING = (15, 60)


def estimate_correlated(energies: list[np.ndarray], brightness: Brightness) -> NoiseModel:
    """One curve, and a spectrum for each axis: brightness, then any colour differences.

    ``energies`` holds the ``band_energies`` along each axis.
    """
    floors = Floors.of(energies[0], brightness, MIDDLE)
    spectra = np.array([floors.spectra(axis, ranked_by=energies[0]) for axis in energies])
    scene_color = _color_of_the_scene(energies)
    trust = _trust(floors, spectra, scene_color)
    measured = np.array([floors.pooled(axis, trust) for axis in spectra])
    luma = _levelled_off(measured[0])
    amplitudes = np.vstack([luma, np.minimum(measured[1:], _MOST_COLORFULNESS * luma.max())])
    power = np.mean(amplitudes_at(amplitudes, radial_frequencies(64, 64)) ** 2)

    uneven = ramp(floors.flat_shares[floors.sizes >= 0.5].max(), _UNEVEN_SHARES)
    emptied = ramp(luma[-1] / luma[PIVOT], _EMPTIED)
    values, variances = resampled(
        floors.values, power * floors.believed(trust, _DOUBTFUL_SIGMA**2 / power)
    )
    width = np.interp(uneven, (0, 1), _SMOOTHING)
    nearness = np.exp(-(((values[:, None] - values) / width) ** 2) / 2)
    sigmas = np.sqrt(nearness @ variances / nearness.sum(axis=1))
    sigmas *= 1 + (_MOST_BOOST - 1) * uneven * emptied * trust.max()
    largest = _largest_plausible_sigma(floors, measured, brightness.n_separate, scene_color)
    sigmas = np.minimum(sigmas, largest)
    rows, is_color = (len(energies), 1), len(energies) == 3
    return NoiseModel(
        np.tile(values, rows), np.tile(sigmas, rows), amplitudes / power**0.5, is_color
    )


def _color_of_the_scene(energies: list[np.ndarray]) -> float:
    """How much more colourful than usual the image's detail is. That much is no sign of noise.

    It counts only the colour that the busy blocks have beyond what noise could give them.
    """
    if len(energies) == 1:
        return 0.0
    at_pivot = np.array([axis[..., PIVOT].mean(axis=1) for axis in energies])
    quiet, busy = np.quantile(at_pivot, (0.25, 0.9), axis=1)
    color = np.maximum(busy - _CHANCE_SPREAD * quiet, 0)[1:].min()
    return max(float(np.sqrt(color / busy[0])) - _USUAL_COLORFULNESS, 0.0)


def _trust(floors: Floors, spectra: np.ndarray, scene_color: float) -> np.ndarray:
    """How sure it is, from 0 to 1, that each floor is noise. Spectra are (axes, ranges, bands)."""
    deviations = np.sqrt(floors.levels / len(spectra))
    needed = np.interp(np.log(deviations), np.log(_DEVIATIONS), _NEEDED_SHARES)
    falls = -np.diff(np.log(spectra[0])) / 2 / np.diff(np.log(FREQUENCIES))
    slopes = (falls[:, PIVOT - 1] + np.minimum(falls[:, PIVOT - 2], falls[:, PIVOT])) / 2
    signs = [
        ramp(floors.flat_shares - needed, (0, _AMPLE_SHARE)) * ramp(slopes, _SLOPES),
        ramp(floors.flat_shares, _CERTAIN_SHARES),
        ramp(np.sqrt(spectra[0, :, -1] / spectra[0, :, PIVOT]), _LEVEL),
    ]
    if len(spectra) == 3:
        colorfulness = np.sqrt(spectra[1:, :, PIVOT].min(axis=0) / spectra[0, :, PIVOT])
        signs.append(ramp(colorfulness - scene_color, _COLORFULNESS))
    # A small range is likely to be a single object, whose texture may well be even.
    return np.max(signs, axis=0) * np.minimum(2 * floors.sizes, 1)


def _largest_plausible_sigma(
    floors: Floors, amplitudes: np.ndarray, n_separate: float, scene_color: float
) -> float:
    """Stronger noise would have drowned more of the scene. Amplitudes are (axes, bands)."""
    share = np.average(floors.flat_shares, weights=floors.sizes)
    share -= _CHANCE_BLOCKS / n_separate
    if len(amplitudes) == 3:
        low = amplitudes[:, PIVOT - 2 : PIVOT]
        colorfulness = min(np.mean(low[1:].min(axis=0) / low[0]), 1)
        share += (colorfulness - scene_color - _NEUTRAL_COLORFULNESS) / 2
    share += ramp(amplitudes[0, -1] / amplitudes[0, PIVOT], _LEVEL)
    return float(_MOST_SIGMA * 2 ** ((share - _AT_SHARE) / _DOUBLING_SHARE))


def _levelled_off(amplitudes: np.ndarray) -> np.ndarray:
    """Continue a spectrum to the low bands, where the scene outweighs the noise.

    Short-range noise levels off: its slope is about halved from each band to the next lower.
    """
    logs, steps = np.log(amplitudes), np.diff(np.log(FREQUENCIES))
    for band in reversed(range(PIVOT + 1)):
        slope = max((logs[band + 1] - logs[band + 2]) / steps[band + 1], 0)
        logs[band] = min(logs[band], logs[band + 1] + slope / 2 * steps[band])
    return np.exp(logs)
