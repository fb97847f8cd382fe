"""The options that several commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Option

Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")]
Components = Annotated[int, Option("--components", "-k", min=1, help="Number of Gaussians.")]
PatchCount = Annotated[int, Option("--n-patches", "-n", min=1, help="How many patches to take.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run on this Dask scheduler, or the one in this JSON file."),
]
DataRange = Annotated[
    float | None,
    Option(help="The value of white, if it is not the type's largest, or 1 for floats."),
]


@contextmanager
def connected(scheduler: str | None) -> Iterator[None]:
    """Make a Client current for the block. Dask's configuration supplies any TLS files."""
    if scheduler is None:
        yield
        return
    from distributed import Client

    is_file = scheduler.endswith(".json")
    if is_file and not Path(scheduler).is_file():  # Dask would wait for it for ever.
        raise FileNotFoundError(f"there is no scheduler file {scheduler}")
    with Client(scheduler_file=scheduler) if is_file else Client(scheduler):
        yield
