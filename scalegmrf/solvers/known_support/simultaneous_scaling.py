"""Proportional scaling on all cliques at once: a device's way from a warm start to the minimum.

A sweep visits the cliques in turn, which takes a device hundreds of launches. A step here takes a
few dozen. It adds S_RR⁻¹ − W_RR⁻¹ to Q for every clique R together, and takes out what that counts
twice by inclusion and exclusion over their intersections (Kikuchi's cluster variation method).
On a chordal graph that gives the minimum, and on a grid it is close to a Newton step. Anderson's
acceleration removes most of the difference.

Nothing promises that such steps converge. A result counts only if it is positive definite and W
agrees with S on every clique, which makes it the minimum.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.solvers.known_support.device_blocks import DeviceBlocks
from scalegmrf.solvers.known_support.scaled_problem import Attempt, ScaledProblem
from scalegmrf.solvers.known_support.support_graph import Graph
from scalegmrf.solvers.linalg.conjugate_gradients import Array
from scalegmrf.solvers.linalg.device_algebra import groups_that_fit, invert
from scalegmrf.solvers.solution import LARGEST_PRECISION, rounding_floor

# Colour patches take 8 to 22 steps. This many cost about as much arithmetic as sweeping does.
_MAX_STEPS = 50
# Steps that Anderson's acceleration combines. Twice as many saved next to nothing on patches.
_MEMORY = 10
# Inclusion and exclusion can all but cancel along a few directions, which then converge slowly.
# Adding this to each region's weight saves the slowest colour patches a third of their steps.
_EXTRA_WEIGHT = 0.005
# A 5×5 window has under 9 intersections for each clique, and 3×3×3 has under 8. Irregular graphs
# can have exponentially many.
_MOST_REGIONS_PER_CLIQUE = 32


def scale_simultaneously(
    problems: Sequence[ScaledProblem], starts: dict[int, np.ndarray], tol: float, device: Device
) -> dict[int, Attempt]:
    """The minima that are reached from packed ``starts``. Keys are positions in ``problems``."""
    if not starts or (regions := problems[0].graph.kept_for(device, _regions_on_device)) is None:
        return {}
    size = regions.bytes_needed + 8 * 8 * _MEMORY * len(problems[0].S)
    positions, found = list(starts), dict[int, Attempt]()
    for group in groups_that_fit([size] * len(positions), device):
        S = device.put(np.array([problems[k].S for k in positions[group]]))
        Q = device.put(np.array([starts[k] for k in positions[group]]))
        found |= _iterate(regions, S, Q, np.array(positions[group]), tol)
    return found


def counting_numbers(graph: Graph) -> dict[frozenset[int], int] | None:
    """Cliques and their intersections, with the weights by which every entry is counted once.

    Regions of weight zero are left out. Returns None if the intersections are too many.
    """
    parts = np.split(graph.cliques.members, graph.cliques.starts[1:-1])
    cliques, around = [frozenset(part.tolist()) for part in parts], defaultdict(list)
    for clique in cliques:
        for vertex in clique:
            around[vertex].append(clique)
    regions = newest = set(cliques)
    while newest:
        newest = {R & C for R in newest for C in {C for v in R for C in around[v]}} - regions
        regions = regions | newest
        if len(regions) > _MOST_REGIONS_PER_CLIQUE * len(cliques):
            return None
    numbers: dict[frozenset[int], int] = {}
    counted = defaultdict[int, list[frozenset[int]]](list)
    for R in sorted(regions, key=lambda R: (-len(R), sorted(R))):
        if number := 1 - sum(numbers[larger] for larger in counted[min(R)] if larger > R):
            numbers[R] = number
            for vertex in R:
                counted[vertex].append(R)
    return numbers


class _Regions(DeviceBlocks):
    """The blocks of the regions that ``counting_numbers`` gives."""

    def __init__(self, graph: Graph, numbers: dict[frozenset[int], int], device: Device) -> None:
        sizes = np.array([len(R) for R in numbers])
        members = np.concatenate([sorted(R) for R in numbers])
        super().__init__(graph, graph.as_cliques(members, sizes), device)
        self._numbers = device.put(np.repeat([*numbers.values()], sizes**2) + _EXTRA_WEIGHT)

    def step(self, Q: Array, S: Array, inverses: Array) -> Array:
        """(B, 3, 1, m): the next Q, and two factors of the residual's squared norm.

        Half that norm is what steps on the regions would gain one by one. No region's gain is
        negative while Q is positive definite, so their sum hides none.
        """
        W = self.pack(invert(self.unpack(Q), self.xp))
        steps = inverses - self.invert(self.blocks_of(W))
        parts = [Q + self.sum(steps * self._numbers), self.sum(steps), (W - S) * self.weights]
        return self.xp.stack(parts, axis=1)[:, :, None, :]


def _regions_on_device(graph: Graph, device: Device) -> _Regions | None:
    numbers = counting_numbers(graph)
    return None if numbers is None else _Regions(graph, numbers, device)


def _iterate(
    regions: _Regions, S: Array, Q: Array, running: np.ndarray, tol: float
) -> dict[int, Attempt]:
    """The host waits for the device once a step. Problems that end leave the batch."""
    xp, device, n = regions.xp, regions.device, regions.n
    inverses = regions.invert(regions.blocks_of(S))
    history, minima, reached = regions.step(Q, S, inverses), [], []
    for count in range(1, _MAX_STEPS + 1):
        products = history[:, 1, :, :] @ xp.matrix_transpose(history[:, 2, :, :])
        parts = [Q @ regions.identity[:, None], xp.reshape(products, (len(running), -1))]
        report = device.get(xp.concat(parts, axis=1))
        # Entries beyond the limit, or a negative gain, show that the steps have gone astray.
        is_bounded = (np.abs(report) < LARGEST_PRECISION).all(axis=1)
        traces, gains = np.where(is_bounded, report[:, 0], 0.0), report[:, -1] / 2
        is_done = is_bounded & (np.abs(gains) <= np.maximum(tol, rounding_floor(traces, n)))
        if len(done := np.flatnonzero(is_done)):
            minima.append(xp.take(Q, device.put(done), axis=0))
            reached += [(int(running[k]), count, abs(float(gains[k]))) for k in done]
        kept = np.flatnonzero(is_bounded & ~is_done & (gains > 0))
        if not len(kept):
            break
        if len(kept) < len(running):
            running, rows = running[kept], device.put(kept)
            S, inverses, history = (xp.take(each, rows, axis=0) for each in (S, inverses, history))
        shares = _anderson_weights(report[kept, 1:].reshape(len(kept), *products.shape[1:]))
        Q = (device.put(shares[:, None, :]) @ history[:, 0, :, :])[:, 0, :]
        remembered = history[:, :, 1:, :] if count >= _MEMORY else history
        history = xp.concat([remembered, regions.step(Q, S, inverses)], axis=2)
    if not reached:
        return {}
    Q = xp.concat(minima, axis=0)
    found = zip(reached, device.get(Q), device.get(regions.factor(Q)[1])[:, 0], strict=True)
    return {
        k: Attempt(values, count, gap, float(log_det))
        for (k, count, gap), values, log_det in found
        if np.isfinite(log_det)
    }


def _anderson_weights(products: np.ndarray) -> np.ndarray:
    """(B, m) weights of sum 1 for the last m steps, whose combination has the least residual.

    ``products`` are the (B, m, m) inner products of those steps' residuals.
    """
    scales = np.diagonal(products, axis1=1, axis2=2)[:, :, None] ** -0.5
    gram = (products + products.mT) / 2 * scales * scales.mT
    # The ridge is for residuals that repeat, as they do once rounding is all that is left.
    weights = scales * np.linalg.solve(gram + 1e-10 * np.eye(gram.shape[1]), scales)
    return (weights / weights.sum(axis=1, keepdims=True))[:, :, 0]
