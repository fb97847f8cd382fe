"""Find out from one image how its noise depends on brightness, and how it is correlated.

Noise is a floor: no block of the image has less energy than the noise at its brightness, and the
many blocks that hold nothing else have just that much. Texture differs in two ways. Its contrast
varies from place to place, so few blocks lie near the quietest; and it keeps growing towards low
frequencies, where noise levels off. What looks like texture by these signs is left alone.

Blocks are chosen by half of their cosine coefficients and measured on the other half. Noise is
independent between the halves, so choosing quiet blocks does not bias it.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.special import ndtr

from scalegmrf.imaging.restoration.blocks import BLOCK
from scalegmrf.imaging.restoration.noise_model import (
    FREQUENCIES,
    OPPONENT,
    NoiseModel,
    amplitudes_at,
    radial_frequencies,
    white_noise,
)
from scalegmrf.imaging.restoration.white_noise import white_level

# Bands are numbered as FREQUENCIES are. White noise is measured in the fine ones, where pictures
# have least detail, and correlated noise in the middle ones, the finest that it still fills.
_LOW, _MIDDLE, _FINE = slice(2, 5), slice(4, 6), slice(6, 8)
_PIVOT = 3
_N_RANGES = 10
_FEWEST_BLOCKS = 24
_N_POINTS = 16
_QUIETEST_SHARE = 0.08
# Blocks of pure noise vary in energy by about a fifth, so nearly all lie within this of the floor.
_NEAR_FLOOR = 1.5
# The share of a range's blocks that lie near its floor: texture has less than the first figure,
# and noise more than the second. Detail lifts more blocks off the floor in the middle bands.
_FINE_SUPPORT, _MIDDLE_SUPPORT = (0.2, 0.5), (0.2, 0.5)
# The exponent with which amplitude falls at low frequencies: 1 in scenes (Field, 1987).
_SLOPES = (0.6, 1.05)
_WHITE_ABOVE = 0.5
_MOST_EXCESS = 12
_EVEN_WITHIN = 0.09
_MOST_STUCK = 1 / 8
_DRAWN_CONTRAST = 8
_BOOST = (1.0, 1.9)
_SMOOTHING = (15, 60)
_S0 = 0.1
_RISE = 0.0
_DOUBT = 0.1
_COLORED = (0.4, 0.8)
_CHROMA = 2.0


def estimate_from_blocks(blocks: np.ndarray) -> NoiseModel:
    """The noise of ``blocks`` (n, 1 or 3 channels, side, side), on the working scale."""
    n_channels = blocks.shape[1]
    blocks, is_drawn = _without_drawings(blocks)
    if not len(blocks):
        return white_noise(0, n_channels)
    if blocks.shape[2] < BLOCK or len(blocks) < _FEWEST_BLOCKS:
        return white_noise(0 if is_drawn else white_level(blocks), n_channels)
    means = blocks.mean(axis=(1, 2, 3))
    mixed = blocks if n_channels == 1 else _mixed(blocks)
    energies = [_band_energies(mixed[:, axis]) for axis in range(n_channels)]
    # Scenes have little fine colour, so white noise shows most plainly in the colour differences.
    plainest = energies[0] if n_channels == 1 else (energies[1] + energies[2]) / 2
    if _is_white(plainest, energies[0], means):
        return _white_model(blocks, plainest, means)
    if is_drawn:
        return white_noise(0, n_channels)
    return _correlated_model(energies, means)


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


def _mixed(blocks: np.ndarray) -> np.ndarray:
    return (OPPONENT.astype(np.float32) @ blocks.reshape(len(blocks), 3, -1)).reshape(blocks.shape)


def _band_energies(blocks: np.ndarray) -> np.ndarray:
    """(n, 2, bands): each block's mean squared coefficient, in each half of each band."""
    cosines = dct(np.eye(BLOCK, dtype=np.float32), norm="ortho", axis=0)
    squares = (cosines @ blocks @ cosines.T).reshape(len(blocks), -1) ** 2
    return (squares @ _band_weights()).reshape(len(blocks), 2, -1).astype(float) + 1e-12


