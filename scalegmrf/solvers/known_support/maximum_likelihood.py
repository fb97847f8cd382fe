"""The maximum-likelihood precision matrix on a known support."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.solvers import checks
from scalegmrf.solvers.known_support.covariance_completion import complete, suits_completion
from scalegmrf.solvers.known_support.dual_newton import fill_missing
from scalegmrf.solvers.known_support.host_batch import HostBatch
from scalegmrf.solvers.known_support.newton_batch import Batch, bytes_needed, groups_that_fit
from scalegmrf.solvers.known_support.projected_newton import Preconditioner, newton
from scalegmrf.solvers.known_support.proportional_scaling import (
    Sweeps,
    scale_proportionally,
    suits_scaling,
)
from scalegmrf.solvers.known_support.support_graph import Graph, shared_graph
from scalegmrf.solvers.linalg.connected_components import block_of, solve_by_blocks
from scalegmrf.solvers.linalg.lapack import log_det
from scalegmrf.solvers.linalg.small_inverses import invert_blocks
from scalegmrf.solvers.solution import LARGEST_PRECISION, Solution
from scalegmrf.support import as_support

NO_ESTIMATE = (
    "no maximum-likelihood estimate exists on this support: S is singular on it, or nearly, as "
    "when a clique "
    "is larger than the sample or columns are collinear. Add a ridge (such as ridge=0.01 times a "
    "typical variance), or use a sparser support"
)
MAX_ITER = 400
# A rough solve ends with the first step that gains less than this for each free entry of Q. On a
# grid a sweep leaves under a fiftieth of what it gains, and a rough Newton step about a twentieth.
_SMALL_SWEEP, _SMALL_NEWTON_STEP = 2e-3, 5e-4


def solve_known_support(
    S: Any,
    support: Any,
    *,
    ridge: float = 0.0,
    start: Any = None,
    method: Literal["auto", "newton"] = "auto",
    preconditioner: Preconditioner = "clique",
    tol: float = 1e-10,
    max_iter: int = MAX_ITER,
) -> Solution:
    """Minimise −log det Q + tr(QS) over positive definite Q that are zero off ``support``.

    Parameters
    ----------
    S : (n, n) array
        A covariance matrix. Only its entries on the support matter; the rest may all be zero.
    support : Support, (n, n) boolean mask or SciPy sparse matrix
    ridge : float
        Solve for S + ridge · I. It is in the units of S.
    start : (n, n) array, optional
        A guess at Q. It is projected onto the support, and passed over if it is no help.
    method : "auto" or "newton"
        "newton" is the paper's Newton-PCG alone. "auto" first tries cheap sweeps: proportional
        scaling on grids, covariance completion on other graphs. Newton-PCG finishes if need be.
    preconditioner : "clique" or "diagonal"
        "diagonal" is the paper's Eq. 17, which is too weak for ill-conditioned S.
    tol : float
        The gap to reach. It does not depend on the units of S.
    max_iter : int
        The most sweeps and Newton steps. A ConvergenceWarning says if they were too few.

    Raises
    ------
    NoEstimateError
        If the objective has no minimum. A ridge is the remedy.

    Examples
    --------
    >>> S = [[1.0, 0.5, 0.4], [0.5, 1.0, 0.5], [0.4, 0.5, 1.0]]
    >>> solve_known_support(S, np.eye(3, k=1)).precision.round(3)
    array([[ 1.333, -0.667,  0.   ],
           [-0.667,  1.667, -0.667],
           [ 0.   , -0.667,  1.333]])
    """
    S, mask = checks.check_symmetric("S", S), as_support(support).mask
    n = len(S)
    if len(mask) != n:
        raise ValueError(f"the support is for {len(mask)} variables, but S has {n}")
    checks.check_choice("method", method, ("auto", "newton"))
    checks.check_choice("preconditioner", preconditioner, ("clique", "diagonal"))
    graph = shared_graph(mask)
    S.flat[:: n + 1] += checks.check_number("ridge", ridge)
    _check_semidefinite_where_given(S, graph)
    checks.check_variances(np.diag(S), "add a ridge")
    problem = SupportProblem(
        graph, S, None if start is None else checks.check_symmetric("start", start, n)
    )
    (solution,) = maximise_likelihoods(
        [problem],
        tol=checks.check_number("tol", tol, positive=True),
        max_iter=checks.check_count("max_iter", max_iter),
        sweeps="never" if method == "newton" else "checked",
        preconditioner=preconditioner,
    )
    hint = " (try preconditioner='clique')" if preconditioner == "diagonal" else ""
    return checks.reported(solution, f"solve_known_support{hint}", NO_ESTIMATE)


def _check_semidefinite_where_given(S: np.ndarray, graph: Graph) -> None:
    if S[~graph.mask].any():
        checks.check_semidefinite(S)
        return
    for clique in np.split(graph.cliques.members, graph.cliques.starts[1:-1]):
        checks.check_semidefinite(S[np.ix_(clique, clique)])


@dataclass(frozen=True)
class SupportProblem:
    """(n, n) S with a positive diagonal, and perhaps an (n, n) start of any quality."""

    graph: Graph
    S: np.ndarray
    start: np.ndarray | None = None


def maximise_likelihoods(
    problems: Sequence[SupportProblem],
    device: Device | None = None,
    *,
    tol: float,
    max_iter: int = MAX_ITER,
    rough: bool = False,
    sweeps: Literal["trusted", "checked", "never"] = "trusted",
    preconditioner: Preconditioner = "clique",
) -> list[Solution]:
    """Solve validated problems of one size: in batches on ``device``, or one by one on the CPU.

    Proportional scaling only estimates its gap. Newton's method checks that if the sweeps are
    "checked". "rough" ones also end with the first that gains little, which suits a step of EM.
    """
    if device is None:
        sweeps = "rough" if rough else sweeps
        return [_by_blocks(p, tol, max_iter, sweeps, preconditioner) for p in problems]
    solutions = []
    for group in groups_that_fit([bytes_needed(p.graph) for p in problems], device.memory):
        scaled = [_Scaled(problem) for problem in problems[group]]
        solutions += _on_device(scaled, device, tol, max_iter, preconditioner)
    return solutions


class _Scaled:
    """A problem packed and on the correlation scale, where the units of the columns are gone."""

    def __init__(self, problem: SupportProblem) -> None:
        self.problem, self.graph = problem, problem.graph
        graph, self.deviations = problem.graph, np.sqrt(np.diagonal(problem.S))
        self.scales = self.deviations[graph.rows] * self.deviations[graph.columns]
        self.S = graph.pack(problem.S) / self.scales
        self.start = None
        if problem.start is not None:
            start = graph.pack(problem.start) * self.scales
            self.start = start if np.abs(start).max() < LARGEST_PRECISION else None

    @cached_property
    def blocks(self) -> np.ndarray:
        return self.S.take(self.graph.cliques.slots)

    @cached_property
    def inverses(self) -> np.ndarray:
        return invert_blocks(self.blocks, self.graph.cliques.sizes)

    @property
    def singular(self) -> bool:
        return not self.inverses.max() < LARGEST_PRECISION

    def whole(self) -> tuple[np.ndarray, np.ndarray | None]:
        """S and the start as (n, n) matrices, with their entries off the graph."""
        scales = np.outer(self.deviations, self.deviations)
        return self.problem.S / scales, None if self.start is None else self.problem.start * scales

    def solved(self, swept: Sweeps) -> Solution:
        precision = self.graph.unpack(swept.Q / self.scales)
        return Solution(precision, "converged", swept.count, swept.gap, self._shift(swept.log_det))

    def _shift(self, log_det: float | None) -> float | None:
        return None if log_det is None else log_det - 2 * float(np.log(self.deviations).sum())

    def starts(self) -> list[np.ndarray]:
        """Σ_C S_CC⁻¹, which is positive definite and has S's stiff directions, and the guess."""
        summed = np.bincount(self.graph.cliques.slots, self.inverses) / self.graph.weights
        return [summed, summed if self.start is None else self.start]

    def unscaled(self, solution: Solution) -> Solution:
        precision = solution.precision / np.outer(self.deviations, self.deviations)
        return replace(solution, precision=precision, log_det=self._shift(solution.log_det))

    def no_estimate(self) -> Solution:
        return Solution(np.diag(self.deviations**-2), "no_estimate", 0, np.inf)


