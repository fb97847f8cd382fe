"""Sparse precision matrices laid out densely, so that a device can use matrix products.

All the components share one layout, which covers the union of their graphs.
"""

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.em.scoring.quadratic_forms import Quadratics
from scalegmrf.jit import kernel


def used_entries(forms: Quadratics) -> np.ndarray:
    """(n, n): the upper triangle's entries at which any of the forms has a coefficient."""
    used = np.zeros((forms.centres.shape[1],) * 2, bool)
    _mark(forms.starts, forms.columns, forms.coefficients, used)
    return used


def laid_out(forms: Quadratics, slots: np.ndarray, size: int) -> np.ndarray:
    """(K, size): each form's coefficient of dᵢdⱼ at ``slots[i, j]``, and zeros elsewhere."""
    table = np.zeros((len(forms.constants), size), forms.coefficients.dtype)
    _spread(forms.starts, forms.columns, forms.coefficients, slots, table)
    return table


def in_bands(mask: np.ndarray, height: int) -> np.ndarray:
    """Whether each band of ``height`` rows has an entry, for each column of a 2-D mask."""
    return np.logical_or.reduceat(mask, np.arange(0, len(mask), height))


def spans_that_fit(count: int, bytes_each: int, resident: int, device: Device) -> list[slice]:
    """Equal runs of ``count`` items that fit beside the ``resident`` bytes of coefficients."""
    most = max(min(device.memory - resident, device.budget()) // bytes_each, 1)
    n_spans = -(-count // most)
    return [slice(count * s // n_spans, count * (s + 1) // n_spans) for s in range(n_spans)]


@kernel
def _mark(
    starts: np.ndarray, columns: np.ndarray, coefficients: np.ndarray, used: np.ndarray
) -> None:
    for k in range(len(starts)):
        for triple in range(starts.shape[1] - 1):
            for e in range(starts[k, triple], starts[k, triple + 1]):
                for row in range(3):
                    if coefficients[e, row] != 0:
                        used[3 * triple + row, columns[e]] = True


@kernel
def _spread(
    starts: np.ndarray,
    columns: np.ndarray,
    coefficients: np.ndarray,
    slots: np.ndarray,
    table: np.ndarray,
) -> None:
    for k in range(len(starts)):
        for triple in range(starts.shape[1] - 1):
            for e in range(starts[k, triple], starts[k, triple + 1]):
                for row in range(3):
                    if coefficients[e, row] != 0:
                        table[k, slots[3 * triple + row, columns[e]]] = coefficients[e, row]
