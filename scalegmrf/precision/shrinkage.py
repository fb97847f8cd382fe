"""Shrinking a covariance by empirical Bayes, towards that of the other components.

Each covariance has an inverse-Wishart prior, whose scale matrix is a multiple of a target. That
multiple and the degrees of freedom maximise the marginal likelihood, which needs only the
eigenvalues of the sample covariance relative to the target. The target is the scatter of the other
components' rows, itself shrunk towards independent columns. So no row is counted twice, and a
single Gaussian is shrunk towards independent columns alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from scalegmrf.backend import Device
from scalegmrf.jit import kernel
from scalegmrf.precision import rescue
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.precision.dense import Dense

# The prior's degrees of freedom beyond n − 1. It has a mean only above 2. At the upper limit it
# outweighs the rows a thousand to one.
_LEAST_FREEDOM, _MOST_FREEDOM_PER_ROW = 2.5, 1e3
# On the correlation scale. It keeps the target positive definite despite float32 rounding in S.
_LEAST_VARIANCE = 1e-9
# Rows for each column that the other components can count for. Components that share their rows
# look alike, and with no limit they would be made equal, a state that EM never leaves.
_MOST_BORROWED = 4.0
_MOST_DRIFT = 0.2  # in the logarithms of the rows and their scatter; the evidence is flat so near
_WILD = 1e4  # a hundred times the deviation
_TESTS_PRIOR_ROWS = 5.0  # a heavier prior would lend a component the edges of the others
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Posterior:
    """What is known of one covariance. Scatters are (n, n) sums of squares and products."""

    scatter: np.ndarray
    rows: float
    """Behind ``scatter``, less one for the mean."""
    prior_scatter: np.ndarray
    prior_rows: float
    state: dict[str, np.ndarray]
    """The prior's fit, for the next M-step."""
    part_in_target: float
    """Of a parameter of the target, this component's part: 0 if no other has lent it rows."""

    def covariance(self, trust: float = 1.0) -> np.ndarray:
        """The covariance of a new row about the estimated mean, with ``trust`` times the prior."""
        return (self.scatter + trust * self.prior_scatter) * self.weight(trust)

    def for_graph(self, mask: np.ndarray) -> np.ndarray:
        """The covariance to refit on an (n, n) mask."""
        return self.covariance(trust_on(mask))

    def for_tests(self) -> tuple[np.ndarray, float]:
        """A covariance on which to test edges, and its rows. The prior only keeps it invertible."""
        trust = min(1.0, _TESTS_PRIOR_ROWS / (self.prior_rows + 2))
        return self.covariance(trust), self.rows + trust * self.prior_rows

    def n_parameters(self, n_edges: int, trust: float = 1.0) -> int:
        """The effective number: an edge counts by the share that the rows have in its value.

        What the components borrow from each other is fitted too, and counts once among them all.
        """
        own = self.rows / (self.rows + trust * self.prior_rows)
        return len(self.scatter) + round(n_edges * (own + (1 - own) * self.part_in_target))

    def weight(self, trust: float = 1.0) -> float:
        """What one row's scatter counts for in ``covariance``."""
        return (1 + 1 / (self.rows + 1)) / (self.rows + trust * self.prior_rows)


def trust_on(mask: np.ndarray) -> float:
    """How much of the prior a graph needs: less than the complete one, having fewer parameters.

    The root of the density came within 0.01 nats a column of the best share on grids and tables.
    """
    return math.sqrt(np.count_nonzero(mask) / mask.size)


class Shrunk(PrecisionModel):
    """The inverse of each shrunk covariance: a quick stand-in for the models that learn graphs."""

    def pool(self, problems: Sequence[Problem]) -> dict[str, np.ndarray]:
        return pool_scatter(problems)

    def estimate(self, problems: Sequence[Problem], device: Device | None = None) -> list[Estimate]:
        return [on_complete_graph(each, posterior(each, reuse=True)) for each in problems]


def on_complete_graph(problem: Problem, known: Posterior) -> Estimate:
    """The estimate with every edge."""
    (estimate,) = Dense().estimate([replace(problem, covariance=known.covariance())])
    n_edges = estimate.n_parameters - len(known.scatter)
    return replace(estimate, n_parameters=known.n_parameters(n_edges), state=known.state)


