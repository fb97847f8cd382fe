"""Finding clusters that hide inside a component: two halves with a gap, a dense spot, or strays.

A component's moments cannot show any of these, so the tests look at its rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from scalegmrf.em.moves import wide_axis
from scalegmrf.em.parameters import Component
from scalegmrf.jit import kernel

CHANCE_GAIN = 10.0
"""In nats; about the most that the best candidate gains in a true Gaussian."""
_STRAY_DIRECTIONS = 8  # so that a few lone outliers do not hide a rare cluster
_LEAST_ROWS = 5  # on each side of a cut; fewer lie close together by chance
_SPOT_CENTRES = 64  # so a spot with a twentieth of the component's rows is seldom missed
_SPOT_WIDTHS = (0.4, 0.15, 0.05)  # as shares of the component's own
_SPOT_ITERATIONS = 3  # of EM on a spot's weight, which only ranks the spots


class HiddenCluster(NamedTuple):
    """Part of a component that deserves one of its own."""

    gain: float
    """Roughly what that would add to the log-likelihood of all the rows, in nats."""
    shares: np.ndarray
    """(m,): how much of each of the component's rows it would take."""


def hidden_cluster(
    X: np.ndarray,
    weights: np.ndarray,
    component: Component,
    typical_precision: np.ndarray,
    rng: np.random.Generator,
) -> HiddenCluster:
    """The most promising cluster among a component's (m, n) rows, whose (m,) weights count rows."""
    if len(X) < 2 * _LEAST_ROWS:
        return HiddenCluster(0.0, np.zeros(len(X)))
    centred, precision = X - component.mean, component.precision()
    across = precision @ wide_axis(component.covariance(), typical_precision, rng)
    halves = _best_halves(np.column_stack([centred, centred @ across]), weights)
    spot = _densest_spot(centred @ np.linalg.cholesky(precision), weights, rng)
    return halves if halves.gain > spot.gain else spot


def stray_cluster(
    X: np.ndarray, weights: np.ndarray, component: Component, n_other_rows: float
) -> HiddenCluster:
    """The rows that would gain most from a copy of the component, shifted towards a far row."""
    if not len(X):
        return HiddenCluster(0.0, np.zeros(0))
    Z = (X - component.mean) @ np.linalg.cholesky(component.precision())
    lengths = np.sqrt(np.vecdot(Z, Z)) + 1e-300
    farthest = np.argsort(-lengths, kind="stable")[:_STRAY_DIRECTIONS]
    along = Z[farthest] / lengths[farthest, None] @ Z.T
    order = np.argsort(-along, axis=1)
    counts = np.cumsum(weights[order], axis=1)
    sums = np.cumsum(np.take_along_axis(along * weights, order, axis=1), axis=1)
    total = counts[:, -1:] + n_other_rows
    gains = sums**2 / (2 * counts) + xlogy(counts, counts / total)
    gains += xlogy(total - counts, 1 - counts / total)
    # A row lies far out along its own direction by chance alone, the more so in many dimensions.
    gains -= X.shape[1] * np.maximum(weights[farthest, None], 1)
    direction, last = np.unravel_index(gains.argmax(), gains.shape)
    shares = np.zeros(len(X))
    shares[order[direction, : last + 1]] = 1
    return HiddenCluster(float(gains[direction, last]), shares)


def _best_halves(coordinates: np.ndarray, weights: np.ndarray) -> HiddenCluster:
    """The best cut of any one coordinate, by Kittler and Illingworth's minimum-error criterion."""
    order = np.argsort(coordinates.T, axis=1)
    gains, sizes = _best_cuts(np.take_along_axis(coordinates.T, order, axis=1), weights[order])
    best, shares = gains.argmax(), np.zeros(len(weights))
    shares[order[best, : sizes[best]]] = 1
    return HiddenCluster(float(gains[best]), shares)


@kernel
def _best_cuts(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each sorted row, what two Gaussians gain over one, and the size of the lower part."""
    gains, sizes = np.zeros(len(values)), np.zeros(len(values), np.int64)
    for row in range(len(values)):
        x, w = values[row], weights[row]
        count = total = squares = 0.0
        for i in range(len(x)):
            count, total, squares = count + w[i], total + w[i] * x[i], squares + w[i] * x[i] ** 2
        variance = squares / count - (total / count) ** 2
        if not variance > 0:
            continue
        below = below_total = below_squares = 0.0
        for i in range(len(x)):
            below += w[i]
            below_total += w[i] * x[i]
            below_squares += w[i] * x[i] ** 2
            if _LEAST_ROWS <= below <= count - _LEAST_ROWS:
                gain = _gain(below, below_total, below_squares, count, variance) + _gain(
                    count - below, total - below_total, squares - below_squares, count, variance
                )
                if gain > gains[row]:
                    gains[row], sizes[row] = gain, i + 1
    return gains, sizes


@kernel
def _gain(count: float, total: float, squares: float, of_count: float, of_variance: float) -> float:
    """Of one part with its own Gaussian. A row's worth of the whole's variance steadies its own."""
    variance = (max(squares - total**2 / count, 0.0) + of_variance) / (count + 1)
    return count / 2 * math.log((count / of_count) ** 2 * of_variance / variance)


def _densest_spot(Z: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> HiddenCluster:
    """The best narrow Gaussian around a random row, to mix into standard normal rows ``Z``.

    This is the insertion of Verbeek, Vlassis and Kröse's greedy EM, with only the weight fitted.
    """
    centres = rng.choice(len(Z), min(_SPOT_CENTRES, len(Z)), replace=False)
    energies = np.vecdot(Z, Z)
    distances = energies[centres, None] + energies - 2 * Z[centres] @ Z.T
    distances[np.arange(len(centres)), centres] = np.inf  # a row is no evidence for its own spot
    best = HiddenCluster(0.0, np.zeros(len(Z)))
    for width in _SPOT_WIDTHS:
        log_ratios = (energies - distances / width**2) / 2 - Z.shape[1] * math.log(width)
        # Most rows are far outside any one spot, and only pay for its weight.
        spots, rows = np.nonzero(log_ratios > -2)
        ratios, own = np.exp(np.minimum(log_ratios[spots, rows], 500)), weights[rows]
        sizes = np.full(len(centres), 0.1)
        for _ in range(_SPOT_ITERATIONS):
            odds = ratios * (sizes / (1 - sizes))[spots]
            taken = np.bincount(spots, own * odds / (1 + odds), len(centres))
            sizes = np.minimum(taken / weights.sum(), 0.9)
        odds = ratios * (sizes / (1 - sizes))[spots]
        gains = np.bincount(spots, own * np.log1p(odds), len(centres))
        gains = gains + weights.sum() * np.log1p(-sizes)
        gains[sizes * weights.sum() < _LEAST_ROWS] = 0
        if gains.max() > best.gain:
            best, inside = HiddenCluster(gains.max(), np.zeros(len(Z))), spots == gains.argmax()
            best.shares[rows[inside]] = odds[inside] / (1 + odds[inside])
    return best
