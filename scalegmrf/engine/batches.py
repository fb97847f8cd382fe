"""Random batches of a table's rows, drawn from all over it at a cost that does not follow its size.

A batch is defined by row numbers and a seed, so it is the same for any chunking and any workers.
"""

import math
from dataclasses import replace

import numpy as np

from scalegmrf.engine.drawn_rows import DrawnRows, Weighted
from scalegmrf.engine.passes import Table, while_wanted
from scalegmrf.engine.rows.interface import Rows

# A store is often in order of image or class. Decoding this many of its chunks takes about as long
# as an M-step on patches.
_LEAST_PLACES = 256
_MOST_VALUES_COPIED = 2**24  # at once; a larger batch is taken task by task


def draw(table: Table, positives: np.ndarray, size: int, rng: np.random.Generator) -> Table:
    """About ``size`` rows of positive weight, of which each block has ``positives``.

    Nothing is read until a pass runs over the result, unless the rows are in memory here.
    """
    counts = _rows_from_each_block(positives, size, table.block_size, rng)
    rows, block_size, seed = table.rows, table.block_size, int(rng.integers(2**63))
    if table.runner.is_local and rows.in_memory and size * rows.n_columns <= _MOST_VALUES_COPIED:
        values, weights = _take(rows, counts, block_size, seed)
        drawn = replace(rows, values=values, weights=weights, checksums=None)
        return Table(drawn, table.runner, table.n_components)

    def redraw() -> DrawnRows:
        table.forget_tasks()
        return _take_lazily(table, counts, seed)

    drawn = replace(rows, values=_take_lazily(table, counts, seed), weights=None, checksums=None)
    return Table(drawn, table.runner, table.n_components, redraw=redraw)


def _take_lazily(table: Table, counts: np.ndarray, seed: int) -> DrawnRows:
    """As ``_take``, but by tasks that each read one part of the table."""
    rows, block_size, pieces, lengths = table.rows, table.block_size, [], [0]
    for part in table.parts(keep=True):
        own = counts[part.span.start // block_size : math.ceil(part.span.stop / block_size)]
        if length := int(own.sum()):
            pieces.append(part.task("batch", _take, own, block_size, seed))
            lengths.append(length)
    return DrawnRows(pieces, np.cumsum(lengths), rows.n_columns, np.dtype(rows.values.dtype))


def _stratified(n_items: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """One random item from each of ``size`` equal stretches, so that sorted data is covered."""
    if size >= n_items:
        return np.arange(n_items)
    edges = np.arange(size + 1) * n_items // size
    return rng.integers(edges[:-1], edges[1:])


def _rows_from_each_block(
    positives: np.ndarray, size: int, block_size: int, rng: np.random.Generator
) -> np.ndarray:
    """Each stretch of the table gives its share of the batch from one of its blocks."""
    size = min(size, int(positives.sum()))
    filled = np.flatnonzero(positives)
    n_places = max(_LEAST_PLACES, math.ceil(2 * size * len(filled) / positives.sum()))
    n_places = min(n_places, len(filled))
    starts = np.arange(n_places) * len(filled) // n_places
    stretches = np.add.reduceat(positives[filled], starts)
    # Choosing by rank favours the fuller blocks, as a row drawn at random would.
    ends = np.cumsum(stretches)
    places = np.searchsorted(np.cumsum(positives), rng.integers(ends - stretches, ends), "right")
    quotas = np.floor(ends / ends[-1] * size + rng.random()).clip(max=size).astype(int)
    counts = np.zeros_like(positives)
    counts[places] = np.diff(quotas, prepend=0)
    return np.minimum(counts, positives)


def _take(rows: Rows, counts: np.ndarray, block_size: int, seed: int) -> Weighted:
    """``counts[b]`` random rows of block b, reading only the chunks that hold such blocks."""
    values, weights = [], []
    wanted = np.flatnonzero(counts) * block_size
    apart = np.flatnonzero(np.diff(wanted) > max(rows.chunk_rows, block_size)) + 1
    for starts in np.split(wanted, apart):
        stretch = rows.between(starts[0], starts[-1] + block_size)
        for block in while_wanted(stretch.stored_blocks(block_size)):
            if count := counts[(block.first_row - rows.first_row) // block_size]:
                positive = np.flatnonzero(block.weights)
                rng = np.random.default_rng([seed, block.first_row])
                chosen = positive[_stratified(len(positive), count, rng)]
                values.append(block.X[chosen])
                weights.append(block.weights[chosen])
    return Weighted(np.concatenate(values), np.concatenate(weights))
