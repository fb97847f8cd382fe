"""Kernels for the conditional moments of one Gaussian, on each group of missing entries.

Given the observed entries O, those of a group M have the precision Q_MM and the mean
μ_M − Q_MM⁻¹ Q_MO (x_O − μ_O). ``values`` holds Q on the ``links``, and rows of zero weight are
passed over. Most groups are too small to repay a call to LAPACK.
"""

import math

import numpy as np

from scalegmrf.em.missing.groups import Links, MissingGroups
from scalegmrf.jit import kernel

_REORDERED_SUMS = {"reassoc", "contract"}
_LOG_2PI = math.log(2 * math.pi)


@kernel(fastmath=_REORDERED_SUMS, error_model="numpy")
def complete(
    X: np.ndarray,
    weights: np.ndarray,
    groups: MissingGroups,
    links: Links,
    values: np.ndarray,
    mean: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Fill X's missing entries with conditional means, or with draws given (m, n) ``noise``.

    Returns each row's log ∫ exp(−dᵀQ_MM d / 2), which turns the density of the completed row into
    that of its observed part.
    """
    firsts, sizes, columns, bounds, rows, largest = groups
    (starts, neighbours), n = links, len(mean)
    log_volumes, L, y = np.zeros(len(X)), np.zeros((largest, largest)), np.zeros(largest)
    for g in range(len(firsts)):
        first, size, is_factored, log_volume = firsts[g], sizes[g], False, 0.0
        for member in range(bounds[g], bounds[g + 1]):
            row = rows[member]
            if weights[row] == 0:
                continue
            if not is_factored:
                log_det = _factor(L, columns, first, size, starts, neighbours, values)
                is_factored, log_volume = True, (size * _LOG_2PI - log_det) / 2
            log_volumes[row] += log_volume
            for a in range(size):
                X[row, columns[first + a]] = mean[columns[first + a]]
            for a in range(size):
                start, stop = starts[columns[first + a]], starts[columns[first + a] + 1]
                pull = 0.0
                if stop - start == n:  # unsigned indices let these loops be vectorised
                    for j in range(n):
                        pull += values[np.uintp(start + j)] * (X[row, j] - mean[j])
                else:
                    for link in range(np.uintp(start), np.uintp(stop)):
                        other = np.uintp(neighbours[link])
                        pull += values[link] * (X[row, other] - mean[other])
                for b in range(a):
                    pull -= L[a, b] * y[b]
                y[a] = pull * L[a, a]
            for a in range(size if len(noise) else 0):
                y[a] += noise[row, columns[first + a]]
            for a in range(size - 1, -1, -1):
                step = y[a] * L[a, a]
                X[row, columns[first + a]] -= step
                for b in range(a):
                    y[b] -= L[a, b] * step
    return log_volumes


@kernel(fastmath=_REORDERED_SUMS, error_model="numpy")
def add_covariances(
    sums: np.ndarray,
    wanted: Links,
    weights: np.ndarray,
    groups: MissingGroups,
    links: Links,
    values: np.ndarray,
) -> None:
    """Add each row's weight times Q_MM⁻¹ to ``sums``, on the upper triangle ``wanted``."""
    firsts, sizes, columns, bounds, rows, largest = groups
    L, R = np.zeros((largest, largest)), np.zeros((largest, largest))
    for g in range(len(firsts)):
        first, size, weight = firsts[g], sizes[g], 0.0
        for member in range(bounds[g], bounds[g + 1]):
            weight += weights[rows[member]]
        if weight == 0:
            continue
        _factor(L, columns, first, size, links.starts, links.neighbours, values)
        _invert(L, size, R)
        for a in range(size):
            link, stop = wanted.starts[columns[first + a]], wanted.starts[columns[first + a] + 1]
            for b in range(a, size):
                while link < stop and wanted.neighbours[link] < columns[first + b]:
                    link += 1
                if link < stop and wanted.neighbours[link] == columns[first + b]:
                    covariance = 0.0
                    for p in range(np.uintp(b), np.uintp(size)):
                        covariance += R[a, p] * R[b, p]
                    sums[link] += weight * covariance


@kernel(fastmath=_REORDERED_SUMS, error_model="numpy")
def write_variances(
    out: np.ndarray, weights: np.ndarray, groups: MissingGroups, links: Links, values: np.ndarray
) -> None:
    """Write the diagonal of Q_MM⁻¹ at the missing entries of an (m, n) array."""
    firsts, sizes, columns, bounds, rows, largest = groups
    L, R = np.zeros((largest, largest)), np.zeros((largest, largest))
    for g in range(len(firsts)):
        first, size, is_inverted = firsts[g], sizes[g], False
        for member in range(bounds[g], bounds[g + 1]):
            if weights[rows[member]] == 0:
                continue
            if not is_inverted:
                _factor(L, columns, first, size, links.starts, links.neighbours, values)
                _invert(L, size, R)
                is_inverted = True
            for a in range(size):
                variance = 0.0
                for p in range(a, size):
                    variance += R[a, p] ** 2
                out[rows[member], columns[first + a]] = variance


@kernel(fastmath=_REORDERED_SUMS, error_model="numpy")
def _factor(
    L: np.ndarray,
    columns: np.ndarray,
    first: int,
    size: int,
    starts: np.ndarray,
    neighbours: np.ndarray,
    values: np.ndarray,
) -> float:
    """Q_MM's lower Cholesky factor, with its diagonal inverted. Returns log det Q_MM."""
    log_det = 0.0
    for a in range(size):
        link = starts[columns[first + a]]
        is_dense = starts[columns[first + a] + 1] - link == len(starts) - 1
        for b in range(a + 1):
            column = columns[first + b]
            if is_dense:
                entry = values[link + column]
            else:
                while neighbours[link] < column:  # the row's own diagonal ends this
                    link += 1
                entry = values[link] if neighbours[link] == column else 0.0
            rest = entry
            for p in range(b):
                rest -= L[a, p] * L[b, p]
            if b < a:
                L[a, b] = rest * L[b, b]
            else:
                pivot = max(rest, 1e-16 * entry)  # only rounding can make it smaller
                L[a, a] = 1 / math.sqrt(pivot)
                log_det += math.log(pivot)
    return log_det


@kernel(fastmath=_REORDERED_SUMS, error_model="numpy")
def _invert(L: np.ndarray, size: int, R: np.ndarray) -> None:
    """From the result of ``_factor``, the upper triangular R with R Rᵀ = Q_MM⁻¹."""
    for a in range(size):
        R[a, a] = L[a, a]
        for b in range(a + 1, size):
            total = 0.0
            for p in range(np.uintp(a), np.uintp(b)):
                total += L[b, p] * R[a, p]
            R[a, b] = -total * L[b, b]
