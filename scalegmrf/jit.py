"""The one decorator with which every Numba kernel is compiled, and where compiled code is kept.

No other module uses Numba's private names for caching. ``tests/test_jit.py`` runs each of them.
"""

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import caching, event
from rich.console import Console

from scalegmrf.progress import logger
from scalegmrf.source_stamps import source_stamp

# Numba 0.62 dropped the underscore from this name.
_InTree: Any = getattr(caching, "InTreeCacheLocator", None) or vars(caching)["_InTreeCacheLocator"]


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """``numba.njit``, cached on disk and free of the GIL, so that tasks run side by side."""
    if function is None:
        return partial(kernel, **options)
    # No kernel is passed to C code, and the wrapper for that would take time to compile.
    options |= {"nogil": True, "no_cfunc_wrapper": True}
    compiled: Any = njit(**options)(function)
    compiled._cache = _KernelCache(function)
    return compiled


def can_keep_code() -> bool:
    """Whether there is a folder to which compiled code can be written."""
    return _writable_cache(can_keep_code) is not None


class _KernelCache(caching.NullCache):
    """Numba's disk cache, for installs that are read-only too.

    ``cache=True`` fails on import if it finds no writable folder, fails the call if the disk is
    full, and ignores code that was compiled ahead into a folder that is now read-only. It also
    keeps old code after a change to any file but the kernel's own.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        _stamp_of(function)  # read now, since an upgrade may replace the files while we run

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for place in filter(
            None, (_writable_cache(self._function), _InstalledCache(self._function))
        ):
            with suppress(OSError):
                if (code := place.load_overload(sig, target_context)) is not None:
                    return code
        _say_that_kernels_compile()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if (place := _writable_cache(self._function)) is None:
            _say_that_nothing_is_kept()
            return
        try:
            place.remove_stale_code()
            place.save_overload(sig, cres)
        except OSError:
            _say_that_nothing_is_kept()


def _stamp_of(function: Callable[..., Any]) -> str:
    return source_stamp(function.__module__, function.__code__.co_filename)


class _StampedFormat(caching.CompileResultCacheImpl):
    """Puts the sources' stamp in the files' names.

    Numba keeps its own stamp in an index, which it writes before the code. In between, or after a
    kill, another process would take the old code for the new.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._stamp = _stamp_of(function)
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        name, _, line_and_python = super().get_filename_base(fullname, abiflags).rpartition("-")
        self.any_version = f"{name}-*.{line_and_python.rpartition('.')[2]}.*"
        self.this_version = f"{name}-{self._stamp}-"
        return self.this_version + line_and_python


class _StampedCache(caching.FunctionCache):
    _impl_class: Any = _StampedFormat

    def remove_stale_code(self) -> None:
        """Delete what other sources compiled to. pip leaves it behind."""
        for file in Path(self.cache_path).glob(self._impl.any_version):
            if not file.name.startswith(self._impl.this_version):
                with suppress(OSError):  # another process was quicker, or it is another user's
                    file.unlink()


def _writable_cache(function: Callable[..., Any]) -> _StampedCache | None:
    try:
        return _StampedCache(function)
    except RuntimeError:
        # The temporary folder is no way out, since another user could replace the code there.
        return None


class _InstalledLocator(_InTree):
    def ensure_cache_path(self) -> None:
        """Numba would require the folder to be writable."""


class _InstalledFormat(_StampedFormat):
    _locator_classes = [_InstalledLocator, *caching.CacheImpl._locator_classes]  # noqa: RUF012


class _InstalledCache(caching.FunctionCache):
    """The code in the package's own ``__pycache__`` folders, which is only read."""

    _impl_class: Any = _InstalledFormat


class _CollectorPause(event.Listener):
    """Holds off the garbage collector while a kernel compiles, which saves a tenth of the time."""

    def __init__(self) -> None:
        self._paused_for: Any = None  # Numba compiles on one thread at a time

    def on_start(self, event: Any) -> None:
        compiled = event.data["dispatcher"]
        if gc.isenabled() and isinstance(getattr(compiled, "_cache", None), _KernelCache):
            self._paused_for = compiled
            gc.disable()

    def on_end(self, event: Any) -> None:
        if event.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _CollectorPause())


@cache
def _say_that_kernels_compile() -> None:
    message = "scalegmrf is compiling code for this processor, once. That can take half a minute."
    logger.info(message)
    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        print(message, file=sys.stderr)


@cache
def _say_that_nothing_is_kept() -> None:
    logger.warning(
        "scalegmrf has nowhere to keep its compiled code, so each process compiles it again. "
        "Set NUMBA_CACHE_DIR to a writable folder, or run `scalegmrf compile` when you install."
    )
