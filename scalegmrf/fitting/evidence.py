"""What the rows are worth to tests of edges, given their weights and their missing values."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from scalegmrf.em.e_step.choice import e_step_for
from scalegmrf.em.e_step.interface import EStep
from scalegmrf.em.parameters import Parameters
from scalegmrf.engine.outputs import labels
from scalegmrf.engine.rows.interface import Block
from scalegmrf.fitting.surveyed_rows import Data
from scalegmrf.precision.base import Evidence


def evidence_of(data: Data, parameters: Parameters | None = None) -> list[Evidence]:
    """That of all the rows, or of each component's. Weights or missing values cost a pass."""
    n_groups = 1 if parameters is None else len(parameters.weights)
    if data.table.rows.weights is None and not data.has_missing:
        return [Evidence()] * n_groups
    e_step = None if parameters is None else e_step_for(parameters, allow_nan=data.has_missing)
    tallies = data.table.reduce(partial(_tallies, e_step), name="evidence")
    are_counts = all(tally.are_counts for tally in tallies)
    return [
        (tally if tally.weight else tallies.sum()).evidence(are_counts, data.row_weight)
        for tally in tallies
    ]


@dataclass(frozen=True)
class _Tally:
    """Sums over some rows."""

    weight: float
    squared_weight: float
    are_counts: bool
    """Whether every weight is a whole number."""
    unobserved: np.ndarray | float
    """(n, n): the weight of the rows that lack either of two columns; 0 if no row lacks any."""

    @classmethod
    def of(cls, X: np.ndarray, weights: np.ndarray) -> Self:
        unobserved: np.ndarray | float = 0.0
        if (is_missing := np.isnan(X)).any():
            lacking = weights @ is_missing
            unobserved = lacking + lacking[:, None] - (is_missing.T * weights) @ is_missing
        are_counts = bool((weights == weights.round()).all())
        return cls(float(weights.sum()), float(weights @ weights), are_counts, unobserved)

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(
            self.weight + other.weight,
            self.squared_weight + other.squared_weight,
            self.are_counts and other.are_counts,
            self.unobserved + other.unobserved,
        )

    def evidence(self, are_counts: bool, row_weight: float) -> Evidence:
        """Whole weights count rows. Any others are worth Kish's (Σw)² / Σw² rows."""
        is_plain = are_counts or not self.squared_weight
        per_row = 1.0 if is_plain else min(row_weight * self.weight / self.squared_weight, 1.0)
        if not isinstance(self.unobserved, np.ndarray):
            return Evidence(per_row)
        return Evidence(per_row, np.maximum(1 - self.unobserved / self.weight, 0))


def _tallies(e_step: EStep | None, block: Block) -> np.ndarray:
    """One for each component, in an array so that those of two blocks add up."""
    _, X, weights = block
    if e_step is None:
        return np.array([_Tally.of(X, weights)])
    is_own = labels(X, e_step) == np.arange(len(e_step.means))[:, None]
    return np.array([_Tally.of(X[own], weights[own]) for own in is_own])
