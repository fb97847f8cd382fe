"""One pass over the rows as a Dask graph: tasks read their own blocks, and a tree adds them up.

Blocks are defined by row number, and their results are added in one fixed binary tree of which
each task computes a whole subtree. A sum is therefore the same, bit for bit, for any chunking
and any number of workers.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from scalegmrf.engine.dask_internals import unordered_shuffles
from scalegmrf.engine.drawn_rows import DrawnRows, Weighted
from scalegmrf.engine.rows.checksums import Checksums
from scalegmrf.engine.rows.interface import Block, Rows, Transform
from scalegmrf.engine.rows.kinds import is_dask_array, is_stored
from scalegmrf.engine.rows.sliced import SlicedRows
from scalegmrf.engine.runners.runner import (
    Runner,
    WorkerLostError,
    despite_lost_workers,
    run_task,
    stop_if_cancelled,
    task,
)
from scalegmrf.errors import warn

_TASKS_PER_THREAD = 8  # keeps threads busy to the end of a pass
_MOST_BLOCKS_PER_TASK = 32  # seconds of work, so that little is lost with a worker
_MOST_VALUES_PER_TASK = 2**24  # where a task's rows are all in memory at once
_FAN_IN = 4  # a power of two keeps the tree binary; a task holds so many sets of statistics
_KEPT_BYTES_PER_THREAD = 8 * _MOST_VALUES_PER_TASK  # of a batch, as running tasks may hold anyway
_LEAST_WORK_FOR_THREADS = 2e7  # multiply-adds, roughly, that repay starting Dask's threads


def block_size(n_features: int, n_components: int) -> int:
    """Rows per block: a power of two that keeps the (m, n) and (K, m) arrays to megabytes."""
    fitting = 2**22 // max(n_features, n_components)
    return int(np.clip(2 ** (fitting.bit_length() - 1), 256, 8192))


def pairwise_sum(terms: Iterable[Any]) -> Any:
    """Add neighbours, then neighbouring pairs, and so on, holding one term per level."""
    stack: list[Any] = []
    for count, term in enumerate(terms, start=1):
        stack.append(term)
        for _ in range((count & -count).bit_length() - 1):
            right = stack.pop()
            stack[-1] = stack[-1] + right
    return reduce(lambda right, left: left + right, reversed(stack))


class Part(NamedTuple):
    """One task's rows."""

    span: range
    template: Rows
    values: Any
    weights: Any

    def task(self, name: str, function: Callable[..., Any], *args: Any) -> Delayed:
        """``function(rows, *args)``. One task, so that Dask can queue it for any free worker."""
        call = partial(_call_on_rows, function, self.template, self.span.start)
        return task(name, call, self.values, self.weights, *args)


