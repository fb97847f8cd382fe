"""Precision matrices on a graph that the user supplies."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.precision import rescue
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.precision.refitting import refit
from scalegmrf.solvers.known_support.scaled_problem import SupportProblem
from scalegmrf.solvers.known_support.support_graph import Graph, shared_graph
from scalegmrf.support import Support, as_support, entries_of, support_with
from scalegmrf.symmetric import SparseSymmetric


class KnownSupport(PrecisionModel):
    """The maximum-likelihood precision matrix that is zero off a given graph (Algorithm 1).

    Parameters
    ----------
    support : Support, (n, n) boolean mask or SciPy sparse matrix, or a list of them
        One graph for all the components, or one for each.

    Examples
    --------
    >>> from scalegmrf import GMRF, grid_support
    >>> X = np.random.default_rng(0).normal(size=(100, 4))
    >>> chain = KnownSupport(grid_support(4, window=3))
    >>> np.count_nonzero(GMRF(precision=chain).fit(X).precision_, axis=1)
    array([2, 3, 3, 2])
    """

    def __init__(self, support: Any) -> None:
        self.support = support

    def check(self, n_features: int, n_components: int) -> None:
        if self._is_list() and len(self.support) != n_components:
            raise ValueError(
                f"there are {len(self.support)} supports for {n_components} components; "
                "give one support, or one for each component"
            )
        for support in self._supports():
            if support.n_features != n_features:
                raise ValueError(
                    f"the support is for {support.n_features} variables, "
                    f"but the data have {n_features} columns"
                )

    def pattern(self, n_features: int) -> Support:
        return support_with(reduce(np.union1d, map(entries_of, self._supports())), n_features)

    def treats_components_alike(self) -> bool:
        return not self._is_list()

    def estimate(
        self, problems: Sequence[Problem[SparseSymmetric]], device: Device | None = None
    ) -> list[Estimate[SparseSymmetric]]:
        graphs = self._graphs([problem.component for problem in problems])
        covariances = [rescue.with_variances(problem) for problem in problems]
        fits = refit(
            [
                SupportProblem(graph, S, _dense(problem.previous), problem.n_samples)
                for graph, (S, _), problem in zip(graphs, covariances, problems, strict=True)
            ],
            problems[0].allowed_gap,
            device,
            "raise reg_covar, which is a ridge too, or use a sparser support",
        )
        return [
            Estimate(
                SparseSymmetric(graph.n, graph.entries, graph.pack(fit.precision)),
                len(graph.rows),
                warning=rescue.warning(problem, constant, fit.note),
                log_det=fit.log_det,
            )
            for problem, graph, (_, constant), fit in zip(
                problems, graphs, covariances, fits, strict=True
            )
        ]

    def _is_list(self) -> bool:
        """Whether there is a support for each component, rather than one mask in nested lists."""
        if isinstance(self.support, np.ndarray):
            return self.support.ndim == 3
        return isinstance(self.support, list | tuple) and all(
            isinstance(item, Support) or np.ndim(item) == 2 for item in self.support
        )

    def _supports(self) -> list[Support]:
        return [as_support(item) for item in (self.support if self._is_list() else [self.support])]

    def _graphs(self, components: list[int]) -> list[Graph]:
        if self._is_list():
            return [_graph_of(as_support(self.support[k])) for k in components]
        return [_graph_of(as_support(self.support))] * len(components)


def _graph_of(support: Support) -> Graph:
    return shared_graph(Graph.from_entries(support.n_features, entries_of(support)))


def _dense(matrix: SparseSymmetric | None) -> np.ndarray | None:
    """The solvers work on (n, n) arrays."""
    return None if matrix is None else np.asarray(matrix)
