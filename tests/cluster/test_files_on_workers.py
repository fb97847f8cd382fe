"""Open HDF5 and netCDF files, which do not pickle, and other tables, on worker processes."""

import dask.dataframe as dd
import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import scalegmrf as sg
from scalegmrf.engine.rows.containers import as_rows
from scalegmrf.engine.rows.sliced import SlicedRows
from scalegmrf.engine.runners.choice import current_runner
from tests.conformance.containers import CONTAINERS, hdf5_dataset, names, pandas_frame

pytestmark = pytest.mark.slow

X = np.random.default_rng(0).normal(size=(20_000, 3))


def mean_of(table):
    return sg.GMRF(sg.Dense()).fit(table).location_


def is_read_by_workers(table):
    [piece] = as_rows(table).values.for_tasks([range(5)], current_runner())
    return isinstance(piece, SlicedRows) and piece.reopening is not None


def test_workers_open_files_for_themselves(client, tmp_path):
    for kind in ("hdf5", "netcdf", "netcdf_classic", "xarray_netcdf"):
        (folder := tmp_path / kind).mkdir()
        table = CONTAINERS[kind](X, folder)
        assert is_read_by_workers(table), kind
        assert_array_equal(mean_of(table), mean_of(X))


def test_rows_that_workers_cannot_open_are_sent(client, tmp_path):
    replaced = hdf5_dataset(X, tmp_path)
    (tmp_path / "rows.h5").unlink()
    hdf5_dataset(X + 1, tmp_path)
    with h5py.File(tmp_path / "unfinished.h5", "w") as file:
        unfinished = file.create_dataset("x", data=X)
        for table in (replaced, unfinished, CONTAINERS["sparse_csr"](X, tmp_path)):
            assert not is_read_by_workers(table)
            assert_array_equal(mean_of(table), mean_of(X))


def test_labels_follow_their_ids_through_a_shuffle(client, tmp_path):
    frame = pandas_frame(X)
    model = sg.GMRFMixture(2, precision=sg.Dense(), tol=1, random_state=0)
    model.fit(CONTAINERS["arrow_dataset"](X, tmp_path))
    table = dd.from_pandas(frame.assign(id=frame.index), 4).shuffle("id", ignore_index=True)
    found = table[["id"]].assign(label=model.predict(table[names(X)])).compute()
    assert_array_equal(found.sort_values("id")["label"], model.predict(frame))
