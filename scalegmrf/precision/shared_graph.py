"""One learned graph for all the components."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.precision import collinearity, rescue
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.precision.edge_tests import discoveries, tested_freedom
from scalegmrf.precision.forward_selection import (
    check_rate,
    discovery_threshold,
    edge_gains,
    most_neighbours,
    regression_gain,
)
from scalegmrf.precision.graph_choice import GraphChoice, count_edges
from scalegmrf.precision.refitting import refit
from scalegmrf.precision.shrinkage import Shrunk, pool_scatter, posterior, trust_on
from scalegmrf.scalar_checks import check_count
from scalegmrf.solvers.known_support.maximum_likelihood import SupportProblem
from scalegmrf.solvers.known_support.support_graph import shared_graph

# Operations to spend on stepwise regressions, about a second's worth. It decides how many of the
# largest components take part in them.
_SEARCH_BUDGET = 4e9


class SharedGraph(PrecisionModel):
    """Learn one graph for all the components, and fit each precision matrix on it.

    It is for data that have a support which you do not know. The evidence for each edge is summed
    over the components, so it finds edges that no one component has the rows for. Each covariance
    is shrunk as in ``AdaptiveGraph``, and refitted without a penalty.

    Parameters
    ----------
    max_edges : int or None
        If more edges than this pass the test, the strongest are kept.
    false_discovery_rate : float
        The rate at which edges are tested.

    Examples
    --------
    >>> from scalegmrf import GMRFMixture
    >>> X = np.random.default_rng(0).normal(size=(1000, 4)).cumsum(axis=1)
    >>> X[:500] = 3 * X[:500, ::-1] + 50
    >>> mixture = GMRFMixture(2, precision=SharedGraph(max_edges=3), random_state=0).fit(X)
    >>> [sorted(edge[:2] for edge in mixture.edges(k)) for k in range(2)]
    [[(0, 1), (1, 2), (2, 3)], [(0, 1), (1, 2), (2, 3)]]
    """

    def __init__(self, max_edges: int | None = None, *, false_discovery_rate: float = 0.05) -> None:
        self.max_edges = max_edges
        self.false_discovery_rate = false_discovery_rate

    def check(self, n_features: int, n_components: int) -> None:
        if self.max_edges is not None:
            check_count("max_edges", self.max_edges, least=0)
        check_rate(self.false_discovery_rate)

    @property
    def promised_rate(self) -> float:
        return self.false_discovery_rate

    def for_search(self) -> PrecisionModel:
        return Shrunk()

    def pool(self, problems: Sequence[Problem]) -> dict[str, np.ndarray]:
        pooled = pool_scatter(problems)
        rows, directions = float(pooled["rows"]), collinearity.null_directions(pooled)
        summary = np.log(
            np.linalg.inv((pooled["scatter"] + pooled["prior_scatter"]) / rows).diagonal()
        )
        old = GraphChoice.behind(problems[0])
        if old and not problems[0].state:  # that is one component's summary, and this is all's
            old = replace(old, log_precisions=summary, rows=rows)
        if old and self.max_edges is not None and count_edges(old.mask) > self.max_edges:
            old = None
        choice = old
        if choice is None or not choice.still_suits(summary, rows, problems[0].evidence):
            mask = self._choose(problems, pooled, directions, old)
            choice = GraphChoice(mask, summary, rows, old.n_choices + 1 if old else 1)
        return pooled | choice.state() | {"collinear": collinearity.groups(directions)}

    def estimate(self, problems: Sequence[Problem], device: Device | None = None) -> list[Estimate]:
        pooled = problems[0].pooled or self.pool(problems)
        choice = GraphChoice.from_state(pooled)
        assert choice is not None
        graph = shared_graph(choice.mask)
        state = choice.state() | {"collinear": pooled["collinear"]}
        n_edges, trust = count_edges(choice.mask), trust_on(choice.mask)
        refits, extras = [], []
        for problem in problems:
            known = posterior(replace(problem, pooled=pooled), reuse=True)
            refits.append(SupportProblem(graph, known.for_graph(choice.mask), problem.previous))
            extras.append((known.n_parameters(n_edges, trust), known.state))
        fits = refit(refits, problems[0].allowed_gap, device, "lower max_edges, or raise reg_covar")
        return [
            Estimate(
                fit.precision,
                n_parameters,
                state | prior,
                rescue.warning(problem, fit.note),
                fit.log_det,
            )
            for problem, fit, (n_parameters, prior) in zip(problems, fits, extras, strict=True)
        ]

    def _choose(
        self,
        problems: Sequence[Problem],
        pooled: dict[str, np.ndarray],
        directions: np.ndarray,
        old: GraphChoice | None,
    ) -> np.ndarray:
        """The edges that pass; or at the bound, the best of the old, stepwise and Wald graphs."""
        variances, n = pooled["scatter"].diagonal(), len(pooled["scatter"])
        most = min(max(most_neighbours(n, np.inf), 2 * (self.max_edges or 0) // n), n - 1)
        counts = np.array([problem.n_samples for problem in problems])
        largest = np.argsort(-counts, kind="stable")[
            : 1 + int(_SEARCH_BUDGET / (n * most + 1) ** 2)
        ]
        tested = [replace(problems[int(k)], pooled=pooled) for k in largest]
        tests = [posterior(problem).for_tests() for problem in tested]
        covariances = np.stack([collinearity.filled(S, directions, variances) for S, _ in tests])
        rows = np.array([count for _, count in tests])
        if len(tested) > 1:  # the prior damps each statistic, and in a sum the shortfalls add up
            rows *= np.clip(rows / np.maximum(counts[largest] - 1, 1), 1, 2)
        rows *= [problem.evidence.per_row for problem in tested]
        gains = edge_gains(covariances, rows, min(most, int(rows.max() / 2) + 1))
        found = discoveries(covariances, rows, gains, tested, self.false_discovery_rate)
        if self.max_edges is None or count_edges(found) <= self.max_edges:
            return found
        wald = np.zeros((n, n))
        for problem in problems:
            wald += _wald(replace(problem, pooled=pooled), directions)
        # Edges that passed come first, so that the bound lets in none that failed.
        strengths = (np.where(found, each, -1) for each in (wald, np.maximum(gains, gains.T)))
        masks = [_strongest(each, self.max_edges) for each in strengths]
        masks = [old.mask & found, *masks] if old else masks
        threshold = discovery_threshold(gains, tested_freedom(tested), self.false_discovery_rate)
        # An edge is in two regressions, and so costs the threshold twice.
        scores = [
            regression_gain(covariances, rows, mask) - 2 * threshold * count_edges(mask)
            for mask in masks
        ]
        return masks[int(np.argmax(scores))]


def _wald(problem: Problem, directions: np.ndarray) -> np.ndarray:
    """(n, n): about twice the log-likelihood that each edge of the complete graph is worth."""
    S = posterior(problem, reuse=True).covariance()
    Q = np.linalg.inv(collinearity.filled(S, directions, problem.pooled["scatter"].diagonal()))
    return problem.n_samples * Q**2 / np.outer(Q.diagonal(), Q.diagonal())


def _strongest(strengths: np.ndarray, count: int) -> np.ndarray:
    rows, columns = np.triu_indices_from(strengths, 1)
    kept = np.argsort(-strengths[rows, columns], kind="stable")[:count]
    mask = np.eye(len(strengths), dtype=bool)
    mask[rows[kept], columns[kept]] = mask[columns[kept], rows[kept]] = True
    return mask