@functools.cache
def _band_weights() -> np.ndarray:
    rows, columns = np.indices((BLOCK, BLOCK))
    edges = np.sqrt(FREQUENCIES[1:] * FREQUENCIES[:-1])
    bands = np.searchsorted(edges, radial_frequencies(BLOCK, BLOCK))
    # Gradients and upright edges fill the first row and column, so only the lowest band uses them.
    is_used = np.where(bands == 0, rows + columns > 0, rows * columns > 0)
    halves = np.where(bands == 0, rows > 0, (rows + columns) % 2)
    cells = (halves * len(FREQUENCIES) + bands).reshape(-1, 1)
    members = is_used.reshape(-1, 1) & (cells == np.arange(2 * len(FREQUENCIES)))
    return (members / members.sum(axis=0)).astype(np.float32)


def _ranges(means: np.ndarray) -> list[np.ndarray]:
    """Sort the blocks into ranges of brightness, narrower where there are more blocks."""
    order = np.argsort(means)
    places = np.linspace(0, 1, len(order)) + (means[order] - means.min()) / (np.ptp(means) or 1)
    starts = [0]
    for start in np.searchsorted(places, np.linspace(0, 2, _N_RANGES + 1)[1:-1]):
        if starts[-1] + _FEWEST_BLOCKS <= start <= len(order) - _FEWEST_BLOCKS:
            starts.append(start)
    return np.split(order, starts[1:])


