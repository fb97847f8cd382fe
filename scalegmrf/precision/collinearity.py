"""Finding columns that are linear functions of one another, so that they do not swamp a graph.

Given all the others, each column of such a group is known exactly, so every pair in the group has
a partial correlation of ±1, whatever else is true of them.
"""

import numpy as np

from scalegmrf.solvers.linalg.connected_components import components
from scalegmrf.solvers.linalg.lapack import log_det

# On the correlation scale. Below it, the default floor sets a direction's width, not the data.
_NO_VARIANCE = 1e-6
# Large enough that no regression can use a filled direction, and far from overflowing precision.
_FILL = 100.0


def null_directions(pooled: dict[str, np.ndarray]) -> np.ndarray:
    """(n, r): orthonormal directions, on the correlation scale, in which no component varies.

    ``pooled`` is from ``pool_scatter``. Constant columns are left out. So is everything when the
    rows are too few to span the columns, since any such table has null directions.
    """
    S = pooled["scatter"] / pooled["count"]
    n, variances = len(S), S.diagonal() - pooled["floor"]
    if pooled["rows"] < 1.02 * n + 2:
        return np.zeros((n, 0))
    varies = variances > 1e-3 * S.diagonal()
    scales = np.where(varies, 1 / np.sqrt(np.where(varies, variances, 1.0)), 0.0)
    shifted = S * np.outer(scales, scales)
    np.fill_diagonal(shifted, 1 - _NO_VARIANCE)
    if np.isfinite(log_det(shifted)):
        return np.zeros((n, 0))
    values, axes = np.linalg.eigh(shifted)
    return axes[:, values <= 0]


def groups(directions: np.ndarray) -> np.ndarray:
    """(n,): the first column of each column's collinear group, or −1 if it is in none."""
    if not directions.size:
        return np.full(len(directions), -1)
    projector = directions @ directions.T
    shares = projector.diagonal()
    involved = shares > _NO_VARIANCE
    linked = (projector**2 > 1e-4 * np.outer(shares, shares)) & np.outer(involved, involved)
    return np.where(involved, components(linked), -1)


def filled(covariance: np.ndarray, directions: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """``covariance`` with a large variance along ``directions``, whose scale is ``variances``."""
    if not directions.size:
        return covariance
    spread = directions * np.sqrt(variances)[:, None]
    return covariance + _FILL * np.mean(covariance.diagonal() / variances) * (spread @ spread.T)
