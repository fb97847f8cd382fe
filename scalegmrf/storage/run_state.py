"""A run's state as the JSON values and flat arrays that a checkpoint holds.

The stored names are spelled out here, so that renaming a field cannot change the format.
"""

from typing import Any

import numpy as np

from scalegmrf.em.moments import Moments
from scalegmrf.em.run import Iterate, Move, Objective, Phase, Progress, Run, Step
from scalegmrf.em.shortlist import FIRST_WIDTH, SignatureModel
from scalegmrf.storage.parameter_arrays import (
    from_arrays,
    prefixed,
    to_arrays,
    unprefixed,
)
from scalegmrf.symmetric import check_entries

Arrays = dict[str, np.ndarray]


def pack_run(run: Run) -> tuple[dict[str, Any], Arrays]:
    """The values that JSON can hold, and the arrays."""
    latest, arrays = pack_iterate(run.latest)
    best: Any = None
    if run.best is run.latest:
        best = "latest"
    elif run.best is not None:
        best, own = pack_iterate(run.best)
        arrays |= prefixed("best", own)
    progress = run.progress
    # JSON has no infinity, so these go in an array.
    arrays["gains"] = np.array(
        [progress.gain, progress.outlook, progress.sampling_loss, run.trial_gain]
    )
    arrays["trial"] = np.array([run.trial_lead, run.longest_leap, run.leap_outlook])
    plain = {
        "latest": latest,
        "best": best,
        "best_objective": run.best_objective and _pack_objective(run.best_objective),
        "history": [[step.n_rows, *_pack_objective(step.objective)] for step in run.history],
        "phase": run.phase.value,
        "batch_rows": run.batch_rows,
        "steps_behind": progress.steps_behind,
        "most_moves": run.most_moves,
        "move": run.move.value,
        "shortlist_width": run.shortlist_width,
        "n_reseeded": run.n_reseeded,
        "origin": run.origin,
    }
    return plain, arrays


def unpack_run(
    plain: dict[str, Any], arrays: Arrays, identity: dict[str, Any], version: int
) -> Run:
    """Undo ``pack_run``, for the fit that ``identity`` describes.

    Raises ValueError, TypeError or LookupError if the entries are damaged.
    """
    run = _version_1(plain, arrays, identity["rows"]) if version == 1 else _version_2(plain, arrays)
    for iterate in filter(None, (run.latest, run.best)):
        n_components, n = iterate.parameters.means.shape
        is_growing = run.phase is Phase.GROWING and n_components < identity["n_components"]
        if n != identity["columns"] or not (is_growing or n_components == identity["n_components"]):
            raise ValueError("its parameters are not of the size that it declares")
    return run


def _version_2(plain: dict[str, Any], arrays: Arrays) -> Run:
    latest = best = unpack_iterate(plain["latest"], arrays)
    if plain["best"] not in ("latest", None):
        best = unpack_iterate(plain["best"], unprefixed("best", arrays))
    gain, outlook, sampling_loss, trial_gain = map(float, arrays["gains"])
    trial_lead, longest_leap, leap_outlook = map(float, arrays.get("trial", [-np.inf, 0, 0]))
    return Run(
        latest=latest,
        batch_rows=plain["batch_rows"] and int(plain["batch_rows"]),
        phase=Phase(plain["phase"]),
        history=tuple(
            Step(int(rows), _unpack_objective(*rest)) for rows, *rest in plain["history"]
        ),
        progress=Progress(gain, outlook, sampling_loss, int(plain["steps_behind"])),
        best_objective=plain["best_objective"] and _unpack_objective(*plain["best_objective"]),
        best=best if plain["best"] else None,
        most_moves=int(plain["most_moves"]),
        trial_gain=trial_gain,
        move=Move(plain.get("move", Move.SPLITS)),
        trial_lead=trial_lead,
        longest_leap=longest_leap,
        leap_outlook=leap_outlook,
        shortlist_width=plain["shortlist_width"] and float(plain["shortlist_width"]),
        n_reseeded=int(plain["n_reseeded"]),
        origin=plain["origin"],
    )


