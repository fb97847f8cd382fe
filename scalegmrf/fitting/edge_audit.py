"""Checking that rows suit the tests of edges, which take them to be independent and Gaussian.

The test of i and j sums the products of their residuals, given all the other columns. One pass
measures how far such a sum is from its assumed distribution, and so how many times too often a
pair would pass by chance. Each measure first gives up what sampling error could explain.
"""

import math
from dataclasses import dataclass, fields
from functools import partial
from typing import cast

import numpy as np
from scipy import fft
from scipy.special import chdtrc, chdtri

from scalegmrf.em.e_step.choice import e_step_for
from scalegmrf.em.e_step.incomplete import IncompleteEStep
from scalegmrf.em.e_step.interface import EStep
from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.run import Iterate
from scalegmrf.em.spacing import Spacing
from scalegmrf.engine.outputs import labels
from scalegmrf.engine.rows.interface import Block
from scalegmrf.fitting.surveyed_rows import Data
from scalegmrf.precision.base import PrecisionModel
from scalegmrf.symmetric import symmetric

_MOST_EXCESS = 1.5  # times the chance edges that the rate allows, about what the tests leave spare
_MOST_LAGS = 64
_HARMLESS_BLUR = 0.25  # of a variance, which takes up to a fifth off a correlation


def audit_edges(
    data: Data, parameters: Parameters, model: PrecisionModel, moments: Moments
) -> list[str]:
    """Why the model's promised rate does not hold. ``moments`` are those that it tested."""
    rate, n, components = model.promised_rate, parameters.n_features, parameters.components
    if rate is None or n < 2:
        return []
    e_step = e_step_for(parameters, allow_nan=data.has_missing)
    sums = data.table.reduce(partial(_sums, parameters, e_step), name="audit")
    n_edges = np.array([max(len(each.entries) - n, 1) for each in components])
    thresholds = chdtri(1, rate * n_edges / math.comb(n, 2))
    distances, powers = sums.distances, sums.powers
    if model.is_tied:
        distances, powers, moments = distances.sum(0)[None], powers.sum(0)[None], moments.tied()
    # A row is one draw, whatever its weight. The moments also count a stream's earlier batches.
    mean_weight = data.survey.columns.weight / data.n_rows
    counts = np.maximum(moments.counts * data.row_weight / mean_weight, 1)
    scatters = (symmetric(moments.entries, values, n) for values in moments.covariances)
    breadths = map(_breadth, components, scatters)
    by_rows = max(map(_excess_from_rows, distances, breadths, thresholds))
    by_cells = max(map(_excess_from_cells, powers, counts, thresholds))
    by_order = _excess_from_order(sums.lagged, data.n_rows, float(thresholds.mean()))

    harm = f"so more edges may be false than false_discovery_rate={rate:g} says."
    messages = []
    if by_rows > _MOST_EXCESS:
        is_gaussian = parameters.degrees_of_freedom is None
        remedy = 'Fit with degrees_of_freedom="auto", or drop' if is_gaussian else "Drop"
        messages.append(
            f"The rows have heavier tails than the model, or a few are wild, {harm} {remedy} the "
            "rows that score_samples finds least likely."
        )
    elif by_cells > _MOST_EXCESS:
        messages.append(
            f"Columns have heavy tails, skew or wild values of their own, {harm} Correct those "
            "values, or give each column normal scores, as scikit-learn's "
            'QuantileTransformer(output_distribution="normal") does.'
        )
    if by_order > _MOST_EXCESS:
        messages.append(
            "Neighbouring rows are autocorrelated, as in a time series or in groups that the model "
            f"lacks, {harm} Fit the residuals of an autoregression or of the groups' means, or "
            "keep only rows that lie far enough apart."
        )
    return messages


def audit_piles(data: Data, spacing: Spacing | None, iterate: Iterate) -> list[str]:
    """Whether the floor for a pile is wide enough to hide a component's edges."""
    if spacing is None or iterate.floor is None or iterate.moments is None:
        return []
    is_blurred = (iterate.floor > _HARMLESS_BLUR * iterate.moments.variances).any(axis=0)
    columns = np.flatnonzero(is_blurred & (spacing.piles[1].max(axis=0) > spacing.steps))
    if not len(columns):
        return []
    names = data.table.rows.names
    first = str(columns[0]) if names is None else repr(names[columns[0]])
    return [
        f"Equal values pile up in {len(columns)} column(s), of which the first is {first}. Their "
        "variances were widened so that the piles attract no component, which weakens or hides "
        "their edges. To read a cluster's graph, fit a GMRF to the rows that predict gives it."
    ]


@dataclass(frozen=True)
class _Sums:
    """Over each component's own rows, of which a Student t's are scaled by its row weights."""

    distances: np.ndarray
    """(K, 6): the rows; and weighted sums of 1, m, m², δ and δ², for m observed columns at a
    squared distance δ."""
    powers: np.ndarray
    """(K, 5, n): weighted sums of the observed residuals' powers, from 0 to 4."""
    lagged: np.ndarray
    """(lags + 1, n): sums of each residual times a later row's, whatever their components."""

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


