"""Find out from one image how its noise depends on brightness, and how it is correlated.

Noise is a floor: no block of the image has less energy than the noise at its brightness, and the
many blocks that hold nothing else have just that much. Texture differs in two ways. Its contrast
varies from place to place, so few blocks lie near the quietest; and it keeps growing towards low
frequencies, where noise levels off. What looks like texture by these signs is left alone.

Each pair of figures below is a gradual change, from what textured photographs show to what noise
does, or the other way round.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from scalegmrf.imaging.restoration.blocks import BLOCK
from scalegmrf.imaging.restoration.noise_floors import (
    FEWEST_BLOCKS,
    FINE,
    MIDDLE,
    Brightness,
    Floors,
    band_energies,
)
from scalegmrf.imaging.restoration.noise_model import (
    FREQUENCIES,
    OPPONENT,
    PIVOT,
    NoiseModel,
    amplitudes_at,
    radial_frequencies,
    white_noise,
)
from scalegmrf.imaging.restoration.white_noise import white_level

_N_POINTS = 16
# In a drawing, this share of a block's pixels equal their neighbours despite this much contrast.
_MOST_STUCK, _DRAWN_CONTRAST = 1 / 8, 8

# White noise. Texture on top of it lifts the last band but one by up to 1.16 times, and the pivot
# by about 2. Cameras and JPEG give 1.45 and 3 or more.
_MOST_LAST_FALL, _MOST_FALL = 1.25, 2.8
_FINE_SUPPORT = (0.2, 0.5)
# Noise whose deviation varies by less than this share is filtered as well by one σ.
_EVEN_WITHIN = 0.12

# Correlated noise. Strong noise drowns detail, and a false alarm of it does more harm, so the
# support that a floor needs rises with its deviation.
_DEVIATIONS, _NEEDED_SUPPORT, _AMPLE_SUPPORT = (2.5, 20), (0.1, 0.45), 0.2
_CERTAIN_SUPPORT = (0.7, 0.85)
# The exponent with which amplitude falls at low frequencies. It is about 1 in scenes.
_SLOPES = (1.05, 0.6)
# The amplitude in the colour differences, relative to that in brightness.
_COLORFULNESS = (0.4, 0.8)
_MOST_COLOR = 2.0
# Compression and a camera's own noise reduction empty the finest band, and clean flat areas more
# than the rest. The noise beside edges is then up to this many times the floor.
_EMPTIED, _UNEVEN_SUPPORT, _MOST_BOOST = (0.4, 0.2), (0.95, 0.75), 1.9
# In levels of 255: an uneven floor is a poor guide to the curve, which is then smoothed more.
_SMOOTHING = (15, 60)


def estimate_from_blocks(blocks: np.ndarray, area: float) -> NoiseModel:
    """The noise of ``blocks`` (n, 1 or 3 channels, side, side), on the working scale.

    ``area`` is the number of pixels that they were cut from.
    """
    n_blocks, n_channels, side, _ = blocks.shape
    blocks, is_drawn = _without_drawings(blocks)
    if side < BLOCK or len(blocks) < FEWEST_BLOCKS:
        return white_noise(0 if is_drawn or not len(blocks) else white_level(blocks), n_channels)
    area *= len(blocks) / n_blocks
    brightness, sigma = Brightness.of(blocks.mean(axis=(1, 2, 3)), area), white_level(blocks)
    mixing = OPPONENT.astype(np.float32) if n_channels == 3 else np.ones((1, 1), np.float32)
    mixed = (mixing @ blocks.reshape(len(blocks), n_channels, -1)).reshape(blocks.shape)
    energies = [band_energies(mixed[:, axis]) for axis in range(n_channels)]
    # Scenes have little fine colour, so white noise shows most plainly in the colour differences.
    plainest = energies[0] if n_channels == 1 else (energies[1] + energies[2]) / 2

    def white_model() -> NoiseModel:
        channels = blocks.transpose(1, 0, 2, 3)
        own = energies if n_channels == 1 else [band_energies(channel) for channel in channels]
        if _are_alike(own) and _is_even(blocks, plainest, brightness, sigma):
            return white_noise(sigma, n_channels)
        curves = [_white_curve(*pair, area) for pair in zip(channels, own, strict=True)]
        values, variances = np.stack(curves, axis=1)
        return NoiseModel(values, np.sqrt(variances), np.ones((n_channels, len(FREQUENCIES))))

    if _is_white(plainest, energies[0], brightness):
        return white_model()
    if is_drawn:
        return white_noise(0, n_channels)
    model = _correlated_model(energies, brightness)
    if model.sigma[0] >= sigma:
        return model
    # Most of what is correlated was taken for texture. White noise may still lie beneath it.
    return max(model, white_model(), key=lambda found: found.sigma.mean())


def _ramp(values: np.ndarray | float, ends: tuple[float, float]) -> np.ndarray:
    """0 at the first of ``ends``, 1 at the second, and constant beyond them."""
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)


def _without_drawings(blocks: np.ndarray) -> tuple[np.ndarray, bool]:
    """Leave out borders, masks, text and burnt-out areas, where runs of pixels are exactly equal.

    If that would leave few blocks, the image is a drawing or a sparse count of photons. Then all
    that are not constant are returned, with True.
    """
    here, right, below = blocks[..., :-1, :-1], blocks[..., :-1, 1:], blocks[..., 1:, :-1]
    stuck = ((here == right) & (here == below)).all(axis=1).mean(axis=(1, 2))
    contrast = np.ptp(blocks, axis=(2, 3)).max(axis=1)
    # Faint noise makes such runs too, by rounding, but never beside strong contrast.
    is_natural = (contrast > 0) & ((stuck < _MOST_STUCK) | (contrast < _DRAWN_CONTRAST))
    is_drawn = bool(is_natural.sum() < np.count_nonzero(contrast) / 4)
    return blocks[contrast > 0 if is_drawn else is_natural], is_drawn


def _is_white(plainest: np.ndarray, luma: np.ndarray, brightness: Brightness) -> bool:
    """Whether the ``plainest`` spectrum ends in a level stretch that is not far below the rest."""
    floors = Floors.of(plainest, brightness, FINE)
    own, other = (floors.pooled(floors.spectra(e), floors.supports**3) for e in (plainest, luma))
    # Rounding leaves a level stretch under any noise, but one far below it. In the colour
    # differences of a JPEG nothing else may be left, so those are compared with brightness too.
    pivot = max(own[PIVOT], other[PIVOT] / 2)
    return bool(own[-2] < _MOST_LAST_FALL * own[-1] and pivot < _MOST_FALL * own[-1])


def _are_alike(energies: list[np.ndarray]) -> bool:
    """Whether channels have the same noise. Detail is much the same in all, and cancels."""
    totals = [np.median(channel[..., FINE].mean(axis=(1, 2))) for channel in energies]
    return bool(np.ptp(np.log(totals)) / 2 < 2 * _EVEN_WITHIN)


def _white_curve(blocks: np.ndarray, energies: np.ndarray, area: float) -> np.ndarray:
    """(2, points): values and variances, over all that one channel's ``blocks`` span."""
    floors = _white_floors(energies, Brightness.of(blocks.mean(axis=(1, 2)), area), allowance=1.5)
    values, variances, low, high = floors.values, floors.levels, blocks.min(), blocks.max()
    # Beyond the means of blocks, the curve goes on rising as photon noise would.
    slope = (variances.max() - variances[0]) / (np.ptp(values) or np.inf)
    first = max(variances[0] - slope * (values[0] - low), variances[0] / 16)
    last = variances[-1] + slope * (high - values[-1]) * (variances[-1] == variances.max())
    return _resampled(np.r_[low, values, high], np.r_[first, variances, last])


