import datetime
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from scalegmrf.engine.rows.containers import as_rows, labelled_like

MIXED = pa.table(
    {
        "count": pa.array([1, None, 3], pa.int16()),
        "flag": [True, None, False],
        "price": [Decimal("1.25"), None, Decimal("3.50")],
        "single": pa.array([0.5, None, 2], pa.float32()),
        "nothing": pa.nulls(3),
    }
)
VALUES = [[1, 1, 1.25, 0.5, np.nan], [np.nan] * 5, [3, 0, 3.5, 2, np.nan]]


def on_disk(table, folder):
    pyarrow.parquet.write_table(table, folder / "part.parquet")
    return pyarrow.dataset.dataset(folder)


KINDS = {
    "table": lambda table, folder: table,
    "batch": lambda table, folder: table.to_batches()[0],
    "reader": lambda table, folder: table.to_reader(),
    "dataset": on_disk,
    "dataset in memory": lambda table, folder: pyarrow.dataset.dataset(table),
    "filtered dataset": lambda table, folder: on_disk(table, folder).filter(
        pyarrow.dataset.scalar(True)
    ),
    "scanner": lambda table, folder: on_disk(table, folder).scanner(),
    "polars": lambda table, folder: pl.from_arrow(table),
    "polars query": lambda table, folder: pl.from_arrow(table).lazy(),
    "pandas": lambda table, folder: table.to_pandas(),
    "pandas on arrow": lambda table, folder: table.to_pandas(types_mapper=pd.ArrowDtype),
    "dask": lambda table, folder: dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), 2),
}
every_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


@every_kind
def test_any_kind_of_number_is_read_with_its_name_and_nulls(make, tmp_path):
    rows = as_rows(make(MIXED, tmp_path))
    assert_array_equal(np.asarray(rows.values), VALUES)
    assert list(rows.names) == MIXED.column_names


@every_kind
def test_digits_as_text_dates_and_categories_are_refused(make, tmp_path):
    others = {"id": ["007"], "day": [datetime.datetime(2020, 1, 1)]}
    table = pa.table({"x": [1.0], **others, "site": pa.array(["1"]).dictionary_encode()})
    with pytest.raises(ValueError, match=r"\['id', 'day', 'site'\] of X are not numeric"):
        as_rows(make(table, tmp_path))


@pytest.mark.parametrize("kind", ["table", "dataset", "polars", "pandas"])
def test_single_precision_is_kept(kind, tmp_path):
    table = pa.table({"a": np.ones(2, "f4"), "b": np.zeros(2, "f4")})
    assert as_rows(KINDS[kind](table, tmp_path)).values.dtype == np.float32


def test_a_saved_pandas_index_labels_the_rows_and_is_not_fitted():
    table = pa.Table.from_pandas(pd.DataFrame({"a": [1.0, 2.0, 4.0]}, index=[7, 3, 5]))
    for frame in (table, pl.from_arrow(table)):
        assert_array_equal(as_rows(frame).values, [[1], [2], [4]])
        result = pa.table(labelled_like(frame, np.zeros((3, 1))))
        assert result.to_pydict() == {"a": [0, 0, 0], "__index_level_0__": [7, 3, 5]}


def test_a_column_of_vectors_is_spread_out():
    vectors = np.arange(6.0).reshape(3, 2)
    frame = pl.DataFrame({"embedding": vectors})
    for container in (frame, frame.to_arrow(), frame["embedding"]):
        rows = as_rows(container)
        assert_array_equal(rows.values, vectors)
        assert rows.names is None


def test_numbers_that_numpy_has_no_dtype_for_are_read():
    for frame in (
        pa.table({"a": pa.array([5, None, 7]).dictionary_encode()}),
        pl.DataFrame({"a": pl.Series([5, None, 7], dtype=pl.Int128)}),
    ):
        assert_array_equal(as_rows(frame).values, [[5], [np.nan], [7]])


def test_labels_may_repeat():
    table = pa.Table.from_arrays([pa.array([1]), pa.array([2.5])], names=["a", "a"])
    for frame in (table, pd.DataFrame([[1, 2.5]], columns=["a", "a"])):
        assert_array_equal(as_rows(frame).values, [[1, 2.5]])


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1, 2, 3], dtype="Int64"),
        pl.Series([Decimal(1), Decimal(2), Decimal(3)]),
        pl.Series([1, 2, 3]),
        pa.chunked_array([[1], [2, 3]]),
        dd.from_pandas(pd.Series([1, 2, 3], dtype="Int64"), 2),
    ],
)
def test_any_column_serves_as_weights(column):
    rows = as_rows(np.ones((3, 2)), sample_weight=column)
    assert_array_equal(next(rows.blocks(3, check=True)).weights, [1, 2, 3])
