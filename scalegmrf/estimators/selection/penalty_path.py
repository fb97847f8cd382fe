"""Warm-started fits along a path of the graphical lasso's penalties, and two ways to search it."""

import copy
from typing import Any

import numpy as np
from sklearn.base import clone

from scalegmrf.estimators.mixture import GMRFMixture
from scalegmrf.estimators.selection.folds import Fold
from scalegmrf.precision.debiased import DebiasedGlasso
from scalegmrf.precision.penalised import automatic_alpha
from scalegmrf.progress import Meter
from scalegmrf.scalar_checks import check_count

_STEP = 0.85  # between two penalties, near enough for each fit to be a good start for the next
ALPHA_GRID = _STEP ** np.arange(43)  # from 1 to 0.001
_PATIENCE = 4  # worse scores in a row that end a path, since one edge more can make a small bump
_BISECTIONS = 10  # the count of edges moves in jumps, so the target may never be met


class PenaltyPath:
    """One mixture for each fold. Each fit along the path starts from the one before."""

    def __init__(
        self, mixture: GMRFMixture, folds: list[Fold], criterion: str, gamma: float, n_rows: float
    ) -> None:
        self._model = DebiasedGlasso() if mixture.precision is None else mixture.precision
        if not hasattr(self._model, "alpha"):
            raise ValueError(f"{self._model!r} has no alpha; use DebiasedGlasso or Glasso")
        self._folds, self._criterion, self._gamma = folds, criterion, gamma
        self.n = folds[0][0].n_columns
        self.rows_each = n_rows / check_count("n_components", mixture.n_components)
        self.neighbours = 0.0
        self.fold_scores: dict[float, list[float]] = {}
        """By alpha. Branches share it."""
        # One warm iteration refits a single Gaussian exactly, unless values are missing.
        max_iter = 1 if mixture.n_components == 1 and not mixture.allow_nan else mixture.max_iter
        self._mixtures = [
            clone(mixture).set_params(warm_start=True, max_iter=max_iter) for _ in folds
        ]

    @property
    def origin(self) -> float:
        """Where to begin. At a large alpha, EM would settle on clusters that ignore correlation."""
        return float(np.clip(automatic_alpha(self.n, self.rows_each), ALPHA_GRID[-1], 1.0))

    def model_with(self, alpha: float) -> Any:
        return clone(self._model).set_params(alpha=alpha)

    def branch(self) -> "PenaltyPath":
        other = copy.copy(self)
        other._mixtures = [copy.copy(mixture) for mixture in self._mixtures]
        return other

    def loss(self, score: Any) -> Any:
        return -score if self._criterion == "held_out" else score

    def score(self, alpha: float) -> float:
        scores = []
        for mixture, (train, test) in zip(self._mixtures, self._folds, strict=True):
            mixture.set_params(precision=self.model_with(float(alpha))).fit(train)
            edges = sum(mixture.graph(k).nnz for k in range(mixture.n_components)) / 2
            self.neighbours = 2 * edges / (self.n * mixture.n_components)
            if self._criterion == "ebic":
                scores.append(mixture.bic(train) + 4 * self._gamma * edges * np.log(self.n))
            else:
                scores.append(mixture.score(test) if train is not test else self.neighbours)
        self.fold_scores[alpha] = scores
        return float(np.mean(scores))


def walk_grid(
    path: PenaltyPath, grid: np.ndarray, meter: Meter, stop_early: bool
) -> dict[float, float]:
    """Score a falling grid, outwards from the path's origin."""
    first = int(np.argmin(np.abs(grid - path.origin)))
    scores = {grid[first]: path.score(grid[first])}
    upwards = path.branch()
    for alpha in grid[:first][::-1]:
        scores[alpha] = upwards.score(alpha)
        meter.advance(note=f"alpha={alpha:.3g}")
    least, worse = min(map(path.loss, scores.values())), 0
    for alpha in grid[first + 1 :]:
        # Near as many edges as rows, the likelihood grows without limit and means nothing.
        full = path.neighbours >= min(path.rows_each / 2, path.n - 1)
        if stop_early and (worse >= _PATIENCE or full):
            break
        before = path.neighbours
        scores[alpha] = path.score(alpha)
        loss = path.loss(scores[alpha])
        least, worse = min(least, loss), (worse + (path.neighbours != before)) * (loss > least)
        meter.advance(note=f"alpha={alpha:.3g}")
    return scores


def bisect_for_neighbours(path: PenaltyPath, target: float, meter: Meter) -> dict[float, float]:
    """Step from the origin until the target is passed, then interpolate towards it."""
    scores: dict[float, float] = {}
    alpha, dense, sparse, refinements = path.origin, None, None, 0
    while ALPHA_GRID[-1] <= alpha <= 1 / _STEP and refinements <= _BISECTIONS:
        scores[alpha] = neighbours = path.score(alpha)
        meter.advance(note=f"alpha={alpha:.3g}: {neighbours:.3g} neighbours", steps_left=3)
        if abs(neighbours - target) <= max(0.01 * target, 1 / path.n):
            break
        dense, sparse = (alpha, sparse) if neighbours > target else (dense, alpha)
        if dense is None or sparse is None:
            alpha = alpha * _STEP if dense is None else alpha / _STEP
            continue
        fraction = (scores[dense] - target) / (scores[dense] - scores[sparse])
        alpha = dense + (sparse - dense) * float(np.clip(fraction, 0.2, 0.8))
        refinements += 1
    return scores
