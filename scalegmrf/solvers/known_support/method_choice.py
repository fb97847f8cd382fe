"""Which method solves a problem on a known support: a fast one if it suits, else Newton's.

``_FAST_METHODS`` is the choice, which depends on the problem alone. A device takes over the steps
that it can run in batches, and the rest stay on the host, so that a rough solve ends at the same
point on any hardware. The host also finishes the rare problem too ill-conditioned for those steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.progress import logger
from scalegmrf.solvers.known_support.covariance_completion import complete, suits_completion
from scalegmrf.solvers.known_support.device_scaling import scale_on_device
from scalegmrf.solvers.known_support.dual_newton import fill_missing, misses_few_edges
from scalegmrf.solvers.known_support.host_batch import HostBatch
from scalegmrf.solvers.known_support.newton_batch import Batch, bytes_needed
from scalegmrf.solvers.known_support.projected_newton import Preconditioner, newton
from scalegmrf.solvers.known_support.proportional_scaling import (
    StoppingRule,
    scale_proportionally,
    suits_scaling,
)
from scalegmrf.solvers.known_support.scaled_problem import Attempt, ScaledProblem, SupportProblem
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.connected_components import block_of, solve_by_blocks
from scalegmrf.solvers.linalg.device_algebra import groups_that_fit
from scalegmrf.solvers.solution import Solution, in_turn

MAX_ITER = 400
"""Enough for the fast methods to spend their budgets and leave Newton's method its steps."""

# The least gains, for each free entry of Q, that keep a rough solve going. On a grid a sweep leaves
# under a fiftieth of what it gains, and elsewhere a rough Newton step leaves about a tenth.
_SMALL_SWEEP, _SMALL_NEWTON_STEP = 2e-3, 5e-4
_LEFT_BY_NEWTON = 0.1
# Up to this many variables, Python's overhead outweighs the arithmetic of a Newton step.
_FEW_VARIABLES = 100
# Scaling puts right the sizes of a cold start, which takes Newton's method many damped steps.
_WARM_UP_SWEEPS = 2


@dataclass(frozen=True)
class Goal:
    """How well to solve."""

    tol: float
    max_iter: int = MAX_ITER
    rough: bool = False
    """Also stop after a step that gains little, which suits all but the last M-step."""
    certified: bool = False
    """Let Newton's method check the gap, where proportional scaling has only estimated it."""


@dataclass(frozen=True)
class _Unfinished:
    """A problem left to Newton's method."""

    problem: ScaledProblem
    starts: list[np.ndarray]
    steps_taken: int = 0
    methods: tuple[str, ...] = ()
    """Those that made the starts."""


@dataclass(frozen=True)
class _FastMethod:
    """A row of the table below."""

    name: str
    suits: Callable[[ScaledProblem], bool]
    run: Callable[[ScaledProblem, Goal], Attempt]
    on_giving_up: Literal["forget", "keep as a start", "hand to newton"]
    """The first two go on down the table."""


def _misses_few_edges(problem: ScaledProblem) -> bool:
    return misses_few_edges(problem.original)


def _is_like_a_grid(problem: ScaledProblem) -> bool:
    return suits_scaling(problem.graph)


def _is_small_or_cold(problem: ScaledProblem) -> bool:
    graph = problem.graph
    could_pay = graph.n <= _FEW_VARIABLES or not (_is_dense(graph) or problem.is_warm)
    return could_pay and suits_completion(problem)


def _has_most_edges(problem: ScaledProblem) -> bool:
    return _is_dense(problem.graph) and not _misses_few_edges(problem)  # or it has been tried


def _is_dense(graph: Graph) -> bool:
    return 3 * len(graph.rows) > graph.n**2