def _white_floors(energies: np.ndarray, brightness: Brightness, allowance: float) -> Floors:
    """The floors of the fine bands, less the texture that a falling spectrum betrays.

    The energy may fall by the factor ``allowance`` over the last three bands and still be noise.
    """
    floors = Floors.of(energies, brightness, FINE)
    spectra = floors.spectra(energies)
    noise_shares = np.minimum(allowance * spectra[:, -1] / spectra[:, -3], 1) ** 0.6
    floors = replace(floors, levels=floors.levels * noise_shares)
    return replace(floors, levels=floors.believed(_ramp(floors.supports, _FINE_SUPPORT)))


def _is_even(
    blocks: np.ndarray, energies: np.ndarray, brightness: Brightness, sigma: float
) -> bool:
    """Whether noise of deviation ``sigma``, clipped at the ends, explains every brightness."""
    if sigma == 0:
        return False
    floors = _white_floors(energies, brightness, allowance=1.0)
    low, high = blocks.min(), blocks.max()
    expected = np.full(len(floors.values), sigma**2)
    # Counts of a few photons also pile up at zero, but they were not clipped.
    if sigma > 2 * (blocks.min(where=blocks > low, initial=high) - low):
        centres = blocks.mean(axis=(2, 3))
        kept = _kept_variance((centres - low) / sigma) * _kept_variance((high - centres) / sigma)
        expected *= [kept[members].mean() for members in floors.ranges]
    errors = np.log(floors.levels / expected) / 2
    return bool(np.average(errors**2, weights=floors.sizes) < _EVEN_WITHIN**2)


