import threading
import time

import dask
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import scalegmrf as sg
from scalegmrf.engine.rows.containers import as_rows
from tests.conformance.containers import FILL_VALUE, masked, netcdf_path

X = np.random.default_rng(0).normal(20, 1, size=(300, 3))
X[5::7, 1] = np.nan


class Watched:
    """A lazy array that notes how it is read."""

    def __init__(self, values):
        self._values, self.shape, self.dtype = values, values.shape, values.dtype
        self.heights, self.overlapped, self._reading = [], False, threading.Lock()

    def __getitem__(self, rows):
        if self._reading.acquire(blocking=False):
            time.sleep(0.002)
            self._reading.release()
        else:
            self.overlapped = True
        self.heights.append(len(self._values[rows]))
        return self._values[rows]


@pytest.mark.slow
def test_a_lazy_array_is_read_a_block_at_a_time_by_one_thread_at_a_time():
    values = np.random.default_rng(0).normal(size=(70_000, 2))
    lazy = Watched(values)
    with dask.config.set(num_workers=4):
        model = sg.GMRF(sg.Dense()).fit(lazy)
        scores = model.score_samples(lazy)
    assert_allclose(model.location_, values.mean(axis=0))
    assert type(scores) is np.ndarray
    assert_array_equal(scores, model.score_samples(values))
    assert max(lazy.heights) <= 8192
    assert not lazy.overlapped


def test_a_tall_chunk_is_not_decoded_for_every_block():
    lazy = Watched(X)
    lazy.chunks = (120, 1)
    blocks = list(as_rows(lazy).blocks(16))
    assert_array_equal(np.concatenate([block.X for block in blocks]), X)
    assert lazy.heights == [1, 128, 128, 44]


def test_a_lazy_arrays_fill_value_is_missing():
    lazy = Watched(masked(X).data)
    lazy.attrs = {"_FillValue": np.array([FILL_VALUE])}
    assert_array_equal(np.asarray(as_rows(lazy).values), X)


def test_an_array_that_cannot_be_sliced_is_converted_whole():
    class ByRow(Watched):
        def __getitem__(self, row):
            return self._values[int(row)]

        def __array__(self, dtype=None, copy=None):
            return self._values

    assert_array_equal(as_rows(ByRow(X)).values, X)


def test_a_lazily_opened_data_array_stays_on_disk(tmp_path):
    with xr.open_dataarray(netcdf_path(X, tmp_path)) as array:
        rows = as_rows(array[10:])
        assert_array_equal(np.asarray(rows.values), X[10:])
        assert not rows.in_memory
        assert not as_rows(array).in_memory
        assert as_rows(array.load()).in_memory


def test_a_packed_variable_reads_the_same_through_each_library(tmp_path):
    path = tmp_path / "packed.nc"
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("row", None), file.createDimension("column", 3)
        variable = file.createVariable("x", "i2", ("row", "column"), fill_value=-32768)
        variable.setncatts({"scale_factor": 0.001, "add_offset": 20.0})
        variable[:] = np.ma.array(np.nan_to_num(X, nan=20), mask=masked(X).mask)
    for open_file in (netCDF4.Dataset, h5py.File, xr.open_dataset):
        with open_file(path) as file:
            rows = as_rows(file["x"])
            assert rows.values.dtype == np.float64
            assert_allclose(np.asarray(rows.values), X, atol=0.001)


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csr_matrix])
def test_every_sparse_format_is_read(kind, format):
    counts = np.random.default_rng(0).poisson(0.3, (40, 5))
    blocks = as_rows(kind(counts).asformat(format)).blocks(16)
    assert_array_equal(np.concatenate([block.X for block in blocks]), counts)


def test_sparse_rows_too_many_to_be_dense_are_wrapped():
    matrix = scipy.sparse.coo_array(([2.0, 3.0], ([1, 1], [4, 4])), shape=(10**6, 10**5))
    assert next(as_rows(matrix).blocks(2)).X[1, 4] == 5
