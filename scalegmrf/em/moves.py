"""Splitting and merging components (Ueda, Nakano, Ghahramani and Hinton's moves, many at once)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import scipy.linalg

from scalegmrf.em.moments import Moments
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.scoring.kernels import score_pairs
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.symmetric import symmetric

_COMPONENTS_AT_ONCE = 256  # bounds the tables of pairs
_POWER_ITERATIONS = 10  # the axis need only be roughly right, since EM follows
HALF_MEAN = np.sqrt(2 / np.pi)  # of one half of a standard normal distribution
_DRAWS = 16  # random rows that nudge each half of a zero-mean split; more would average out


@dataclass(frozen=True)
class Cut:
    """A component's rows in two parts, each as the moments of one component."""

    host: int
    gain: float
    """Roughly what a component for ``cluster`` would add to the log-likelihood, in nats a row."""
    rest: Moments
    cluster: Moments

    @property
    def count(self) -> float:
        return float(self.rest.counts[0] + self.cluster.counts[0])


@dataclass(frozen=True)
class Moves:
    """A rearrangement of the components. The merges come first, and free numbers for the splits."""

    merges: tuple[tuple[int, int], ...] = ()
    """Pairs of a component that is given up and the one that takes its rows."""
    splits: tuple[tuple[int, int], ...] = ()
    """Pairs of a component and the number of its new twin, which may be one past the last."""
    cuts: tuple[Cut, ...] = ()
    """How each split goes, if rows have shown that. A merge then takes only the host's rest."""
    leap: Moments | None = None
    """In place of merges and splits: moments further along EM's path."""

    def __bool__(self) -> bool:
        return bool(self.splits)

    def ancestors(self, n_components: int) -> np.ndarray:
        """For each component after the moves, the one that it descends from."""
        ancestors = np.arange(max([n_components, *(twin + 1 for _, twin in self.splits)]))
        for parent, twin in self.splits:
            ancestors[twin] = parent if self.cuts else ancestors[parent]
        return ancestors

    def applied_to(self, moments: Moments) -> Moments:
        """The moments after the moves, with the halves of each split alike unless it is a cut."""
        if not self:
            return moments
        merged = moments.take(np.arange(len(moments.counts)))
        for cut in self.cuts:
            _put(merged, [cut.host], cut.rest, moments.counts[cut.host] / cut.count)
        if self.merges:
            given_up, takers = np.transpose(self.merges)
            _put(merged, takers, merged.take(given_up).pooled(merged.take(takers)))
        moved = merged.take(self.ancestors(len(moments.counts)))
        for (parent, twin), cut in zip_longest(self.splits, self.cuts):
            if cut:
                _put(moved, [twin], cut.cluster, moments.counts[parent] / cut.count)
            else:
                moved.counts[parent] = moved.counts[twin] = moved.counts[parent] / 2
        return moved


def _put(moments: Moments, at: np.ndarray | list[int], new: Moments, scale: float = 1.0) -> None:
    moments.counts[at], moments.means[at] = scale * new.counts, new.means
    moments.covariances[at] = new.covariances


def splits_into(twins: np.ndarray, priorities: np.ndarray) -> tuple[tuple[int, int], ...]:
    """Give each of ``twins`` half of the component with the highest priority at the time."""
    priorities = np.pad(priorities, (0, max(twins.max(initial=0) + 1 - len(priorities), 0)))
    priorities[twins] = -1
    splits = []
    for twin in map(int, twins):
        parent = int(priorities.argmax())
        priorities[parent] = priorities[twin] = priorities[parent] / 2
        splits.append((parent, twin))
    return tuple(splits)


def cheapest_merges(parameters: Parameters, moments: Moments) -> list[tuple[float, int, int]]:
    """Disjoint (cost, component, nearest other component) triples, from the cheapest.

    The cost is Ward's, with the Kullback–Leibler divergence in place of the squared distance.
    """
    counts = moments.counts
    costs, nearest = np.empty(len(counts)), np.empty(len(counts), int)
    for chosen, divergences in _divergences(parameters, moments):
        pairs = np.abs(divergences) / (1 / counts[chosen, None] + 1 / counts)
        pairs[np.arange(len(chosen)), chosen] = np.inf
        costs[chosen], nearest[chosen] = pairs.min(axis=1), pairs.argmin(axis=1)
    merges, used = [], set[int]()
    for k in map(int, np.argsort(costs, kind="stable")):
        if used.isdisjoint(pair := (k, int(nearest[k]))):
            merges.append((float(costs[k]), *pair))
            used.update(pair)
    return merges


