"""Keeping a fit going when a component's covariance admits no estimate, and saying so."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from scalegmrf.precision.base import Problem
from scalegmrf.solvers.glasso.penalised_likelihood import GlassoProblem
from scalegmrf.solvers.known_support.scaled_problem import SupportProblem
from scalegmrf.solvers.solution import EPSILON, HARMLESS_GAP, Solution

RIDGES = (1e-6, 1e-4, 1e-2, 1.0)
"""Tried in turn, on the correlation scale."""

# A solver that stops with a larger gap is given a ridge and another try.
_USABLE_GAP = 1e-5

P = TypeVar("P", SupportProblem, GlassoProblem)


def positive(variances: np.ndarray) -> tuple[np.ndarray, str | None]:
    """The (n,) variances, of which any that is nil becomes tiny; and a warning if so."""
    constant = variances <= 1e-290
    if not constant.any():
        return variances, None
    tiny = EPSILON * (1.0 if constant.all() else variances.max())
    note = (
        f"column {constant.argmax()} has no variance, so it was given a tiny one; raise reg_covar"
    )
    return np.where(constant, tiny, variances), note


def with_variances(problem: Problem) -> tuple[np.ndarray, str | None]:
    """The dense covariance, with ``positive`` variances, and that warning."""
    S = np.asarray(problem.covariance)
    variances, note = positive(S.diagonal())
    if note is not None:
        varies = variances == S.diagonal()
        S = S * np.outer(varies, varies)
        np.fill_diagonal(S, variances)
    return S, note


def with_ridge(S: np.ndarray, ridge: float) -> np.ndarray:
    """S with ``ridge`` added on the correlation scale."""
    if ridge == 0:
        return S
    S = S.copy()
    S.flat[:: len(S) + 1] *= 1 + ridge
    return S


def ridge_note(ridge: float, remedy: str) -> str:
    return (
        "its covariance is singular or nearly so (too few rows, or collinear columns) and no "
        f"estimate was found, so a ridge of {ridge:g} was added on the correlation scale; "
        f"{remedy}"
    )


def warning(problem: Problem, *notes: str | None) -> str | None:
    """The notes, if any, under the component's number."""
    text = ". Also, ".join(note for note in notes if note)
    return f"component {problem.component}: {text}" if text else None


def solutions_with_ridges(
    problems: Sequence[P], solve: Callable[[Sequence[P]], list[Solution]], name: str, remedy: str
) -> list[tuple[Solution, str | None]]:
    """Each solution, with the first ridge that lets it be found, and a note on trouble."""
    solutions, notes = solve(problems), dict[int, str]()
    for ridge in RIDGES:
        failed = [k for k, solution in enumerate(solutions) if _has_failed(solution)]
        if not failed:
            break
        retries = [replace(problems[k], S=with_ridge(problems[k].S, ridge)) for k in failed]
        for k, solution in zip(failed, solve(retries), strict=True):
            solutions[k], notes[k] = solution, ridge_note(ridge, remedy)
    for k, solution in enumerate(solutions):
        if not solution.converged and solution.gap > HARMLESS_GAP:
            notes[k] = (
                f"{name} stopped after {solution.n_iter} iterations with a gap of "
                f"{solution.gap:.2g}; {remedy}"
            )
    return [(solution, notes.get(k)) for k, solution in enumerate(solutions)]


def _has_failed(solution: Solution) -> bool:
    return not solution.converged and solution.gap > _USABLE_GAP
