"""What each worker has: versions, a working GPU and its speed, and access to a store."""

import platform
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from scalegmrf import __version__
from scalegmrf.engine.gpus.gpu import GpuStatus, gpu_status
from scalegmrf.engine.gpus.rates import Rates
from scalegmrf.engine.reference_job import N_COMPONENTS, reference_rates
from scalegmrf.engine.runners.choice import current_runner
from scalegmrf.storage.locations import Location, StorageOptions, is_url, redact
from scalegmrf.storage.stored_rows import StoredRows
from scalegmrf.storage.stores import open_array

_PACKAGES = (
    "numpy",
    "numba",
    "dask",
    "distributed",
    "zarr",
    "dask-cuda",
    "cupy-cuda12x",
    "cupy-cuda13x",
)


@dataclass(frozen=True)
class Report:
    """One worker's findings."""

    worker: str
    versions: dict[str, str]
    gpu: GpuStatus
    store_error: str | None
    """Why the store cannot be read; None if it can, or if none was given."""
    rates: dict[str, Rates] = field(default_factory=dict)
    """For each stage of a small job on patches, if the GPU is usable."""

    def speeds(self) -> list[str]:
        """A line for each stage, with its rates and the faster place for a large fit."""
        return [
            f"{stage}: {rates}; the "
            + ("GPU" if rates.gpu_items_per_core_item(N_COMPONENTS) > 1 else "core")
            + " is faster"
            for stage, rates in self.rates.items()
        ]


def examine(store: Location | None = None, storage_options: StorageOptions = None) -> list[Report]:
    """A report from each worker of the current Client, or from this process."""
    if store is not None and not is_url(store):
        store = Path(store).expanduser().resolve()  # as a fit would send it
    runner = current_runner()
    workers = sorted(runner.workers())
    answers = runner.ask_workers(partial(_findings, store, storage_options), workers)
    silence = "the worker did not answer the scheduler"
    unknown: Any = ({}, GpuStatus(False, silence, False), silence)
    return [Report(worker, *answers.get(worker, unknown)) for worker in workers]


def _findings(
    store: Location | None, storage_options: StorageOptions
) -> tuple[dict[str, str], GpuStatus, str | None, dict[str, Rates]]:
    # The installed metadata of an editable install goes stale when its source is updated.
    versions = {"python": platform.python_version(), "scalegmrf": __version__}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    store_error = None
    if store is not None:
        try:
            np.asarray(StoredRows(open_array(store, storage_options), allow_missing=False)[:1])
        except Exception as error:  # reporting it is the point
            store_error = redact(error, storage_options)
    rates = reference_rates() if gpu_status(second_chance=True).usable else {}
    return versions, gpu_status(), store_error, rates