def _divergences(parameters: Parameters, moments: Moments) -> Iterator[tuple[np.ndarray, ...]]:
    """Some components, and how many nats their rows would lose under each of the K."""
    n_components, n = moments.means.shape
    halves = np.zeros(moments.covariances.shape)
    for half, component in zip(halves, parameters.components, strict=True):
        _, kept, at = np.intersect1d(component.entries, moments.entries, True, True)
        half[at] = component.values[kept]
    halves[:, moments.entries % (n + 1) == 0] /= 2
    peaks = np.array([component.log_det for component in parameters.components]) / 2
    forms = Scorer.of(parameters, peaks).exact if moments.means.any() else None
    for first in range(0, n_components, _COMPONENTS_AT_ONCE):
        chosen = np.arange(first, min(first + _COMPONENTS_AT_ONCE, n_components))
        at_means = peaks
        if forms is not None:
            bounds = np.arange(n_components + 1) * len(chosen)
            members = np.tile(chosen.astype(np.int32), n_components)
            at_means = score_pairs(moments.means, forms, bounds, members).reshape(-1, len(chosen)).T
        scores = at_means - moments.covariances[chosen] @ halves.T
        yield chosen, scores[np.arange(len(chosen)), chosen, None] - scores


def pull_apart(
    moved: Moments,
    moves: Moves,
    previous: Parameters,
    rng: np.random.Generator,
    *,
    zero_mean: bool,
) -> Moments:
    """Make the two halves of each split differ, so that EM can tell them apart."""
    n = moved.means.shape[1]
    means, covariances = moved.means.copy(), moved.covariances.copy()
    i, j = np.divmod(moved.entries, n)
    is_complete = len(moved.entries) == n * (n + 1) // 2
    ancestors = moves.ancestors(len(previous.weights))
    typical = None if zero_mean else typical_precision(previous)
    for parent, twin in moves.splits:
        ancestor = previous.components[ancestors[parent]]
        if typical is None:
            # Mixing in a few of the component's own random rows, unlike stretching its columns,
            # leaves narrow the directions in which it is narrow.
            factor, whole = scipy.linalg.cholesky(ancestor.precision()), covariances[parent].copy()
            share = min(2 * np.sqrt(_DRAWS / len(moved.entries)), 0.5)
            for half, sign in ((parent, 1), (twin, -1)):
                draws = scipy.linalg.solve_triangular(factor, rng.normal(size=(n, _DRAWS)))
                drawn = (draws @ draws.T).take(moved.entries) / _DRAWS
                covariances[half] = np.exp(sign / np.sqrt(n)) * (whole + share * (drawn - whole))
            continue
        if is_complete:
            step = HALF_MEAN * wide_axis(
                symmetric(moved.entries, covariances[parent], n), typical, rng
            )
            covariances[parent] -= step[i] * step[j]
        else:  # narrowing some entries alone could leave them no positive definite completion
            step = HALF_MEAN * wide_axis(ancestor.covariance(), typical, rng)
        covariances[twin] = covariances[parent]
        means[parent], means[twin] = means[parent] + step, means[parent] - step
    return replace(moved, means=means, covariances=covariances)


def typical_precision(parameters: Parameters) -> np.ndarray:
    """(n, n): the weighted mean of the components' precision matrices."""
    total = np.zeros(parameters.n_features**2)
    components: tuple[Component, ...] = parameters.components
    for weight, component in zip(parameters.weights, components, strict=True):
        total[component.entries] += weight * component.values
    return symmetric(entries := np.flatnonzero(total), total[entries], parameters.n_features)


def wide_axis(covariance: np.ndarray, typical: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(n,): one deviation along the axis where a component is widest beside a typical one."""
    axis = np.sqrt(np.maximum(covariance.diagonal(), 0)) * rng.normal(size=len(covariance))
    for _ in range(_POWER_ITERATIONS):
        normal = typical @ axis
        axis = covariance @ normal
        if not (variance := normal @ axis) > 0:
            return np.zeros(len(axis))
        axis /= np.sqrt(variance)
    return np.asarray(axis)
