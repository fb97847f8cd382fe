"""Supports: which entries of a precision matrix may be nonzero."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from scalegmrf.symmetric import diagonal_entries, symmetric


class Support:
    """An undirected graph on n variables; a precision matrix is zero off it.

    Parameters
    ----------
    mask : (n, n) array or SciPy sparse matrix
        Nonzero where two variables are linked. It is symmetric, or fills one triangle only.
        The diagonal is always included.

    Examples
    --------
    >>> Support(np.eye(4, k=1))
    Support(n_features=4, n_edges=3)
    """

    def __init__(self, mask: Any) -> None:
        self._n, self._entries = _checked_entries(mask)
        self._entries.flags.writeable = False

    @property
    def mask(self) -> np.ndarray:
        """(n, n) booleans: symmetric, read-only and true on the diagonal. Made on demand."""
        mask = symmetric(self._entries, np.ones(len(self._entries), bool), self._n)
        mask.flags.writeable = False
        return mask

    @property
    def n_features(self) -> int:
        """The number of variables, n."""
        return self._n

    @property
    def n_edges(self) -> int:
        """The number of linked pairs of different variables."""
        return len(self._entries) - self._n

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.mask, dtype=dtype, copy=copy)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Support) and np.array_equal(self._entries, other._entries)

    def __hash__(self) -> int:
        return hash(self._entries.tobytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return support_with, (self._entries, self._n)

    def __repr__(self) -> str:
        return f"Support(n_features={self.n_features}, n_edges={self.n_edges})"


def as_support(support: Any) -> Support:
    """A Support from a Support, a mask or a sparse matrix."""
    return support if isinstance(support, Support) else Support(support)


def support_with(entries: np.ndarray, n: int) -> Support:
    """The Support with these entries, in the sense of ``symmetric``. They are not checked."""
    support = Support.__new__(Support)
    support._n, support._entries = n, entries
    return support


def entries_of(support: Any) -> np.ndarray:
    """Those of a Support, a mask or a sparse matrix, in the sense of ``symmetric``."""
    return as_support(support)._entries


def grid_support(shape: int | Sequence[int], window: int | Sequence[int] = 5) -> Support:
    """Link each point of a grid to those in the window centred on it.

    Parameters
    ----------
    shape : int or sequence of int
        The grid, whose points are numbered in C order. Of three or more axes, the last holds
        channels, which are all linked: write a volume as ``(depth, height, width, 1)``.
    window : odd int, or one for each axis other than the channels
        The window's width. ``window=5`` links points up to 2 apart along every axis.

    Examples
    --------
    >>> grid_support((8, 8, 3), window=5)
    Support(n_features=192, n_edges=5106)
    """
    sizes = _positive_integers("shape", shape)
    n_axes = len(sizes) - 1 if len(sizes) >= 3 else len(sizes)
    widths = _positive_integers("window", window)
    if np.ndim(window) == 0:
        widths *= n_axes
    if len(widths) != n_axes:
        raise ValueError(
            f"window has {len(widths)} widths, but a grid of shape {sizes} has {n_axes} axes "
            "other than its channels"
        )
    if any(width % 2 == 0 for width in widths):
        raise ValueError(f"window must be odd, so that it has a centre, but it is {window}")
    mask = sparse.eye_array(1)
    for axis, size in enumerate(sizes):
        radius = min(widths[axis] // 2 if axis < n_axes else size, size - 1)
        offsets = range(-radius, radius + 1)
        band = sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))
        mask = sparse.kron(mask, band, format="coo")
    return Support(mask)


def _checked_entries(mask: Any) -> tuple[int, np.ndarray]:
    """With the number of variables."""
    values = mask if sparse.issparse(mask) else np.asarray(mask)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            "a support is a Support, a boolean mask or a SciPy sparse matrix, "
            f"not {type(mask).__name__} of {values.dtype}"
        )
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.shape[0] == 0:
        raise ValueError(f"a support must be an n×n mask, but its shape is {values.shape}")
    if sparse.issparse(values):
        values = sparse.csr_array(values, copy=True)
        values.sum_duplicates()
    if not np.isfinite(values.data if sparse.issparse(values) else values).all():
        raise ValueError("the support holds NaN or infinity; pass a boolean mask")
    n, (rows, columns) = int(values.shape[0]), np.array(values.nonzero(), np.int64)
    upper, lower = (rows * n + columns)[rows < columns], (columns * n + rows)[rows > columns]
    if len(upper) and len(lower) and len(unmatched := np.setxor1d(upper, lower, True)):
        i, j = divmod(int(unmatched[0]), n)
        i, j = (i, j) if unmatched[0] in upper else (j, i)
        raise ValueError(
            f"the support is not symmetric: it has ({i}, {j}) but not ({j}, {i}); "
            "pass mask | mask.T"
        )
    return n, np.sort(np.append(upper if len(upper) else lower, diagonal_entries(n)))


def _positive_integers(name: str, value: Any) -> tuple[int, ...]:
    items = (value,) if np.ndim(value) == 0 else tuple(value)
    if not items or not all(isinstance(item, Integral) and int(item) > 0 for item in items):
        raise ValueError(f"{name} must be one or more positive integers, not {value!r}")
    return tuple(int(item) for item in items)
