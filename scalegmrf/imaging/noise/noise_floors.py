"""Measure the least energy that an image's blocks have, by brightness and by frequency.

Blocks are chosen by half of their cosine coefficients and measured on the other half. Noise is
independent between the halves, so choosing quiet blocks does not bias it.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from scalegmrf.imaging.noise.noise_model import FREQUENCIES, radial_frequencies
from scalegmrf.imaging.noise.sample_blocks import BLOCK

# Bands are numbered as FREQUENCIES are. Detail shows most in the low ones. White noise is measured
# in the fine ones, and correlated noise in the middle ones, the finest that it still fills.
LOW, MIDDLE, FINE = slice(2, 5), slice(4, 6), slice(6, 8)
FEWEST_BLOCKS = 24  # in a range, so that its quietest quarter still gives a steady mean
_MOST_RANGES = 10  # a narrower range is less likely to hold any plain area
# Blocks that overlap agree whatever they show, so a range needs the area of this many that do not.
_SEPARATE_BLOCKS = 8
_QUIETEST_SHARE = 0.08  # most ranges of a photograph have this share of plain blocks
# Blocks of pure noise vary in energy by about a fifth, so nearly all lie within this of the floor.
_NEAR_FLOOR = 1.5
# Where no range is trusted, the noise lies an unknown way below every floor. That guess, a variance
# of e⁻² times the lowest, weighs as much as this share of one trusted range.
_DOUBT = 0.1
_N_POINTS = 16  # on each curve of a model; more than there are ranges


def band_energies(blocks: np.ndarray) -> np.ndarray:
    """(n, 2, bands): the mean squared coefficient of blocks (n, 16, 16), by half and band."""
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


@dataclass(frozen=True)
class Brightness:
    """The blocks' means, and their numbers sorted into ranges of similar means."""

    means: np.ndarray
    ranges: list[np.ndarray]
    n_separate: float
    """How many blocks that do not overlap would cover the same area."""

    @classmethod
    def of(cls, means: np.ndarray, area: float) -> "Brightness":
        """For blocks that cover ``area`` pixels. Ranges are narrower where blocks are many."""
        n_separate = area / BLOCK**2
        n_ranges = int(np.clip(n_separate / _SEPARATE_BLOCKS, 1, _MOST_RANGES))
        order = np.argsort(means)
        places = np.linspace(0, 1, len(order)) + (means[order] - means.min()) / (np.ptp(means) or 1)
        starts = [0]
        for start in np.searchsorted(places, np.linspace(0, 2, n_ranges + 1)[1:-1]):
            if starts[-1] + FEWEST_BLOCKS <= start <= len(order) - FEWEST_BLOCKS:
                starts.append(start)
        return cls(means, np.split(order, starts[1:]), n_separate)


@dataclass(frozen=True)
class Floors:
    """For each range of brightness, the least energy that its blocks have in some bands."""

    ranges: list[np.ndarray]
    """The numbers of each range's blocks."""
    values: np.ndarray
    """The brightness at which each floor was measured."""
    levels: np.ndarray
    """The floors, as variances."""
    flat_shares: np.ndarray
    """The share of each range's blocks that lie near its floor."""

    @classmethod
    def of(cls, energies: np.ndarray, brightness: Brightness, bands: slice) -> "Floors":
        """From the ``band_energies`` and the brightness of the same blocks."""
        ranges, means = brightness.ranges, brightness.means
        scores = energies[..., bands].mean(axis=2)
        rough = cls._measured(ranges, scores, means, np.ones(len(means)))
        # Noise that grows steeply with brightness varies within a range too.
        trend = np.interp(means, rough.values, rough.levels)
        return cls._measured(ranges, scores / trend[:, None], means, trend)

    @classmethod
    def _measured(
        cls, ranges: list[np.ndarray], scores: np.ndarray, means: np.ndarray, trend: np.ndarray
    ) -> "Floors":
        found = []
        for members in ranges:
            halves = scores[members]
            quietest = _quietest(halves, _QUIETEST_SHARE)
            is_near = (halves <= _NEAR_FLOOR * halves[quietest].mean())[:, ::-1]
            taken = is_near | quietest
            value = np.average(means[members], weights=taken.sum(axis=1))
            found.append((value, (halves * trend[members, None])[taken].mean(), is_near.mean()))
        return cls(ranges, *np.transpose(found))

    @property
    def sizes(self) -> np.ndarray:
        """How many blocks each range has, relative to their mean number."""
        counts = np.array([len(members) for members in self.ranges])
        return counts / counts.mean()

    def spectra(self, energies: np.ndarray, ranked_by: np.ndarray | None = None) -> np.ndarray:
        """(ranges, bands): the energies of each range's plainest blocks, relative to its floor."""
        detail = (energies if ranked_by is None else ranked_by)[..., LOW].mean(axis=2)
        spectra = [
            energies[members][_quietest(detail[members], 2 * _QUIETEST_SHARE)].mean(axis=0)
            for members in self.ranges
        ]
        return spectra / self.levels[:, None]

    def pooled(self, spectra: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """(bands,): the amplitudes that the ranges' ``spectra`` have in common."""
        weights = self.sizes * self.flat_shares * (trust + 0.01) + 1e-9
        return np.exp(np.average(np.log(spectra), axis=0, weights=weights) / 2)

    def believed(self, trust: np.ndarray, most_guessed: float = np.inf) -> np.ndarray:
        """The levels, with those of little ``trust`` lowered to what their neighbours suggest.

        Where no neighbour is trusted either, they are guessed, as at most ``most_guessed``.
        """
        logs, steps = np.log(self.levels), np.arange(len(self.levels))
        weights = trust**2 * self.sizes / (1 + (steps[:, None] - steps) ** 2)
        guess = min(logs.min() - 2, np.log(most_guessed))
        suggested = (weights @ logs + _DOUBT * guess) / (weights.sum(axis=1) + _DOUBT)
        return np.exp(trust * logs + (1 - trust) * np.minimum(logs, suggested))


def ramp(values: np.ndarray | float, ends: tuple[float, float]) -> np.ndarray:
    """0 at the first of ``ends``, 1 at the second, and constant beyond them."""
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)


def resampled(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(2, points): a curve with as many points as every model has."""
    places = np.linspace(0, len(values) - 1, _N_POINTS)
    return np.array([np.interp(places, np.arange(len(row)), row) for row in (values, variances)])


def _quietest(scores: np.ndarray, share: float) -> np.ndarray:
    """(n, 2): the halves to measure, which are those whose other half has a low score."""
    count = max(round(share * len(scores)), FEWEST_BLOCKS // 4)
    return (scores <= np.partition(scores, count - 1, axis=0)[count - 1])[:, ::-1]
