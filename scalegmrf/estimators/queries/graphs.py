"""A precision matrix as a graph of partial correlations."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scalegmrf.symmetric import SparseSymmetric


class Edge(NamedTuple):
    """Two variables, by name or by column number, that are dependent given all the others."""

    source: Any
    target: Any
    partial_correlation: float


def partial_correlations(precision: SparseSymmetric) -> sparse.csr_array:
    """The symmetric (n, n) matrix of −Q_ij / √(Q_ii Q_jj), with nothing on its diagonal."""
    scales, (i, j) = np.sqrt(precision.diagonal()), np.divmod(precision.entries, precision.n)
    values = np.where(i == j, 0.0, -precision.values / (scales[i] * scales[j]))
    correlations = replace(precision, values=values).to_scipy()
    correlations.eliminate_zeros()
    return correlations


def edge_list(precision: SparseSymmetric, names: np.ndarray | None = None) -> list[Edge]:
    """Each edge once, the strongest first. ``pandas.DataFrame(edges)`` makes a table of them."""
    upper = sparse.triu(partial_correlations(precision), format="coo")
    labels = range(precision.n) if names is None else list(names)
    return [
        Edge(labels[upper.row[k]], labels[upper.col[k]], float(upper.data[k]))
        for k in np.argsort(-np.abs(upper.data), kind="stable")
    ]
