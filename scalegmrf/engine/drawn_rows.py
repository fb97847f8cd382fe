"""Rows that tasks will yield piece by piece, as a batch's are.

A Dask array could hold them too. But joining and rechunking its pieces takes several tasks for
each, and building that graph takes time that grows with the square of their number.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from scalegmrf.engine.runners.runner import task


class Weighted(NamedTuple):
    """One task's values and weights, as one result."""

    values: Any
    weights: Any


@dataclass(frozen=True, eq=False)
class DrawnRows:
    """The result of ``pieces[p]`` is ``Weighted``, and holds rows ``bounds[p]:bounds[p + 1]``."""

    pieces: list[Delayed]
    bounds: np.ndarray
    n_columns: int
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.bounds[-1]), self.n_columns

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def joined(self, span: range) -> Delayed:
        """One task that yields those rows, as ``Weighted``."""
        first, last = np.searchsorted(self.bounds, [span[0], span[-1]], "right") - 1
        starts = self.bounds[first : last + 1].tolist()
        cuts = [(max(span.start - start, 0), span.stop - start) for start in starts]
        return task("rows", _join, self.pieces[first : last + 1], np.array(cuts))


def _join(pieces: list[Weighted], cuts: np.ndarray) -> Weighted:
    kept = [(X[a:b], weights[a:b]) for (X, weights), (a, b) in zip(pieces, cuts, strict=True)]
    return Weighted(*map(np.concatenate, zip(*kept, strict=True)))
