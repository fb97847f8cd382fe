"""Let the caller of a fit look at the model after each pass over the rows."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from scalegmrf.em.parameters import Parameters


@dataclass
class _Watcher:
    look: Callable[[Parameters], str]
    whole_passes: int = 0
    remark: str = ""


_watcher: ContextVar[_Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(look: Callable[[Parameters], str]) -> Iterator[None]:
    """Fits within the block call ``look`` once a pass, and show its answer with their progress."""
    token = _watcher.set(_Watcher(look))
    try:
        yield
    finally:
        _watcher.reset(token)


def remark(parameters: Parameters, passes: float) -> str:
    """What to add to the line of progress. Steps on batches repeat the last whole pass's."""
    watcher = _watcher.get()
    if watcher is None:
        return ""
    if (whole_passes := math.floor(passes)) != watcher.whole_passes:
        watcher.whole_passes = whole_passes
        watcher.remark = f", {watcher.look(parameters)}" if whole_passes else ""
    return watcher.remark
