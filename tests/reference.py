"""Slow, obvious versions of what the library computes quickly, and small data to try them on."""

import numpy as np
from scipy.special import logsumexp


def log_joint(X, weights, means, precisions):
    """(N, K): log πₖ N(x; μₖ, Qₖ⁻¹)."""
    columns = []
    for weight, mean, Q in zip(weights, means, precisions, strict=True):
        d = X - mean
        log_det = np.linalg.slogdet(Q).logabsdet - len(Q) * np.log(2 * np.pi)
        columns.append(np.log(weight) + (log_det - ((d @ Q) * d).sum(axis=1)) / 2)
    return np.stack(columns, axis=1)


def posterior(X, weights, means, precisions):
    """(N, K) responsibilities and (N,) log-densities."""
    joint = log_joint(X, weights, means, precisions)
    densities = logsumexp(joint, axis=1)
    return np.exp(joint - densities[:, None]), densities


def with_missing(rows, share, seed=0):
    """A copy with about that share of its values NaN."""
    return np.where(np.random.default_rng(seed).random(rows.shape) < share, np.nan, rows)


def covariance_selection(S, mask):
    """The estimate on a known graph, by Algorithm 17.1 of Hastie, Tibshirani and Friedman."""
    W, n = S.copy(), len(S)
    for _ in range(1000):
        before = W.copy()
        for j in range(n):
            others = np.arange(n) != j
            linked = np.flatnonzero(mask[j] & others)
            column = W[:, linked] @ np.linalg.solve(W[np.ix_(linked, linked)], S[linked, j])
            W[others, j] = W[j, others] = column[others]
        if np.abs(W - before).max() < 1e-13 * S.max():
            return np.linalg.inv(W) * mask
    raise AssertionError("the reference solver did not converge")


def em(X, weights, means, precisions, mask, n_iter, zero_mean=False):
    """Plain EM on a known support. Returns the parameters and each iteration's bound."""
    bounds = []
    for _ in range(n_iter):
        shares, densities = posterior(X, weights, means, precisions)
        bounds.append(densities.mean())
        weights = shares.mean(axis=0)
        if not zero_mean:
            means = shares.T @ X / shares.sum(axis=0)[:, None]
        precisions = [
            covariance_selection(((X - mean).T * share) @ (X - mean) / share.sum(), mask)
            for mean, share in zip(means, shares.T, strict=True)
        ]
    return weights, means, np.array(precisions), bounds


def clusters(n_rows=600, n=6, n_components=3, spread=2.0, seed=0):
    """Overlapping clusters whose columns form a chain, sorted by label; and the labels."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n_rows) * n_components // n_rows
    X = rng.normal(size=(n_rows, n))
    links = rng.uniform(0.4, 0.8, (n_components, n)) * rng.choice([-1, 1], (n_components, n))
    for j in range(1, n):
        X[:, j] += links[labels, j] * X[:, j - 1]
    return X + spread * rng.normal(size=(n_components, n))[labels], labels


def given_start(X, n_components, seed=0):
    """Keywords that give both scikit-learn's mixture and ours the same first parameters."""
    rows = np.random.default_rng(seed).choice(len(X), n_components, replace=False)
    return {
        "weights_init": np.full(n_components, 1 / n_components),
        "means_init": X[rows].astype(float),
        "precisions_init": np.array([np.diag(1 / X.var(axis=0, dtype=float))] * n_components),
    }


def grey_patches(n_rows, size=6, seed=0):
    """Patches of a real photograph, each less its mean, as float32."""
    import skimage.data

    windows = np.lib.stride_tricks.sliding_window_view(skimage.data.camera(), (size, size))
    i, j = np.random.default_rng(seed).integers(len(windows), size=(2, n_rows))
    X = windows[i, j].reshape(n_rows, -1).astype(np.float32)
    return X - X.mean(axis=1, keepdims=True)
