"""How well a mixture's clusters are separated, on a sample of the rows."""

import numpy as np
from sklearn.metrics import pairwise_distances

from scalegmrf.engine.batches import draw
from scalegmrf.engine.passes import Table
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.engine.runners.choice import current_runner
from scalegmrf.engine.survey import survey
from scalegmrf.estimators.mixture import GMRFMixture

_SILHOUETTE_ROWS = 4000  # their pairwise distances take 128 MB


def mean_silhouette(mixture: GMRFMixture, rows: Rows) -> float:
    """Rousseeuw's mean silhouette, in which a row counts as often as its weight says."""
    table = Table(rows, current_runner(), 1)
    positives = survey(table, fingerprint=False).positives
    sample = draw(table, positives, _SILHOUETTE_ROWS, np.random.default_rng(0)).load().rows
    _, X, weights = next(sample.blocks(sample.n_rows))
    found, labels = np.unique(mixture.predict(Rows(X, names=rows.names)), return_inverse=True)
    if not 1 < len(found) < len(X):
        return np.nan
    if rows.allow_nan:
        X = mixture.impute(Rows(X, names=rows.names))
    members, own = np.eye(len(found))[labels] * weights[:, None], (np.arange(len(X)), labels)
    distances, sizes = pairwise_distances(X - X.mean(axis=0)) @ members, members.sum(axis=0)
    others = sizes[labels] - np.minimum(weights, 1)
    within = distances[own] / np.where(others > 0, others, 1)
    distances[own] = np.inf
    between = (distances / sizes).min(axis=1)
    widths = np.where(others > 0, (between - within) / np.maximum(between, within), 0)
    return float(np.average(widths, weights=weights))
