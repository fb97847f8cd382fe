"""The result and the arguments of a fit, as the record that a model file holds."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from scalegmrf.em.floors import NoiseVariance
from scalegmrf.em.run import Iterate
from scalegmrf.estimators.arguments import decode, encode
from scalegmrf.estimators.fitted import Fitted
from scalegmrf.fitting.streaming import Seen
from scalegmrf.storage.archive import Record
from scalegmrf.storage.run_state import pack_iterate, unpack_iterate

# These describe one machine, or are secret.
UNSAVED = ("checkpoint", "device", "storage_options")
# Saved only if they are set, so that releases which lack them can open the other files.
_LATER = ("allow_nan", "fixed")


def pack_model(fitted: Fitted, arguments: dict[str, Any], names: np.ndarray | None) -> Record:
    """Of kind "mixture". Other kinds of model file add to it."""
    arguments = {key: value for key, value in arguments.items() if key not in _LATER or value}
    if not isinstance(arguments["random_state"], Integral):
        arguments["random_state"] = None
    arrays: dict[str, np.ndarray] = {}
    meta: dict[str, Any] = {
        "arguments": {k: encode(v, arrays) for k, v in arguments.items() if k not in UNSAVED},
        "feature_names": None if names is None else list(names),
        "converged": fitted.converged,
        "stop_reason": fitted.stop_reason,
        "lower_bound": fitted.bound,
        "problem": fitted.problem,
        "reg_covar_is_noise": isinstance(arguments["reg_covar"], NoiseVariance),
    }
    iterate = fitted.iterate or Iterate(fitted.parameters)
    if iterate.moments is None:  # warm starts of the solvers are kept only for partial_fit
        bare = tuple(replace(component, state={}) for component in fitted.parameters.components)
        iterate = replace(iterate, parameters=replace(fitted.parameters, components=bare))
    meta["iterate"], own = pack_iterate(iterate)
    arrays |= own | {"lower_bounds": np.array(fitted.bounds)}
    if seen := fitted.seen:
        meta["seen"] = [seen.n_rows, seen.row_weight, seen.shortlist_width]
        if seen.recording_steps is not None:
            arrays["recording_steps"] = seen.recording_steps
    return Record("mixture", meta, arrays)


def unpack_model(record: Record) -> tuple[Fitted, dict[str, Any], np.ndarray | None]:
    """Undo ``pack_model``. Call it under ``archive.interpreting``, which words the errors."""
    meta, arrays = record.meta, record.arrays
    arguments = {key: decode(item, arrays) for key, item in meta["arguments"].items()}
    bounds = tuple(map(float, arrays["lower_bounds"]))
    names = None if meta["feature_names"] is None else np.array(meta["feature_names"], object)
    if meta.get("reg_covar_is_noise"):
        arguments["reg_covar"] = NoiseVariance(arguments["reg_covar"] or 0)
    iterate = unpack_iterate(meta.get("iterate", {"is_rough": False, "warnings": []}), arrays)
    fitted = Fitted(
        iterate.parameters,
        bounds,
        bool(meta["converged"]),
        meta.get("stop_reason"),
        meta.get("lower_bound"),
        iterate,
        _seen(record, iterate.parameters.n_features),
        meta.get("problem"),
    )
    return fitted, arguments, names


def _seen(record: Record, n_features: int) -> Seen | None:
    if "seen" not in record.meta:
        return None
    (n_rows, row_weight, width), steps = record.meta["seen"], record.arrays.get("recording_steps")
    if steps is not None and steps.shape != (n_features,):
        raise ValueError("its recording steps do not suit its mixture")
    return Seen(float(n_rows), float(row_weight), steps, width and float(width))
