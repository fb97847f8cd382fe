"""Noticing rows and weights that Dask could put in different orders."""

import re
import sys
from typing import Any

from scalegmrf.errors import warn

# The tasks of those of Dask DataFrame's shuffles in which rows arrive in no fixed order.
_UNORDERED = re.compile(r"diskshuffle|(shuffle|hash-join)-transfer")


def warn_of_separate_shuffles(values: Any, weights: Any) -> None:
    """Not an error, since a sort by a unique key restores the order, and a graph can hide one."""
    if "dask.dataframe" in sys.modules and _shuffles(values) != _shuffles(weights):
        warn(
            "The weights may not follow their rows, because Dask orders the rows of a merge or a "
            "shuffle anew each time that it computes it. Pass X and sample_weight as columns of "
            "one Dask DataFrame, without .values or to_dask_array, or persist() that first."
        )


def _shuffles(array: Any) -> set[str]:
    """The names of those in a Dask array's graph."""
    names = {str(key[0] if isinstance(key, tuple) else key) for key in getattr(array, "dask", ())}
    return set(filter(_UNORDERED.match, names))
