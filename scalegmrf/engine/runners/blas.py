"""One BLAS thread per task: Dask supplies the parallelism, and results do not vary with it."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from scalegmrf.engine.runners.process_wide import shared_by_threads

_controller = functools.cache(ThreadpoolController)


@shared_by_threads
@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For NumPy's BLAS and SciPy's."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def one_thread_for_all() -> Iterator[None]:
    """Also one OpenMP thread, since scikit-learn's k-means sums in an order that varies."""
    with one_blas_thread(), _controller_with_openmp().limit(limits=1, user_api="openmp"):
        yield


@functools.cache
def _controller_with_openmp() -> ThreadpoolController:
    """A controller knows only the libraries that were loaded before it was made."""
    import sklearn.cluster  # noqa: F401

    return ThreadpoolController()
