"""The one decorator with which every Numba kernel is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """``numba.njit``, cached on disk and free of the GIL, so that tasks run side by side."""
    if function is None:
        return partial(kernel, **options)
    return njit(cache=True, nogil=True, **options)(function)
