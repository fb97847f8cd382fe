"""What ``scalegmrf info`` says of each kind of file."""

import os

import numpy as np

import scalegmrf as sg
from scalegmrf.imaging.patch_store import Geometry, read_geometry
from scalegmrf.storage.archive import Record, interpreting, read_record
from scalegmrf.storage.locations import is_url
from scalegmrf.storage.parameter_arrays import unprefixed
from scalegmrf.storage.run_state import unpack_run
from scalegmrf.storage.stores import open_array


def describe(path: str) -> dict[str, object]:
    """Named facts about a store, a checkpoint, or anything that ``load`` reads."""
    if os.path.isdir(path):
        return _store(path)
    try:
        record = read_record(path)
    except (FileNotFoundError, IsADirectoryError):
        if not is_url(path):
            raise
        return _store(path)  # An object store has no folders to tell it by.
    if record.kind == "checkpoint":
        with interpreting(path):
            return _checkpoint(record)
    model = sg.load(path)
    if isinstance(model, sg.PatchPrior):
        return {"kind": "patch prior", **_patches(model), **_mixture(model.mixture)}
    if isinstance(model, sg.GMRFMixture):
        return {"kind": "mixture", **_mixture(model)}
    if isinstance(model, sg.GaussianMixture):
        return {
            "kind": "scikit-learn style mixture",
            "components": len(model.weights_),
            "variables": model.n_features_in_,
            "covariance type": model.covariance_type,
        }
    return {
        "kind": "single Student t" if np.isfinite(model.degrees_of_freedom_) else "single Gaussian",
        "variables": model.n_features_in_,
        "edges": np.count_nonzero(np.triu(model.precision_, 1)),
    }


def _store(path: str) -> dict[str, object]:
    array = open_array(path)
    facts = {"shape": array.shape, "dtype": array.dtype, "chunks": array.chunks}
    if geometry := read_geometry(array):
        return {"kind": "patch store", **facts, **_patches(geometry)}
    return {"kind": "Zarr array", **facts}


def _patches(described: sg.PatchPrior | Geometry) -> dict[str, object]:
    facts: dict[str, object] = {"patch shape": described.patch_shape}
    if described.data_range is not None:
        facts["data range"] = f"{described.data_range:g}"
    if described.channel_ranges is not None:
        facts["images' range"] = ", ".join(f"{a:g} to {b:g}" for a, b in described.channel_ranges)
    return facts


def _checkpoint(record: Record) -> dict[str, object]:
    identity, runs = record.meta["identity"], record.meta["runs"]
    arrays = unprefixed(str(len(runs) - 1), record.arrays)
    latest = unpack_run(runs[-1], arrays, identity, record.version)
    return {
        "kind": "checkpoint",
        "components": identity["n_components"],
        "variables": identity["columns"],
        "rows": identity["rows"],
        "restart": len(runs),
        "iterations": len(latest.history),
    }


def _mixture(mixture: sg.GMRFMixture) -> dict[str, object]:
    edges = [mixture.graph(k).nnz // 2 for k in range(len(mixture.weights_))]
    degrees = mixture.degrees_of_freedom_
    tails = {"degrees of freedom": f"{degrees.min():.3g} to {degrees.max():.3g}"}
    return {
        "components": len(edges),
        **(tails if np.isfinite(degrees).all() else {}),
        "variables": mixture.n_features_in_,
        "precision": "default" if mixture.precision is None else type(mixture.precision).__name__,
        "mean edges": f"{np.mean(edges):.1f}",
        "iterations": mixture.n_iter_,
        "converged": "yes" if mixture.converged_ else "no",
        "log-likelihood": f"{mixture.lower_bound_:.4f} nats per row",
    }
