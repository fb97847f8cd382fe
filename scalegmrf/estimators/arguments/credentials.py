"""Keeping an estimator's credentials out of its displays and its pickles."""

from collections.abc import Mapping
from typing import Any

from sklearn.base import BaseEstimator

from scalegmrf.storage.locations import is_url, redact


class DiscreetEstimator(BaseEstimator):
    """An estimator whose ``storage_options``, and passwords in URLs, are never shown.

    A pipeline or a search displays the estimators inside it from their ``get_params``, without
    calling their own ``repr``. So the values that ``get_params`` returns hide themselves.
    """

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments. Credentials keep their value, but print as ``***``."""
        return {name: _masked(name, value) for name, value in super().get_params(deep).items()}

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        # An unfitted estimator keeps its credentials, for parallel searches that pickle it to fit.
        if not hasattr(self, "n_features_in_"):
            return state
        return {name: _stripped(name, value) for name, value in state.items()}


class _MaskedOptions(dict[str, Any]):
    def __repr__(self) -> str:
        return repr(dict.fromkeys(self, "***"))


class _MaskedUrl(str):
    def __repr__(self) -> str:
        return repr(redact(self))


def _masked(name: str, value: Any) -> Any:
    if isinstance(value, _MaskedOptions | _MaskedUrl):  # `clone` expects the very same object back
        return value
    if name == "storage_options" and isinstance(value, Mapping):
        return _MaskedOptions(value)
    return _MaskedUrl(value) if is_url(value) and redact(value) != value else value


def _stripped(name: str, value: Any) -> Any:
    if name == "storage_options":
        return None
    return redact(value) if is_url(value) else value
