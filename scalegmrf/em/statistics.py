"""Sufficient statistics that add up over blocks, kept only where the M-step reads them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scalegmrf.em.scoring.responsibilities import Responsibilities
from scalegmrf.jit import kernel
from scalegmrf.simd import fma, load, splat, store
from scalegmrf.symmetric import all_entries

_WIDTH = 16  # of a strip, whose three rows of sums then fit in AVX2's registers
_ROWS_AT_ONCE = 64  # enough to repay loading and storing each strip's sums


@dataclass(frozen=True)
class Pattern:
    """The wanted entries of a scatter matrix, and a cover of them by strips of 3 × 16."""

    entries: np.ndarray
    """(F,) sorted positions ``i * n + j`` with i ≤ j."""
    corners: np.ndarray
    """(strips, 2): each strip's first row and column."""
    slots: np.ndarray
    """(F,): where each entry lies in a flat (strips, 3, 16) array."""

    @classmethod
    def of(cls, entries: np.ndarray, n: int) -> Self:
        """Variances alone need no strips."""
        if len(entries) == n:
            return cls(entries, np.empty((0, 2), np.int64), np.empty(0, np.uint32))
        return cls(entries, *_cover(entries, n))

    @classmethod
    def complete(cls, n: int) -> Self:
        return cls.of(all_entries(n), n)

    @property
    def is_diagonal(self) -> bool:
        return len(self.corners) == 0

    def symmetric_products(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """(F,): AᵀB + BᵀA on the pattern, for two (K, n) arrays."""
        if self.is_diagonal:
            return np.asarray(2 * (A * B).sum(axis=0))
        products, (i, j) = A.T @ B, np.divmod(self.entries, A.shape[1])
        return np.asarray(products[i, j] + products[j, i])


def _cover(entries: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The strips' corners and the entries' slots, three rows at a time."""
    corners: list[tuple[int, int]] = []
    slots, tops = [], range(0, n, 3)
    triples = np.split(entries, np.searchsorted(entries // n, tops)[1:])
    for top, triple in zip(tops, triples, strict=True):
        i, j = np.divmod(triple - top * n, n)
        columns, lefts = np.unique(j), []
        while len(columns):
            lefts.append(columns[0])
            columns = columns[np.searchsorted(columns, columns[0] + _WIDTH) :]
        strip = np.searchsorted(lefts, j, side="right") - 1
        slots.append(((len(corners) + strip) * 3 + i) * _WIDTH + j - np.take(lefts, strip))
        corners += [(top, left) for left in lefts]
    return np.array(corners, np.int64), np.concatenate(slots).astype(np.uint32)


@dataclass(frozen=True)
class Statistics:
    """Weighted sums of ``d = x - centre``, for the T components that were given any row.

    The centre is the component's previous mean, so little cancels in the covariance. Under a
    Student t each row also has a weight u, which is 1 under a Gaussian.
    """

    touched: np.ndarray
    """(T,): those components, in order."""
    counts: np.ndarray
    """(T,): Σ w."""
    first: np.ndarray
    """(T, n): Σ w u d."""
    second: np.ndarray
    """(T, F): Σ w u dᵢdⱼ on the pattern. For tied components it may be their (1, F) total."""
    log_likelihood: float
    """The weighted sum over rows."""
    scalings: np.ndarray | None = None
    """(T, 2): Σ w u and Σ w log u. None for Gaussians."""

    def __add__(self, other: "Statistics") -> "Statistics":
        touched = np.union1d(self.touched, other.touched)
        ours, theirs = (np.searchsorted(touched, part.touched) for part in (self, other))

        def add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            if len(self.touched) == len(other.touched) == len(touched):
                return np.asarray(a + b)
            total = np.zeros((len(touched), *a.shape[1:]))
            total[ours] = a
            for position, row in zip(theirs, b, strict=True):  # spares two copies of `b`
                total[position] += row
            return total

        return Statistics(
            touched,
            add(self.counts, other.counts),
            add(self.first, other.first),
            add(self.second, other.second),
            self.log_likelihood + other.log_likelihood,
            None
            if self.scalings is None or other.scalings is None
            else add(self.scalings, other.scalings),
        )

    def __sizeof__(self) -> int:
        """Lets a scheduler weigh moving or spilling it."""
        return self.counts.nbytes + self.first.nbytes + self.second.nbytes


def summarise(
    X: np.ndarray,
    weights: np.ndarray,
    assigned: Responsibilities,
    centres: np.ndarray,
    pattern: Pattern,
    scalings: np.ndarray | None = None,
) -> Statistics:
    """The statistics of an (m, n) block with (m,) row weights, about (K, n) centres.

    ``scalings`` are those of ``Density``, with a column for each of the shares.
    """
    bounds, members, shares, log_densities = assigned
    touched = np.flatnonzero(np.diff(bounds))
    scaled = shares if scalings is None else shares * scalings[0]
    arguments = X, weights, touched, bounds, members, scaled, centres
    if pattern.is_diagonal:
        counts, first, second = _diagonal_moments(*arguments)
    else:
        counts, first, second = _moments(*arguments, pattern.corners, pattern.slots)
    if scalings is not None:
        return completed(first, second, weights, assigned, scalings)
    return Statistics(touched, counts, first, second, float((weights * log_densities).sum()))


def completed(
    first: np.ndarray,
    second: np.ndarray,
    weights: np.ndarray,
    assigned: Responsibilities,
    scalings: np.ndarray | None,
) -> Statistics:
    """The two sums that need the rows' values, with the others, which need only their shares."""
    bounds, members, shares, log_densities = assigned
    touched, held = np.flatnonzero(np.diff(bounds)), shares * weights[members]
    counts = np.add.reduceat(held, bounds[touched])
    sums = None if scalings is None else np.add.reduceat((held * scalings).T, bounds[touched])
    return Statistics(touched, counts, first, second, float((weights * log_densities).sum()), sums)


@kernel
def _diagonal_moments(
    X: np.ndarray,
    weights: np.ndarray,
    touched: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    shares: np.ndarray,
    centres: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n_components, n = len(touched), centres.shape[1]
    counts = np.zeros(n_components)
    first, second = np.zeros((n_components, n)), np.zeros((n_components, n))
    for t, k in enumerate(touched):
        for i in range(bounds[k], bounds[k + 1]):
            row = members[i]
            weight = shares[i] * weights[row]
            counts[t] += weight
            for j in range(n):
                d = X[row, j] - centres[k, j]
                first[t, j] += weight * d
                second[t, j] += weight * d * d
    return counts, first, second


@kernel
def _moments(
    X: np.ndarray,
    weights: np.ndarray,
    touched: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    shares: np.ndarray,
    centres: np.ndarray,
    corners: np.ndarray,
    slots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n_components, n = len(touched), centres.shape[1]
    counts = np.zeros(n_components)
    first = np.zeros((n_components, n))
    second = np.empty((n_components, len(slots)))
    strips = np.empty(len(corners) * 3 * _WIDTH)
    pending = np.zeros((_ROWS_AT_ONCE, n + _WIDTH))  # √w d, padded for strips that overhang
    for t, k in enumerate(touched):
        strips.fill(0)
        height = np.int64(0)  # a literal would have the kernel below compiled twice
        for i in range(bounds[k], bounds[k + 1]):
            row = members[i]
            weight = shares[i] * weights[row]
            root = np.sqrt(weight)
            counts[t] += weight
            for j in range(n):
                d = X[row, j] - centres[k, j]
                pending[height, j] = root * d
                first[t, j] += weight * d
            height += 1
            if height == _ROWS_AT_ONCE:
                _add_outer_products(strips, corners, pending, height)
                height = np.int64(0)
        _add_outer_products(strips, corners, pending, height)
        for entry in range(len(slots)):
            second[t, entry] = strips[slots[entry]]
    return counts, first, second


@kernel
def _add_outer_products(
    strips: np.ndarray, corners: np.ndarray, rows: np.ndarray, height: int
) -> None:
    flat, stride = rows.ravel(), rows.shape[1]
    for strip in range(len(corners)):
        top, left, at = corners[strip, 0], corners[strip, 1], strip * 3 * _WIDTH
        a = load(strips, at, _WIDTH)
        b = load(strips, at + _WIDTH, _WIDTH)
        c = load(strips, at + 2 * _WIDTH, _WIDTH)
        for row in range(height):
            x = load(flat, row * stride + left, _WIDTH)
            a = fma(splat(flat[np.uintp(row * stride + top)], x), x, a)
            b = fma(splat(flat[np.uintp(row * stride + top + 1)], x), x, b)
            c = fma(splat(flat[np.uintp(row * stride + top + 2)], x), x, c)
        store(strips, at, a)
        store(strips, at + _WIDTH, b)
        store(strips, at + 2 * _WIDTH, c)
