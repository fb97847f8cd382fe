"""A problem on a known support, and the same on the correlation scale, where solvers work."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.lapack import log_det
from scalegmrf.solvers.linalg.small_inverses import invert_blocks
from scalegmrf.solvers.solution import LARGEST_PRECISION, Solution


@dataclass(frozen=True)
class SupportProblem:
    """(n, n) S with a positive diagonal, and perhaps an (n, n) start of any quality."""

    graph: Graph
    S: np.ndarray
    start: np.ndarray | None = None
    n_samples: float = np.inf
    """The rows behind S. A rough solve does not chase what is only their sampling error."""
    is_whole: bool = False
    """Whether S is sure to be known off the graph too, and positive definite."""

    def small_gain(self, for_each_entry: float) -> float:
        """A step of a rough solve that lowers the objective by less than this is the last.

        Fresh rows move the minimum by up to about 2 / N for each free entry of Q, by chance alone.
        """
        return len(self.graph.rows) * max(for_each_entry, 2 / max(self.n_samples, self.graph.n))


@dataclass(frozen=True)
class Attempt:
    """Packed Q from a fast method. If that gave up, the gap is infinite and Q may be indefinite."""

    Q: np.ndarray
    count: int
    gap: float
    log_det: float | None = None


class ScaledProblem:
    """A problem packed and on the correlation scale, where the units of the columns are gone."""

    def __init__(self, problem: SupportProblem) -> None:
        self.original, self.graph = problem, problem.graph
        graph, self.deviations = problem.graph, np.sqrt(np.diagonal(problem.S))
        self.scales = self.deviations[graph.rows] * self.deviations[graph.columns]
        self.S = graph.pack(problem.S) / self.scales
        self.start = None
        if problem.start is not None:
            start = graph.pack(problem.start) * self.scales
            self.start = start if np.abs(start).max() < LARGEST_PRECISION else None

    @cached_property
    def is_warm(self) -> bool:
        """Whether the start is still positive definite without its entries off the graph."""
        return self.start is not None and bool(np.isfinite(log_det(self.graph.unpack(self.start))))

    @cached_property
    def blocks(self) -> np.ndarray:
        """S_CC for each clique C, laid end to end."""
        return self.S.take(self.graph.cliques.slots)

    @cached_property
    def inverses(self) -> np.ndarray:
        return invert_blocks(self.blocks, self.graph.cliques.sizes)

    @property
    def has_singular_clique(self) -> bool:
        return not self.inverses.max() < LARGEST_PRECISION

    def summed_inverses(self) -> np.ndarray:
        """Σ_C S_CC⁻¹: a start that is positive definite and has S's stiff directions."""
        return np.bincount(self.graph.cliques.slots, self.inverses) / self.graph.weights

    def whole(self) -> tuple[np.ndarray, np.ndarray | None]:
        """S and the start as (n, n) matrices, with their entries off the graph."""
        scales, start = np.outer(self.deviations, self.deviations), self.original.start
        usable = start is not None and self.start is not None
        return self.original.S / scales, start * scales if usable else None

    def solved(self, attempt: Attempt, method: str) -> Solution:
        """In the original units, an attempt that did not give up."""
        precision = self.graph.unpack(attempt.Q / self.scales)
        log_det = self._shifted(attempt.log_det)
        return Solution(precision, "converged", attempt.count, attempt.gap, log_det, method)

    def unscaled(self, solution: Solution) -> Solution:
        return replace(
            solution,
            precision=solution.precision / np.outer(self.deviations, self.deviations),
            log_det=self._shifted(solution.log_det),
        )

    def no_estimate(self) -> Solution:
        return Solution(np.diag(self.deviations**-2), "no_estimate", 0, np.inf)

    def _shifted(self, log_det: float | None) -> float | None:
        return None if log_det is None else log_det - 2 * float(np.log(self.deviations).sum())
