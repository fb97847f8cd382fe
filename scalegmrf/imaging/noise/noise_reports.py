"""Tell a caller, such as the command, which noise a restoration estimated."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from scalegmrf.imaging.noise.noise_model import NoiseModel
from scalegmrf.progress import logger

_listener: ContextVar[Callable[[str], object]] = ContextVar("listener", default=logger.debug)


@contextmanager
def reporting_noise(listener: Callable[[str], object]) -> Iterator[None]:
    """Give ``listener`` a line for each estimate that this thread makes within the block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report_noise(estimates: Mapping[str, NoiseModel]) -> None:
    """Report the estimate for each named part of an image, or one for all if they agree."""
    lines = {part: str(noise) for part, noise in estimates.items()}
    if len(set(lines.values())) == 1:
        _listener.get()(f"Noise: {lines.popitem()[1]}")
        return
    for part, line in lines.items():
        _listener.get()(f"Noise of {part}: {line}")