class Table:
    """Rows, cut into tasks for a runner.

    ``redraw`` builds the rows of a batch again, as a graph with new keys.
    """

    def __init__(
        self,
        rows: Rows,
        runner: Runner,
        n_components: int,
        rows_per_block: int | None = None,
        redraw: Callable[[], DrawnRows] | None = None,
    ) -> None:
        self.rows, self.runner, self.n_components = rows, runner, n_components
        self.block_size = rows_per_block or block_size(rows.n_columns, n_components)
        self._redraw = redraw
        self._largest_block, self._is_cached = 0, False
        self._cuts: dict[tuple[int, bool], tuple[list[Any], list[Any]]] = {}
        """Each task's values and weights. The tables that are made from this one share them."""

    def cached(self, largest_block: int) -> "Table":
        """The same rows, of which as many as fit in the row cache are read only once.

        That also holds for passes in other blocks, of up to ``largest_block`` rows.
        """
        return self._with(_largest_block=largest_block, _is_cached=True, _cuts={})

    def in_blocks_of(self, size: int) -> "Table":
        """The same rows, in blocks of ``size``."""
        return self._with(block_size=size)

    def with_transform(self, transform: Transform | None) -> "Table":
        """The same rows, with another transform of their blocks."""
        return self._with(rows=replace(self.rows, transform=transform))

    def with_checksums(self, checksums: Checksums | None) -> "Table":
        """The same rows, whose readings raise RowsChangedError unless they match these."""
        return self._with(rows=replace(self.rows, checksums=checksums))

    def _with(self, **changes: Any) -> "Table":
        table = copy.copy(self)
        vars(table).update(changes)
        return table

    def load(self) -> "Table":
        """A batch's rows, held and read in this process. Only for samples."""
        rows, everything = self.rows, range(self.rows.n_rows)
        if isinstance(rows.values, DrawnRows):
            values, weights = self._with_retries(
                lambda: self.runner.compute(self.rows.values.joined(everything))
            )
            rows = replace(rows, values=values, weights=weights)
        return Table(rows, Runner(), self.n_components)

    def forget_tasks(self) -> None:
        """For a new attempt, since Dask may cancel a task with the key of one that just failed."""
        self._cuts.clear()
        if self._redraw is not None:
            self.rows = replace(self.rows, values=self._redraw())

    def reduce(self, work: Callable[[Block], Any], *, check: bool = False, name: str) -> Any:
        """The sum of ``work(block)`` over all blocks."""
        return self.reduce_stored(
            partial(_on_prepared, self._template(range(0)), check, work), name
        )

    def reduce_stored(self, work: Callable[[Block], Any], name: str) -> Any:
        """As ``reduce``, over the blocks as they are stored."""
        summing = partial(_sum_blocks, size=self.block_size)
        if self.is_small:
            return run_task(summing, self.rows, work)
        return self._with_retries(partial(self._sum_tasks, name, summing, work))

    def _with_retries(self, attempt: Callable[[], Any]) -> Any:
        def afresh() -> Any:
            try:
                return attempt()
            except WorkerLostError:
                self.forget_tasks()  # the one that failed may have held rows, or drawn them
                raise

        return despite_lost_workers(afresh)

    def _sum_tasks(self, name: str, summing: Callable[..., Any], work: Any) -> Any:
        shared = self.runner.share(work)
        nodes = [part.task(name, summing, shared) for part in self.parts(keep=True)]
        while len(nodes) > 1:
            groups = [nodes[at : at + _FAN_IN] for at in range(0, len(nodes), _FAN_IN)]
            nodes = [task("sum", pairwise_sum, group) for group in groups]
        return self.runner.compute(nodes[0])

    @property
    def is_small(self) -> bool:
        """Whether a pass is quicker without Dask."""
        rows = self.rows
        work = rows.n_rows * self.n_components * rows.n_columns**2
        return self.runner.is_local and rows.in_memory and work < _LEAST_WORK_FOR_THREADS

    def parts(self, *, keep: bool = False) -> list[Part]:
        """Cut the rows into tasks, about eight for each thread of the cluster.

        ``keep`` reads now what may be kept for later passes: a small batch, or the cached rows.
        """
        size, n_rows = self._task_rows(), self.rows.n_rows
        spans = [range(at, min(at + size, n_rows)) for at in range(0, n_rows, size)]
        if (size, keep) not in self._cuts:
            self._cuts.clear()  # first, so that two caches are never held
            self._cuts[size, keep] = self._cut_both(spans, keep)
        cut = zip(spans, *self._cuts[size, keep], strict=True)
        return [Part(span, self._template(span), values, weights) for span, values, weights in cut]

    def _template(self, span: range) -> Rows:
        """All that a task on those rows needs but their values and weights."""
        checksums = self.rows.checksums and self.rows.checksums.between(span.start, span.stop)
        return replace(self.rows, values=None, weights=None, checksums=checksums)

    def _task_rows(self) -> int:
        rows, size = self.rows, max(self.block_size, self._largest_block)
        blocks = rows.n_rows / size / (_TASKS_PER_THREAD * self.runner.n_threads())
        blocks = min(blocks, _MOST_BLOCKS_PER_TASK)
        if not is_stored(rows.values):
            blocks = min(blocks, _MOST_VALUES_PER_TASK / (size * rows.n_columns))
        blocks = max(blocks, rows.chunk_rows / size, 1)
        return int(size * 2 ** math.floor(math.log2(blocks)))

    def _cut_both(self, spans: list[range], keep: bool) -> tuple[list[Any], list[Any]]:
        values, weights = self.rows.values, self.rows.weights
        if weights is not None:
            _warn_of_separate_shuffles(values, weights)
        n_kept = self._n_cached(spans) if keep and self._is_cached else 0
        if not (is_dask_array(values) and is_dask_array(weights)):
            return self._cut(values, spans, keep, n_kept), self._cut(weights, spans, keep, n_kept)
        import dask.array as da

        # One task yields both. Computed apart, a shuffle could put them in different orders.
        axes = tuple(range(values.ndim))
        arguments = _rechunked(values, spans), axes, _rechunked(weights, spans), axes[:1]
        empty = np.empty((0,) * values.ndim, values.dtype)
        pairs = da.blockwise(Weighted, axes, *arguments, meta=empty, align_arrays=False)
        return self._keeping(_pieces_of(pairs), n_kept), [None] * len(spans)

    def _cut(self, array: Any, spans: list[range], keep: bool, n_kept: int) -> list[Any]:
        if array is None:
            return [None] * len(spans)
        if isinstance(array, DrawnRows):
            lazy = [array.joined(span) for span in spans]
            is_small = array.nbytes <= _KEPT_BYTES_PER_THREAD * self.runner.n_threads()
            return list(self.runner.persist(*lazy)) if keep and is_small else lazy
        if is_dask_array(array):
            return self._keeping(_pieces_of(_rechunked(array, spans)), n_kept)
        if is_stored(array):
            return self._keeping(_sharing_chunks(array, spans), n_kept)
        if isinstance(array, SlicedRows):
            return list(map(self.runner.share, array.for_tasks(spans, self.runner)))
        return [self.runner.share(array[span.start : span.stop]) for span in spans]

    def _n_cached(self, spans: list[range]) -> int:
        """How many of the first tasks' rows fit in the cache, as they are stored."""
        arrays = [each for each in (self.rows.values, self.rows.weights) if _is_cacheable(each)]
        row_bytes = sum(math.prod(each.shape[1:]) * each.dtype.itemsize for each in arrays)
        budget = self.runner.row_cache_bytes()
        count = sum(span.stop * row_bytes <= budget for span in spans)
        # Computed again, the rest of a shuffled Dask array would not be the rows that were left.
        return 0 if count < len(spans) and any(map(is_dask_array, arrays)) else count

    def _keeping(self, pieces: list[Any], count: int) -> list[Any]:
        """With the first ``count`` held where the tasks run. Dask reads a lost one again."""
        if not count:
            return pieces
        reads = (task("rows", _in_memory, piece) for piece in pieces[:count])
        return [*self.runner.persist(*reads), *pieces[count:]]


