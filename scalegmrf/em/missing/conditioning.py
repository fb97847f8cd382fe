"""The mixture of some columns alone, and that of the others when those are known."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.special import softmax

from scalegmrf.em.missing.incomplete_rows import Conditionals, IncompleteRows
from scalegmrf.em.parameters import Component, Parameters


def marginal(parameters: Parameters, columns: np.ndarray) -> Parameters:
    """Of distinct ``columns``, in their order. Each precision is a Schur complement."""
    others = np.setdiff1d(np.arange(parameters.n_features), columns)

    def complement(Q: np.ndarray) -> np.ndarray:
        factor = np.linalg.cholesky(Q[np.ix_(others, others)])
        lost = scipy.linalg.solve_triangular(factor, Q[np.ix_(others, columns)], lower=True)
        return np.asarray(Q[np.ix_(columns, columns)] - lost.T @ lost)

    means = parameters.means.take(columns, axis=1)
    return _on_columns(parameters, columns, parameters.weights, means, complement)


def conditional(
    parameters: Parameters, conditionals: Conditionals, columns: np.ndarray, values: np.ndarray
) -> Parameters:
    """Of the other columns, where ``columns`` have ``values``. Each precision is a block of Q.

    A Student t gains a degree of freedom for each known column, and widens if they are far out.
    """
    row = np.full((1, parameters.n_features), np.nan)
    row[0, columns] = values
    others, known = np.flatnonzero(np.isnan(row[0])), IncompleteRows(conditionals, row)
    means = np.stack([known.completed(k)[0, others] for k in range(len(parameters.weights))])
    weights = softmax(known.scores()[:, 0])
    blocks = _on_columns(parameters, others, weights, means, lambda Q: Q[np.ix_(others, others)])
    if parameters.degrees_of_freedom is None:
        return blocks
    components = (
        replace(each.scaled(u), degrees_of_freedom=each.degrees_of_freedom + len(columns))
        for each, u in zip(blocks.components, known.scalings()[:, 0], strict=True)
    )
    return Parameters.of(weights, components)


def _on_columns(
    parameters: Parameters,
    columns: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    reduce: Callable[[np.ndarray], np.ndarray],
) -> Parameters:
    components: list[Component] = []
    is_tied = parameters.is_tied
    for old, mean in zip(parameters.components, means, strict=True):
        if is_tied and components:
            new = components[0]
        elif old.is_diagonal:
            new = Component.from_diagonal(mean, old.values[columns], len(columns))
        else:
            new = Component.of(mean, reduce(old.precision()))
        new = replace(new, mean=mean, degrees_of_freedom=old.degrees_of_freedom)
        components.append(replace(new, n_parameters=min(len(new.entries), old.n_parameters)))
    return Parameters.of(weights, components)
