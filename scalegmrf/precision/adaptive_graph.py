"""The default precision model: a graph for each component, chosen with nothing to tune."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.precision import collinearity, rescue
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.precision.edge_tests import discoveries
from scalegmrf.precision.forward_selection import (
    check_rate,
    discovery_threshold,
    edge_gains,
    most_neighbours,
)
from scalegmrf.precision.graph_choice import GraphChoice, count_edges
from scalegmrf.precision.refitting import refit
from scalegmrf.precision.shrinkage import (
    Posterior,
    Shrunk,
    on_complete_graph,
    pool_scatter,
    posterior,
    trust_on,
)
from scalegmrf.scalar_checks import check_number
from scalegmrf.solvers.known_support.maximum_likelihood import SupportProblem
from scalegmrf.solvers.known_support.support_graph import shared_graph
from scalegmrf.solvers.linalg.lapack import log_det

# The first suits edges of every strength; the second, a graph whose edges all stand out.
_RATES = (0.1, 0.002)
_BANDWIDTH = 0.4  # in deviations of a test statistic, for counting the edges near a threshold
_LENIENCE = 1.25  # the regressions' loss is only a guide to that of the whole Gaussian
# The duality gap of a rough refit at two columns a row, where sampling costs over ten times that.
_WIDE_GAP = 0.5
_REMEDY = "raise shrinkage or reg_covar"


class AdaptiveGraph(PrecisionModel):
    """Shrink each covariance, and keep only the edges that help to predict new rows. The default.

    Each covariance is shrunk towards those of the other components, or towards independent columns,
    by as much as the data ask for. Sparse graphs are then proposed by stepwise regression, and
    refitted without a penalty. One of them is kept unless the complete graph would predict better.
    The result does not depend on the columns' units.

    Parameters
    ----------
    false_discovery_rate : float or None
        Give a number, such as 0.05, for a graph that is to be read. It then holds the edges that
        pass a test at that rate, even if a denser one would predict better. One more pass over
        the rows checks that they suit the test, and warns if they do not.
    shrinkage : float
        Multiplies the weight of the prior. Rows with heavy tails can gain from more than 1.

    Examples
    --------
    >>> from scalegmrf import GMRF
    >>> walks = np.random.default_rng(0).normal(size=(1000, 5)).cumsum(axis=1)
    >>> model = GMRF(AdaptiveGraph(false_discovery_rate=0.001)).fit(walks)
    >>> sorted(edge[:2] for edge in model.edges())
    [(0, 1), (1, 2), (2, 3), (3, 4)]
    """

    def __init__(
        self, false_discovery_rate: float | None = None, *, shrinkage: float = 1.0
    ) -> None:
        self.false_discovery_rate = false_discovery_rate
        self.shrinkage = shrinkage

    def check(self, n_features: int, n_components: int) -> None:
        if self.false_discovery_rate is not None:
            check_rate(self.false_discovery_rate)
        check_number("shrinkage", self.shrinkage, positive=True)

    @property
    def promised_rate(self) -> float | None:
        return self.false_discovery_rate

    def caveat(self, state: dict[str, np.ndarray]) -> str | None:
        choice = GraphChoice.from_state(state)
        if self.promised_rate or choice is None or len(choice.mask) < 3 or not choice.mask.all():
            return None
        return (
            "The default precision model kept the complete graph, since no sparse one would "
            "predict as well, so an edge here is no sign of dependence. For a graph to read, fit "
            "with precision=AdaptiveGraph(false_discovery_rate=0.05)."
        )

    def for_search(self) -> PrecisionModel:
        return Shrunk()

    def pool(self, problems: Sequence[Problem]) -> dict[str, np.ndarray]:
        pooled = pool_scatter(problems)
        directions = collinearity.null_directions(pooled)
        columns_per_row = len(directions) * len(problems) / pooled["count"]
        return pooled | {
            "null": directions,
            "collinear": collinearity.groups(directions),
            "least_allowed_gap": np.array(_WIDE_GAP * np.clip(columns_per_row - 1, 0, 1)),
        }

    def estimate(self, problems: Sequence[Problem], device: Device | None = None) -> list[Estimate]:
        estimates, refits = [], {}
        for position, problem in enumerate(problems):
            problem = replace(problem, pooled=problem.pooled or self.pool([problem]))
            choice, start = GraphChoice.behind(problem), problem.previous
            known = posterior(problem, self.shrinkage, reuse=True)
            dense = on_complete_graph(problem, known)
            if choice is None or not choice.still_suits(
                _summary(dense), known.rows, problem.evidence
            ):
                if problem.allowed_gap > 0 and "prior" in problem.state:  # it may be stale too
                    known = posterior(problem, self.shrinkage)
                    dense = on_complete_graph(problem, known)
                mask, start = self._choose(problem, known, dense.precision)
                n_choices = choice.n_choices + 1 if choice else 1
                choice = GraphChoice(mask, _summary(dense), known.rows, n_choices)
            state = choice.state() | known.state | {"collinear": problem.pooled["collinear"]}
            n_parameters = known.n_parameters(count_edges(choice.mask), trust_on(choice.mask))
            estimates.append(replace(dense, n_parameters=n_parameters, state=state))
            if not choice.mask.all():
                refits[position] = _on_graph(choice.mask, known, start)
        allowed_gap = problem.allowed_gap and max(
            problem.allowed_gap, float(problem.pooled["least_allowed_gap"])
        )
        fits = refit(list(refits.values()), allowed_gap, device, _REMEDY)
        for position, fit in zip(refits, fits, strict=True):
            estimates[position] = replace(
                estimates[position],
                precision=fit.precision,
                warning=rescue.warning(problems[position], fit.note),
                log_det=fit.log_det,
            )
        return estimates

    def _choose(
        self, problem: Problem, known: Posterior, dense: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The graph's mask, and a start for the refit on it."""
        n, labels = len(dense), problem.pooled["collinear"]
        # A small collinear group becomes a clique. A large one would leave no graph, so its edges
        # are tested as if the constraint were not there.
        is_large = (labels >= 0) & (np.bincount(labels + 1)[labels + 1] > n / 2)
        forced = np.eye(n, dtype=bool) | (labels == labels[:, None]) & (labels >= 0) & ~is_large
        covariance, rows = known.for_tests()
        rows *= problem.evidence.per_row
        if is_large.any():
            directions = problem.pooled["null"] * is_large[:, None]
            variances = problem.pooled["scatter"].diagonal()
            covariance = collinearity.filled(covariance, directions, variances)
        gains = edge_gains(covariance[None], np.array([rows]), most_neighbours(n, rows))
        complete = np.ones((n, n), dtype=bool), None
        if rate := self.false_discovery_rate:
            found = discoveries(covariance[None], np.array([rows]), gains, [problem], rate)
            return forced | found, problem.previous
        if is_large.any():
            threshold = discovery_threshold(gains, 1, _RATES[0])
            mask = forced | (np.maximum(gains, gains.T) >= threshold)
            return (mask, problem.previous) if count_edges(mask) < n * (n - 1) / 4 else complete

        # What each variable's regression gains from all the others.
        whole_gain = rows * np.log(covariance.diagonal() * dense.diagonal()).sum()
        best, start = complete
        least = _risk(dense, known, 1.0, n * (n + 1) / 2)
        for mask, freedom, gain in _candidates(gains, forced):
            dropped = count_edges(best) - count_edges(mask)
            # Spare the refit if the regressions lose far more than the parameters saved can repay.
            if (whole_gain - gain) / 2 > _LENIENCE * (n * (n + 1) - 2 * freedom + n):
                break
            trial = _on_graph(mask, known, problem.previous if start is None else start)
            margin = math.sqrt(2 * max(dropped, 0)) * known.weight()  # the risk's standard error
            (fit,) = refit([trial], 0.0, None, _REMEDY, tol=margin / 10 + 1e-9)
            risk = _risk(fit.precision, known, trust_on(mask), freedom)
            if fit.note or not risk <= least + margin:
                break
            best, start, least = mask, fit.precision, risk
        return best, start


