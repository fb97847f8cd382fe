"""Sparse precision matrices, laid out for the scoring kernels.

The rows of each matrix's upper triangle are taken three at a time, as in a block sparse row format.
Such a triple lists the columns in which any of its rows is nonzero, with three coefficients for
each, so one load of a column's data feeds three multiply-adds. Off-diagonal coefficients are
doubled, which makes xᵀQx their plain sum.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from scalegmrf.em.parameters import Parameters
from scalegmrf.em.scoring.densities import Density, density_of
from scalegmrf.jit import kernel


class Quadratics(NamedTuple):
    """K functions ``constant - (dᵀQd + linearᵀd) / 2`` of ``d = x - centre``."""

    starts: np.ndarray
    """(K, triples + 1): where each triple begins in ``columns`` and ``coefficients``."""
    columns: np.ndarray
    coefficients: np.ndarray
    centres: np.ndarray
    linear: np.ndarray
    constants: np.ndarray


@dataclass(frozen=True)
class Scorer:
    """A mixture in float64 about each mean, and in float32 about one centre for screening."""

    exact: Quadratics
    screen: Quadratics
    """Acts on ``z = (x - centre) * inverse_scale``."""
    centre: np.ndarray
    inverse_scale: np.ndarray
    error_slopes: np.ndarray
    error_offsets: np.ndarray
    """Screened form k is within ``error_slopes[k] * |z|² + error_offsets[k]`` of the true one."""
    density: Density
    """Turns the forms' values into scores."""

    @classmethod
    def of(cls, parameters: Parameters, peaks: np.ndarray | None = None) -> Self:
        """``peaks`` are the forms' values at their means, by default those of log πₖN(x)."""
        n, components, means = parameters.n_features, parameters.components, parameters.means
        peaks = parameters.log_peaks if peaks is None else peaks
        starts, columns, coefficients, diagonals = _pack(
            np.cumsum([0] + [len(component.entries) for component in components]),
            np.concatenate([component.entries for component in components]),
            np.concatenate([component.values for component in components]),
            n,
        )
        centre = parameters.weights @ means
        scale = np.sqrt(parameters.weights @ ((means - centre) ** 2 + 1 / diagonals))
        shifts = (means - centre) / scale
        scaled, pulls, norms = _rescale(starts, columns, coefficients, scale, shifts)
        constants = peaks - (pulls[:, :n] * shifts).sum(axis=1) / 2
        with np.errstate(over="ignore"):  # an overflow screens nothing out, which is safe
            screen = Quadratics(
                starts,
                columns,
                scaled,
                np.zeros(means.shape, np.float32),
                (-2 * pulls).astype(np.float32),
                constants.astype(np.float32),
            )
            # The terms summed have total size at most ‖Q‖∞ (|z|² + |shift|²), and their rounding
            # errors grow like √n (Higham and Mary, SIAM J. Sci. Comput. 41(5), 2019).
            unit = np.finfo(np.float32).eps * np.sqrt(n + 4)
            offsets = norms * (shifts**2).sum(axis=1) + np.abs(np.nan_to_num(peaks))
            slopes, offsets = (unit * np.array([norms, offsets])).astype(np.float32)
        exact = Quadratics(starts, columns, coefficients, means, np.zeros(pulls.shape), peaks)
        return cls(exact, screen, centre, 1 / scale, slopes, offsets, density_of(parameters, peaks))


@kernel
def _pack(
    bounds: np.ndarray, entries: np.ndarray, values: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    n_components, n_triples = len(bounds) - 1, (n + 2) // 3
    starts = np.empty((n_components, n_triples + 1), np.int64)
    columns = np.empty(len(entries), np.int32)
    coefficients = np.empty((len(entries), 3))
    diagonals = np.ones((n_components, n))
    triple = np.zeros((n, 3))
    size = 0
    for k in range(n_components):
        entry = bounds[k]
        for p in range(n_triples):
            starts[k, p] = size
            last = 0
            for row in range(3 * p, min(3 * p + 3, n)):
                while entry < bounds[k + 1] and entries[entry] < (row + 1) * n:
                    column = entries[entry] - row * n
                    if column == row:
                        diagonals[k, row] = values[entry]
                    triple[column, row - 3 * p] = values[entry] * (1 if column == row else 2)
                    last = max(last, column)
                    entry += 1
            for column in range(3 * p, last + 1):
                if triple[column, 0] != 0 or triple[column, 1] != 0 or triple[column, 2] != 0:
                    columns[size] = column
                    for r in range(3):
                        coefficients[size, r] = triple[column, r]
                        triple[column, r] = 0
                    size += 1
        starts[k, n_triples] = size
    return starts, columns[:size], coefficients[:size], diagonals


@kernel
def _rescale(
    starts: np.ndarray,
    columns: np.ndarray,
    coefficients: np.ndarray,
    scale: np.ndarray,
    shifts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each rescaled Q: its float32 coefficients, Q @ shift, and ‖Q‖∞."""
    n_components, n = shifts.shape
    n_triples = starts.shape[1] - 1
    scaled = np.zeros(coefficients.shape, np.float32)
    pulls = np.zeros((n_components, 3 * n_triples))
    norms = np.zeros(n_components)
    for k in range(n_components):
        sums = np.zeros(n)
        for p in range(n_triples):
            for e in range(starts[k, p], starts[k, p + 1]):
                j = columns[e]
                for i in range(3 * p, min(3 * p + 3, n)):
                    value = coefficients[e, i - 3 * p] * scale[i] * scale[j]
                    scaled[e, i - 3 * p] = value
                    pulls[k, i] += value / 2 * shifts[k, j]
                    pulls[k, j] += value / 2 * shifts[k, i]
                    sums[i] += abs(value) / 2
                    sums[j] += abs(value) / 2
        for i in range(n):
            norms[k] = max(norms[k], sums[i])
    return scaled, pulls, norms