def pool_scatter(problems: Sequence[Problem]) -> dict[str, np.ndarray]:
    """Sum the components' scatters, and find the prior on that sum."""
    scatter, floor, count, rows = np.zeros(()), np.zeros(()), 0.0, 0.0
    ceilings = _ceilings(problems)
    for problem in problems:
        own, own_rows = _scatter(problem)
        scatter, rows = scatter + _lent(own, problem, ceilings), rows + own_rows
        floor = floor + _count(problem) * np.minimum(problem.floor, ceilings)
        count += _count(problem)
    deviations = np.sqrt(scatter.diagonal() / rows)
    scales = np.outer(deviations, deviations)
    variances, axes = np.linalg.eigh(scatter / rows / scales)
    # Rounding can leave a singular S slightly indefinite.
    lift = max(_LEAST_VARIANCE, -2 * variances[0])
    freedom, strength = _fit_prior(np.maximum(variances, lift), rows, math.inf)
    floors = (floor / rows / deviations**2) @ axes**2
    variances = np.maximum(variances, 0)
    limits = variances + _most_underestimate(variances, floors, rows)
    prior = np.minimum(strength, (rows + freedom - 2) * limits - rows * variances)
    prior_scatter = (axes * (prior + rows * lift)) @ axes.T * scales
    return {
        "scatter": scatter,
        "count": np.array(count),
        "rows": np.array(rows),
        "prior_scatter": (prior_scatter + prior_scatter.T) / 2,
        "prior_rows": np.array(freedom - 2),
        "floor": floor / count,
        "ceilings": ceilings,
    }


def posterior(problem: Problem, shrinkage: float = 1.0, *, reuse: bool = False) -> Posterior:
    """Fit the prior, and multiply its weight by ``shrinkage``.

    ``problem.pooled`` is from ``pool_scatter``. Without it, the component stands alone. With
    ``reuse``, a rough M-step on much the same rows keeps the last one's fit, and so saves an
    eigendecomposition.
    """
    pooled = problem.pooled or pool_scatter([problem])
    scatter, rows = _scatter(problem)
    others = pooled["scatter"] - _lent(scatter, problem, pooled["ceilings"])
    target = others + pooled["prior_scatter"]
    has_others = pooled["rows"] > rows
    part = float(rows / (pooled["rows"] + pooled["prior_rows"])) if has_others else 0.0
    sizes = np.log([rows, np.mean(scatter.diagonal() / target.diagonal())])
    if reuse and problem.allowed_gap > 0 and (last := problem.state.get("prior")) is not None:
        multiple, prior_rows, *last_sizes = last
        if np.abs(sizes - last_sizes).max() < _MOST_DRIFT:
            return Posterior(scatter, rows, multiple * target, prior_rows, {"prior": last}, part)
    is_reusable = True
    try:
        relative = eigh(scatter / rows, target, eigvals_only=True, check_finite=False)
    except np.linalg.LinAlgError:  # another component's rounding errors outweigh the prior
        target, is_reusable = np.diag(pooled["scatter"].diagonal()), False
        relative = eigh(scatter / rows, target, eigvals_only=True, check_finite=False)
    unit = relative.mean()
    lift = max(-2 * relative[0] / unit, 0)
    most = _LEAST_FREEDOM + _MOST_BORROWED * len(target) if has_others else math.inf
    freedom, strength = _fit_prior(np.maximum(relative / unit, 1e-14), rows, most)
    # The target's variances are estimates too, so their reciprocals are too large on average.
    strength *= 1 + 2 / float(pooled["rows"])
    multiple, prior_rows = (shrinkage * strength + rows * lift) * unit, shrinkage * (freedom - 2)
    state = {"prior": np.array([multiple, prior_rows, *sizes])} if is_reusable and not lift else {}
    return Posterior(scatter, rows, multiple * target, prior_rows, state, part)


def _count(problem: Problem) -> float:
    """An inferred part has no sampling error, so the whole is as sure as so many more rows."""
    return max(problem.n_samples, 1e-3) / max(1 - problem.inferred_share, 1e-4)


def _scatter(problem: Problem) -> tuple[np.ndarray, float]:
    count = _count(problem)
    return count * rescue.with_variances(problem)[0], max(count - 1, count / 2)


