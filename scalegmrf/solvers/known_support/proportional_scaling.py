"""Iterative proportional scaling: the fast CPU path for a known support.

Each step adds S_CC⁻¹ − W_CC⁻¹ to Q_CC, which makes W = Q⁻¹ agree with S on the clique C and keeps
Q positive definite. It does not change how the variables before C depend on the later ones. So a
sweep from the last variable to the first needs W only in a sliding window as wide as Q's band,
which a variable enters through its column of Q's Cholesky factor, found before the sweep.
"""

from dataclasses import dataclass

import numpy as np

from scalegmrf.jit import kernel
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


@dataclass(frozen=True)
class Sweeps:
    """Packed Q and its gap. If the sweeps gave up, that is infinite and Q may be indefinite."""

    Q: np.ndarray
    count: int
    gap: float
    log_det: float | None = None


def suits_scaling(graph: Graph) -> bool:
    """Whether the cliques are few and the band narrow, as on a grid, so that a sweep is cheap."""
    if 2 * graph.bandwidth > graph.n > 200:  # no grid, and even its cliques are slow to find
        return False
    sizes = graph.cliques.sizes
    multiplications = (graph.bandwidth + 1.0) ** 2 * (sizes + 8).sum()
    return bool(len(sizes) <= graph.n and multiplications <= 4 * graph.n**3 + 1e4)


def scale_proportionally(
    graph: Graph,
    blocks: np.ndarray,
    inverses: np.ndarray,
    start: np.ndarray | None,
    tol: float,
    max_iter: int,
    small_step: float = 0.0,
) -> Sweeps:
    """Sweep until the gap is below ``tol`` or plainly will not be within the budget.

    ``blocks`` and ``inverses`` hold S_CC and S_CC⁻¹, where S has a unit diagonal. A packed
    ``start`` that is indefinite or far away is passed over. A sweep that gains no more than
    ``small_step`` is the last, whatever the gap.
    """
    cliques, width = graph.cliques, graph.bandwidth + 1
    band_slots = graph.rows * (width - 1) + graph.columns
    band = np.empty((graph.n, width))
    # Row i of W overlaps rows i ± 1 in memory, outside the band, where it is never used.
    window = np.empty(graph.n * (2 * width + 1))

    def factor(Q: np.ndarray) -> bool:
        return _factor_band(Q, band_slots, band) and Q.max() < LARGEST_PRECISION

    def log_det() -> float:
        return 2 * float(np.log(band[:, 0]).sum())

    cold = graph.diagonal.astype(np.float64)
    Q = start if start is not None and factor(start) else cold
    if Q is cold:
        factor(cold)
    budget, count, previous = min(max_iter, _SWEEP_BUDGET), 0, np.inf
    n_rates = -1
    while count < budget:
        swept = Q.copy()
        decrease = _sweep(
            swept, band, window, blocks, inverses, cliques.starts, cliques.members, cliques.slots
        )
        count += 1
        if Q is start and not decrease < graph.n:
            # A stranger's stiff directions take more sweeps to forget than a cold start needs.
            Q = cold
            factor(cold)
            continue
        if not (np.isfinite(decrease) and factor(swept)):
            break
        Q, rate, previous, n_rates = swept, decrease / previous, decrease, n_rates + 1
        # Convergence is linear, so the decreases still to come sum as a geometric series.
        gap = decrease * rate / (1 - rate) if n_rates > 1 and rate < 1 else np.inf
        if gap <= tol:
            return Sweeps(Q, count, gap, log_det())
        if decrease <= max(small_step, rounding_floor(Q[graph.diagonal].sum(), graph.n)):
            return Sweeps(Q, count, max(decrease, 0.0), log_det())
        if n_rates > 3 and gap * min(rate, 1.0) ** (budget - count) > tol:
            break
    return Sweeps(Q, count, np.inf)


@kernel
def _factor_band(Q: np.ndarray, band_slots: np.ndarray, band: np.ndarray) -> bool:
    """Set ``band[i, k]`` to L[i + k, i], where Q = LLᵀ. Return whether Q is positive definite."""
    n, width = band.shape
    flat = band.reshape(-1)
    flat.fill(0.0)
    for k in range(len(Q)):
        flat[band_slots[k]] = Q[k]
    info = np.zeros(1, np.int64)
    dpbtrf((LOWER, n, width - 1, band, width, info))
    return info[0] == 0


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
    low, at, decrease = n, 0, 0.0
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
            decrease += 0.5 * (P[k] - S_CC_inverse[k]) * D[k]
        # With B = W_CC⁻¹ W_C·, the regression on the clique, W gains Bᵀ (S_CC − W_CC) B.
        dgemm((PLAIN, PLAIN, w, m, m, 1.0, V, width, P, m, 0.0, B, width))
        dgemm((PLAIN, PLAIN, w, m, m, 1.0, B, width, D, m, 0.0, V, width))
        corner = W[low * stride + low :]
        dgemm((PLAIN, TRANSPOSED, w, w, m, 1.0, V, width, B, width, 1.0, corner, stride))
        at += m * m
    return decrease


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
