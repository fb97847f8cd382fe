"""Noticing rows that change between one reading and the next."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalegmrf.jit import kernel


class RowsChangedError(ValueError):
    """Some rows, or their weights, are not what the first pass read."""


@dataclass(frozen=True)
class Checksums:
    """One for each run of ``size`` rows. Each is a sum over its rows, in any order."""

    sums: np.ndarray
    size: int
    first_row: int = 0

    def between(self, start: int, stop: int) -> Self:
        """Those of the runs from row ``start``, which begins one, to row ``stop``."""
        first, last = (-((self.first_row - row) // self.size) for row in (start, stop))
        return replace(self, sums=self.sums[first:last], first_row=start)

    def verify(self, first_row: int, X: np.ndarray, weights: np.ndarray) -> None:
        """For whole runs of (m, n) rows as they are stored, and their (m,) weights."""
        expected = self.between(first_row, first_row + len(X)).sums
        if len(differing := np.flatnonzero(checksums(X, weights, self.size) != expected)):
            start = first_row + int(differing[0]) * self.size
            raise RowsChangedError(
                f"X or sample_weight changed during the fit, somewhere in the rows from {start:,} "
                f"to {min(start + self.size, first_row + len(X)) - 1:,}. Fit a copy that nothing "
                "writes to, or persist() a Dask collection that is random. Any checkpoint holds "
                "only work on the rows as they first were."
            )


def checksums(X: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """For each run of ``size`` of the (m, n) rows."""
    if X.dtype == np.longdouble:  # its padding bytes hold anything
        X = X.astype(np.float64)
    stored = np.require(X, requirements=["C", "A", "W"]).view(np.uint8)
    words = stored.view(np.uint32) if stored.shape[1] % 4 == 0 else stored
    keys = np.random.default_rng(0).integers(2**31, size=words.shape[1], dtype=np.uint32) * 2 + 1
    return _sums_of_hashes(words, keys, weights.view(np.uint64), size)


@kernel
def _sums_of_hashes(
    words: np.ndarray, keys: np.ndarray, weights: np.ndarray, size: int
) -> np.ndarray:
    sums = np.zeros(-(-len(words) // size), np.uint64)
    for row in range(len(words)):
        total = weights[row]
        for j in range(len(keys)):
            total += np.uint64(words[row, j]) * np.uint64(keys[j])
        for _ in range(2):  # mixed, so that changes to two rows do not cancel
            total = (total ^ (total >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        sums[row // size] += total
    return sums
