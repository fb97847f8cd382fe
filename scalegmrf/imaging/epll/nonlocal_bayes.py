"""Refine a denoised image with Gaussians taken from the image itself.

A prior knows photographs in general; this step learns the one in hand. Patches that look alike
in the first estimate form a group, their covariance there gives a Wiener filter, and that filters
the same patches of the noisy image. It is the second step of non-local Bayes (Lebrun, Buades and
Morel, 2013), with EPLL as the first.
"""

import functools
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from scalegmrf.imaging.epll.lattice import batches, lattice
from scalegmrf.imaging.epll.patch_kernels import add_patches, cut_patches, kernel, taper

_GROUPS_PER_TASK = 1024  # enough that a task outweighs the cost of handing it to a thread
_TAPER = 2.0  # of the Kaiser window, as in BM3D
_PILOT_WEIGHT = 1e-3
"""Where no group reaches, the first estimate stays."""


@dataclass(frozen=True)
class Search:
    """How hard groups are looked for."""

    n_rounds: int
    radius: int
    """Members lie within this many pixels of the group's first patch, along both axes."""
    period: int
    """One position in this many starts a group."""


@dataclass(frozen=True)
class _Recipe:
    patch_sizes: tuple[int, int]
    """For σ of 15 and of 50. Stronger noise needs larger patches to tell them apart."""
    n_members: int
    most_rounds: int
    share: float
    """The weight of a round's result against the estimate before it."""
    strength: float
    """Groups are filtered against this multiple of the noise variance."""
    shrink: float
    """A group's mean leaves the earlier estimate's only beyond this multiple of its noise."""


# For one channel, and for several. Tuned for σ from 15 to 50.
_GREY, _COLOR = _Recipe((6, 9), 26, 3, 0.25, 1.0, 0.5), _Recipe((5, 5), 28, 4, 0.62, 0.9, 0.7)


def refine(
    noisy: np.ndarray,
    pilot: np.ndarray,
    sigma: float,
    search: Search,
    pool: Executor,
    origin: tuple[int, int],
) -> np.ndarray:
    """Improve ``pilot``, an estimate of ``noisy`` (height, width, channels) without its noise."""
    height, width, channels = noisy.shape
    recipe = _GREY if channels == 1 else _COLOR
    size = round(float(np.interp(sigma, (15, 50), recipe.patch_sizes)))
    positions = [max(side - size + 1, 0) for side in (height, width)]
    if np.minimum(positions, search.radius + 1).prod() < recipe.n_members:
        return pilot
    for turn in range(min(search.n_rounds, recipe.most_rounds)):
        corners = np.argwhere(lattice(positions, search.period, turn, origin))
        planes = np.ascontiguousarray(pilot.transpose(2, 0, 1))
        flat = noisy.reshape(height, -1), pilot.reshape(height, -1)
        task = functools.partial(_refine_strip, *flat, planes, sigma, recipe, size, search.radius)
        sums = np.stack([_PILOT_WEIGHT * flat[1], np.full_like(flat[1], _PILOT_WEIGHT)])
        for rows, strips in pool.map(task, batches(corners, _GROUPS_PER_TASK)):
            sums[:, rows] += strips
        pilot = pilot + recipe.share * ((sums[0] / sums[1]).reshape(pilot.shape) - pilot)
    return pilot


def _refine_strip(
    noisy: np.ndarray,
    pilot: np.ndarray,
    planes: np.ndarray,
    sigma: float,
    recipe: _Recipe,
    size: int,
    radius: int,
    corners: np.ndarray,
) -> tuple[slice, np.ndarray]:
    """The rows that these groups touch, and their weighted sums and weights there."""
    members = np.empty((len(corners), recipe.n_members, 2), np.int64)
    find_members(planes, corners, size, radius, members)
    rows = slice(max(corners[0, 0] - radius, 0), min(corners[-1, 0] + radius + size, len(noisy)))
    members[..., 0] -= rows.start
    members[..., 1] *= len(planes)
    strips = np.zeros((2, *noisy[rows].shape), np.float32)
    window = taper(size, len(planes), _TAPER)
    variances = recipe.strength * sigma**2, recipe.shrink * sigma**2
    filter_groups(noisy[rows], pilot[rows], members, window, *variances, *strips)
    return rows, strips


