"""Testing edges at a false discovery rate.

The gains of forward selection rank edges well, but are no tests: each pair has two chances, and a
variable that only stands in for a later one keeps its gain. So they serve to find each variable's
neighbours, and every pair is then tested afresh, given those.
"""

from collections.abc import Sequence

import numpy as np

from scalegmrf.precision.base import Problem
from scalegmrf.precision.forward_selection import discovery_threshold


def discoveries(
    covariances: np.ndarray,
    rows: np.ndarray,
    gains: np.ndarray,
    problems: Sequence[Problem],
    rate: float,
) -> np.ndarray:
    """(n, n): a mask, with its diagonal, of the edges that Benjamini and Hochberg's rule accepts.

    The (G, n, n) ``covariances`` and (G,) ``rows`` are those behind ``gains``, and are of the G
    ``problems``.
    """
    freedom, n = tested_freedom(problems), len(gains)
    shares = np.stack([np.broadcast_to(_unfilled_shares(each), (n, n)) for each in problems])
    gains = gains * np.average(shares, axis=0, weights=rows + 1e-300)
    neighbours = np.maximum(gains, gains.T) >= discovery_threshold(gains, freedom, rate)
    statistics = pair_statistics(covariances, rows, neighbours, shares)
    passes = statistics >= discovery_threshold(statistics, freedom, rate)
    return np.asarray(passes | np.eye(n, dtype=bool))


def tested_freedom(problems: Sequence[Problem]) -> int:
    """A component with next to no rows adds nothing to a statistic, even by chance."""
    return max(sum(problem.n_samples > 2 for problem in problems), 1)


def pair_statistics(
    covariances: np.ndarray, rows: np.ndarray, neighbours: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """(n, n): for a pair with no edge, at most about χ² on G degrees of freedom.

    The pair has one likelihood ratio given the other ``neighbours`` of i, and one given those of
    j. The mean of their roots varies no more than either, however they are correlated.
    (G, n, n) ``shares`` are the parts of the ratios that count.
    """
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    correlations = covariances / deviations[:, :, None] / deviations[:, None, :]
    roots = np.empty(neighbours.shape)
    for i, row in enumerate(neighbours):
        given = np.flatnonzero(row)
        r = _partial_correlations(correlations, i, given)
        # Bartlett's multiplier, with which the likelihood ratio is χ² on as few as ten rows.
        spare = np.maximum(rows[:, None] - len(given) + row - 1.5, 0)
        ratios = -spare * np.log1p(-np.minimum(r**2, 1 - 1e-12))
        roots[i] = np.sqrt((shares[:, i] * ratios).sum(axis=0))
    return np.asarray(((roots + roots.T) / 2) ** 2)


def _partial_correlations(R: np.ndarray, i: int, given: np.ndarray) -> np.ndarray:
    """(G, n): of variable i with each other, given ``given`` less that other."""
    known = R[:, given]
    inverse = np.linalg.inv(known[:, :, given])
    slopes = inverse @ known
    variances = np.maximum(1 - (slopes * known).sum(axis=1), 1e-12)
    own = variances[:, i, None]
    r = (R[:, i] - (slopes[:, :, i, None] * known).sum(axis=1)) / np.sqrt(variances * own)
    explained = slopes[:, :, i] / np.sqrt(np.abs(np.diagonal(inverse, axis1=1, axis2=2)))
    r[:, given] = explained / np.sqrt(own + explained**2)
    r[:, i] = 0
    return np.asarray(r)


def _unfilled_shares(problem: Problem) -> np.ndarray | float:
    """How much of each pair's statistic is owed to observed values.

    Filled cells repeat the edges of the model that filled them. Where it has no edge they dilute
    the statistic, which then needs no discount.
    """
    observed = problem.evidence.observed
    if observed is None:
        return 1.0
    return observed if problem.previous is None else np.where(problem.previous != 0, observed, 1.0)
