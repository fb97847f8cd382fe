"""Checks on single arguments, for the solvers, the precision models and imaging.

These raise ValueError for a wrong type too. scikit-learn's ``check_scalar`` raises TypeError
there, lets NaN pass, and takes about a second to import, which restoring an image does without.
"""

import math
from numbers import Integral, Real
from typing import Any


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number, at least zero."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf or (positive and value == 0):
        least = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {least}, not {value!r}")
    return float(value)


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """An integer from ``least`` to ``most``."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    if int(value) > most:
        raise ValueError(f"{name}={value} is above the limit of {most}")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """One of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