def _version_1(plain: dict[str, Any], arrays: Arrays, n_rows: int) -> Run:
    """Version 1 held a bound for each pass, or for each step of a warm-up on a sample.

    The run carries on from its parameters, on all the rows. Its shortlists are learned again, and
    its bounds, which had no term for the floor, are kept but not compared with later ones.
    """
    rows_read = 0 if plain["warming_up"] else n_rows
    return Run(
        latest=Iterate(from_arrays(arrays), warnings=tuple(plain["warnings"])),
        history=tuple(Step(rows_read, Objective(float(bound))) for bound in plain["bounds"]),
        most_moves=int(plain["moves"]) if plain["warming_up"] else 0,
        shortlist_width=FIRST_WIDTH if plain["shortlist_tries"] else None,
        n_reseeded=int(plain["reseeded"]),
    )


def pack_iterate(iterate: Iterate) -> tuple[dict[str, Any], Arrays]:
    """The parameters' arrays are named as in a model file."""
    arrays = to_arrays(iterate.parameters, with_states=True)
    if iterate.floor is not None:
        arrays["floor"] = np.atleast_2d(iterate.floor).min(axis=0)
        if iterate.floor.ndim == 2:
            arrays["floors"] = iterate.floor
    if iterate.moments is not None:
        arrays |= prefixed("moments", _pack_moments(iterate.moments))
    if iterate.signatures is not None:
        arrays |= prefixed("pivots", to_arrays(iterate.signatures.pivots))
        arrays |= prefixed("signatures", _pack_moments(iterate.signatures.moments))
    return {"is_rough": iterate.is_rough, "warnings": list(iterate.warnings)}, arrays


def unpack_iterate(plain: dict[str, Any], arrays: Arrays) -> Iterate:
    """Undo ``pack_iterate``, checking every size that a kernel would trust."""
    parameters, moments, floor, signatures = from_arrays(arrays), None, None, None
    n_components, n = parameters.means.shape
    if "floor" in arrays:
        floor = _checked(arrays["floor"], (n,))
    if "floors" in arrays:
        floor = _checked(arrays["floors"], (n_components, n))
    if stored := unprefixed("moments", arrays):
        moments = _unpack_moments(stored, n_components, n)
    if stored := unprefixed("signatures", arrays):
        pivots = from_arrays(unprefixed("pivots", arrays))
        p = len(pivots.weights)
        signatures = SignatureModel(pivots, _unpack_moments(stored, n_components, p))
        if pivots.n_features != n or len(signatures.moments.entries) != p * (p + 1) // 2:
            raise ValueError("its shortlists do not suit its mixture")
    warnings = tuple(map(str, plain["warnings"]))
    return Iterate(parameters, moments, floor, bool(plain["is_rough"]), signatures, warnings)


def _pack_moments(moments: Moments) -> Arrays:
    scalings = {} if moments.scalings is None else {"scalings": moments.scalings}
    return scalings | {
        "entries": moments.entries,
        "counts": moments.counts,
        "means": moments.means,
        "covariances": moments.covariances,
        "inferred_share": np.array([moments.inferred_share]),
    }


def _unpack_moments(arrays: Arrays, n_components: int, n: int) -> Moments:
    entries = arrays["entries"].astype(np.int64)
    check_entries(entries, n)
    return Moments(
        entries,
        _checked(arrays["counts"], (n_components,)),
        _checked(arrays["means"], (n_components, n)),
        _checked(arrays["covariances"], (n_components, len(entries))),
        float(_checked(arrays.get("inferred_share", np.zeros(1)), (1,))[0]),
        _checked(arrays["scalings"], (n_components, 2)) if "scalings" in arrays else None,
    )


def _checked(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("its statistics do not suit its mixture")
    return np.array(array, np.float64, order="C")


def _pack_objective(objective: Objective) -> list[Any]:
    return [objective.on_rows, objective.is_whole, objective.on_monitor]


def _unpack_objective(on_rows: Any, is_whole: Any, on_monitor: Any) -> Objective:
    return Objective(float(on_rows), bool(is_whole), on_monitor and float(on_monitor))