def _ceilings(problems: Sequence[Problem]) -> np.ndarray:
    """(n,): the most variance that a component may lend to the others, infinite in most columns.

    A component that is far wider than any other holds a wild value, and would blur them all.
    """
    variances, floors = np.stack(
        [
            np.stack(np.broadcast_arrays(each.covariance.diagonal(), each.floor))
            for each in problems
        ],
        axis=1,
    )
    if len(problems) == 1:
        return np.full(variances.shape[1], np.inf)
    # A component that only its floor holds up says nothing of the column's scale.
    next_widest = np.sort(np.where(variances > 2 * floors, variances, 0), axis=0)[-2]
    is_wild = (next_widest > 0) & (variances.max(axis=0) > _WILD * next_widest)
    return np.where(is_wild, next_widest, np.inf)


def _lent(scatter: np.ndarray, problem: Problem, ceilings: np.ndarray) -> np.ndarray:
    """A component's scatter, with its columns scaled down to the ceilings."""
    if np.isinf(ceilings).all():
        return scatter
    scales = np.sqrt(np.minimum(ceilings * _count(problem) / scatter.diagonal(), 1))
    return np.asarray(scatter * np.outer(scales, scales))


def _most_underestimate(variances: np.ndarray, floors: np.ndarray, rows: float) -> np.ndarray:
    """By how much each eigenvalue of a sample covariance can fall short of the true variance.

    Every eigenvalue loses rows to the directions fitted beside it. Those of like size also spread
    out, down to the lower edge of the Marchenko–Pastur law. Without this limit, a prior that suits
    most directions would blur a pair of nearly equal columns.
    """
    n = len(variances)
    if rows <= n + 1:
        return np.full(n, np.inf)
    spread = (1 + math.sqrt(n / rows)) / (1 - math.sqrt(n / rows))
    alike = np.searchsorted(variances, variances * spread**2, side="right") - np.searchsorted(
        variances, variances / spread**2
    )
    left = rows - n + alike
    factors = rows / left / (1 - np.sqrt(alike / left)) ** 2
    return np.maximum((variances - floors) * factors - variances, variances / rows)


@kernel
def _fit_prior(eigenvalues: np.ndarray, rows: float, most_freedom: float) -> tuple[float, float]:
    """The likeliest degrees of freedom beyond n − 1 and scale, by golden-section search."""
    low, high = (
        math.log(_LEAST_FREEDOM),
        math.log(min(_MOST_FREEDOM_PER_ROW * (rows + 1), most_freedom)),
    )
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left = _log_evidence(eigenvalues, rows, math.exp(left))
    at_right = _log_evidence(eigenvalues, rows, math.exp(right))
    while high - low > 1e-3:
        if at_left > at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = _log_evidence(eigenvalues, rows, math.exp(left))
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = _log_evidence(eigenvalues, rows, math.exp(right))
    freedom = math.exp((low + high) / 2)
    return freedom, _best_scale(eigenvalues, rows, freedom)


@kernel
def _log_evidence(eigenvalues: np.ndarray, rows: float, freedom: float) -> float:
    """The log marginal likelihood at the best scale, less a constant."""
    n, scale = len(eigenvalues), _best_scale(eigenvalues, rows, freedom)
    total = -n * rows / 2 * math.log(scale)
    for i in range(n):
        total += math.lgamma((freedom + rows + i) / 2) - math.lgamma((freedom + i) / 2)
        total -= (freedom + n - 1 + rows) / 2 * math.log1p(rows * eigenvalues[i] / scale)
    return total


@kernel(fastmath=True)
def _best_scale(eigenvalues: np.ndarray, rows: float, freedom: float) -> float:
    """The root of the evidence's derivative, by bisection on a logarithmic scale."""
    n = len(eigenvalues)
    goal = n * rows / (freedom + n - 1 + rows)
    low, high = 1e-14, 1e3 * (freedom + n) * max(eigenvalues)
    while high > low * (1 + 1e-9):
        scale, total = math.sqrt(low * high), 0.0
        for value in eigenvalues:
            total += rows * value / (scale + rows * value)
        low, high = (scale, high) if total > goal else (low, scale)
    return low
