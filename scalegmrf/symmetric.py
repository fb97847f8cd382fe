"""Symmetric matrices as their nonzeros, which is how matrices travel between the layers.

An *entry* is a position ``i * n + j`` with i ≤ j. Lists of entries are sorted, hold the whole
diagonal, and are int64, which is enough for three billion columns.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse


def diagonal_entries(n: int) -> np.ndarray:
    return np.arange(n, dtype=np.int64) * (n + 1)


def all_entries(n: int) -> np.ndarray:
    return np.flatnonzero(~np.tri(n, k=-1, dtype=bool))


def diagonal_slots(entries: np.ndarray, n: int) -> np.ndarray:
    """(n,): where the diagonal is among ``entries``."""
    return np.searchsorted(entries, diagonal_entries(n))


def check_entries(entries: np.ndarray, n: int) -> None:
    """Raises ValueError unless these, which come from a file, are such a list."""
    rows, columns = np.divmod(entries, n)
    ordered = (np.diff(entries) > 0).all() and (rows <= columns).all() and rows[0] == 0
    if not (ordered and np.count_nonzero(rows == columns) == n):
        raise ValueError("a graph is not the upper triangle of a precision matrix")


def symmetric(entries: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """The dense (n, n) matrix with ``values`` at ``entries`` and at their mirror images."""
    flat, rows = np.zeros(n * n, values.dtype), entries // n
    flat[entries] = flat[(entries - rows * n) * n + rows] = values
    return flat.reshape(n, n)


@dataclass(frozen=True)
class SparseSymmetric:
    """An (n, n) matrix that is zero off its entries. ``np.asarray`` makes it dense."""

    n: int
    entries: np.ndarray
    values: np.ndarray

    @classmethod
    def from_dense(cls, matrix: np.ndarray) -> Self:
        """From the upper triangle of a matrix with no zero on its diagonal."""
        entries = np.flatnonzero(np.triu(matrix != 0))
        return cls(len(matrix), entries, matrix.take(entries))

    @classmethod
    def from_diagonal(cls, diagonal: np.ndarray) -> Self:
        return cls(len(diagonal), diagonal_entries(len(diagonal)), diagonal)

    def diagonal(self) -> np.ndarray:
        return self.values[diagonal_slots(self.entries, self.n)]

    def to_scipy(self) -> scipy.sparse.csr_array:
        """With both triangles."""
        i, j = np.divmod(self.entries, self.n)
        off = i != j
        positions = np.append(j[off], i), np.append(i[off], j)
        values = np.append(self.values[off], self.values)
        return scipy.sparse.csr_array((values, positions), (self.n, self.n))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(symmetric(self.entries, self.values, self.n), dtype)
