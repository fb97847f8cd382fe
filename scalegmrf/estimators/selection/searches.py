"""Choosing the penalty ``alpha`` and the number of components."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from scalegmrf.em.e_step.interface import EStep
from scalegmrf.engine import outputs
from scalegmrf.engine.rows.interface import Rows
from scalegmrf.errors import warn
from scalegmrf.estimators.gaussian import GMRF
from scalegmrf.estimators.mixture import GMRFMixture
from scalegmrf.estimators.selection.folds import make_folds, with_weights_as_counts
from scalegmrf.estimators.selection.penalty_path import (
    ALPHA_GRID,
    PenaltyPath,
    bisect_for_neighbours,
    walk_grid,
)
from scalegmrf.estimators.selection.silhouette import mean_silhouette
from scalegmrf.progress import progress
from scalegmrf.scalar_checks import check_choice, check_count, check_number


@dataclass(frozen=True)
class Selection:
    """The outcome of a search.

    Attributes
    ----------
    best : float or int
        The chosen candidate.
    estimator : GMRF or GMRFMixture
        A copy of the given estimator with that choice and no checkpoint, fitted to all the rows.
    candidates, scores : (m,) arrays
        What was tried, in increasing order, and the criterion for each.
    fold_scores : (m, n_folds) array or None
        For "held_out", the score on each fold. ``scores`` holds their means.
    """

    best: Any
    estimator: Any
    candidates: np.ndarray
    scores: np.ndarray
    fold_scores: np.ndarray | None = None


class _Default(str):
    """A default that can be told from the same word given by the caller."""


_BIC: Any = _Default("bic")


def select_alpha(
    X: Any,
    estimator: GMRF | GMRFMixture | None = None,
    *,
    criterion: Literal["ebic", "held_out", "neighbors"] | None = None,
    n_neighbors: float | None = None,
    alphas: Iterable[float] | None = None,
    gamma: float = 0.5,
    n_folds: int = 5,
    cv: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    verbose: bool = False,
) -> Selection:
    """Choose the graphical lasso's penalty, along a path of warm-started fits.

    Parameters
    ----------
    X : (N, n) rows of any kind that the estimators take
    estimator : GMRF or GMRFMixture
        With ``DebiasedGlasso`` or ``Glasso``; its other settings are kept. By default ``GMRF()``.
        If its ``precision`` is None, ``DebiasedGlasso`` is used.
    criterion : "ebic", "held_out" or "neighbors"
        "ebic", the default, minimises BIC + 4 · gamma · edges · log n. "held_out" maximises the
        cross-validated mean log-likelihood. "neighbors" is implied by ``n_neighbors``.
    n_neighbors : float
        Aim for this many edges at each variable, on average.
    alphas : floats
        The candidates. By default they fall from 1 in steps of 15%, until the score has worsened
        four times running or there are too few rows for so many edges.
    gamma : float
        0 gives the ordinary BIC, and more gives sparser graphs.
    n_folds : int
        For "held_out". Rows are dealt into folds at random, by a fixed seed.
    cv, groups
        Folds as scikit-learn's ``cross_val_score`` takes them, in place of ``n_folds``: a splitter
        such as ``GroupKFold()``, or (train, test) pairs of row numbers. They imply "held_out".
    sample_weight : (N,) array
        A weight of 2 counts a row twice, in fitting and in scoring.
    verbose : bool
        Show progress on standard error.

    Examples
    --------
    >>> from scalegmrf.datasets import laplacian_precision, sample_gmrf
    >>> X = sample_gmrf(laplacian_precision((4, 4)), 2000, random_state=0)
    >>> len(select_alpha(X).estimator.edges())  # a 4×4 grid has 24 edges
    24
    """
    estimator = GMRF() if estimator is None else estimator
    if criterion is None:
        criterion = "neighbors" if n_neighbors is not None else "ebic" if cv is None else "held_out"
    check_choice("criterion", criterion, ("ebic", "held_out", "neighbors"))
    _check_cv(criterion, cv, groups)
    if (criterion == "neighbors") != (n_neighbors is not None):
        raise ValueError("n_neighbors goes with criterion='neighbors', and with no other")
    check_number("gamma", gamma)
    grid = ALPHA_GRID
    if alphas is not None:
        grid = np.unique([check_number("alpha", alpha) for alpha in alphas])[::-1]
    if len(grid) == 0:
        raise ValueError("alphas is empty; give at least one, or leave it out")
    mixture = _as_mixture(estimator)
    rows = with_weights_as_counts(mixture._rows(X, sample_weight))
    folds = make_folds(rows, n_folds, cv, groups) if criterion == "held_out" else [(rows, rows)]
    n_rows = rows.n_rows if rows.weights is None else float(rows.weights.sum())
    path = PenaltyPath(mixture, folds, criterion, gamma, n_rows)

    with progress("Choosing alpha", len(grid), show=verbose) as meter, _quietly():
        if n_neighbors is not None and alphas is None:
            scores = bisect_for_neighbours(path, check_number("n_neighbors", n_neighbors), meter)
        else:
            scores = walk_grid(path, grid, meter, stop_early=alphas is None)
    candidates = np.array(sorted(scores))
    values = np.array([scores[alpha] for alpha in candidates])
    losses = path.loss(values) if n_neighbors is None else np.abs(values - n_neighbors)
    index = len(losses) - 1 - int(np.argmin(losses[::-1]))  # the sparsest, of equals
    if n_neighbors is not None and losses[index] > max(0.1 * n_neighbors, 2 / rows.n_columns):
        warn(
            f"No alpha tried gives {n_neighbors:g} neighbours per variable; the nearest is "
            f"{values[index]:.3g}, at alpha={candidates[index]:.3g}.",
            ConvergenceWarning,
        )
    best = float(candidates[index])
    chosen = clone(estimator if isinstance(estimator, GMRF) else mixture)
    chosen.set_params(precision=path.model_with(best)).fit(rows)
    by_fold = np.array([path.fold_scores[alpha] for alpha in candidates])
    return Selection(best, chosen, candidates, values, by_fold if criterion == "held_out" else None)


def select_n_components(
    X: Any,
    candidates: Iterable[int],
    estimator: GMRFMixture | None = None,
    *,
    criterion: Literal["bic", "icl", "held_out", "silhouette"] = _BIC,
    n_folds: int = 5,
    cv: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    verbose: bool = False,
) -> Selection:
    """Choose the number of components, by fitting a mixture for each candidate.

    Parameters
    ----------
    X : (N, n) rows of any kind that ``GMRFMixture`` takes
    candidates : ints
    estimator : GMRFMixture
        Its other settings are kept. By default ``GMRFMixture(random_state=0)``.
    criterion : "bic", "icl", "held_out" or "silhouette"
        The least BIC or ICL, the greatest cross-validated mean log-likelihood, or the greatest
        silhouette (Remark 4) on up to 4,000 rows. The ICL adds to the BIC a charge for rows whose
        component is in doubt, so it counts clusters. The silhouette measures Euclidean separation:
        it is NaN for one cluster, and of no use when components share a mean.
    n_folds : int
        For "held_out". Rows are dealt into folds at random, by a fixed seed.
    cv, groups
        Folds as scikit-learn's ``cross_val_score`` takes them, in place of ``n_folds``: a splitter
        such as ``GroupKFold()``, or (train, test) pairs of row numbers. They imply "held_out".
    sample_weight : (N,) array
        A weight of 2 counts a row twice, in fitting and in scoring.
    verbose : bool
        Show progress on standard error.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[:100] += 10
    >>> select_n_components(X, range(1, 4)).best
    2
    """
    estimator = GMRFMixture(random_state=0) if estimator is None else estimator
    if not isinstance(estimator, GMRFMixture):
        raise TypeError(f"estimator must be a GMRFMixture, not {type(estimator).__name__}")
    if criterion is _BIC and cv is not None:
        criterion = "held_out"
    check_choice("criterion", criterion, ("bic", "icl", "held_out", "silhouette"))
    _check_cv(criterion, cv, groups)
    if isinstance(candidates, Integral):
        raise TypeError(f"candidates must list the numbers to try, as range(1, {candidates} + 1)")
    counts = np.unique([check_count("each candidate", count) for count in candidates])
    if len(counts) == 0:
        raise ValueError("candidates is empty; give numbers of components, such as range(1, 9)")
    mixture = _as_mixture(estimator)
    rows = with_weights_as_counts(mixture._rows(X, sample_weight))
    if counts[-1] > rows.n_rows:
        raise ValueError(f"{counts[-1]} components are more than the {rows.n_rows} rows to fit")
    folds = make_folds(rows, n_folds, cv, groups) if criterion == "held_out" else []

    def fitted(count: int, training: Rows) -> GMRFMixture:
        return clone(mixture).set_params(n_components=int(count)).fit(training)

    measures: dict[str, Callable[[GMRFMixture, Rows], float]] = {
        "bic": type(mixture).bic,
        "icl": _icl,
        "silhouette": mean_silhouette,
    }
    scores, models, by_fold = [], [], []
    with progress("Choosing K", len(counts), show=verbose) as meter:
        for count in counts:
            if folds:
                by_fold.append([fitted(count, train).score(test) for train, test in folds])
                score = float(np.mean(by_fold[-1]))
            else:
                models.append(fitted(count, rows))
                score = measures[criterion](models[-1], rows)
            scores.append(score)
            meter.advance(note=f"K={count}: {score:.6g}")
    if np.isnan(scores).all():
        raise ValueError(
            "no candidate gave two clusters, which a silhouette needs; try larger ones"
        )
    index = np.nanargmin(scores) if criterion in ("bic", "icl") else np.nanargmax(scores)
    model = fitted(counts[index], rows) if folds else models[index]
    return Selection(
        int(counts[index]), model, counts, np.array(scores), np.array(by_fold) if folds else None
    )


def _icl(mixture: GMRFMixture, rows: Rows) -> float:
    """The integrated completed likelihood: the BIC of the rows with their likeliest labels."""
    e_step = mixture._result().e_step_for(rows)
    return mixture.bic(rows) - 2 * outputs.log_likelihood(rows, e_step, _label_log_shares)[0]


def _label_log_shares(X: np.ndarray, e_step: EStep) -> np.ndarray:
    return np.asarray(np.log(outputs.probabilities(X, e_step).max(axis=1)))


def _as_mixture(estimator: Any) -> GMRFMixture:
    """An unfitted copy with no checkpoint, which could hold only one of the many fits."""
    if isinstance(estimator, GMRF):
        return estimator._as_mixture()
    if not isinstance(estimator, GMRFMixture):
        raise TypeError(f"estimator must be a GMRF or GMRFMixture, not {type(estimator).__name__}")
    return clone(estimator).set_params(checkpoint=None)


def _check_cv(criterion: str, cv: Any, groups: Any) -> None:
    if cv is not None and criterion != "held_out":
        raise ValueError(f"cv goes with criterion='held_out', not with {criterion!r}")
    if groups is not None and cv is None:
        raise ValueError("groups needs a splitter that uses them, such as cv=GroupKFold()")


@contextmanager
def _quietly() -> Iterator[None]:
    """Trouble at a candidate that loses is of no interest; the final fit reports its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
