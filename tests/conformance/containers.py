"""Every kind of container that holds rows.

``CONTAINERS[name](X, folder)`` is that container with the (N, n) float array ``X`` in it. NaN
becomes the container's own null, mask or fill value. Files go in the empty ``folder``. Frames name
their columns x0, x1, and so on. Every container can be read any number of times.
"""

import dask.array as da
import dask.dataframe as dd
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import scipy.sparse
import xarray as xr
import zarr

FILL_VALUE = -9999.0


class OnlyAnArrayMethod:
    def __init__(self, X):
        self._X = X

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self._X, dtype)


def names(X):
    return [f"x{column}" for column in range(X.shape[1])]


def masked(X):
    return np.ma.array(np.where(np.isnan(X), FILL_VALUE, X), mask=np.isnan(X))


def pandas_frame(X):
    return pd.DataFrame(X, columns=names(X))


def arrow_table(X):
    return pa.Table.from_pandas(pandas_frame(X), preserve_index=False)


def polars_frame(X):
    return pl.from_arrow(arrow_table(X))


def data_array(X):
    return xr.DataArray(X, dims=("row", "column"), coords={"column": names(X)}, name="x")


def memory_map(X, folder):
    np.save(folder / "rows.npy", X)
    return np.load(folder / "rows.npy", mmap_mode="r")


def zarr_path(X, folder, chunks, **options):
    zarr.create_array(
        folder / "rows.zarr", data=X, chunks=chunks, config={"write_empty_chunks": True}, **options
    )
    return folder / "rows.zarr"


def filtered_dask_frame(X):
    """Its first and last partitions are empty."""
    frame = pandas_frame(X).assign(wanted=True)
    others = frame.assign(wanted=False)
    whole = dd.from_pandas(pd.concat([others, frame, others], ignore_index=True), npartitions=7)
    return whole[whole["wanted"]][names(X)]


def parquet_folder(X, folder, **other_columns):
    frame = pandas_frame(X).assign(**other_columns)
    dd.from_pandas(frame, npartitions=4).to_parquet(folder / "table", write_index=False)
    return folder / "table"


def hdf5_dataset(X, folder, **options):
    with h5py.File(folder / "rows.h5", "w") as file:
        file.create_dataset("x", data=X, **options)
    return h5py.File(folder / "rows.h5")["x"]


def netcdf_path(X, folder, format="NETCDF4"):
    with netCDF4.Dataset(folder / "rows.nc", "w", format=format) as file:
        file.createDimension("row", X.shape[0])
        file.createDimension("column", X.shape[1])
        file.createVariable("x", X.dtype, ("row", "column"), fill_value=FILL_VALUE)[:] = masked(X)
    return folder / "rows.nc"


CONTAINERS = {
    "numpy": lambda X, folder: X.copy(),
    "numpy_fortran": lambda X, folder: np.asfortranarray(X),
    "numpy_big_endian": lambda X, folder: X.astype(X.dtype.newbyteorder(">")),
    "numpy_masked": lambda X, folder: masked(X),
    "memory_map": memory_map,
    "lists": lambda X, folder: masked(X).tolist(),
    "array_method": lambda X, folder: OnlyAnArrayMethod(X),
    "pandas": lambda X, folder: pandas_frame(X),
    "pandas_nullable": lambda X, folder: pandas_frame(X).astype("Float64"),
    "pandas_arrow": lambda X, folder: arrow_table(X).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda X, folder: polars_frame(X),
    "polars_lazy": lambda X, folder: polars_frame(X).lazy(),
    "arrow_table": lambda X, folder: pa.Table.from_batches(arrow_table(X).to_batches(97)),
    "arrow_batch": lambda X, folder: arrow_table(X).to_batches()[0],
    "arrow_dataset": lambda X, folder: pyarrow.dataset.dataset(parquet_folder(X, folder)),
    "dask_array": lambda X, folder: da.from_array(X, chunks=(101, -1)),
    "dask_array_split_columns": lambda X, folder: da.from_array(X, chunks=(len(X) // 2 + 1, 2)),
    "dask_array_masked": lambda X, folder: da.from_array(masked(X), (173, -1), asarray=False),
    "dask_frame": lambda X, folder: dd.from_pandas(pandas_frame(X), npartitions=3),
    "dask_frame_filtered": lambda X, folder: filtered_dask_frame(X),
    "dask_parquet": lambda X, folder: dd.read_parquet(parquet_folder(X, folder, id="a"))[names(X)],
    "xarray": lambda X, folder: data_array(X),
    "xarray_dask": lambda X, folder: data_array(X).chunk(row=77),
    "xarray_netcdf": lambda X, folder: xr.open_dataarray(netcdf_path(X, folder)),
    "zarr_path": lambda X, folder: zarr_path(X, folder, (89, X.shape[1])),
    "zarr_array": lambda X, folder: zarr.open_array(zarr_path(X, folder, (len(X), 2))),
    "hdf5": hdf5_dataset,
    "hdf5_chunked": lambda X, folder: hdf5_dataset(
        X, folder, chunks=(min(61, len(X)), 1), compression="gzip"
    ),
    "netcdf": lambda X, folder: netCDF4.Dataset(netcdf_path(X, folder))["x"],
    "netcdf_classic": lambda X, folder: netCDF4.Dataset(netcdf_path(X, folder, "NETCDF3_CLASSIC"))[
        "x"
    ],
    "sparse_csr": lambda X, folder: scipy.sparse.csr_array(X),
    "sparse_csc_matrix": lambda X, folder: scipy.sparse.csc_matrix(X),
    "sparse_coo": lambda X, folder: scipy.sparse.coo_array(X),
}
