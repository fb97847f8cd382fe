"""scikit-learn's four ``init_params``, which draw the same random numbers as they do there."""

from collections.abc import Iterator

import numpy as np
from sklearn.cluster import KMeans, kmeans_plusplus

from scalegmrf.em.moments import Moments
from scalegmrf.em.run import Iterate, Run
from scalegmrf.em.scoring.responsibilities import every_pair, hard_assignment
from scalegmrf.em.statistics import Statistics, summarise
from scalegmrf.engine.passes import block_size, pairwise_sum
from scalegmrf.engine.runners.blas import one_thread_for_all
from scalegmrf.fitting.schedules.choice import schedule_for
from scalegmrf.fitting.steps import Steps

# Of the sample that stands in for rows that are not in memory.
_ROWS_PER_COMPONENT, _LEAST_ROWS = 200, 2**16


def classic_runs(steps: Steps, method: str, rng: np.random.RandomState) -> Iterator[Run]:
    """The start of each restart in turn."""
    X, weights = _rows(steps)
    given = steps.settings.start
    while True:
        with one_thread_for_all():
            moments = _STARTS[method](steps, X, weights, rng)
        iterate = steps.first_iterate(moments, 0.0)
        if given.weights is not None or given.means is not None or given.components:
            iterate = Iterate(given.applied_to(iterate.parameters))
        yield schedule_for(steps).begin(iterate)


def _rows(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """In float64 unless they are stored in float32, since k-means depends on that."""
    data, n_components = steps.data, steps.settings.n_components
    rows = data.table.rows
    if not rows.in_memory:
        size = max(_ROWS_PER_COMPONENT * n_components, _LEAST_ROWS)
        rows = data.sample(size, np.random.default_rng(data.seed), least=2 * n_components).rows
    _, X, weights = next(rows.blocks(rows.n_rows))
    return X if rows.values.dtype == np.float32 else X.astype(np.float64, copy=False), weights


def _k_means(
    steps: Steps, X: np.ndarray, weights: np.ndarray, rng: np.random.RandomState
) -> Moments:
    n_components = steps.settings.n_components
    found = KMeans(n_components, n_init=1, random_state=rng).fit(X, sample_weight=weights)
    centres = found.cluster_centers_.astype(np.float64)
    assigned = hard_assignment(found.labels_, n_components)
    return steps.moments(summarise(X, weights, assigned, centres, steps.pattern), centres)


def _random_shares(
    steps: Steps, X: np.ndarray, weights: np.ndarray, rng: np.random.RandomState
) -> Moments:
    n_components = steps.settings.n_components
    centres = np.tile(steps.data.survey.columns.means, (n_components, 1))

    def statistics(rows: slice) -> Statistics:
        draws = rng.uniform(size=(len(X[rows]), n_components))
        assigned = every_pair(np.log(draws.T)).share(len(draws), 0)
        return summarise(X[rows], weights[rows], assigned, centres, steps.pattern)

    size = block_size(X.shape[1], n_components)
    blocks = (slice(at, at + size) for at in range(0, len(X), size))
    return steps.moments(pairwise_sum(map(statistics, blocks)), centres)


def _random_rows(
    steps: Steps, X: np.ndarray, weights: np.ndarray, rng: np.random.RandomState
) -> Moments:
    chances = weights / weights.sum() if np.ptp(weights) else None
    chosen = rng.choice(len(X), steps.settings.n_components, replace=False, p=chances)
    return _one_row_each(steps, X, weights, chosen)


def _spread_rows(
    steps: Steps, X: np.ndarray, weights: np.ndarray, rng: np.random.RandomState
) -> Moments:
    n_components = steps.settings.n_components
    _, chosen = kmeans_plusplus(X, n_components, sample_weight=weights, random_state=rng)
    return _one_row_each(steps, X, weights, chosen)


def _one_row_each(steps: Steps, X: np.ndarray, weights: np.ndarray, chosen: np.ndarray) -> Moments:
    """Components of one row, with two of scikit-learn's oddities on which the result depends."""
    pattern, rows = steps.pattern, X[chosen]
    # It pads each count. Beside a reg_covar of 1e-6, that decides where equidistant rows go.
    count = 1 + 10 * np.finfo(X.dtype).eps
    means, covariances = rows / count, np.zeros((len(chosen), len(pattern.entries)))
    if steps.settings.model.is_diagonal:
        covariances[:] = np.maximum(rows * rows / count - means**2, 0)
    elif steps.settings.model.is_tied:
        # Its tied covariance is the scatter of all the other rows about the origin, over K.
        others = weights / steps.data.row_weight
        others[chosen] = 0
        everything, origin = hard_assignment(np.zeros(len(X), int), 1), np.zeros((1, X.shape[1]))
        covariances[:] = summarise(X, others, everything, origin, pattern).second / len(chosen)
    return Moments(pattern.entries, np.ones(len(chosen)), means.astype(np.float64), covariances)


_STARTS = {
    "kmeans": _k_means,
    "k-means++": _spread_rows,
    "random": _random_shares,
    "random_from_data": _random_rows,
}
