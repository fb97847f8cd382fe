"""Stand-ins for missing values, so that the starts can treat every row as complete.

They are random draws from one Gaussian, given the rest of the row. Means would not do: a cell of
the first partition could have no spread in a column, and EM would never widen it again.
"""

import zlib
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scalegmrf.em.missing.incomplete_rows import Conditionals
from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import hard_assignment
from scalegmrf.em.spacing import fences, without_wild
from scalegmrf.em.statistics import Pattern
from scalegmrf.engine.passes import pairwise_sum
from scalegmrf.engine.rows.interface import Transform
from scalegmrf.engine.survey import Columns, observed_columns
from scalegmrf.symmetric import symmetric

SAMPLE_ROWS = 2048  # eight for each column of the widest table whose correlations are used
_ITERATIONS = 6  # each cuts the error by about the share that is missing
_SWOLLEN = 10  # far more than a sample of that size errs by
_MOST_CORRELATED_COLUMNS = 256  # the cost is cubic; wider tables are filled column by column


@dataclass(frozen=True)
class Filler:
    """A transform of blocks that replaces each NaN, after any earlier ``transform``."""

    columns: Columns
    gaussian: Conditionals
    """Of the standardised columns."""
    seed: int
    transform: Transform | None

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        weights: np.ndarray,
        columns: Columns,
        seed: int,
        transform: Transform | None,
    ) -> Self:
        """By a few steps of EM on a sample of (m, n) rows."""
        X = without_wild(X, bounds := fences(X))
        columns = _tamed(columns, X, weights, bounds)
        Z, (m, n) = _standardised(X, columns), X.shape
        gaussian = _laid_out(Component.from_diagonal(np.zeros(n), np.ones(n), n))
        if n <= _MOST_CORRELATED_COLUMNS:
            pattern = Pattern.complete(n)
            for _ in range(_ITERATIONS):
                statistics = pairwise_sum(
                    piece.summarise(weights[rows], hard_assignment(0 * rows, 1), pattern)
                    for rows, piece in gaussian.pieces(Z, np.arange(m))
                )
                moments = Moments.of(statistics, gaussian.forms.centres, pattern.entries)
                scatter = m * symmetric(pattern.entries, moments.covariances[0], n)
                shrunk = (scatter + n * np.eye(n)) / (m + n)
                gaussian = _laid_out(Component.of(moments.means[0], np.linalg.inv(shrunk)))
        return cls(columns, gaussian, seed, transform)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        X = np.array(X if self.transform is None else self.transform(X), np.float64, order="C")
        missing, Z = np.isnan(X), _standardised(X, self.columns)
        rng = np.random.default_rng([self.seed, zlib.crc32(missing.data)])
        for rows, piece in self.gaussian.pieces(Z, np.flatnonzero(missing.any(axis=1))):
            Z[rows] = piece.completed(0, rng.standard_normal((len(rows), Z.shape[1])))
        return np.where(missing, self.columns.means + Z * np.sqrt(self.columns.variances), X)


def _tamed(columns: Columns, X: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> Columns:
    """The table's moments; but the sample's, where wild values have swollen a variance."""
    sample = observed_columns(X, weights)
    is_swollen = np.isfinite(bounds[0]) & (columns.variances > _SWOLLEN * sample.variances)
    return replace(
        columns,
        means=np.where(is_swollen, sample.means, columns.means),
        variances=np.where(is_swollen, sample.variances, columns.variances),
    )


def _standardised(X: np.ndarray, columns: Columns) -> np.ndarray:
    scale = np.sqrt(np.where(columns.variances > 0, columns.variances, 1))
    return np.asarray((X - columns.means) / scale)


def _laid_out(component: Component) -> Conditionals:
    parameters = Parameters(np.ones(1), (component,))
    return Conditionals.of(parameters, Scorer.of(parameters))
