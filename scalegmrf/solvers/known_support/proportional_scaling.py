"""Iterative proportional scaling: the fast CPU path for a known support.

Each step adds S_CC⁻¹ − W_CC⁻¹ to Q_CC, which makes W = Q⁻¹ agree with S on the clique C and keeps
Q positive definite. It does not change how the variables before C depend on the later ones. So a
sweep from the last variable to the first needs W only in a sliding window as wide as Q's band,
which a variable enters through its column of Q's Cholesky factor, found before the sweep.
"""

from dataclasses import dataclass, field

import numpy as np

from scalegmrf.jit import kernel
from scalegmrf.solvers.known_support.scaled_problem import Attempt, ScaledProblem
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.lapack import (
    LOWER,
    PLAIN,
    TRANSPOSED,
    dgemm,
    dgemv,
    dpbtrf,
)
from scalegmrf.solvers.linalg.small_inverses import inversion_space, invert_block
from scalegmrf.solvers.solution import LARGEST_PRECISION, rounding_floor

# About as many sweeps as cost the same as a solve by Newton's method.
_SWEEP_BUDGET = 60
# If a sweep gains under this share of the one before, a rough solve trusts that little is left.
_FAST_RATE = 0.05


def suits_scaling(graph: Graph) -> bool:
    """Whether the cliques are few and the band narrow, as on a grid, so that a sweep is cheap."""
    if 2 * graph.bandwidth > graph.n > 200:  # no grid, and even its cliques are slow to find
        return False
    sizes = graph.cliques.sizes
    multiplications = (graph.bandwidth + 1.0) ** 2 * (sizes + 8).sum()
    return bool(len(sizes) <= graph.n and multiplications <= 4 * graph.n**3 + 1e4)


@dataclass
class StoppingRule:
    """When one problem's sweeps end, judged by what each gains. Host and device both ask it."""

    n: int
    tol: float
    max_iter: int
    small_gain: float = 0.0
    """A rough solve ends with a sweep that gains no more than this."""
    is_warm: bool = False
    count: int = 0
    gains: list[float] = field(default_factory=list)

    @property
    def budget(self) -> int:
        return min(self.max_iter, _SWEEP_BUDGET)

    def starts_afresh(self, gain: float) -> bool:
        """Whether the first sweep shows the start to be a stranger's, to be replaced by I.

        Its stiff directions would take more sweeps to forget than a cold start needs.
        """
        if not self.is_warm or self.count or gain < self.n or self.budget < 2:
            return False
        self.is_warm, self.count = False, 1
        return True

    def gap_after(self, gain: float, trace: float) -> float | None:
        """None to sweep again, or else the gap: infinite if the budget cannot reach ``tol``."""
        self.count += 1
        if not np.isfinite(gain):
            return np.inf
        if gain <= rounding_floor(trace, self.n):
            return max(float(gain), 0.0)
        gains, left = self.gains, self.budget - self.count
        gains.append(float(gain))
        rate = gains[-1] / gains[-2] if len(gains) > 1 else 0.0
        # Convergence is linear, so the gains still to come sum as a geometric series.
        gap = gains[-1] * rate / (1 - rate) if len(gains) > 2 and rate < 1 else np.inf
        if gap <= self.tol:
            return gap
        # A cold start's first gain says nothing of the rate. If that is slow, much may be left.
        if gain <= self.small_gain and (self.is_warm or len(gains) > 2):
            return gains[-1] if self.is_warm or rate < _FAST_RATE else np.inf
        if left <= 0 or (len(gains) > 4 and gap * min(rate, 1.0) ** left > self.tol):
            return np.inf
        return None


def scale_proportionally(problem: ScaledProblem, rule: StoppingRule) -> Attempt:
    """Sweep until ``rule`` says to stop. A start that is indefinite or far away is passed over."""
    graph, cliques, width = problem.graph, problem.graph.cliques, problem.graph.bandwidth + 1
    band = np.empty((graph.n, width))
    # Row i of W overlaps rows i ± 1 in memory, outside the band, where it is never used.
    window = np.empty(graph.n * (2 * width + 1))
    arguments = problem.blocks, problem.inverses, cliques.starts, cliques.members, cliques.slots

    def factor(Q: np.ndarray) -> float:
        return _factor_band(Q, graph.rows, graph.columns, band)

    def cold() -> np.ndarray:
        band.fill(0.0)
        band[:, 0] = 1.0
        return graph.diagonal.astype(np.float64)

    rule.is_warm = problem.start is not None and bool(np.isfinite(factor(problem.start)))
    Q = problem.start if problem.start is not None and rule.is_warm else cold()
    gap, log_det = None if rule.budget else np.inf, np.nan
    while gap is None:
        swept = Q.copy()
        gain = _sweep(swept, band, window, *arguments)
        if rule.starts_afresh(gain):
            Q = cold()
        elif np.isfinite(gain) and np.isfinite(log_det := factor(swept)):
            Q, gap = swept, rule.gap_after(gain, swept @ graph.diagonal)
        else:
            gap = rule.gap_after(np.nan, np.nan)
    return Attempt(Q, rule.count, gap, log_det)


