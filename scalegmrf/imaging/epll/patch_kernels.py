"""Numba kernels of the patch step. All arrays are C-ordered, and values are float32.

An image is passed as (height, width * channels), so that one row of a patch is one run of memory.
``corners`` is (m, 2): the row and the flat column at which each patch starts.
"""

import numpy as np

from scalegmrf import jit

kernel = jit.kernel(fastmath=True, error_model="numpy")


@kernel
def cut_patches(image: np.ndarray, corners: np.ndarray, patches: np.ndarray) -> None:
    """Fill ``patches`` (m, patch height, patch width * channels) from ``image``."""
    for p in range(patches.shape[0]):
        for i in range(patches.shape[1]):
            source = image[corners[p, 0] + i, corners[p, 1] :]
            for j in range(patches.shape[2]):
                patches[p, i, j] = source[j]


@kernel
def quadratic_features(coordinates: np.ndarray, n_leading: int, features: np.ndarray) -> None:
    """Products of pairs among the leading coordinates, then the squares of the others.

    Both arrays have one column per patch, so that every loop is long and vectorises.
    """
    n, m = coordinates.shape
    row = 0
    for i in range(n):
        for j in range(i, n_leading if i < n_leading else i + 1):
            for p in range(m):
                features[row, p] = coordinates[i, p] * coordinates[j, p]
            row += 1


@kernel
def shortlist(costs: np.ndarray, margin: float, chosen: np.ndarray) -> None:
    """Fill each row of ``chosen`` with the cheapest components within ``margin`` of the best.

    ``costs`` is (K, m) and ``chosen`` is (m, length), cheapest first and padded with -1.
    """
    n_components, m = costs.shape
    length = chosen.shape[1]
    limits = costs[0].copy()
    for k in range(n_components):
        for p in range(m):
            limits[p] = min(limits[p], costs[k, p])
    kept = np.empty((m, length), np.float32)
    for p in range(m):
        limits[p] += margin
        for slot in range(length):
            chosen[p, slot] = -1
            kept[p, slot] = limits[p]
    for k in range(n_components):
        for p in range(m):
            cost = costs[k, p]
            if cost <= limits[p]:
                slot = length - 1
                while slot > 0 and kept[p, slot - 1] >= cost:
                    kept[p, slot] = kept[p, slot - 1]
                    chosen[p, slot] = chosen[p, slot - 1]
                    slot -= 1
                kept[p, slot] = cost
                chosen[p, slot] = k
                limits[p] = kept[p, length - 1]


