"""Rows that fit in the cache are read once, and the cache never changes the model."""

from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import scalegmrf as sg
from tests.cluster.harness import assert_identical
from tests.reference import clusters

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X = clusters(8 * 8192, n=2)[0].astype(np.float32)


class Counting(zarr.storage.WrapperStore):
    reads = Counter()  # noqa: RUF012  (of the class, since readers copy the store)

    async def get(self, key, prototype, byte_range=None):
        self.reads[key] += 1
        return await super().get(key, prototype, byte_range)


def fit(rows, budget, n_components=2, max_iter=2):
    model = sg.GMRFMixture(n_components, precision=sg.Dense(), max_iter=max_iter, random_state=0)
    with dask.config.set({"scalegmrf.row-cache": budget}):
        return model.set_params(means_init=X[:n_components], tol=0).fit(rows)


def reads_of_each_chunk(chunk_rows, *arguments):
    stored = zarr.create_array({}, data=X, chunks=(chunk_rows, 2))
    Counting.reads.clear()
    model = fit(zarr.open_array(Counting(stored.store), mode="r"), *arguments)
    assert_identical(model, fit(X, *arguments))
    return [Counting.reads[f"c/{chunk}/0"] for chunk in range(stored.nchunks)]


@pytest.mark.parametrize("chunk_rows", [3000, len(X)])
def test_a_store_that_fits_is_read_once(chunk_rows):
    assert set(reads_of_each_chunk(chunk_rows, X.nbytes)) == {1}


@pytest.mark.slow
def test_also_when_many_components_make_the_e_steps_blocks_larger_than_the_surveys():
    assert set(reads_of_each_chunk(3000, None, 600, 1)) == {1}


@pytest.mark.parametrize(("budget", "n_kept"), [(0, 0), ("200 kB", 3)])
def test_no_more_is_kept_than_the_budget_allows(budget, n_kept):
    assert [count == 1 for count in reads_of_each_chunk(8192, budget)] == [
        chunk < n_kept for chunk in range(8)
    ]


@pytest.mark.parametrize(("budget", "is_kept"), [(X.nbytes, True), (X.nbytes - 1, False)])
def test_a_dask_array_is_kept_whole_or_not_at_all(budget, is_kept):
    def noting(block):
        computed[float(block[0, 0])] += 1
        return block

    computed = Counter()
    fit(da.from_array(X, (8192, 2)).map_blocks(noting, meta=X[:0], name="noted"), budget)
    assert [count == 1 for count in computed.values()] == [is_kept] * 8


def test_a_bad_budget_is_named():
    with pytest.raises(ValueError, match=r"scalegmrf\.row-cache is 'plenty'"):
        fit(zarr.array(X), "plenty")