def _fill_exactly(problem: ScaledProblem, goal: Goal) -> Attempt:
    return fill_missing(problem, goal.tol, goal.max_iter // 3)


def _sweep(problem: ScaledProblem, goal: Goal) -> Attempt:
    if problem.has_singular_clique:
        return Attempt(problem.S, 0, np.inf)
    return _unless_to_be_checked(scale_proportionally(problem, _sweeping(problem, goal)), goal)


def _on_the_dual(
    method: Callable[[ScaledProblem, float, int], Attempt], problem: ScaledProblem, goal: Goal
) -> Attempt:
    """These do not descend from a start, so only a small gap shows that they did it no harm."""
    tol = goal.tol
    if goal.rough and problem.graph.n > _FEW_VARIABLES and not problem.is_warm:
        tol = max(tol, _LEFT_BY_NEWTON * problem.original.small_gain(_SMALL_NEWTON_STEP))
    return method(problem, tol, goal.max_iter // 3)


_complete, _fill = partial(_on_the_dual, complete), partial(_on_the_dual, fill_missing)

# Each that suits a problem is tried in turn. Newton's method takes what none of them finishes.
_FAST_METHODS = (
    _FastMethod("dual_newton", _misses_few_edges, _fill_exactly, "forget"),
    _SCALING := _FastMethod("proportional_scaling", _is_like_a_grid, _sweep, "hand to newton"),
    _FastMethod("covariance_completion", _is_small_or_cold, _complete, "keep as a start"),
    _FastMethod("dual_newton", _has_most_edges, _fill, "keep as a start"),
)


def maximise_likelihoods(
    problems: Sequence[SupportProblem], goal: Goal, device: Device | None = None
) -> list[Solution]:
    """Solve validated problems of one size: in batches on ``device``, or one by one on the CPU."""
    if device is None or not problems:
        return [on_host(problem, goal) for problem in problems]
    graph = problems[0].graph
    is_shared = all(problem.graph is graph for problem in problems)
    if is_shared and not misses_few_edges(problems[0]) and suits_scaling(graph):
        outcomes = _scaled_on_device([ScaledProblem(problem) for problem in problems], goal, device)
        return [_finish_on_host(outcome, goal) for outcome in outcomes]
    if goal.rough:
        outcomes = [
            on_host(problem, goal) if _splits(problem.graph) else _first_try(problem, goal)
            for problem in problems
        ]
    else:  # every method ends at the same minimum
        outcomes = [_warmed_up(ScaledProblem(problem), {}, goal) for problem in problems]
    return _finish_on_device(outcomes, goal, device)


def by_newton_alone(
    problem: SupportProblem, goal: Goal, preconditioner: Preconditioner
) -> Solution:
    """The paper's Algorithm 1, with no faster method first."""

    def solve(block: SupportProblem, share: Goal) -> Solution:
        scaled = ScaledProblem(block)
        if scaled.has_singular_clique:
            return scaled.no_estimate()
        starts = [scaled.summed_inverses(), *([] if scaled.start is None else [scaled.start])]
        return _finish_on_host(_Unfinished(scaled, starts), share, preconditioner)

    return _by_blocks(problem, goal, solve)


def on_host(
    problem: SupportProblem, goal: Goal, preconditioner: Preconditioner | None = None
) -> Solution:
    """Solve one problem on the CPU, by default with the preconditioner that suits its graph."""

    def solve(block: SupportProblem, share: Goal) -> Solution:
        return _finish_on_host(_first_try(block, share), share, preconditioner)

    return _by_blocks(problem, goal, solve)


def _splits(graph: Graph) -> bool:
    """Whether solving each connected component alone saves more than it costs."""
    if graph.n < _FEW_VARIABLES:
        return False
    return np.bincount(graph.components).max() < 0.7 * graph.n and not suits_scaling(graph)


def _by_blocks(
    problem: SupportProblem, goal: Goal, solve: Callable[[SupportProblem, Goal], Solution]
) -> Solution:
    graph, start = problem.graph, problem.start
    if not _splits(graph):
        return solve(problem, goal)

    def solve_block(members: np.ndarray) -> Solution:
        block = SupportProblem(
            graph.among(members),
            block_of(problem.S, members),
            None if start is None else block_of(start, members),
            problem.n_samples,
        )
        return solve(block, replace(goal, tol=goal.tol * len(members) / graph.n))

    return solve_by_blocks(graph.components, np.diagonal(problem.S), solve_block)


def _first_try(original: SupportProblem, goal: Goal) -> Solution | _Unfinished:
    """The fast methods that suit the problem, on the host."""
    problem, kept = ScaledProblem(original), {}
    for method in _FAST_METHODS:
        if not method.suits(problem):
            continue
        attempt = method.run(problem, goal)
        if np.isfinite(attempt.gap) or method.on_giving_up == "hand to newton":
            return _outcome(problem, method, attempt)
        if method.on_giving_up == "keep as a start":
            kept[method.name] = attempt
    return _warmed_up(problem, kept, goal)


def _sweeping(problem: ScaledProblem, goal: Goal) -> StoppingRule:
    # When Newton's method is to check the result, overshooting saves it a step.
    tol = goal.tol / 100 if goal.certified else goal.tol
    small_gain = problem.original.small_gain(_SMALL_SWEEP) if goal.rough else 0.0
    return StoppingRule(problem.graph.n, tol, goal.max_iter // 2, small_gain)


def _unless_to_be_checked(swept: Attempt, goal: Goal) -> Attempt:
    """The gap of sweeps is an estimate, which a certified solve does not accept."""
    return replace(swept, gap=np.inf) if goal.certified else swept


def _scaled_on_device(
    problems: list[ScaledProblem], goal: Goal, device: Device
) -> list[Solution | _Unfinished]:
    attempts = scale_on_device(problems, [_sweeping(each, goal) for each in problems], device)
    return [
        _outcome(problem, _SCALING, _unless_to_be_checked(swept, goal))
        for problem, swept in zip(problems, attempts, strict=True)
    ]


def _outcome(
    problem: ScaledProblem, method: _FastMethod, attempt: Attempt
) -> Solution | _Unfinished:
    if np.isfinite(attempt.gap):
        return problem.solved(attempt, method.name)
    if problem.has_singular_clique:
        return problem.no_estimate()
    return _Unfinished(problem, [attempt.Q], attempt.count, (method.name,))


def _warmed_up(
    problem: ScaledProblem, kept: dict[str, Attempt], goal: Goal
) -> Solution | _Unfinished:
    """Starts for Newton's method: the warm one or a few sweeps, and what other methods left."""
    if problem.has_singular_clique:
        return problem.no_estimate()
    if problem.start is not None and problem.is_warm:
        own, methods = Attempt(problem.start, 0, np.inf), (*kept,)
    else:
        rule = StoppingRule(problem.graph.n, 0.0, min(_WARM_UP_SWEEPS, goal.max_iter // 4))
        own, methods = scale_proportionally(problem, rule), (*kept, _SCALING.name)
    attempts = [own, *kept.values()]
    return _Unfinished(problem, [a.Q for a in attempts], sum(a.count for a in attempts), methods)


def _finish_on_host(
    outcome: Solution | _Unfinished, goal: Goal, preconditioner: Preconditioner | None = None
) -> Solution:
    if isinstance(outcome, Solution):
        return outcome
    graph = outcome.problem.graph
    # Cliques are the better on a grid, but a device could not follow such a rough step.
    by_cliques = not goal.rough and suits_scaling(graph)
    suitable: Preconditioner = "clique" if by_cliques else "neighbourhood"
    return _finish(HostBatch(graph), [outcome], goal, preconditioner or suitable)[0]


def _finish_on_device(
    outcomes: list[Solution | _Unfinished], goal: Goal, device: Device
) -> list[Solution]:
    solutions = {k: each for k, each in enumerate(outcomes) if isinstance(each, Solution)}
    left = {k: each for k, each in enumerate(outcomes) if isinstance(each, _Unfinished)}
    # A batch has one kind of preconditioner, and is padded to its largest neighbourhood.
    for small in (True, False):
        sizes = {
            k: bytes_needed(each.problem.graph)
            for k, each in left.items()
            if each.problem.graph.has_small_neighbourhoods == small
        }
        order = sorted(sizes, key=lambda k: -sizes[k])
        for group in groups_that_fit([sizes[k] for k in order], device):
            chosen = [left[k] for k in order[group]]
            batch = Batch.of([each.problem.graph for each in chosen], device)
            solutions.update(zip(order[group], _finish(batch, chosen, goal), strict=True))
    if hard := [k for k in left if not solutions[k].converged]:
        logger.debug("%d problems are too ill-conditioned for %s", len(hard), device.name)
        solutions |= {k: on_host(left[k].problem.original, goal) for k in hard}
    return [solutions[k] for k in range(len(outcomes))]


def _finish(
    batch: Batch,
    left: list[_Unfinished],
    goal: Goal,
    preconditioner: Preconditioner = "neighbourhood",
) -> list[Solution]:
    problems, n_starts = [each.problem for each in left], max(len(each.starts) for each in left)
    small_gains = [problem.original.small_gain(_SMALL_NEWTON_STEP) for problem in problems]
    solutions = newton(
        batch,
        batch.put([problem.S for problem in problems]),
        [batch.put([each.starts[: k + 1][-1] for each in left]) for k in range(n_starts)],
        goal.tol,
        goal.max_iter - max(each.steps_taken for each in left),
        preconditioner,
        batch.device.put(np.array(small_gains)[:, None]) if goal.rough else None,
    )
    return [
        replace(
            each.problem.unscaled(solution),
            n_iter=each.steps_taken + solution.n_iter,
            method=in_turn([*each.methods, solution.method]),
        )
        for each, solution in zip(left, solutions, strict=True)
    ]