@kernel
def group_by_component(chosen: np.ndarray, n_components: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat positions in ``chosen``, sorted by component, and where each component's run starts."""
    flat = chosen.ravel()
    starts = np.zeros(n_components + 2, np.int64)
    for k in flat:
        if k >= 0:
            starts[k + 2] += 1
    for k in range(n_components):
        starts[k + 2] += starts[k + 1]
    order = np.empty(starts[-1], np.int64)
    for position in range(flat.size):
        k = flat[position]
        if k >= 0:
            order[starts[k + 1]] = position
            starts[k + 1] += 1
    return order, starts


_ROWS_PER_PRODUCT = 96
"""Few enough for the rows and their coefficients to stay in the cache."""


@kernel
def _centre(patches: np.ndarray, rows: np.ndarray, mean: np.ndarray, out: np.ndarray) -> None:
    for g in range(rows.size):
        patch = patches[rows[g]]
        for j in range(mean.size):
            out[g, j] = patch[j] - mean[j]


@kernel
def component_costs(
    patches: np.ndarray,
    chosen: np.ndarray,
    means: np.ndarray,
    axes: np.ndarray,
    ranks: np.ndarray,
    curvatures: np.ndarray,
    tail_curvatures: np.ndarray,
    offsets: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Write into ``costs`` the negative log-density of each patch under its chosen components."""
    n, length = patches.shape[1], chosen.shape[1]
    order, starts = group_by_component(chosen, ranks.size)
    rows = np.empty(_ROWS_PER_PRODUCT, np.int64)
    centred = np.empty((_ROWS_PER_PRODUCT, n), np.float32)
    flat_costs = costs.ravel()
    for k in range(ranks.size):
        for start in range(starts[k], starts[k + 1], _ROWS_PER_PRODUCT):
            size = min(_ROWS_PER_PRODUCT, starts[k + 1] - start)
            for g in range(size):
                rows[g] = order[start + g] // length
            _centre(patches, rows[:size], means[k], centred)
            coefficients = np.dot(centred[:size], axes[k, : ranks[k]].T)
            for g in range(size):
                energy = np.float32(0)
                for j in range(n):
                    energy += centred[g, j] * centred[g, j]
                cost = offsets[k] + tail_curvatures[k] * energy
                for j in range(ranks[k]):
                    cost += curvatures[k, j] * coefficients[g, j] * coefficients[g, j]
                flat_costs[order[start + g]] = cost


@kernel
def share_out(costs: np.ndarray, chosen: np.ndarray, temperature: float, least: float) -> None:
    """Turn ``costs`` into shares that sum to 1, and strike the small ones from ``chosen``.

    A component is struck when its share is under ``least`` times the largest. At temperature
    zero, only the cheapest stays.
    """
    largest_gap = -temperature * np.log(least)
    for p in range(costs.shape[0]):
        best = 0
        for slot in range(costs.shape[1]):
            if chosen[p, slot] >= 0 and costs[p, slot] < costs[p, best]:
                best = slot
        lowest, total = costs[p, best], 0.0
        for slot in range(costs.shape[1]):
            if slot == best:
                costs[p, slot] = 1
            elif chosen[p, slot] >= 0 and costs[p, slot] - lowest < largest_gap:
                costs[p, slot] = np.exp((lowest - costs[p, slot]) / temperature)
            else:
                costs[p, slot] = 0
                chosen[p, slot] = -1
            total += costs[p, slot]
        for slot in range(costs.shape[1]):
            costs[p, slot] /= total


@kernel
def filter_patches(
    patches: np.ndarray,
    chosen: np.ndarray,
    shares: np.ndarray,
    means: np.ndarray,
    axes: np.ndarray,
    ranks: np.ndarray,
    gains: np.ndarray,
    tail_gains: np.ndarray,
    changes: np.ndarray,
) -> None:
    """Add to ``changes`` what the chosen Wiener filters do to each patch, by their shares."""
    n, length = patches.shape[1], chosen.shape[1]
    order, starts = group_by_component(chosen, ranks.size)
    rows = np.empty(_ROWS_PER_PRODUCT, np.int64)
    centred = np.empty((_ROWS_PER_PRODUCT, n), np.float32)
    flat_shares = shares.ravel()
    for k in range(ranks.size):
        leading = axes[k, : ranks[k]]
        tail_loss = tail_gains[k] - np.float32(1)
        for start in range(starts[k], starts[k + 1], _ROWS_PER_PRODUCT):
            size = min(_ROWS_PER_PRODUCT, starts[k + 1] - start)
            for g in range(size):
                rows[g] = order[start + g] // length
            _centre(patches, rows[:size], means[k], centred)
            coefficients = np.dot(centred[:size], leading.T)
            for g in range(size):
                for j in range(ranks[k]):
                    coefficients[g, j] *= gains[k, j]
            filtered = np.dot(coefficients, leading)
            for g in range(size):
                p, share = rows[g], flat_shares[order[start + g]]
                for j in range(n):
                    changes[p, j] += share * (filtered[g, j] + tail_loss * centred[g, j])


@kernel
def add_patches(
    patches: np.ndarray,
    corners: np.ndarray,
    window: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add ``window`` times each patch to the image ``sums``, and ``window`` to ``weights``."""
    for p in range(patches.shape[0]):
        for i in range(patches.shape[1]):
            row, column = corners[p, 0] + i, corners[p, 1]
            sum_line, weight_line = sums[row, column:], weights[row, column:]
            for j in range(patches.shape[2]):
                sum_line[j] += window[i, j] * patches[p, i, j]
                weight_line[j] += window[i, j]


def taper(size: int, channels: int, strength: float) -> np.ndarray:
    """A Kaiser window for ``add_patches``: a patch says least about the pixels at its edge."""
    line = np.kaiser(size, strength).astype(np.float32)
    return np.outer(line, line.repeat(channels))
