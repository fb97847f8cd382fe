"""Estimators' arguments as JSON plus arrays, so that files can hold them without pickles."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse

from scalegmrf.precision.base import PrecisionModel
from scalegmrf.precision.registry import MODELS
from scalegmrf.support import Support, as_support


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for ``value``, which refers to the arrays that it adds to ``arrays``."""

    def stored(array: np.ndarray) -> str:
        arrays[key := f"argument/{len(arrays)}"] = array
        return key

    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, PrecisionModel):
        name = type(value).__name__
        if MODELS.get(name) is not type(value):
            raise TypeError(f"A file cannot hold a {name}, only one of {sorted(MODELS)}.")
        settings = value.get_params(deep=False)
        return {"model": name, "settings": {k: encode(v, arrays) for k, v in settings.items()}}
    if isinstance(value, Support) or scipy.sparse.issparse(value):
        return {"support": stored(as_support(value).mask)}
    if isinstance(value, set | frozenset):
        return encode(sorted(value), arrays)
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    return {"array": stored(np.asarray(value))}


def decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of ``encode``."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "model" in value:
        settings = {key: decode(item, arrays) for key, item in value["settings"].items()}
        return MODELS[value["model"]](**settings)
    return Support(arrays[value["support"]]) if "support" in value else arrays[value["array"]]