@kernel
def _factor_band(Q: np.ndarray, rows: np.ndarray, columns: np.ndarray, band: np.ndarray) -> float:
    """Set ``band[i, k]`` to L[i + k, i], where Q = LLᵀ.

    Returns log det Q, or NaN if Q is indefinite or too large.
    """
    n, width = band.shape
    flat, bounded = band.reshape(-1), True
    flat.fill(0.0)
    for k in range(len(Q)):
        flat[np.uint64(rows[k] * (width - 1) + columns[k])] = Q[k]
        bounded &= Q[k] < LARGEST_PRECISION
    info = np.zeros(1, np.int64)
    dpbtrf((LOWER, n, width - 1, band, width, info))
    log_det = 0.0
    for i in range(n):
        log_det += 2 * np.log(band[i, 0])
    return log_det if bounded and info[0] == 0 else np.nan


@kernel
def _sweep(
    Q: np.ndarray,
    band: np.ndarray,
    W: np.ndarray,
    blocks: np.ndarray,
    inverses: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    slots: np.ndarray,
) -> float:
    """Update Q on each clique, and return the objective's fall, to second order.

    Entry (i, j) of Q⁻¹ is kept at ``W[i * stride + j]`` while i and j are in the window.
    """
    n, width = band.shape
    stride = 2 * width
    V, B = np.empty((width, width)), np.empty((width, width))
    P, D = np.empty(width * width), np.empty(width * width)
    space = inversion_space(width)
    low, at, gain = n, 0, 0.0
    for c in range(len(starts) - 1):
        C = members[starts[c] : starts[c + 1]]
        m = len(C)
        while low > C[0]:
            low -= 1
            _enter_window(band[low], min(width, n - low), W[low * stride + low :], stride)
        w = min(width, n - low)
        for a in range(m):
            row, copy = W[C[a] * stride + low :], V[a]
            for k in range(w):
                copy[k] = row[k]
            P_row = P[a * m :]
            for b in range(m):
                P_row[b] = row[np.uint64(C[b] - low)]
        S_CC, S_CC_inverse, Q_slots = blocks[at:], inverses[at:], slots[at:]
        for k in range(m * m):
            D[k] = S_CC[k] - P[k]
        if not invert_block(P, m, space):
            return np.nan
        for a in range(m):
            for k in range(np.uint64(a * m), np.uint64(a * m + a + 1)):
                Q[Q_slots[k]] += S_CC_inverse[k] - P[k]
        for k in range(m * m):
            gain += 0.5 * (P[k] - S_CC_inverse[k]) * D[k]
        # With B = W_CC⁻¹ W_C·, the regression on the clique, W gains Bᵀ (S_CC − W_CC) B.
        dgemm((PLAIN, PLAIN, w, m, m, 1.0, V, width, P, m, 0.0, B, width))
        dgemm((PLAIN, PLAIN, w, m, m, 1.0, B, width, D, m, 0.0, V, width))
        corner = W[low * stride + low :]
        dgemm((PLAIN, TRANSPOSED, w, w, m, 1.0, V, width, B, width, 1.0, corner, stride))
        at += m * m
    return gain


@kernel
def _enter_window(column: np.ndarray, w: int, W: np.ndarray, stride: int) -> None:
    """Fill in the first row and column of the w×w window from the rest (Takahashi's recurrence)."""
    scale = 1.0 / column[0]
    dgemv((PLAIN, w - 1, w - 1, -scale, W[stride + 1 :], stride, column[1:], 1, 0.0, W[1:], 1))
    variance = scale
    for k in range(1, w):
        W[k * stride] = W[k]
        variance -= column[k] * W[k]
    W[0] = variance * scale
