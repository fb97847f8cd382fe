"""Letting a task reuse the memory that it frees.

Dask starts workers with ``MALLOC_TRIM_THRESHOLD_`` set, which makes glibc return every array above
128 KiB to the system when it is freed. Faulting those pages in again cost both steps a tenth.
"""

import ctypes
import functools
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from scalegmrf.engine.runners.process_wide import shared_by_threads

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_LEAST_MMAP, _MOST_MMAP = 2**17, 2**25  # the range in which glibc adapts when it is left alone


@shared_by_threads
@contextmanager
def reusing_memory() -> Iterator[None]:
    """For workers. Dask's thresholds are back in force once no task of ours is running."""
    trim = _dasks_trim_threshold()
    if trim is None:
        yield
        return
    _set_thresholds(mmap=_MOST_MMAP, trim=2 * _MOST_MMAP)
    try:
        yield
    finally:
        _set_thresholds(mmap=_LEAST_MMAP, trim=trim)


@functools.cache
def _dasks_trim_threshold() -> int | None:
    """None without glibc, or if the process's owner has tuned it further."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    untuned = trim.isdigit() and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    return int(trim) if untuned and platform.libc_ver()[0] == "glibc" else None


def _set_thresholds(mmap: int, trim: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_MMAP_THRESHOLD, mmap)
    mallopt(_M_TRIM_THRESHOLD, trim)
