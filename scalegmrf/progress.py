"""Progress of long work: a bar in a terminal or notebook, plain lines in a job's log."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

logger = logging.getLogger("scalegmrf")

_SECONDS_BETWEEN_LINES = 5.0


class Meter:
    """Counts finished steps, and reports them with the time spent and the time left."""

    def __init__(
        self, title: str, total: int, done: float, console: Console | None, bar: Progress | None
    ) -> None:
        self._title, self._total, self._done, self._done_before = title, total, done, done
        self._console, self._bar = console, bar
        self._started = time.monotonic()
        self._last_line = -float("inf")
        self._unprinted = ""
        if bar is not None:
            self._task = bar.add_task(title, total=total, completed=int(done), status="")

    def advance(self, steps: float = 1, note: str = "", steps_left: float | None = None) -> None:
        """Count ``steps`` more. Give ``steps_left`` when the work may end before its total."""
        self._done += steps
        spent = time.monotonic() - self._started
        if steps_left is None:
            steps_left = self._total - self._done
        left = spent * steps_left / ((self._done - self._done_before) or 1)
        status = f"{note}  {_clock(spent)} spent, about {_clock(left)} left".strip()
        line = f"{self._title} {round(self._done, 2):.12g}/{self._total}  {status}"
        logger.debug("%s", line)
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done, status=status)
            return
        self._unprinted = line
        if spent - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = spent
            self.flush()

    def flush(self) -> None:
        """Print the latest line, if it was held back."""
        if self._console is not None and self._unprinted:
            self._console.out(self._unprinted, highlight=False)
        self._unprinted = ""


@contextmanager
def progress(title: str, total: int, *, show: bool, done: float = 0) -> Iterator[Meter]:
    """Report on standard error while the block runs; with ``show=False``, only log."""
    console = Console(stderr=True) if show else None
    if console is None or not _can_redraw(console):
        meter = Meter(title, total, done, console, None)
        yield meter
        meter.flush()
        return
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=12),
        MofNCompleteColumn(),
        TextColumn("{task.fields[status]}", markup=False),
        console=console,
        refresh_per_second=2,
    ) as bar:
        yield Meter(title, total, done, console, bar)


def _can_redraw(console: Console) -> bool:
    if console.is_jupyter:
        return find_spec("ipywidgets") is not None  # without it Rich draws no bar until the end
    return console.is_terminal and not console.is_dumb_terminal


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
