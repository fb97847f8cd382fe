"""The first pass: check every row, take each column's moments, and fingerprint the data."""

import hashlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scalegmrf.engine.passes import Table
from scalegmrf.engine.rows.checksums import checksums
from scalegmrf.engine.rows.interface import Block, Rows
from scalegmrf.jit import kernel


@dataclass(frozen=True)
class Columns:
    """The weighted mean and variance of each column's observed values."""

    weight: float
    means: np.ndarray
    variances: np.ndarray
    observed: np.ndarray
    """(n,): the weight of those values."""

    def __add__(self, other: "Columns") -> "Columns":
        if not (self.weight and other.weight):
            return self if self.weight else other
        observed, apart = self.observed + other.observed, other.means - self.means
        share = other.observed / np.where(observed > 0, observed, 1)
        variances = (1 - share) * (self.variances + share * apart**2) + share * other.variances
        return Columns(self.weight + other.weight, self.means + share * apart, variances, observed)


@dataclass(frozen=True)
class Survey:
    """Totals over some blocks."""

    positives: np.ndarray
    """For each block, its rows of positive weight."""
    n_incomplete: int
    """Rows with a missing value, whatever their weight."""
    columns: Columns
    values_digest: bytes
    weights_digest: bytes
    checksums: np.ndarray
    """One for each block, if they were asked for."""

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            np.concatenate([self.positives, other.positives]),
            self.n_incomplete + other.n_incomplete,
            self.columns + other.columns,
            hashlib.sha256(self.values_digest + other.values_digest).digest(),
            hashlib.sha256(self.weights_digest + other.weights_digest).digest(),
            np.concatenate([self.checksums, other.checksums]),
        )

    @property
    def n_rows(self) -> int:
        """Rows of positive weight."""
        return int(self.positives.sum())

    @property
    def row_weight(self) -> float:
        """The weight of one row: 1, as for counts, unless the weights average less."""
        return min(1.0, self.columns.weight / self.n_rows)


def survey(table: Table, *, fingerprint: bool = False, checksum: bool = False) -> Survey:
    """Raises ValueError for a row that cannot be used. Digests depend on values, not dtypes."""
    rows = replace(table.rows, values=None, weights=None)
    result: Survey = table.reduce_stored(
        partial(_survey_block, rows, fingerprint, checksum), "survey"
    )
    return result


def digest(array: np.ndarray) -> bytes:
    """SHA-256 of the values as float64."""
    return hashlib.sha256(np.ascontiguousarray(array, "<f8").data).digest()


def _survey_block(rows: Rows, fingerprint: bool, checksum: bool, stored: Block) -> Survey:
    _, X, weights = rows.prepared(stored, check=True)
    sums = checksums(stored.X, weights, len(X)) if checksum else np.empty(0, np.uint64)
    if n_incomplete := int(np.isnan(X).any(axis=1).sum()) if rows.allow_nan else 0:
        X = np.where(np.isnan(X), np.nan, X)  # NaN has many bit patterns, and a digest needs one
        columns = observed_columns(X, weights)
    else:
        total, means, variances = _column_moments(X, weights)
        columns = Columns(total, means, variances, np.full(len(means), total))
    digests = (digest(X), digest(weights)) if fingerprint else (b"", b"")
    return Survey(np.array([np.count_nonzero(weights)]), n_incomplete, columns, *digests, sums)


def observed_columns(X: np.ndarray, weights: np.ndarray) -> Columns:
    """Taken about each column's heaviest value, so that a constant one has no variance at all."""
    shares = np.where(np.isnan(X), 0, weights[:, None])
    observed, origin = shares.sum(axis=0), X[shares.argmax(axis=0), np.arange(X.shape[1])]
    origin = np.where(observed > 0, origin, 0).astype(np.float64)
    shares /= np.where(observed > 0, observed, 1)
    d = np.where(shares > 0, X - origin, 0)
    shifts = (shares * d).sum(axis=0)
    variances = (shares * (d - shifts) ** 2).sum(axis=0)
    return Columns(float(weights.sum()), origin + shifts, variances, observed)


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