def _is_cacheable(array: Any) -> bool:
    return is_stored(array) or is_dask_array(array)


def _pieces_of(array: Any) -> list[Any]:
    return list(array.to_delayed().ravel())


def _warn_of_separate_shuffles(values: Any, weights: Any) -> None:
    """Not an error, since a sort by a unique key restores the order, and a graph can hide one."""
    if unordered_shuffles(values) != unordered_shuffles(weights):
        warn(
            "The weights may not follow their rows, because Dask orders the rows of a merge or a "
            "shuffle anew each time that it computes it. Pass X and sample_weight as columns of "
            "one Dask DataFrame, without .values or to_dask_array, or persist() that first."
        )


def _rechunked(array: Any, spans: list[range]) -> Any:
    chunks = (tuple(map(len, spans)), *((length,) for length in array.shape[1:]))
    return array.rechunk(chunks, method="tasks")


def _in_memory(piece: Any) -> Any:
    if isinstance(piece, Weighted):
        return Weighted(*map(np.asarray, piece))
    piece = _assembled(piece)
    return next(piece.pieces(piece.shape[0])) if is_stored(piece) else np.asarray(piece)


def _sharing_chunks(stored: Any, spans: list[range]) -> list[Any]:
    """Each span's rows. A chunk that several spans need is read for them all by a task of its own.

    Such a span is a list of its ``StoredRows`` and those tasks, which ``_assembled`` joins.
    """
    height, offset = stored.chunk_rows, stored.rows.start
    shared = {}
    for span in spans[1:]:
        chunk, cut = divmod(offset + span.start, height)
        if cut and chunk not in shared:
            rows = stored[max(span.start - cut, 0) : span.start - cut + height]
            shared[chunk] = task("read", type(rows).excerpt, rows)
    pieces = []
    for span in spans:
        ends = sorted({(offset + row) // height for row in (span[0], span[-1])} & shared.keys())
        own = stored[span.start : span.stop]
        pieces.append([own, *(shared[chunk] for chunk in ends)] if ends else own)
    return pieces


def _assembled(piece: Any) -> Any:
    return piece[0].holding(piece[1:]) if isinstance(piece, list) else piece


def _call_on_rows(
    function: Callable[..., Any],
    template: Rows,
    first_row: int,
    values: Any,
    weights: Any,
    *args: Any,
) -> Any:
    if isinstance(values, Weighted):
        values, weights = values
    values, weights = _assembled(values), _assembled(weights)
    return function(replace(template, values=values, weights=weights, first_row=first_row), *args)


def while_wanted(blocks: Iterable[Block]) -> Iterator[Block]:
    """The blocks, until this task is cancelled."""
    for block in blocks:
        stop_if_cancelled()
        yield block


def _on_prepared(rows: Rows, check: bool, work: Callable[[Block], Any], stored: Block) -> Any:
    return work(rows.prepared(stored, check=check))


def _sum_blocks(rows: Rows, work: Callable[[Block], Any], size: int) -> Any:
    return pairwise_sum(map(work, while_wanted(rows.stored_blocks(size))))
