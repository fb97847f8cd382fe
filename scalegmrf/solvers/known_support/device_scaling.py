"""Iterative proportional scaling for a batch of problems on one graph, on any array namespace.

It takes the same steps as the host's kernel and stops by the same rule, so the two agree to
rounding even after one sweep. The host waits for the device once a sweep.
"""

from collections.abc import Sequence

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.solvers.known_support.device_blocks import DeviceBlocks
from scalegmrf.solvers.known_support.proportional_scaling import StoppingRule
from scalegmrf.solvers.known_support.scaled_problem import Attempt, ScaledProblem
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.conjugate_gradients import Array
from scalegmrf.solvers.linalg.device_algebra import (
    groups_that_fit,
    invert,
    invert_from_factor,
)
from scalegmrf.solvers.solution import LARGEST_PRECISION


def scale_on_device(
    problems: Sequence[ScaledProblem], rules: Sequence[StoppingRule], device: Device
) -> list[Attempt]:
    """``scale_proportionally`` for each problem, in batches that fit on the device."""
    graph = problems[0].graph
    tables = graph.kept_for(device, _CliqueTables)
    attempts = []
    for group in groups_that_fit([tables.bytes_needed] * len(problems), device):
        attempts += _scale(tables, problems[group], rules[group], device)
    return attempts


class _CliqueTables(DeviceBlocks):
    """The blocks of a graph's maximal cliques, in the order of a sweep."""

    def __init__(self, graph: Graph, device: Device) -> None:
        cliques, sizes = graph.cliques, graph.cliques.sizes
        super().__init__(graph, device)
        members, ends = device.put(cliques.members), np.cumsum(sizes**2)
        # Cliques come by falling first member, so the last variables drop out as a sweep goes on.
        needed = np.maximum.accumulate(cliques.members[cliques.starts[1:] - 1][::-1])[::-1] + 1
        self.cliques = [
            (members[first : first + m], m, end - m * m, end, n_needed)
            for first, m, end, n_needed in np.c_[cliques.starts[:-1], sizes, ends, needed].tolist()
        ]

    def sweep(self, Q: Array, factor: Array, blocks: Array, inverses: Array) -> tuple[Array, Array]:
        """Q after a step on each clique, and the objective's (B, 1) fall, to second order."""
        xp, count = self.xp, Q.shape[0]
        W, marginal_precisions, differences = invert_from_factor(factor, xp), [], []
        for C, m, first, end, n_needed in self.cliques:
            V = xp.take(W, C, axis=1)
            W_CC = xp.take(V, C, axis=2)
            P, D = invert(W_CC, xp), xp.reshape(blocks[:, first:end], (count, m, m)) - W_CC
            B = P @ V[:, :, :n_needed]
            W = W[:, :n_needed, :n_needed] + xp.matrix_transpose(B) @ (D @ B)
            marginal_precisions.append(xp.reshape(P, (count, -1)))
            differences.append(xp.reshape(D, (count, -1)))
        steps = inverses - xp.concat(marginal_precisions, axis=1)
        gain = -0.5 * xp.sum(steps * xp.concat(differences, axis=1), axis=1, keepdims=True)
        return Q + self.sum(steps), gain


def _scale(
    tables: _CliqueTables,
    problems: Sequence[ScaledProblem],
    rules: Sequence[StoppingRule],
    device: Device,
) -> list[Attempt]:
    xp, cold = device.xp, problems[0].graph.diagonal.astype(float)
    blocks = tables.blocks_of(device.put(np.array([each.S for each in problems])))
    inverses = tables.invert(blocks)
    Q = device.put(np.array([cold if each.start is None else each.start for each in problems]))
    factor, log_det = tables.factor(Q)
    Q = xp.where(log_det > -xp.inf, Q, tables.identity)
    regular = xp.max(xp.abs(inverses), axis=1, keepdims=True) < LARGEST_PRECISION
    usable = device.get(xp.concat([log_det > -xp.inf, regular], axis=1))
    for problem, rule, is_positive in zip(problems, rules, usable[:, 0], strict=True):
        rule.is_warm = problem.start is not None and bool(is_positive)

    attempts = [Attempt(cold, 0, np.inf)] * len(problems)
    running, going_on = np.arange(len(problems)), usable[:, 1] & (rules[0].budget > 0)
    while going_on.any():
        if not going_on.all():
            running, kept = running[going_on], device.put(np.flatnonzero(going_on))
            Q, factor, blocks, inverses = (
                xp.take(each, kept, axis=0) for each in (Q, factor, blocks, inverses)
            )
        swept, gains = tables.sweep(Q, factor, blocks, inverses)
        factor, log_det = tables.factor(swept)
        Q = xp.where(log_det > -xp.inf, swept, Q)
        trace = xp.sum(Q * tables.identity, axis=1, keepdims=True)
        reports = device.get(xp.concat([gains, trace, log_det], axis=1))
        restarts, gaps = np.zeros(len(running), bool), {}
        for row, k in enumerate(running.tolist()):
            gain, total, determinant = reports[row]
            restarts[row] = rules[k].starts_afresh(gain)
            gain = gain if np.isfinite(determinant) else np.nan
            if not restarts[row] and (gap := rules[k].gap_after(gain, total)) is not None:
                gaps[row] = gap
        going_on = np.array([row not in gaps for row in range(len(running))])
        if gaps:
            finished = device.get(xp.take(Q, device.put(np.array(list(gaps))), axis=0))
            for (row, gap), values in zip(gaps.items(), finished, strict=True):
                k = int(running[row])
                attempts[k] = Attempt(values, rules[k].count, gap, float(reports[row, 2]))
        if restarts.any():
            Q = xp.where(device.put(restarts[:, None]), tables.identity, Q)
            factor, _ = tables.factor(Q)
    return attempts
