"""Settings of the whole process that threads need for a while, such as BLAS's thread count."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from contextlib import _GeneratorContextManager


def shared_by_threads(
    setting: Callable[[], AbstractContextManager[object]],
) -> Callable[[], "_GeneratorContextManager[None]"]:
    """Make ``setting`` last from the first thread in to the last one out."""
    lock, held, holders = threading.Lock(), ExitStack(), 0

    @contextmanager
    @functools.wraps(setting)
    def hold() -> Iterator[None]:
        nonlocal holders
        with lock:
            if holders == 0:
                held.enter_context(setting())
            holders += 1
        try:
            yield
        finally:
            with lock:
                holders -= 1
                if holders == 0:
                    held.close()

    return hold
