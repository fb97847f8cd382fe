"""Errors that say what to write, for arguments and habits that come from other libraries."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn, TypeVar, cast

from scalegmrf.precision.base import PrecisionModel
from scalegmrf.precision.registry import MODELS

Constructor = TypeVar("Constructor", bound=Callable[..., None])

_OTHER_NAMES = {"full": "dense", "sphere": "spherical"}
_DROP_IN = "scalegmrf.GaussianMixture takes all of scikit-learn's arguments."
_SYNONYMS = {
    "assume_centered": "zero_mean",
    "df": "degrees_of_freedom",
    "dof": "degrees_of_freedom",
    "frozen": "fixed",
    "k": "n_components",
    "n_clusters": "n_components",
    "nu": "degrees_of_freedom",
    "seed": "random_state",
}
_ADVICE = {
    "alpha": "Write precision=DebiasedGlasso(alpha) or precision=Glasso(alpha). Their alpha is on "
    "the correlation scale, and scikit-learn's is on the covariance scale.",
    "support": "Write precision=KnownSupport(support).",
    "rank": "Write precision=LowRank(rank).",
    "init_params": "Leave it out, since a mixture tries several starts itself, or give means_init. "
    + _DROP_IN,
    "verbose_interval": f"Leave it out. {_DROP_IN}",
    "covariances_init": "Give their inverses as precisions_init.",
    "missing_values": "Mark them with NaN, and write GMRFMixture(allow_nan=True).",
    "n_jobs": "Leave it out. A fit uses the current Dask Client, or else every core.",
    "sample_weight": "Pass it to fit.",
    **dict.fromkeys(
        (
            "allow_nan",
            "degrees_of_freedom",
            "exact",
            "fixed",
            "n_components",
            "precision",
            "zero_mean",
        ),
        "scalegmrf.GMRFMixture takes it.",
    ),
}


def explaining_near_misses(constructor: Constructor) -> Constructor:
    """An ``__init__`` with the same signature, which advises on a keyword that it lacks."""
    known = list(inspect.signature(constructor).parameters)[1:]

    @functools.wraps(constructor)
    def checked(self: Any, *args: Any, **keywords: Any) -> None:
        refuse_unknown(self, keywords, known, TypeError)
        constructor(self, *args, **keywords)

    return cast(Constructor, checked)


def refuse_unknown(
    estimator: Any, keywords: Mapping[str, Any], known: Collection[str], error: type[Exception]
) -> None:
    """Raise ``error`` for the first keyword that is not known. Nested names go by their head."""
    for keyword, value in keywords.items():
        if (name := keyword.partition("__")[0]) not in known:
            owner = type(estimator).__name__
            raise error(f"Invalid parameter {name!r} for {owner}. {_advice(name, value, known)}")


def refuse_precision(value: Any) -> NoReturn:
    """Raise TypeError for a ``precision=`` that is not a precision model."""
    if isinstance(value, str) and (named := _call_of_model(value)):
        call = named
    elif isinstance(value, type) and issubclass(value, PrecisionModel):
        call = f"{value.__name__}(), with the parentheses"
    elif isinstance(value, float):
        call = f"DebiasedGlasso(alpha={value})"
    elif hasattr(value, "shape") or hasattr(value, "mask"):
        call = "KnownSupport(support) for a graph, or give first matrices as precisions_init"
    else:
        call = "AdaptiveGraph(), Dense() or KnownSupport(support), for example"
    shown = repr(value) if isinstance(value, str | float) else f"a {type(value).__name__}"
    raise TypeError(f"precision must be a precision model, not {shown}. Write precision={call}.")


def _call_of_model(word: str) -> str | None:
    """How to write the model whose name begins with ``word``."""
    beginning = _OTHER_NAMES.get(word.lower(), word.lower())
    for name, model in MODELS.items():
        if beginning and name.lower().startswith(beginning):
            parameters = inspect.signature(model).parameters.values()
            return f"{name}({', '.join(p.name for p in parameters if p.default is p.empty)})"
    return None


def _advice(name: str, value: Any, known: Collection[str]) -> str:
    if name == "covariance_type":
        call = _call_of_model(str(value)) or "Dense(), Tied(), Diagonal() or Spherical()"
        return f"Write precision={call}. {_DROP_IN}"
    if _SYNONYMS.get(name) in known:
        return f"Write {_SYNONYMS[name]}."
    if name in _ADVICE:
        return _ADVICE[name]
    if similar := difflib.get_close_matches(name, known, n=1):
        return f"Did you mean {similar[0]}?"
    return f"Valid parameters are: {sorted(known)}."
