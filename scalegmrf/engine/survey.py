"""The first pass: check every row, take each column's moments, and fingerprint the data."""

import hashlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from scalegmrf.engine.passes import Table
from scalegmrf.engine.sources import Block
from scalegmrf.jit import kernel


@dataclass(frozen=True)
class Columns:
    """The weighted mean and variance of each column."""

    weight: float
    means: np.ndarray
    variances: np.ndarray

    def __add__(self, other: "Columns") -> "Columns":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, apart = self.weight + other.weight, other.means - self.means
        share = other.weight / weight
        variances = (1 - share) * (self.variances + share * apart**2) + share * other.variances
        return Columns(weight, self.means + share * apart, variances)


@dataclass(frozen=True)
class Survey:
    """Totals over some blocks."""

    positives: np.ndarray
    """For each block, its rows of positive weight."""
    columns: Columns
    values_digest: bytes
    weights_digest: bytes

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            np.concatenate([self.positives, other.positives]),
            self.columns + other.columns,
            hashlib.sha256(self.values_digest + other.values_digest).digest(),
            hashlib.sha256(self.weights_digest + other.weights_digest).digest(),
        )

    @property
    def n_rows(self) -> int:
        """Rows of positive weight."""
        return int(self.positives.sum())

    @property
    def row_weight(self) -> float:
        """The weight of one row: 1, as for counts, unless the weights average less."""
        return min(1.0, self.columns.weight / self.n_rows)


def survey(table: Table, *, fingerprint: bool) -> Survey:
    """Raises ValueError for a row that cannot be used. Digests depend on values, not dtypes."""
    work = partial(_survey_block, fingerprint=fingerprint)
    result: Survey = table.reduce(work, check=True, name="survey")
    return result


def digest(array: np.ndarray) -> bytes:
    """SHA-256 of the values as float64."""
    return hashlib.sha256(np.ascontiguousarray(array, "<f8").data).digest()


def _survey_block(block: Block, fingerprint: bool) -> Survey:
    digests = (digest(block.X), digest(block.weights)) if fingerprint else (b"", b"")
    columns = Columns(*_column_moments(block.X, block.weights))
    return Survey(np.array([np.count_nonzero(block.weights)]), columns, *digests)


@kernel
def _column_moments(X: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Taken about the heaviest row, so that little cancels."""
    n, total, heaviest = X.shape[1], 0.0, 0
    for row in range(len(X)):
        total += weights[row]
        heaviest = row if weights[row] > weights[heaviest] else heaviest
    means, variances = np.zeros(n), np.zeros(n)
    for row in range(len(X)):
        share = weights[row] / total if total else 0.0
        for j in range(n):
            d = np.float64(X[row, j]) - np.float64(X[heaviest, j])
            means[j] += share * d
            variances[j] += share * d * d
    for j in range(n):
        variances[j] = max(variances[j] - means[j] ** 2, 0.0)
        means[j] += X[heaviest, j]
    return total, means, variances