def _sums(parameters: Parameters, e_step: EStep, block: Block) -> _Sums:
    n_components, n = parameters.means.shape
    distances, powers = np.zeros((n_components, 6)), np.zeros((n_components, 5, n))
    owners = np.where(block.weights > 0, labels(block.X, e_step), -1)
    residuals = np.zeros(block.X.shape)
    for k in np.unique(owners[owners >= 0]):
        X, weights = block.X[owners == k].astype(np.float64), block.weights[owners == k]
        z, squares = _residuals(X, parameters.components[k])
        term = (~np.isnan(X)).astype(np.float64)
        m = term.sum(axis=1)
        distances[k] = len(X), weights.sum(), *(np.array([m, m**2, squares, squares**2]) @ weights)
        for power in range(5):
            powers[k, power], term = weights @ term, term * z
        residuals[owners == k] = z
    size = fft.next_fast_len(len(residuals) + _MOST_LAGS, real=True)
    spectra = np.abs(fft.rfft(residuals, size, axis=0)) ** 2
    return _Sums(distances, powers, fft.irfft(spectra, size, axis=0)[: _MOST_LAGS + 1].copy())


def _residuals(X: np.ndarray, component: Component) -> tuple[np.ndarray, np.ndarray]:
    """(m, n) standardised residuals, which are 0 in missing cells; and (m,) squared distances."""
    n_observed = (~np.isnan(X)).sum(axis=1)
    if n_observed.min() < X.shape[1]:
        alone = e_step_for(Parameters(np.ones(1), (component,)), allow_nan=True)
        X = cast(IncompleteEStep, alone).imputed(X, with_deviations=False)[:, 0]
    gradients = (X - component.mean) @ component.precision()
    squares = np.maximum(np.vecdot(gradients, X - component.mean), 0)
    nu = component.degrees_of_freedom
    row_weights = (1 + n_observed / nu) / (1 + squares / nu)
    return gradients * np.sqrt(row_weights[:, None] / component.diagonal()), row_weights * squares


def _excess(variances: np.ndarray | float, threshold: float) -> float:
    """How many times too often normal scores with these variances pass a χ² threshold."""
    passing = chdtrc(1, threshold / np.maximum(variances, 1e-3))
    return float(np.mean(passing) / chdtrc(1, threshold))


def _breadth(component: Component, scatter: np.ndarray) -> float:
    """The effective share of the directions in which the whitened rows vary.

    It is below 1 if columns are constant, or if the graph lacks edges. Distances then vary more.
    """
    whitened = component.precision() @ scatter
    return float(whitened.trace() ** 2 / (np.vdot(whitened, whitened.T) + 1e-300) / len(scatter))


def _excess_from_rows(distances: np.ndarray, breadth: float, threshold: float) -> float:
    """Rows that vary in size raise every score's variance by Mardia's relative kurtosis."""
    n_rows, weight, sizes, squared_sizes, first, second = distances
    if not first * breadth > 1e-6 * sizes:
        return 0.0
    kurtosis = second / (first / sizes) ** 2 / (squared_sizes + 2 * sizes / breadth)
    dimension = breadth * sizes / weight
    return _excess(kurtosis - 4 * math.sqrt(8 / (dimension * (dimension + 2) * n_rows)), threshold)


def _excess_from_cells(powers: np.ndarray, n_rows: float, threshold: float) -> float:
    """Two long-tailed columns can coincide in one row. These are Edgeworth's leading terms."""
    _, _, second, third, fourth = powers / np.maximum(powers[0], 1e-300)
    second = np.maximum(second, 1e-6)  # a column that only the floor widens has no shape
    skews = np.maximum(np.abs(third) / second**1.5 - 2 * math.sqrt(6 / n_rows), 0)
    kurtoses = np.maximum(fourth / second**2 - 3 - 2 * math.sqrt(24 / n_rows), 0)
    terms = threshold**2 / 24 * _mean_product(kurtoses)
    terms += threshold**3 / 72 * _mean_product(skews**2)
    return float(1 + terms / n_rows)


def _mean_product(values: np.ndarray) -> float:
    """Over the pairs of different columns."""
    return float((values.sum() ** 2 - values @ values) / (len(values) * (len(values) - 1)))


def _excess_from_order(lagged: np.ndarray, n_rows: int, threshold: float) -> float:
    """By Bartlett's formula, a score's variance is 1 + 2 Σ ρᵢ(lag) ρⱼ(lag)."""
    n_lags = min(_MOST_LAGS, n_rows // 10)
    correlations = lagged[1 : n_lags + 1] / np.maximum(lagged[0], 1e-6 * n_rows)
    variances = 1 + 2 * (correlations.T @ correlations)[np.triu_indices(lagged.shape[1], 1)]
    return _excess(variances - 4 * math.sqrt(n_lags) / n_rows, threshold)
