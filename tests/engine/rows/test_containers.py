import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_array_equal

from scalegmrf.engine.rows.containers import as_rows
from tests.conformance.containers import CONTAINERS, masked

X = np.random.default_rng(0).normal(size=(300, 3))
X[::7, 1] = np.nan


def read(container, **arguments):
    blocks = as_rows(container, allow_nan=True, **arguments).blocks(128, check=True)
    return np.concatenate([block.X for block in blocks])


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_its_values_and_gaps(kind, tmp_path):
    assert_array_equal(read(CONTAINERS[kind](X, tmp_path)), X)


def test_masks_survive_a_list_an_array_method_and_whole_numbers():
    class Masked:
        def __array__(self, dtype=None, copy=None):
            return masked(X)

    assert_array_equal(read(list(masked(X))), X)
    assert_array_equal(read(Masked()), X)
    counts = np.ma.array([[1, 2], [3, 4]], mask=[[0, 1], [0, 0]])
    for container in (counts, da.from_array(counts, 1, asarray=False)):
        assert_array_equal(read(container), [[1, np.nan], [3, 4]])


def test_sparse_chunks_of_a_dask_array_are_made_dense():
    assert_array_equal(read(da.from_array(X, (70, 3)).map_blocks(scipy.sparse.csr_array)), X)


def test_an_array_in_memory_is_not_copied():
    for container in (X, pd.DataFrame(X, copy=False), xr.DataArray(X)):
        assert np.shares_memory(as_rows(container).values, X)


def test_what_would_be_misread_is_refused_by_name(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as hdf5, netCDF4.Dataset(tmp_path / "a.nc", "w") as nc:
        hdf5["1"] = X
        nc.createVariable("depth", "f8")
        for container, message in [
            (hdf5, r"is a File. Pass one of its variables: \['1'\]"),
            (nc, r"is a Dataset. Pass one of its variables: \['depth'\]"),
            (xr.Dataset({"x": (("i", "j"), X)}), r"is a Dataset. Pass one of its variables: \['x'"),
            ({"a": [1.0, 2.0]}, "is a dict.*DataFrame"),
            ((row for row in X), "is a generator.*partial_fit"),
        ]:
            with pytest.raises(TypeError, match=message):
                as_rows(container)
    with pytest.raises(ValueError, match=r"Pass pandas.DataFrame\(X\)"):
        as_rows(np.zeros(3, "f8,f8"))
