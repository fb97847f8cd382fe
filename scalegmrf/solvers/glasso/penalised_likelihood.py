"""The graphical lasso."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from scalegmrf.backend import HOST, Device
from scalegmrf.scalar_checks import check_choice, check_count, check_number
from scalegmrf.solvers import checks
from scalegmrf.solvers.glasso.coordinate_descent import descend, dual_point
from scalegmrf.solvers.glasso.proximal_newton import proximal_newton
from scalegmrf.solvers.linalg.connected_components import block_of, components, solve_by_blocks
from scalegmrf.solvers.linalg.device_algebra import groups_that_fit
from scalegmrf.solvers.linalg.lapack import inverse, log_det
from scalegmrf.solvers.solution import LARGEST_PRECISION, Solution, in_turn

NO_ESTIMATE = (
    "the graphical lasso has no solution: S is singular where the penalty is zero or too small to "
    "matter. Raise alpha, set penalize_diagonal=True, or add a ridge to S"
)
MAX_ITER = 1000

# Newton steps cost far more than sweeps, and if this many are too few, more will not help.
_MAX_RESCUE_STEPS = 100
# An upper estimate of the (n, n) arrays that a proximal Newton step holds at once.
_ARRAYS_ON_DEVICE = 32


def solve_glasso(
    S: Any,
    alpha: Any,
    *,
    penalize_diagonal: bool = False,
    start: Any = None,
    method: Literal["auto", "newton"] = "auto",
    tol: float = 1e-10,
    max_iter: int = MAX_ITER,
) -> Solution:
    """Minimise −log det Q + tr(QS) + Σ alpha_ij |Q_ij| over positive definite Q.

    Parameters
    ----------
    S : (n, n) array
        A covariance matrix. It may be singular.
    alpha : float or symmetric (n, n) array
        The penalty, in the units of S. An infinite entry forbids that edge.
    penalize_diagonal : bool
        Whether the sum includes i = j. If not, the diagonal of ``alpha`` is ignored.
    start : (n, n) array, optional
        A guess at Q, such as the solution for a nearby ``alpha``.
    method : "auto" or "newton"
        "auto" is block coordinate descent, which is much the faster on a CPU, and hands over if it
        stalls. "newton" is the paper's proximal Newton-PCG, which a GPU runs.
    tol : float
        The duality gap to reach. It does not depend on the units of S.
    max_iter : int
        The most sweeps or Newton steps. A ConvergenceWarning says if they were too few.

    Examples
    --------
    >>> S = [[1.0, 0.6, 0.1], [0.6, 1.0, 0.1], [0.1, 0.1, 1.0]]
    >>> solve_glasso(S, 0.1).precision.round(3)
    array([[ 1.333, -0.667,  0.   ],
           [-0.667,  1.333,  0.   ],
           [ 0.   ,  0.   ,  1.   ]])
    """
    problem = checked_problem(S, alpha, penalize_diagonal, start)
    check_choice("method", method, ("auto", "newton"))
    solution = _by_blocks(
        problem,
        check_number("tol", tol, positive=True),
        check_count("max_iter", max_iter),
        method,
    )
    return checks.reported(solution, "solve_glasso", NO_ESTIMATE)


@dataclass(frozen=True)
class GlassoProblem:
    """S with a positive diagonal, the off-diagonal penalty, and perhaps a start of any quality."""

    S: np.ndarray
    penalty: np.ndarray | float
    start: np.ndarray | None = None

    def scaled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray]:
        """The three as (n, n) arrays on the correlation scale, and what S was divided by."""
        deviations = np.sqrt(np.diagonal(self.S))
        scales = np.outer(deviations, deviations)
        # Two correlations differ by less than 2, so a larger penalty changes nothing.
        S, penalty = self.S / scales, np.minimum(self.penalty / scales, 2.0)
        np.fill_diagonal(S, 1.0)
        np.fill_diagonal(penalty, 0.0)
        start = None if self.start is None else self.start * scales
        if start is not None and not np.abs(start).max() < LARGEST_PRECISION:
            start = None
        return S, penalty, start, scales

    def gap_at_start(self) -> float:
        """The start's duality gap; infinite if none can be found."""
        S, penalty, start, _ = self.scaled()
        W = None if start is None else dual_point(S, penalty, start)
        if start is None or W is None:
            return np.inf
        primal = np.vdot(start, S) + np.vdot(np.abs(start), penalty) - log_det(start)
        return float(np.nan_to_num(primal - log_det(W) - len(S), nan=np.inf))

    def block(self, members: np.ndarray) -> "GlassoProblem":
        def part(matrix: Any) -> Any:
            return block_of(matrix, members) if np.ndim(matrix) else matrix

        return GlassoProblem(part(self.S), part(self.penalty), part(self.start))


