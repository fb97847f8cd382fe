"""A store's values are read as its writer meant them."""

import shutil
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import scalegmrf as sg
from scalegmrf.engine.rows.containers import as_rows
from tests.servers import web_server

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

X = 10 + np.random.default_rng(0).normal(size=(600, 3))
both_formats = pytest.mark.parametrize("zarr_format", [2, 3])


def read(source, **options):
    return np.asarray(as_rows(source, **options).values)


def write_with_xarray(path, values, zarr_format, **encoding):
    table = xr.Dataset({"t": (("row", "column"), values)}, {"row": np.arange(len(values))})
    table.to_zarr(path, zarr_format=zarr_format, encoding={"t": encoding})


@both_formats
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 10, "_FillValue": -32768},
        {"dtype": "u1", "scale_factor": 0.1, "_FillValue": 255},
        {"dtype": "i1", "scale_factor": 0.06, "_Unsigned": "true", "_FillValue": -1},
        {"_FillValue": -9999.0},
        {"dtype": "f4", "_FillValue": 1e20},
        {"dtype": "f4", "missing_value": -999.9, "_FillValue": None},
        {},
    ],
    ids=str,
)
def test_packed_and_missing_values_are_those_that_xarray_reads(encoding, zarr_format, tmp_path):
    holed = X.copy()
    holed[7, 1] = np.nan
    write_with_xarray(tmp_path, holed, zarr_format, **encoding)
    expected = xr.open_zarr(tmp_path)["t"].to_numpy()
    assert_allclose(expected, holed, atol=0.06)
    for source in (tmp_path, tmp_path / "t", zarr.open_array(tmp_path / "t", mode="r")):
        assert_allclose(read(source), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="NaN at row 7, column 1"):
        sg.GMRFMixture().fit(tmp_path)


@both_formats
def test_a_real_zero_or_a_plain_fill_value_is_data(zarr_format, tmp_path):
    counts = np.arange(12).reshape(4, 3)
    write_with_xarray(tmp_path / "xarray", counts, zarr_format)
    zarr.create_array(tmp_path / "plain", data=counts, fill_value=5, zarr_format=zarr_format)
    older = {"fill_value": 0, "attributes": {"_ARRAY_DIMENSIONS": ["row", "column"]}}
    zarr.create_array(tmp_path / "older", data=counts, zarr_format=zarr_format, **older)
    for name in ("xarray", "plain", "older"):
        assert_array_equal(read(tmp_path / name), counts)


@pytest.mark.parametrize("fill", [0, 7, np.nan])
def test_a_hole_inside_a_shard_is_found(fill, tmp_path):
    layout = {"chunks": (100, 3), "shards": (300, 3), "fill_value": fill}
    zarr.create_array(tmp_path, shape=X.shape, dtype="f8", **layout)[:400] = X[:400]
    with pytest.raises(sg.FormatError, match=r"shard c/1/0 \(rows 400 to 499\).* missing"):
        read(tmp_path)
    assert_array_equal(read(tmp_path, allow_missing_chunks=True)[400:], np.full((200, 3), fill))


def test_zeros_that_were_written_into_a_shard_are_no_hole(tmp_path):
    values = X * (np.arange(600) < 400)[:, None]
    layout = {"chunks": (100, 3), "shards": (300, 3), "config": {"write_empty_chunks": True}}
    zarr.create_array(tmp_path, shape=X.shape, dtype="f8", **layout)[:] = values
    assert_array_equal(read(tmp_path), values)


@both_formats
def test_rows_appended_after_consolidation_are_read(zarr_format, tmp_path):
    zarr.create_group(tmp_path, zarr_format=zarr_format).create_array("t", data=X[:200])
    zarr.consolidate_metadata(tmp_path)
    zarr.open_array(tmp_path / "t").append(X[200:])
    stale = zarr.open_group(tmp_path, mode="r")
    assert stale["t"].shape == (200, 3)
    with web_server(tmp_path) as server:
        for source in (tmp_path, stale, stale["t"], server.url):
            assert_array_equal(read(source), X)


def test_a_store_that_was_zipped_with_its_folder_is_read_and_a_cut_zip_is_named(tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", data=X)
    zipped = Path(shutil.make_archive(tmp_path / "rows", "zip", tmp_path, "rows.zarr"))
    assert_array_equal(read(zipped), X)
    zipped.write_bytes(zipped.read_bytes()[:-99])
    with pytest.raises(sg.FormatError, match=r"rows\.zip is damaged"):
        read(zipped)


def test_store_objects_and_mappers_are_read_and_stay_writable(tmp_path):
    stores = [
        zarr.storage.LocalStore(tmp_path / "local"),
        zarr.storage.MemoryStore(),
        zarr.storage.ZipStore(tmp_path / "still open.zip", mode="w"),
        zarr.storage.WrapperStore(zarr.storage.LocalStore(tmp_path / "wrapped")),
        fsspec.get_mapper(tmp_path / "mapped", auto_mkdir=True),
    ]
    for store in stores:
        array = zarr.create_array(store, shape=X.shape, dtype="f8", chunks=(300, 3))
        array[:300] = X[:300]
        assert_array_equal(read(store, allow_missing_chunks=True)[:300], X[:300])
        array[300:] = X[300:]
        assert_array_equal(read(store), X)
    stores[2].close()
