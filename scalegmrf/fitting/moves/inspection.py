"""Looking at rows, a random sample and the worst explained, for places to put a component."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from scalegmrf.em.e_step.interface import EStep
from scalegmrf.em.moments import Moments
from scalegmrf.em.moves import Cut, typical_precision
from scalegmrf.em.run import Iterate
from scalegmrf.em.scoring.responsibilities import hard_assignment
from scalegmrf.em.statistics import summarise
from scalegmrf.engine.rows.interface import Block
from scalegmrf.fitting.moves.hidden_clusters import CHANCE_GAIN, hidden_cluster, stray_cluster
from scalegmrf.fitting.steps import Steps
from scalegmrf.fitting.surveyed_rows import as_block

# Enough for even a small cluster to show in the sample, and at least one block.
_SAMPLE_ROWS_PER_COMPONENT, _LEAST_SAMPLE_ROWS = 200, 8192
_WORST_ROWS = 256  # a cluster with many more shows in the sample
_LEAST_SHARE = 0.02  # of a row, below which it says little about a component's shape
_WORK = 3e10  # multiply-adds of E-steps, a few seconds' worth


def sample_size(n_components: int) -> int:
    return max(_SAMPLE_ROWS_PER_COMPONENT * n_components, _LEAST_SAMPLE_ROWS)


def affordable_steps(steps: Steps) -> int:
    """How many steps on a sample may go into moves. With zero means a sample shows no cluster."""
    n_components, n = steps.settings.n_components, steps.data.n_columns
    if steps.settings.zero_mean or n_components == 1:
        return 0
    n_rows = min(sample_size(n_components), steps.data.n_rows)
    return int(_WORK / (n_components * n**2 * (n_rows + 10 * n)))


def cuts(
    steps: Steps,
    iterate: Iterate,
    batch_rows: int | None,
    rng: np.random.Generator,
    remembered: np.ndarray | None = None,
) -> list[Cut]:
    """The components that hold a cluster besides their own, from the most promising.

    ``remembered`` counts the (K,) rows that shaped them and are not among those of ``steps``.
    """
    parameters = iterate.parameters
    e_step = steps.e_step(iterate)
    X, weights, rows_each = _witnesses(steps, e_step, batch_rows, rng)
    bounds, members, shares, _ = e_step.responsibilities(X, _LEAST_SHARE)
    floors = np.broadcast_to(0 if iterate.floor is None else iterate.floor, parameters.means.shape)
    others = np.zeros(len(floors)) if remembered is None else remembered
    typical, found = typical_precision(parameters), []
    for k, component in enumerate(parameters.components):
        own = slice(bounds[k], bounds[k + 1])
        rows, held = X[members[own]], weights[members[own]] * shares[own]
        # EM fits the rows as if blurred by the floor. Unblurred, tied values would look dense.
        blurred = rows + np.sqrt(floors[k]) * rng.normal(size=rows.shape)
        hidden = hidden_cluster(blurred, held / rows_each, component, typical, rng)
        gain, taken = stray_cluster(rows, held, component, others[k])
        if hidden.gain > max(CHANCE_GAIN, gain / rows_each):
            gain, taken = hidden.gain * rows_each, hidden.shares
        if gain > CHANCE_GAIN:
            parts = (_moments(steps, rows, held * part) for part in (1 - taken, taken))
            found.append(Cut(k, float(gain / weights.sum()), *parts))
    return sorted(found, key=lambda cut: -cut.gain)


def _moments(steps: Steps, X: np.ndarray, counts: np.ndarray) -> Moments:
    """Of one component with these rows."""
    centre = counts[None] @ X / max(counts.sum(), 1e-300)
    assigned, weights = hard_assignment(np.zeros(len(X), int), 1), counts * steps.data.row_weight
    return steps.moments(summarise(X, weights, assigned, centre, steps.pattern), centre)


def _witnesses(
    steps: Steps, e_step: EStep, batch_rows: int | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """(m, n) rows, the (m,) rows of a batch that they stand for, and how many a sampled one does.

    The batch's worst rows stand for themselves, since a sample would miss a rare cluster.
    """
    data, n_components = steps.data, steps.settings.n_components
    _, X, weights = as_block(data.sample(sample_size(n_components), rng))
    rows_each = (batch_rows or data.n_rows) / len(X)
    if rows_each > 1:
        batch = data.batch(batch_rows, rng, n_components)
        worst: _Worst = batch.reduce(partial(_Worst.of, e_step), name="worst-rows")
        is_usual = e_step.responsibilities(X, _LEAST_SHARE).log_densities > worst.scores[-1]
        X = np.concatenate([X[is_usual], worst.X])
        weights = np.concatenate([rows_each * weights[is_usual], worst.weights])
    return X, weights / data.row_weight, max(rows_each, 1)


@dataclass(frozen=True)
class _Worst:
    """The rows of lowest density in some blocks, from the lowest."""

    scores: np.ndarray
    X: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, e_step: EStep, block: Block) -> "_Worst":
        scores = e_step.responsibilities(block.X, _LEAST_SHARE).log_densities
        counted = block.weights > 0
        return cls._among(scores[counted], block.X[counted], block.weights[counted])

    @classmethod
    def _among(cls, scores: np.ndarray, X: np.ndarray, weights: np.ndarray) -> "_Worst":
        kept = np.argsort(scores, kind="stable")[:_WORST_ROWS]
        return cls(scores[kept], X[kept].astype(np.float64), weights[kept])

    def __add__(self, other: "_Worst") -> "_Worst":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return self._among(*map(np.concatenate, pairs))
