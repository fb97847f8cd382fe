"""One run's state as the JSON values and flat arrays that a checkpoint holds."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from scalegmrf.em.run import Run
from scalegmrf.em.shortlist import N_PIVOTS, Router
from scalegmrf.em.statistics import Statistics
from scalegmrf.storage.parameters import from_arrays, prefixed, to_arrays, unprefixed

VERSION = 1

_PLAIN_FIELDS = [f.name for f in fields(Run) if f.name not in ("parameters", "router")]


def pack_run(run: Run) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The values that JSON can hold, and the arrays."""
    arrays = to_arrays(run.parameters, with_states=True)
    if run.router is not None:
        signatures = {key: np.asarray(item) for key, item in asdict(run.router.signatures).items()}
        arrays |= prefixed("pivots", to_arrays(run.router.pivots))
        arrays |= prefixed("signatures", signatures)
    return {name: getattr(run, name) for name in _PLAIN_FIELDS}, arrays


def unpack_run(
    plain: dict[str, Any], arrays: dict[str, np.ndarray], shape: tuple[int, int], version: int
) -> Run:
    """Undo ``pack_run``. ``shape`` is the (components, columns) that the checkpoint declares.

    Raises ValueError, TypeError or LookupError if the entries are damaged.
    """
    parameters, router = from_arrays(arrays), None
    if parameters.means.shape != shape:
        raise ValueError("its parameters are not of the size that it declares")
    if stored := unprefixed("signatures", arrays):
        pivots = from_arrays(unprefixed("pivots", arrays))
        signatures = Statistics(stored["counts"], stored["first"], stored["second"], 0.0)
        K, n = shape
        shapes = [pivots.means.shape, *(stored[key].shape for key in ("counts", "first", "second"))]
        if shapes != [(N_PIVOTS, n), (K,), (K, N_PIVOTS), (K, N_PIVOTS * (N_PIVOTS + 1) // 2)]:
            raise ValueError("its shortlists do not suit its mixture")
        router = Router(pivots, signatures)
    values: dict[str, Any] = {
        key: tuple(item) if isinstance(item, list) else item for key, item in plain.items()
    }
    return Run(parameters, router=router, **values)