@kernel
def find_members(
    planes: np.ndarray, corners: np.ndarray, size: int, radius: int, members: np.ndarray
) -> None:
    """Fill ``members`` (groups, m, 2) with the corners of the patches most like each first one."""
    channels, height, width = planes.shape
    n_members, side = members.shape[1], 2 * radius + size
    # The search window is copied flat, so that one long loop compares a pixel at every offset.
    window = np.zeros(side * side + size, np.float32)
    distances = np.empty(side * side, np.float32)
    steps = np.arange(side).astype(np.float32)
    for group in range(len(corners)):
        row, column = corners[group, 0], corners[group, 1]
        top, left = max(row - radius, 0), max(column - radius, 0)
        n_rows = min(row + radius, height - size) + 1 - top
        n_columns = min(column + radius, width - size) + 1 - left
        count = n_rows * side
        for i in range(n_rows):
            line = distances[i * side :]
            down, across = np.float32((top + i - row) ** 2), np.float32(column - left)
            for j in range(side):  # Among equal patches, the nearest win.
                line[j] = np.float32(1e-3) * (down + (steps[j] - across) * (steps[j] - across))
            for j in range(n_columns, side):
                line[j] = 1e36
        for channel in range(channels):
            for i in range(n_rows + size - 1):
                source, line = planes[channel, top + i, left:], window[i * side :]
                for j in range(n_columns + size - 1):
                    line[j] = source[j]
            for i in range(size):
                for j in range(size):
                    value, shifted = planes[channel, row + i, column + j], window[i * side + j :]
                    for at in range(count):
                        distances[at] += (shifted[at] - value) * (shifted[at] - value)
        limit = _smallest_limit(distances[:count], n_members)
        found = 0
        for at in range(count):
            if distances[at] <= limit and found < n_members:
                members[group, found, 0] = top + at // side
                members[group, found, 1] = left + at % side
                found += 1


@kernel
def _smallest_limit(values: np.ndarray, wanted: int) -> float:
    """A limit that just ``wanted`` of the nonnegative values do not exceed, ties aside."""
    bits = values.view(np.int32)  # Nonnegative floats sort as their bits do.
    low, high = 0, 0x7F000000
    while low < high:
        middle, below = np.int32((low + high) // 2), np.int32(0)
        for at in range(bits.size):
            below = np.int32(below + (bits[at] <= middle))
        if below >= wanted:
            high = int(middle)
        if below <= wanted:
            low = int(middle) + 1
    return np.full(1, high, np.int32).view(np.float32)[0]


@kernel
def filter_groups(
    noisy: np.ndarray,
    pilot: np.ndarray,
    members: np.ndarray,
    window: np.ndarray,
    variance: float,
    mean_variance: float,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add each group's filtered patches, weighted, to ``sums``, and the weights to ``weights``.

    With the centred pilot patches as the m rows of A, the filter AᵀA (AᵀA + mσ²I)⁻¹ is BᵀB for
    B = L⁻¹A, where LLᵀ = AAᵀ + mσ²I. That needs only an m × m factorisation.
    """
    m, n = members.shape[1], window.size
    shape = (m, window.shape[0], window.shape[1])
    A, Y = np.empty((m, n), np.float32), np.empty((m, n), np.float32)
    pilot_mean, noisy_mean = np.empty(n, np.float32), np.empty(n, np.float32)
    for group in range(len(members)):
        corners = members[group]
        cut_patches(pilot, corners, A.reshape(shape))
        cut_patches(noisy, corners, Y.reshape(shape))
        _centre_rows(A, pilot_mean)
        _centre_rows(Y, noisy_mean)
        if not _whiten(A, m * variance):
            continue
        filtered = np.dot(np.dot(Y, A.T), A)

        # James–Stein shrinkage of the group's mean towards the pilot's.
        gap = 1e-30
        for j in range(n):
            gap += (noisy_mean[j] - pilot_mean[j]) ** 2
        gain = np.float32(max(0.0, 1 - n * mean_variance / m / gap))
        for j in range(n):
            noisy_mean[j] = pilot_mean[j] + gain * (noisy_mean[j] - pilot_mean[j])
        for p in range(m):
            for j in range(n):
                filtered[p, j] += noisy_mean[j]
        add_patches(filtered.reshape(shape), corners, window, sums, weights)


@kernel
def _centre_rows(rows: np.ndarray, mean: np.ndarray) -> None:
    for j in range(mean.size):
        mean[j] = 0
    for p in range(len(rows)):
        for j in range(mean.size):
            mean[j] += rows[p, j] * np.float32(1 / len(rows))
    for p in range(len(rows)):
        for j in range(mean.size):
            rows[p, j] -= mean[j]


@kernel
def _whiten(A: np.ndarray, ridge: float) -> bool:
    """Replace A by L⁻¹A, where LLᵀ = AAᵀ + ridge·I, unless float32 is too coarse for that.

    It is when the noise is hundreds of times weaker than the detail, and little is to be gained.
    """
    m, n = A.shape
    gram = np.dot(A, A.T)
    total = 0.0
    for p in range(m):
        total += gram[p, p]
    if ridge < max(1e-5 * total, 1e-12):
        return False
    for p in range(m):
        row, factor = A[p], gram[p]
        for q in range(p):
            earlier, entry = A[q], gram[q, p]
            for j in range(n):
                row[j] -= entry * earlier[j]
            earlier = gram[q]
            for j in range(m):
                factor[j] -= entry * earlier[j]
        scale = np.float32(1 / np.sqrt(factor[p] + ridge))
        for j in range(m):
            factor[j] *= scale
        for j in range(n):
            row[j] *= scale
    return True