def _by_blocks(
    problem: SupportProblem, tol: float, max_iter: int, sweeps: str, preconditioner: Preconditioner
) -> Solution:
    graph = problem.graph

    def solve(members: np.ndarray) -> Solution:
        block = SupportProblem(
            graph if len(members) == graph.n else Graph(block_of(graph.mask, members)),
            block_of(problem.S, members),
            None if problem.start is None else block_of(problem.start, members),
        )
        share = tol * len(members) / graph.n
        return _on_host(_Scaled(block), share, max_iter, sweeps, preconditioner)

    # Splitting a small problem costs more in Python than it saves.
    if graph.n < 100 or suits_scaling(graph):
        return solve(np.arange(graph.n))
    return solve_by_blocks(graph.components, np.diagonal(problem.S), solve)


def _on_host(
    problem: _Scaled, tol: float, max_iter: int, sweeps: str, preconditioner: Preconditioner
) -> Solution:
    graph, starts, n_sweeps, rough = problem.graph, [], 0, sweeps == "rough"
    is_grid = sweeps != "never" and suits_scaling(graph)
    if sweeps != "never" and not is_grid:
        nearly_complete = 3 * graph.mask.sum() > 2 * graph.n**2
        if suits_completion(graph, problem.S) and (graph.n <= 100 or not nearly_complete):
            swept = complete(graph, *problem.whole(), tol, max_iter // 2)
            if np.isfinite(swept.gap):
                return problem.solved(swept)
            starts, n_sweeps = [swept.Q], swept.count
        if nearly_complete:
            swept = fill_missing(graph, problem.whole()[0], tol, max_iter // 4)
            if np.isfinite(swept.gap):
                return problem.solved(swept)
            starts, n_sweeps = [*starts, swept.Q], n_sweeps + swept.count
        preconditioner = "neighbourhood" if preconditioner == "clique" else preconditioner
    if problem.singular:
        return problem.no_estimate()
    if is_grid:
        # When Newton is to check the result, overshooting saves it a step.
        goal = tol / 100 if sweeps == "checked" else tol
        small_step = _SMALL_SWEEP * len(graph.rows) if rough else 0.0
        swept = scale_proportionally(
            graph, problem.blocks, problem.inverses, problem.start, goal, max_iter // 2, small_step
        )
        if sweeps != "checked" and np.isfinite(swept.gap):
            return problem.solved(swept)
        starts, n_sweeps = [swept.Q], swept.count
        if not np.isfinite(swept.gap) and preconditioner == "clique":
            preconditioner = "neighbourhood"
    elif sweeps == "never":
        starts = problem.starts()
    elif problem.start is not None and np.isfinite(log_det(graph.unpack(problem.start))):
        starts.append(problem.start)
    else:
        swept = scale_proportionally(
            graph, problem.blocks, problem.inverses, None, 0.0, min(2, max_iter // 4)
        )
        starts, n_sweeps = [*starts, swept.Q], n_sweeps + swept.count
    (solution,) = newton(
        HostBatch(graph),
        problem.S[None],
        [start[None] for start in starts],
        tol,
        max_iter - n_sweeps,
        preconditioner,
        _SMALL_NEWTON_STEP * len(graph.rows) if rough else 0.0,
    )
    return problem.unscaled(replace(solution, n_iter=solution.n_iter + n_sweeps))


def _on_device(
    problems: list[_Scaled],
    device: Device,
    tol: float,
    max_iter: int,
    preconditioner: Preconditioner,
) -> list[Solution]:
    solvable = [problem for problem in problems if not problem.singular]
    solutions = []
    if solvable:
        batch = Batch([problem.graph for problem in solvable], device)
        S = batch.put([problem.S for problem in solvable])
        starts = [batch.put(start) for start in zip(*(p.starts() for p in solvable), strict=True)]
        solutions = newton(batch, S, starts, tol, max_iter, preconditioner)
    return [p.no_estimate() if p.singular else p.unscaled(solutions.pop(0)) for p in problems]
