"""The result and the arguments of a fit, as the record that a model file holds."""

from numbers import Integral
from typing import Any

import numpy as np

from scalegmrf.em.parameters import Parameters
from scalegmrf.em.run import Iterate
from scalegmrf.em.spacing import MOST_PILES, Spacing
from scalegmrf.estimators.fitted import Fitted
from scalegmrf.estimators.records.encoding import decode, encode, version_for
from scalegmrf.fitting.streaming import Seen
from scalegmrf.storage.archive import STUDENT_T_VERSION, Record
from scalegmrf.storage.run_state import pack_iterate, unpack_iterate

# These describe one machine, or are secret.
UNSAVED = ("checkpoint", "device", "storage_options")
# Saved only if they are set, so that releases which lack them can open the other files.
_LATER = ("allow_nan", "fixed")


def pack_model(fitted: Fitted, arguments: dict[str, Any], names: np.ndarray | None) -> Record:
    """Of kind "mixture". Other kinds of model file add to it."""
    arguments = {key: value for key, value in arguments.items() if key not in _LATER or value}
    if arguments["degrees_of_freedom"] is None:  # likewise, but an array has no truth value
        del arguments["degrees_of_freedom"]
    is_noise = bool(arguments.pop("reg_covar_is_noise"))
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
        "reg_covar_is_noise": is_noise,
    }
    meta["iterate"], own = pack_iterate(fitted.iterate or Iterate(fitted.parameters))
    arrays |= own | {"lower_bounds": np.array(fitted.bounds)}
    if seen := fitted.seen:
        meta["seen"] = [seen.n_rows, seen.row_weight, seen.shortlist_width]
        if spacing := seen.spacing:
            arrays["recording_steps"] = spacing.steps
            arrays["spacing"] = np.stack([spacing.gaps, spacing.widths, spacing.n_rows])
            if spacing.piles.any():
                arrays["spacing_piles"] = spacing.piles
    is_student_t = "degrees_of_freedom" in arrays.keys() | arguments.keys()
    version = STUDENT_T_VERSION if is_student_t else version_for(arrays)
    return Record("mixture", meta, arrays, version)


def unpack_model(record: Record) -> tuple[Fitted, dict[str, Any], np.ndarray | None]:
    """Undo ``pack_model``. Call it under ``archive.interpreting``, which words the errors."""
    meta, arrays = record.meta, record.arrays
    arguments = {key: decode(item, arrays) for key, item in meta["arguments"].items()}
    bounds = tuple(map(float, arrays["lower_bounds"]))
    names = None if meta["feature_names"] is None else np.array(meta["feature_names"], object)
    arguments["reg_covar_is_noise"] = bool(meta.get("reg_covar_is_noise"))
    iterate = unpack_iterate(meta.get("iterate", {"is_rough": False, "warnings": []}), arrays)
    fitted = Fitted(
        iterate.parameters,
        bounds,
        bool(meta["converged"]),
        meta.get("stop_reason"),
        meta.get("lower_bound"),
        iterate,
        _seen(record, iterate.parameters),
        meta.get("problem"),
    )
    return fitted, arguments, names


def _seen(record: Record, parameters: Parameters) -> Seen | None:
    if "seen" not in record.meta:
        return None
    n_rows, row_weight, width = record.meta["seen"]
    spacing = _spacing(record.arrays, parameters, float(n_rows))
    return Seen(float(n_rows), float(row_weight), spacing, width and float(width))


def _spacing(
    arrays: dict[str, np.ndarray], parameters: Parameters, n_rows: float
) -> Spacing | None:
    steps, rest, n = arrays.get("recording_steps"), arrays.get("spacing"), parameters.n_features
    if steps is None:
        return None
    piles = arrays.get("spacing_piles", none := np.zeros((2, MOST_PILES, n)))
    is_whole = steps.shape == (n,) and piles.shape == none.shape
    if not is_whole or (rest is not None and rest.shape != (3, n)):
        raise ValueError("its recording steps do not suit its mixture")
    if rest is None:
        return Spacing.supposed(parameters, n_rows, steps)
    gaps, widths, judged_rows = rest
    return Spacing(gaps, steps > 0, widths, piles, judged_rows)
