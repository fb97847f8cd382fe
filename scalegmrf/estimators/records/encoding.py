"""Estimators' arguments as JSON plus arrays, so that files can hold them without pickles."""

from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse

from scalegmrf.limits import check_size
from scalegmrf.precision.base import PrecisionModel
from scalegmrf.precision.registry import MODELS
from scalegmrf.support import Support, as_support, entries_of, support_with
from scalegmrf.symmetric import check_entries

Arrays = dict[str, np.ndarray]

_SPARSE = "sparse-argument"


def encode(value: Any, arrays: Arrays, *, as_masks: bool = False, listed: bool = True) -> Any:
    """JSON for ``value``, which refers to the arrays that it adds to ``arrays``.

    ``as_masks`` writes supports and sparse matrices as version 1 did. A precision model must be in
    the registry, unless ``listed`` is False.
    """

    def stored(array: np.ndarray, folder: str = "argument") -> str:
        arrays[key := f"{folder}/{len(arrays)}"] = array
        return key

    again = partial(encode, arrays=arrays, as_masks=as_masks, listed=listed)
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, PrecisionModel):
        name = type(value).__name__
        if listed and MODELS.get(name) is not type(value):
            raise TypeError(f"A file cannot hold a {name}, only one of {sorted(MODELS)}.")
        settings = value.get_params(deep=False)
        return {"model": name, "settings": {key: again(item) for key, item in settings.items()}}
    if as_masks and (isinstance(value, Support) or scipy.sparse.issparse(value)):
        return {"support": stored(as_support(value).mask)}
    if isinstance(value, Support):
        return {"entries": stored(entries_of(value), _SPARSE), "n": value.n_features}
    if scipy.sparse.issparse(value):
        matrix = scipy.sparse.csr_array(value).sorted_indices().tocoo()
        parts = matrix.data, *np.array(matrix.coords, np.int64)
        return {"coo": [stored(part, _SPARSE) for part in parts], "n": int(matrix.shape[0])}
    if isinstance(value, set | frozenset):
        return again(sorted(value))
    if isinstance(value, list | tuple):
        return [again(item) for item in value]
    return {"array": stored(np.asarray(value))}


def decode(value: Any, arrays: Arrays) -> Any:
    """The inverse of ``encode``."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "model" in value:
        settings = {key: decode(item, arrays) for key, item in value["settings"].items()}
        return MODELS[value["model"]](**settings)
    if "n" not in value:
        return Support(arrays[value["support"]]) if "support" in value else arrays[value["array"]]
    check_size(n := int(value["n"]), 1)
    if "coo" in value:
        data, rows, columns = (arrays[key] for key in value["coo"])
        return scipy.sparse.csr_array((data, (rows, columns)), (n, n))
    check_entries(entries := arrays[value["entries"]].astype(np.int64), n)
    return support_with(entries, n)


def version_for(arrays: Arrays) -> int:
    """The oldest version of the model format that can hold these encoded arguments."""
    return 2 if any(key.startswith(_SPARSE) for key in arrays) else 1
