"""Rows of any container, behind one interface that yields clean float blocks."""

import itertools
import math
import mmap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scalegmrf.engine.rows.checksums import Checksums
from scalegmrf.engine.rows.kinds import is_stored
from scalegmrf.engine.rows.sliced import SlicedRows

Transform = Callable[[np.ndarray], np.ndarray]

_LARGEST_VALUE = 1e100  # leaves room to square and sum in float64


class Block(NamedTuple):
    """Consecutive rows, checked and ready for the kernels."""

    first_row: int
    X: np.ndarray
    """(m, n), C-contiguous, float32 or float64; finite, but for NaN if the rows allow it."""
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Rows:
    """A table of N rows, each flattened to n columns. Nothing is read until ``blocks`` runs."""

    values: Any
    """A NumPy array, a Dask array, ``StoredRows`` or ``SlicedRows`` of shape (N, ...), or
    ``DrawnRows``, which bring their own weights."""
    weights: Any = None
    transform: Transform | None = None
    names: np.ndarray | None = None
    first_row: int = 0
    allow_nan: bool = False
    """Whether NaN marks a missing value."""
    checksums: Checksums | None = None
    """Of the rows as they were first read, which later readings must match."""

    @property
    def n_rows(self) -> int:
        return int(self.values.shape[0])

    @property
    def n_columns(self) -> int:
        return math.prod(self.values.shape[1:])

    @property
    def in_memory(self) -> bool:
        return isinstance(self.values, np.ndarray)

    @property
    def at_hand(self) -> bool:
        """Whether this process holds them or their open file. Results for them are not lazy."""
        return isinstance(self.values, np.ndarray | SlicedRows)

    @property
    def are_private(self) -> bool:
        """Whether only this program could change them and their weights."""
        return _is_private(self.values) and (self.weights is None or _is_private(self.weights))

    @property
    def chunk_rows(self) -> int:
        """Reading fewer rows than this at once would decode a chunk more than once."""
        return getattr(self.values, "chunk_rows", 1)

    def map(self, transform: Transform) -> "Rows":
        """Apply a picklable, row-wise ``transform`` to each (m, n) block as it is read."""
        return replace(self, transform=transform)

    def between(self, start: int, stop: int) -> "Rows":
        """Some consecutive rows, still unread."""
        weights = None if self.weights is None else self.weights[start:stop]
        values, first_row = self.values[start:stop], self.first_row + start
        return replace(self, values=values, weights=weights, first_row=first_row)

    def stored_blocks(self, size: int) -> Iterator[Block]:
        """Blocks of ``size`` rows as they are stored: flattened, but not converted or checked."""
        pieces = _pieces(self.values, size)
        weights = None if self.weights is None else _pieces(self.weights, size)
        for first_row, X in zip(itertools.count(self.first_row, size), pieces):
            own = np.ones(len(X)) if weights is None else np.array(next(weights), np.float64)
            block = Block(first_row, X.reshape(-1, self.n_columns), own)
            if self.checksums is not None:
                self.checksums.verify(*block)
            yield block

    def blocks(self, size: int, *, check: bool = False) -> Iterator[Block]:
        """Blocks of ``size`` rows. ``check`` raises ValueError for the first unusable row."""
        return (self.prepared(block, check=check) for block in self.stored_blocks(size))

    def prepared(self, stored: Block, *, check: bool) -> Block:
        """One of ``stored_blocks``, as ``blocks`` would give it."""
        X = stored.X if self.transform is None else self.transform(stored.X)
        dtype = np.float32 if np.can_cast(X.dtype, np.float32) else np.float64
        block = stored._replace(X=np.require(X, dtype, ["C", "A", "W"]))
        if check:
            self._check(block)
        return block

    def _check(self, block: Block) -> None:
        first_row, X, weights = block
        if self.allow_nan:
            X = np.where(np.isnan(X), 0, X)
        if not max(float(X.max()), -float(X.min())) < _LARGEST_VALUE:
            row, column = np.argwhere(~(np.abs(X, dtype=np.float64) < _LARGEST_VALUE))[0]
            value = X[row, column]
            place = f"row {first_row + row}, column " + (
                str(column) if self.names is None else repr(self.names[column])
            )
            if np.isfinite(value):
                raise ValueError(f"X has {value:g} at {place}, too large to square. Rescale it.")
            if np.isinf(value):
                raise ValueError(
                    f"X contains infinity at {place}. Drop or correct such rows first."
                )
            raise ValueError(
                f"X contains NaN at {place}. If it marks a missing value, use GMRFMixture or GMRF "
                "with allow_nan=True."
            )
        unusable = ~(np.isfinite(weights) & (weights >= 0))
        if unusable.any():
            row = unusable.argmax()
            raise ValueError(
                f"sample_weight is {weights[row]} at row {first_row + row}. "
                "Weights must be finite and not negative."
            )


def _is_private(array: Any) -> bool:
    if not isinstance(array, np.ndarray):
        return False
    return _is_private(array.base) if isinstance(array.base, np.ndarray | mmap.mmap) else True


def _pieces(array: Any, size: int) -> Iterator[np.ndarray]:
    if is_stored(array) or isinstance(array, SlicedRows):
        return iter(array.pieces(size))
    return (np.asarray(array[at : at + size]) for at in range(0, array.shape[0], size))
