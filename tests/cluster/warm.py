"""Imported by the fork server, so that each new process starts with the kernels loaded."""

import warnings

import dask.array  # noqa: F401
import zarr  # noqa: F401

import scalegmrf.engine.runners.cluster  # noqa: F401
from tests.cluster import harness

with warnings.catch_warnings(action="ignore"):
    for precision in harness.PRECISIONS:
        harness.mixture(precision, device="cpu").fit(harness.rows()[::200])
