"""If one of these fails after an upgrade of Dask, mend ``engine/dask_internals.py``."""

import dask
import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest

from scalegmrf.engine import dask_internals as internals

FRAME = pd.DataFrame({"a": np.arange(8), "b": 1.0, "c": 2.0, "d": 3.0})


def test_an_example_has_the_type_of_the_chunks():
    array = da.ma.masked_less(da.arange(4), 2)
    assert np.ma.isMaskedArray(internals.empty_example(array))
    assert internals.empty_example(dd.from_pandas(FRAME, 2)).dtypes.equals(FRAME.dtypes)


def test_columns_of_one_frame_are_told_from_those_of_another():
    frame = dd.from_pandas(FRAME, 2)
    assert internals.share_their_partitions(frame[["a"]], frame["b"] * 2)
    assert not internals.share_their_partitions(frame, frame.shuffle("a")["b"])


def test_some_columns_of_several_files_keep_their_partitions(tmp_path):
    dd.from_pandas(FRAME, 4).to_parquet(tmp_path)
    partitions = internals.unmerged_partitions(dd.read_parquet(tmp_path)[["a"]] + 1)
    assert [list(part["a"]) for part in dask.compute(*partitions)] == [
        [1, 2],
        [3, 4],
        [5, 6],
        [7, 8],
    ]


@pytest.mark.parametrize(("method", "is_unordered"), [("disk", 1), ("p2p", 1), ("tasks", 0)])
def test_unordered_shuffles_are_found(method, is_unordered):
    shuffled = dd.from_pandas(FRAME, 2).shuffle("a", shuffle_method=method)
    assert bool(internals.unordered_shuffles(shuffled.values)) == is_unordered


@pytest.mark.slow
def test_a_task_knows_its_worker_and_that_it_was_cancelled():
    def until_cancelled():
        distributed.Event("started").set()
        for _ in range(500):
            if internals.is_task_cancelled():
                return distributed.Event("noticed").set()
            distributed.Event("never").wait(0.02)
        return None

    assert internals.current_worker() is None
    options = {"n_workers": 1, "threads_per_worker": 3, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, protocol="tcp", host="127.0.0.1", **options) as client:
        threads = client.submit(lambda: internals.n_threads_of(internals.current_worker()))
        assert threads.result() == 3
        assert not client.submit(internals.is_task_cancelled).result()
        future = client.submit(until_cancelled)
        assert distributed.Event("started").wait(30)
        future.cancel()
        assert distributed.Event("noticed").wait(30)


@pytest.mark.slow
@pytest.mark.parametrize("resources", [{}, {"GPU": 1}])
def test_a_question_knows_its_worker_and_what_that_was_started_for(resources):
    def ask(dask_worker):
        with internals.working_for(dask_worker):
            return internals.is_started_for_a_gpu(internals.current_worker())

    options = {"n_workers": 1, "resources": resources, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, protocol="tcp", host="127.0.0.1", **options) as client:
        assert [*client.run(ask).values()] == [bool(resources)]