def _summary(dense: Estimate) -> np.ndarray:
    return np.asarray(np.log(dense.precision.diagonal()))


def _candidates(gains: np.ndarray, forced: np.ndarray) -> Iterator[tuple[np.ndarray, float, float]]:
    """Ever sparser masks, each with its degrees of freedom and its regressions' total gain."""
    either, last = np.maximum(gains, gains.T), forced.size
    statistics = np.sqrt(either[np.triu(either > 0)])
    for rate in _RATES:
        threshold = discovery_threshold(gains, 1, rate)
        mask = forced | (either >= threshold)
        if (size := int(np.count_nonzero(mask))) < last:
            # The search costs degrees of freedom too: the threshold times the density of the
            # statistics there (Stein's lemma for a hard threshold).
            cut = math.sqrt(threshold)
            bumps = np.exp(-(((statistics - cut) / _BANDWIDTH) ** 2) / 2)
            searched = cut * bumps.sum() / (_BANDWIDTH * math.sqrt(2 * math.pi))
            yield mask, len(mask) + count_edges(mask) + searched, float(gains[mask].sum())
            last = size


def _on_graph(mask: np.ndarray, known: Posterior, start: np.ndarray | None) -> SupportProblem:
    return SupportProblem(shared_graph(mask), known.for_graph(mask), start, is_whole=True)


def _risk(Q: np.ndarray, known: Posterior, trust: float, freedom: float) -> float:
    """Twice the negative log-likelihood of a new row, by generalised cross-validation.

    Leaving a row out of the fit raises its squared distance by a factor of 1 / (1 − leverage).
    """
    distance = float(np.vdot(Q, known.scatter)) / known.rows
    leverage = min(2 * freedom / Q.size * distance * known.weight(trust), 0.999)
    return distance * (1 + 1 / (known.rows + 1)) / (1 - leverage) - log_det(Q)