def _kept_variance(means: np.ndarray) -> np.ndarray:
    """The variance of unit Gaussian noise that is clipped at zero, given its mean after that."""
    centres = np.linspace(-3, 5, 81)
    density, share = np.exp(-(centres**2) / 2) / np.sqrt(2 * np.pi), ndtr(centres)
    first = centres * share + density
    return np.interp(means, first, (centres**2 + 1) * share + centres * density - first**2)


def _resampled(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    places = np.linspace(0, len(values) - 1, _N_POINTS)
    return np.array([np.interp(places, np.arange(len(row)), row) for row in (values, variances)])


def _correlated_model(energies: list[np.ndarray], brightness: Brightness) -> NoiseModel:
    """One curve, taken from brightness, and a spectrum for it and for each colour difference."""
    floors = Floors.of(energies[0], brightness, MIDDLE)
    spectra = np.array([floors.spectra(axis, ranked_by=energies[0]) for axis in energies])
    trust = _trust(floors, spectra)
    amplitudes = np.array([floors.pooled(axis, trust) for axis in spectra])
    amplitudes[0] = _levelled_off(amplitudes[0])
    amplitudes[1:] = np.minimum(amplitudes[1:], _MOST_COLOR * amplitudes[0].max())
    power = np.mean(amplitudes_at(amplitudes, radial_frequencies(64, 64)) ** 2)

    uneven = _ramp(floors.supports[floors.sizes >= 0.5].max(), _UNEVEN_SUPPORT)
    emptied = _ramp(amplitudes[0, -1] / amplitudes[0, PIVOT], _EMPTIED)
    values, variances = _resampled(floors.values, power * floors.believed(trust))
    width = np.interp(uneven, (0, 1), _SMOOTHING)
    nearness = np.exp(-(((values[:, None] - values) / width) ** 2) / 2)
    sigmas = np.sqrt(nearness @ variances / nearness.sum(axis=1))
    sigmas *= 1 + (_MOST_BOOST - 1) * uneven * emptied
    rows, is_color = (len(energies), 1), len(energies) == 3
    return NoiseModel(
        np.tile(values, rows), np.tile(sigmas, rows), amplitudes / power**0.5, is_color
    )


def _trust(floors: Floors, spectra: np.ndarray) -> np.ndarray:
    """How sure it is, from 0 to 1, that each floor is noise. Spectra are (axes, ranges, bands)."""
    deviations = np.sqrt(floors.levels / len(spectra))
    needed = np.interp(np.log(deviations), np.log(_DEVIATIONS), _NEEDED_SUPPORT)
    falls = -np.diff(np.log(spectra[0])) / 2 / np.diff(np.log(FREQUENCIES))
    slopes = (falls[:, PIVOT - 1] + np.minimum(falls[:, PIVOT - 2], falls[:, PIVOT])) / 2
    signs = [
        _ramp(floors.supports - needed, (0, _AMPLE_SUPPORT)) * _ramp(slopes, _SLOPES),
        _ramp(floors.supports, _CERTAIN_SUPPORT),
    ]
    if len(spectra) == 3:
        colorfulness = np.sqrt(spectra[1:, :, PIVOT].min(axis=0) / spectra[0, :, PIVOT])
        signs.append(_ramp(colorfulness, _COLORFULNESS))
    # A small range is likely to be a single object, whose texture may well be even.
    return np.max(signs, axis=0) * np.minimum(2 * floors.sizes, 1)


def _levelled_off(amplitudes: np.ndarray) -> np.ndarray:
    """Continue a spectrum to the low bands, where the scene outweighs the noise.

    Noise of a short reach levels off: its slope is about halved from each band to the next lower.
    """
    logs, steps = np.log(amplitudes), np.diff(np.log(FREQUENCIES))
    for band in reversed(range(PIVOT + 1)):
        slope = max((logs[band + 1] - logs[band + 2]) / steps[band + 1], 0)
        logs[band] = min(logs[band], logs[band + 1] + slope / 2 * steps[band])
    return np.exp(logs)
