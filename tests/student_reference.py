"""Student t mixtures from SciPy's densities and the textbook's EM (McLachlan and Peel)."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, logsumexp
from scipy.stats import multivariate_t

from tests import reference


def clusters(n_rows=600, n=4, degrees=(3, 6), spread=3.0, seed=0):
    """Student t clusters whose columns form a chain, and their labels."""
    X, labels = reference.clusters(n_rows, n, len(degrees), 0, seed)
    rng, own = np.random.default_rng(seed + 1), np.take(degrees, labels)
    X /= np.sqrt(rng.chisquare(own) / own)[:, None]
    return X + spread * rng.normal(size=(len(degrees), n))[labels], labels


def _patterns(X):
    """For each pattern of missing values, its rows and its mask of observed columns."""
    masks, numbers = np.unique(~np.isnan(X), axis=0, return_inverse=True)
    return [(np.flatnonzero(numbers.ravel() == at), mask) for at, mask in enumerate(masks)]


def posterior(X, weights, means, precisions, degrees):
    """(N, K) responsibilities and (N,) log-densities of the observed entries."""
    joint = np.tile(np.log(weights), (len(X), 1))
    for rows, seen in _patterns(X):
        for k, scale in enumerate(np.linalg.inv(precisions) if seen.any() else []):
            law = multivariate_t(means[k][seen], scale[np.ix_(seen, seen)], degrees[k])
            joint[rows, k] += law.logpdf(X[np.ix_(rows, seen)])
    densities = logsumexp(joint, axis=1)
    return np.exp(joint - densities[:, None]), densities


def _expected(X, mean, scale, degrees):
    """Each row's completion, E u, E log u, and conditional scale matrix."""
    filled, u, log_u = X.copy(), np.empty(len(X)), np.empty(len(X))
    unseen = np.zeros((len(X), *scale.shape))
    for rows, seen in _patterns(X):
        d, inverse = X[np.ix_(rows, seen)] - mean[seen], np.linalg.inv(scale[np.ix_(seen, seen)])
        slopes, shape = inverse @ scale[seen], (degrees + seen.sum()) / 2
        rates = (degrees + np.vecdot(d @ inverse, d)) / 2
        filled[rows], unseen[rows] = mean + d @ slopes, scale - scale[:, seen] @ slopes
        u[rows], log_u[rows] = shape / rates, digamma(shape) - np.log(rates)
    return filled, u, log_u, unseen


def em_step(X, weights, means, precisions, degrees, *, mask=None, is_tied=False, learns=True):
    """The next weights, means, precisions and degrees of freedom."""
    shares, _ = posterior(X, weights, means, precisions, degrees)
    new_means, scales, new_degrees = [], [], []
    for share, *component in zip(shares.T, means, np.linalg.inv(precisions), degrees, strict=True):
        filled, u, log_u, unseen = _expected(X, *component)
        new_means.append(np.average(filled, axis=0, weights=share * u))
        d = filled - new_means[-1]
        scales.append(((d.T * share * u) @ d + np.tensordot(share, unseen, 1)) / share.sum())
        excess = np.average(u - log_u - 1, weights=share)
        new_degrees.append(
            brentq(lambda v, e: np.log(v / 2) - digamma(v / 2) - e, 0.1, 1e6, excess)
        )
    weights = shares.mean(axis=0)
    if is_tied:
        scales = [np.tensordot(weights, scales, 1)] * len(weights)
    solve = np.linalg.inv if mask is None else lambda S: reference.covariance_selection(S, mask)
    precisions = np.array([solve(scale) for scale in scales])
    return weights, np.array(new_means), precisions, np.array(new_degrees if learns else degrees)


def parts(model):
    """The arguments that the functions here take after ``X``."""
    return model.weights_, model.means_, model.precisions_, model.degrees_of_freedom_