def _quietest(scores: np.ndarray, share: float) -> np.ndarray:
    """(n, 2): the halves to measure, which are those whose other half has a low score."""
    count = max(round(share * len(scores)), _FEWEST_BLOCKS // 4)
    return (scores <= np.partition(scores, count - 1, axis=0)[count - 1])[:, ::-1]


@dataclass(frozen=True)
class _Floors:
    """For each range of brightness, the least energy that its blocks have in some bands."""

    ranges: list[np.ndarray]
    values: np.ndarray
    levels: np.ndarray
    supports: np.ndarray
    """The share of the range's blocks that lie near its floor."""

    @classmethod
    def of(cls, energies: np.ndarray, means: np.ndarray, bands: slice) -> "_Floors":
        ranges, scores = _ranges(means), energies[..., bands].mean(axis=2)
        rough = cls._measured(ranges, scores, means, np.ones(len(means)))
        # Noise that grows steeply with brightness varies within a range too.
        trend = np.interp(means, rough.values, rough.levels)
        return cls._measured(ranges, scores / trend[:, None], means, trend)

    @classmethod
    def _measured(
        cls, ranges: list[np.ndarray], scores: np.ndarray, means: np.ndarray, trend: np.ndarray
    ) -> "_Floors":
        found = []
        for members in ranges:
            halves = scores[members]
            quietest = _quietest(halves, _QUIETEST_SHARE)
            is_near = (halves <= _NEAR_FLOOR * halves[quietest].mean())[:, ::-1]
            weights = is_near | quietest
            value = np.average(means[members], weights=weights.sum(axis=1))
            level = (halves * trend[members, None])[weights].mean()
            found.append((value, level, is_near.mean()))
        return cls(ranges, *np.transpose(found))

    @property
    def counts(self) -> np.ndarray:
        return np.array([len(members) for members in self.ranges])

    def believed(self, trust: np.ndarray) -> np.ndarray:
        """The levels, with those of little ``trust`` lowered to what their neighbours suggest."""
        logs = np.log(self.levels)
        steps = np.arange(len(logs))
        weights = trust**2 * self.counts / self.counts.mean() / (1 + (steps[:, None] - steps) ** 2)
        # Where nothing is trusted, the noise is below every floor, by an amount that is unknown.
        doubt, lowest = _DOUBT, logs.min() - 2
        suggested = (weights @ logs + doubt * lowest) / (weights.sum(axis=1) + doubt)
        return np.exp(trust * logs + (1 - trust) * np.minimum(logs, suggested))


def _quiet_spectra(energies: np.ndarray, floors: _Floors, scores: np.ndarray) -> np.ndarray:
    """(ranges, bands): the spectrum of each range's quietest blocks, relative to its floor."""
    spectra = [
        energies[members][_quietest(scores[members], 2 * _QUIETEST_SHARE)].mean(axis=0)
        for members in floors.ranges
    ]
    return spectra / floors.levels[:, None]


def _pooled(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.exp(np.average(np.log(spectra), axis=0, weights=weights + 1e-6))


def _is_white(energies: np.ndarray, brightness: np.ndarray, means: np.ndarray) -> bool:
    """Whether the finest bands hold about as much noise as the others."""
    floors = _Floors.of(energies, means, _MIDDLE)
    scores, weights = energies[..., _LOW].mean(axis=2), floors.counts * floors.supports**2
    spectrum = _pooled(_quiet_spectra(energies, floors, scores), weights)
    # Take away a texture whose power falls as the square of the frequency.
    ratio = (FREQUENCIES[_PIVOT - 1] / FREQUENCIES[_PIVOT]) ** 2
    middle = (spectrum[_PIVOT] - ratio * spectrum[_PIVOT - 1]) / (1 - ratio)
    middle = np.clip(middle, spectrum[_PIVOT + 2], spectrum[_PIVOT])
    # Rounding leaves a white floor under any other noise, but one that is far below it.
    coarse = _pooled(
        _quiet_spectra(brightness, floors, brightness[..., _LOW].mean(axis=2)), weights
    )
    return bool(spectrum[-1] > max(_WHITE_ABOVE * middle, coarse[_PIVOT] / _MOST_EXCESS))


def _white_model(blocks: np.ndarray, plainest: np.ndarray, means: np.ndarray) -> NoiseModel:
    """Noise that is independent from pixel to pixel, but may depend on brightness and channel."""
    channels = blocks.transpose(1, 0, 2, 3)
    sigma = white_level(blocks)
    energies = [plainest] if len(channels) == 1 else [_band_energies(c) for c in channels]
    # Detail is much the same in all channels, so a difference in energy is one in noise.
    totals = [np.median(channel[..., _FINE].mean(axis=(1, 2))) for channel in energies]
    if np.ptp(np.log(totals)) < 4 * _EVEN_WITHIN and _is_even(blocks, plainest, means, sigma):
        return white_noise(sigma, len(channels))
    curves = []
    for channel, channel_energies in zip(channels, energies, strict=True):
        floors = _Floors.of(channel_energies, channel.mean(axis=(1, 2)), _FINE)
        variances = floors.believed(np.interp(floors.supports, _FINE_SUPPORT, (0, 1)))
        curves.append(_extended(floors.values, variances, channel.min(), channel.max()))
    values, variances = np.stack(curves, axis=1)
    return NoiseModel(values, np.sqrt(variances), np.ones((len(channels), len(FREQUENCIES))))


def _is_even(blocks: np.ndarray, energies: np.ndarray, means: np.ndarray, sigma: float) -> bool:
    """Whether noise of deviation ``sigma``, clipped at the ends, explains every brightness."""
    if sigma == 0:
        return False
    floors = _Floors.of(energies, means, _FINE)
    low, high = blocks.min(), blocks.max()
    expected = np.full(len(floors.values), sigma**2)
    # Counts of a few photons also pile up at zero, but they were not clipped.
    if sigma > 2 * (blocks.min(where=blocks > low, initial=high) - low):
        kept = np.zeros(len(means))
        for channel in blocks.mean(axis=(2, 3)).T:
            kept += _kept_variance((channel - low) / sigma) * _kept_variance(
                (high - channel) / sigma
            )
        expected *= [kept[members].mean() / blocks.shape[1] for members in floors.ranges]
    trust = np.interp(floors.supports, _FINE_SUPPORT, (0, 1))
    errors = np.log(floors.believed(trust) / expected) / 2
    return bool(np.average(errors**2, weights=floors.counts) < _EVEN_WITHIN**2)


def _kept_variance(means: np.ndarray) -> np.ndarray:
    """The variance of unit Gaussian noise that is clipped at zero, given its mean after that."""
    centres = np.linspace(-3, 5, 81)
    density, share = np.exp(-(centres**2) / 2) / np.sqrt(2 * np.pi), ndtr(centres)
    first = centres * share + density
    return np.interp(means, first, (centres**2 + 1) * share + centres * density - first**2)


def _extended(values: np.ndarray, variances: np.ndarray, low: float, high: float) -> np.ndarray:
    """(2, points): the curve from ``low`` to ``high``. It goes on rising as photon noise would."""
    slope = max((variances.max() - variances[0]) / (np.ptp(values) or np.inf), 0)
    first = max(variances[0] - slope * (values[0] - low), variances[0] / 16)
    last = variances[-1] + slope * (high - values[-1]) * (variances[-1] == variances.max())
    return _resampled(np.r_[low, values, high], np.r_[first, variances, last])


def _resampled(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    places = np.linspace(0, len(values) - 1, _N_POINTS)
    return np.array([np.interp(places, np.arange(len(row)), row) for row in (values, variances)])


def _correlated_model(energies: list[np.ndarray], means: np.ndarray) -> NoiseModel:
    """One curve, taken from brightness, and a spectrum for it and for each colour difference."""
    floors = _Floors.of(energies[0], means, _MIDDLE)
    scores = [axis[..., _LOW].mean(axis=2) for axis in energies]
    spectra = [_quiet_spectra(axis, floors, scores[0]) for axis in energies]
    steps = np.diff(np.log(FREQUENCIES))
    slopes = (-np.diff(np.log(spectra[0])) / 2 / steps)[:, 1:4]
    slopes = np.minimum(slopes[:, :2].mean(axis=1), slopes[:, 1:].mean(axis=1))
    needed = np.interp(np.log2(floors.levels / len(energies)) / 2, (1.3, 4.3), (_S0, 0.45))
    trust = np.clip((floors.supports - needed) / 0.2, 0, 1) * np.interp(slopes, _SLOPES, (1, 0))
    trust = np.maximum(trust, np.interp(floors.supports, (0.7, 0.85), (0, 1)))
    if len(energies) == 3:
        colors = np.minimum(spectra[1], spectra[2])[:, _PIVOT] / spectra[0][:, _PIVOT]
        trust = np.maximum(trust, np.interp(np.sqrt(colors), _COLORED, (0, 1)))
    trust *= np.minimum(2 * floors.counts / floors.counts.mean(), 1)
    amplitudes = np.sqrt(
        [_pooled(axis, floors.counts * floors.supports * (trust + 0.01)) for axis in spectra]
    )

    # Below the pivot the scene outweighs the noise, so the measurement is only an upper bound.
    for band in reversed(range(_PIVOT + 1)):
        above = np.log(amplitudes[0, band + 1] / amplitudes[0, band + 2]) / steps[band + 1]
        bound = amplitudes[0, band + 1] * np.exp(max(_RISE, 0.5 * above) * steps[band])
        amplitudes[0, band] = min(amplitudes[0, band], bound)
    amplitudes[1:] = np.minimum(amplitudes[1:], _CHROMA * amplitudes[0].max())
    power = np.mean(amplitudes_at(amplitudes, radial_frequencies(64, 64)) ** 2)
    rows = (len(energies), 1)
    is_large = floors.counts >= floors.counts.mean() / 2
    uneven = np.interp(floors.supports[is_large].max(), (0.75, 0.95), (1, 0))
    emptied = np.interp(amplitudes[0, -1] / amplitudes[0, _PIVOT], (0.2, 0.4), (1, 0))
    values, variances = _resampled(floors.values, power * floors.believed(trust))
    nearness = np.exp(
        -(((values[:, None] - values) / np.interp(uneven, (0, 1), _SMOOTHING)) ** 2) / 2
    )
    variances = nearness @ variances / nearness.sum(axis=1)
    sigmas = np.interp(uneven * emptied, (0, 1), _BOOST) * np.sqrt(variances)
    return NoiseModel(
        np.tile(values, rows),
        np.tile(sigmas, rows),
        amplitudes / np.sqrt(power),
        len(energies) == 3,
    )
