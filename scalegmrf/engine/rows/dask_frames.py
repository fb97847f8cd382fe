"""Dask DataFrames as arrays with a chunk for each partition, and results that go back into them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from scalegmrf.engine.dask_internals import (
    empty_example,
    share_their_partitions,
    unmerged_partitions,
    unordered_shuffles,
)
from scalegmrf.engine.rows.frames import frame_values
from scalegmrf.errors import warn

_WEIGHTS = "scalegmrf sample_weight"


class FrameValues(da.Array):
    """The (N, n) values of ``frame``."""

    frame: dd.DataFrame


class FrameResult(da.Array):
    """Results with a chunk for each partition. Dask's ``max`` and ``min`` fail on empty chunks."""

    def max(self, *args: Any, **options: Any) -> da.Array:
        return self._past_empty_chunks(da.max, *args, **options)

    def min(self, *args: Any, **options: Any) -> da.Array:
        return self._past_empty_chunks(da.min, *args, **options)

    def _past_empty_chunks(
        self, reduction: Callable[..., da.Array], axis: Any = None, *args: Any, **options: Any
    ) -> da.Array:
        heights = self.chunks[0]
        filled = self.rechunk({0: tuple(filter(None, heights))}, method="tasks")
        reduced = reduction(filled, axis, *args, **options)
        is_per_row = self.ndim == 2 and axis in (1, -1)
        return reduced.rechunk({0: heights}, method="tasks") if is_per_row else reduced


class FrameColumn(FrameResult):
    """An (N,) result for the rows of a frame, which that frame's ``assign`` computes with them.

    ``assign`` joins a plain array to a frame by position, though Dask computes the two apart, and
    may merge the partitions of one or shuffle its rows in another order. It calls a callable first.
    """

    source: dd.DataFrame
    of_values: Callable[[np.ndarray], np.ndarray]

    def __call__(self, frame: Any) -> Any:
        if not isinstance(frame, dd.DataFrame):
            return self.compute()
        if not share_their_partitions(frame, self.source):
            return dd.from_dask_array(self.copy(), index=frame.index)
        # Both frames go to one task. Otherwise Dask may read and merge their files in two ways.
        each = partial(_series, self.of_values, self.dtype)
        meta = each(empty_example(self.source), empty_example(frame))
        return self.source.map_partitions(each, frame, meta=meta)


def dask_frame_values(frame: dd.DataFrame) -> FrameValues:
    """Counts the rows of each partition, which takes a pass."""
    partitions = _Partitions(frame)
    return _with_frame(partitions.array(frame_values, empty_example(frame)), frame)


def dask_series_values(series: Any, name: str) -> da.Array:
    frame = series.to_frame()
    return _Partitions(frame).array(partial(_last_column, name=name), empty_example(frame))


def values_and_weights(frame: dd.DataFrame, weights: dd.Series) -> tuple[FrameValues, da.Array]:
    """From one computation. Converted apart, each would be shuffled into an order of its own."""
    both = frame.assign(**{_WEIGHTS: weights})
    partitions, example = _Partitions(both), empty_example(both)
    values = _with_frame(partitions.array(_other_columns, example), frame)
    return values, partitions.array(partial(_last_column, name="sample_weight"), example)


def following_partitions(
    result: da.Array, values: FrameValues, compute: Callable[[np.ndarray], np.ndarray]
) -> FrameResult:
    """``result``, which ``compute`` gives for any rows of ``values``, ready for their frame."""
    result = result.rechunk({0: values.chunks[0]}, method="tasks")
    if result.ndim == 1:
        column = FrameColumn(result.dask, result.name, result.chunks, dtype=result.dtype)
        column.source, column.of_values = values.frame, compute
        return column
    if unordered_shuffles(values):
        warn(
            "These results may not be in the order of the frame's rows, because Dask orders the "
            "rows of a merge or a shuffle anew each time that it computes it. persist() it first."
        )
    return FrameResult(result.dask, result.name, result.chunks, dtype=result.dtype)


def frame_of_dataset(dataset: Any) -> dd.DataFrame | None:
    """An Arrow dataset's files as partitions, or None if it does not list any."""
    try:
        fragments = list(dataset.get_fragments())
    except ValueError:  # it is filtered
        return None
    if not fragments:
        return None
    example = dataset.schema.empty_table().to_pandas()
    with dask.config.set({"dataframe.convert-string": False}):  # it would make text of decimals
        return dd.from_map(partial(_read_fragment, dataset.schema), fragments, meta=example)


class _Partitions:
    """A frame's partitions, and arrays that have a chunk for each."""

    def __init__(self, frame: dd.DataFrame) -> None:
        self._partitions = unmerged_partitions(frame)
        self._lengths: tuple[int, ...] = ()

    def array(self, convert: Callable[[pd.DataFrame], np.ndarray], example: Any) -> da.Array:
        empty = convert(example)  # refuses columns of text before anything is read
        if not self._lengths:
            ones = (1,) * len(self._partitions)
            counts = self._stacked([_count] * len(ones), ones, np.empty(0, int))
            self._lengths = tuple(counts.compute().tolist())
        calls = [partial(_of_length, convert, length) for length in self._lengths]
        return self._stacked(calls, self._lengths, empty)

    def _stacked(self, calls: list[Any], lengths: tuple[int, ...], empty: np.ndarray) -> da.Array:
        # Not by da.concatenate, which drops empty chunks.
        keys, others = [partition.key for partition in self._partitions], empty.shape[1:]
        name = f"scalegmrf-partition-{tokenize(keys, lengths, calls[0])}"
        tasks: dict[Any, Any] = {
            (name, number, *(0,) * len(others)): task
            for number, task in enumerate(zip(calls, keys, strict=True))
        }
        graph = HighLevelGraph.from_collections(name, tasks, dependencies=self._partitions[:1])
        return da.Array(graph, name, (lengths, *((n,) for n in others)), meta=empty)


def _with_frame(array: da.Array, frame: dd.DataFrame) -> FrameValues:
    values = FrameValues(array.dask, array.name, array.chunks, dtype=array.dtype)
    values.frame = frame
    return values


def _count(partition: pd.DataFrame) -> np.ndarray:
    return np.array([len(partition)])


def _of_length(convert: Callable[..., np.ndarray], length: int, partition: Any) -> np.ndarray:
    if len(partition) != length:
        raise ValueError(
            f"A partition of the Dask DataFrame had {length} rows, and now has {len(partition)}. "
            "If its rows are chosen at random or its files are changing, persist() it first."
        )
    return convert(partition)


def _other_columns(partition: pd.DataFrame) -> np.ndarray:
    return frame_values(partition.iloc[:, :-1])


def _last_column(partition: pd.DataFrame, name: str) -> np.ndarray:
    return frame_values(partition.iloc[:, -1:], name)[:, 0]


def _series(
    compute: Callable[..., np.ndarray], dtype: np.dtype, source: pd.DataFrame, target: pd.DataFrame
) -> pd.Series:
    if not source.index.equals(target.index):
        raise ValueError(
            "These results are for other rows than those of the frame that they are assigned to. "
            "Filter the frame first, and then take both X and the ids from it."
        )
    values = compute(frame_values(source)) if len(source) else np.empty(0, dtype)
    return pd.Series(values, index=target.index)


def _read_fragment(schema: Any, fragment: Any) -> pd.DataFrame:
    return fragment.to_table(schema=schema).to_pandas()
