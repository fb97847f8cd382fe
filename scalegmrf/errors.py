"""The library's own exceptions and warnings. Other mistakes raise the built-in exceptions."""

import sys
import warnings

_NOT_CALLERS = ("scalegmrf.", "contextlib")  # the second holds the frames of our decorators


class FormatError(ValueError):
    """A model, checkpoint or store is damaged, of another kind, or from a newer release."""


class NoEstimateError(ValueError):
    """No positive definite maximum-likelihood estimate exists; the message names the remedy."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and point at the nearest caller that is outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_CALLERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
