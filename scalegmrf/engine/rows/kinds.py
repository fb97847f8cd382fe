"""Telling what a value is, without importing a library for the sake of asking."""

import sys


def is_instance(value: object, module: str, *names: str) -> bool:
    """Whether ``value`` is of one of these classes of ``module``."""
    loaded = sys.modules.get(module)
    return any(isinstance(value, getattr(loaded, name, ())) for name in names)


def is_dask_array(value: object) -> bool:
    return is_instance(value, "dask.array", "Array")


def is_dask_frame(value: object) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame")


def is_stored(value: object) -> bool:
    """Whether ``value`` is the rows of a Zarr array."""
    return is_instance(value, "scalegmrf.storage.stored_rows", "StoredRows")