def checked_problem(S: Any, alpha: Any, penalize_diagonal: bool, start: Any) -> GlassoProblem:
    """Validate a caller's arguments."""
    S = checks.check_symmetric("S", S)
    n = len(S)
    checks.check_semidefinite(S)
    penalty = checks.check_penalty(alpha, n)
    if penalize_diagonal:
        # Q's diagonal is positive, so its penalty is a ridge.
        S.flat[:: n + 1] += np.diagonal(penalty) if np.ndim(penalty) else penalty
        if np.isinf(np.diagonal(S)).any():
            raise ValueError("alpha must be finite on the diagonal if penalize_diagonal=True")
    checks.check_variances(np.diagonal(S), "add a small constant to the diagonal of S")
    return GlassoProblem(
        S, penalty, None if start is None else checks.check_symmetric("start", start, n)
    )


def minimise_penalised(
    problems: Sequence[GlassoProblem],
    device: Device | None = None,
    *,
    tol: float,
    max_iter: int = MAX_ITER,
) -> list[Solution]:
    """Solve validated problems of one size: in batches on ``device``, or one by one on the CPU."""
    if device is None:
        return [_by_blocks(problem, tol, max_iter, "auto") for problem in problems]
    solutions = []
    sizes = [8 * _ARRAYS_ON_DEVICE * problem.S.size for problem in problems]
    for group in groups_that_fit(sizes, device):
        solutions += _by_newton(problems[group], device, tol, max_iter)
    return solutions


def _by_newton(
    problems: Sequence[GlassoProblem], device: Device, tol: float, max_iter: int
) -> list[Solution]:
    S, penalties, starts, scales = zip(*(problem.scaled() for problem in problems), strict=True)
    start = np.array([np.eye(len(S[0])) if start is None else start for start in starts])
    solutions = proximal_newton(np.array(S), np.array(penalties), start, device, tol, max_iter)
    return [
        replace(solution, precision=solution.precision / scale)
        for solution, scale in zip(solutions, scales, strict=True)
    ]


def _by_descent(problem: GlassoProblem, tol: float, max_iter: int) -> Solution:
    S, penalty, start, scales = problem.scaled()
    first = descend(S, penalty, start, tol, max_iter)
    first = replace(first, precision=first.precision / scales)
    if first.status != "stalled":
        return first
    steps = min(max_iter - first.n_iter, _MAX_RESCUE_STEPS)
    (second,) = _by_newton([replace(problem, start=first.precision)], HOST, tol, steps)
    method = in_turn([first.method, second.method])
    return replace(second, n_iter=first.n_iter + second.n_iter, method=method)


def _unpenalised(problem: GlassoProblem) -> Solution:
    S, _, _, scales = problem.scaled()
    Q = inverse(S)
    if Q is None or Q.max() >= LARGEST_PRECISION:
        return Solution(np.eye(len(S)) / scales, "no_estimate", 0, np.inf)
    return Solution(Q / scales, "converged", 0, 0.0)


def _by_blocks(problem: GlassoProblem, tol: float, max_iter: int, method: str) -> Solution:
    """The solution's graph has the same connected components as |S| > penalty."""

    def solve(members: np.ndarray) -> Solution:
        block, share = problem.block(members), tol * len(members) / len(problem.S)
        if not np.any(block.penalty):
            return _unpenalised(block)
        if method == "newton":
            return _by_newton([block], HOST, share, max_iter)[0]
        return _by_descent(block, share, max_iter)

    labels = components(np.abs(problem.S) > problem.penalty)
    return solve_by_blocks(labels, np.diagonal(problem.S), solve)
