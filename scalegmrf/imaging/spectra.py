"""A prior's components in their own eigenvectors, where added noise is only a shift.

With Σ = U diag(λ) Uᵀ, a patch under noise of variance s has covariance U diag(λ + s) Uᵀ, and its
Wiener filter is U diag(λ / (λ + s)) Uᵀ. So one decomposition serves every noise level.
"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

_N_LEADING = 21, 28
"""For one channel and for more: the principal components that the screen treats jointly."""


@dataclass(frozen=True)
class Spectra:
    """K components on patches of n values, on the working scale."""

    patch_shape: tuple[int, int, int]
    remove_mean: bool
    log_weights: np.ndarray
    """(K,)"""
    means: np.ndarray
    """(K, n)"""
    variances: np.ndarray
    """(K, r), falling. r is n less one for each channel mean that is removed."""
    axes: np.ndarray
    """(K, r, n): the eigenvectors, as rows."""
    basis: np.ndarray
    """(r, n): the principal components of the whole mixture, as rows."""
    leading_variances: np.ndarray
    """(K, d), with ``leading_axes``: the spectra of the first d coordinates in ``basis``."""
    leading_axes: np.ndarray
    """(K, d, d): the eigenvectors, as columns."""
    other_variances: np.ndarray
    """(K, r - d): the variances of the other coordinates."""


def decompose(
    weights: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    patch_shape: tuple[int, int, int],
    remove_mean: bool,
    pool: Executor,
) -> Spectra:
    """A mixture's spectra. With ``remove_mean``, within the patches of zero channel means."""
    n = means.shape[1]
    constants = np.tile(np.eye(patch_shape[2]), n // patch_shape[2])
    subspace = null_space(constants) if remove_mean else np.eye(n)
    overall = subspace.T @ np.tensordot(weights, covariances, 1) @ subspace
    basis = (subspace @ np.linalg.eigh(overall)[1][:, ::-1]).T
    d = min(_N_LEADING[patch_shape[2] > 1], len(basis))

    def one(covariance: np.ndarray) -> tuple[np.ndarray, ...]:
        rotated = basis @ covariance @ basis.T
        variances, axes = np.linalg.eigh(rotated)
        parts = variances[::-1], axes.T[::-1] @ basis, *np.linalg.eigh(rotated[:d, :d])
        return tuple(np.ascontiguousarray(a, np.float32) for a in (*parts, rotated.diagonal()[d:]))

    variances, axes, leading_variances, leading_axes, other_variances = map(
        np.stack, zip(*pool.map(one, covariances), strict=True)
    )
    return Spectra(
        patch_shape,
        remove_mean,
        np.log(np.maximum(weights, np.finfo(float).tiny)),
        (means @ basis.T @ basis).astype(np.float32),
        variances.clip(0),
        axes,
        np.ascontiguousarray(basis, np.float32),
        leading_variances.clip(0),
        leading_axes,
        other_variances,
    )


@dataclass(frozen=True)
class Screen:
    """A cheap stand-in for each component's negative log-density: one product scores all K."""

    quadratic: np.ndarray
    """(K, features): the coefficients of ``patch_kernels.quadratic_features``."""
    linear: np.ndarray | None
    """(K, r), or None if all means are zero."""
    offsets: np.ndarray
    """(K, 1)"""


def screen_at(spectra: Spectra, noise: float) -> Screen:
    """The screen for patches with added noise of variance ``noise``."""
    d = spectra.leading_axes.shape[1]
    leading, other = spectra.leading_variances + noise, spectra.other_variances + noise
    precisions = (spectra.leading_axes / leading[:, None]) @ spectra.leading_axes.mT
    rows, columns = np.triu_indices(d)
    pairs = precisions[:, rows, columns] * np.where(rows == columns, 0.5, 1).astype(np.float32)
    offsets = (np.log(leading).sum(1) + np.log(other).sum(1)) / 2 - spectra.log_weights
    linear = None
    if spectra.means.any():
        means = spectra.means @ spectra.basis.T
        linear = -np.hstack([(precisions @ means[:, :d, None])[..., 0], means[:, d:] / other])
        offsets -= (linear * means).sum(1) / 2
    quadratic = np.ascontiguousarray(np.hstack([pairs, 0.5 / other]))
    return Screen(quadratic, linear, offsets.astype(np.float32)[:, None])


@dataclass(frozen=True)
class Filters:
    """Each component's density and Wiener filter at one noise level.

    Beyond a component's rank, its eigenvalues are replaced by their mean (the flat tail of
    Parameswaran et al., 2019), so only the leading eigenvectors are needed. The curvatures and
    gains of those are stored less the tail's.
    """

    ranks: np.ndarray
    curvatures: np.ndarray
    tail_curvatures: np.ndarray
    offsets: np.ndarray
    gains: np.ndarray
    tail_gains: np.ndarray


def filters_at(spectra: Spectra, noise: float, flatten_below: float) -> Filters:
    """The densities and filters for patches with added noise of variance ``noise``."""
    variances = spectra.variances.astype(float)
    r = variances.shape[1]
    ranks = (variances >= flatten_below * noise).sum(1).clip(1)
    in_tail = np.arange(r) >= ranks[:, None]
    has_tail = ranks < r
    tail = (variances * in_tail).sum(1) / (r - ranks).clip(1)
    variances = np.where(in_tail, tail[:, None], variances)
    tail_curvatures = has_tail * 0.5 / (tail + noise)
    tail_gains = tail / (tail + noise)
    gains = (variances / (variances + noise) - tail_gains[:, None]).astype(np.float32)
    return Filters(
        ranks,
        (0.5 / (variances + noise) - tail_curvatures[:, None]).astype(np.float32),
        tail_curvatures.astype(np.float32),
        (np.log(variances + noise).sum(1) / 2 - spectra.log_weights).astype(np.float32),
        gains,
        tail_gains.astype(np.float32),
    )
