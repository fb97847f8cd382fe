"""The default start finds clusters that one k-means run would miss."""

from functools import partial

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

import scalegmrf as sg


def along_one_of_many_columns(rng):
    labels, X = np.repeat(range(7), 100), rng.normal(size=(700, 16))
    X[:, 5] += 10 * labels
    return X, labels


def beside_unrelated_flags(rng):
    labels = np.repeat(range(3), 200)
    flags = rng.random((600, 6)) < np.linspace(0.03, 0.5, 6)
    return np.c_[7 * np.eye(3)[labels, :2] + rng.normal(size=(600, 2)), flags], labels


def long_and_parallel(rng):
    labels = np.repeat(range(3), 300)
    return np.c_[rng.normal(0, 9, 900), rng.normal(2 * labels, 0.25)] @ [[3, 4], [-4, 3]], labels


def tight_inside_a_wide_one(rng):
    X = np.r_[rng.normal(size=(2000, 4)), rng.normal(0.5, 0.08, (100, 4))]
    return X, np.repeat([0, 1], [2000, 100])


def of_very_unequal_sizes(rng):
    labels = np.repeat(range(6), [1200, 800, 40, 30, 30, 20])
    centres = 9.0 * np.array([[0, 0], [3, 0], [0, 3], [1, 3], [3, 3], [3, 2]])
    return centres[labels] + rng.normal(size=(len(labels), 2)), labels


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "make",
    [
        along_one_of_many_columns,
        beside_unrelated_flags,
        long_and_parallel,
        tight_inside_a_wide_one,
        of_very_unequal_sizes,
    ],
)
def test_the_default_fit_finds_clusters(make, seed):
    X, labels = make(np.random.default_rng(seed))
    found = sg.GMRFMixture(labels.max() + 1, random_state=seed).fit_predict(X)
    assert adjusted_rand_score(labels, found) > 0.93


@pytest.mark.parametrize("precision", [None, sg.SharedGraph()], ids=repr)
def test_zero_mean_components_that_overlap_are_not_shrunk_into_one(precision):
    data = sg.datasets.make_diffusion_mixture(
        3, (6, 6), rows_per_component=(700, 700), random_state=0
    )
    true_start = {"weights_init": data.weights, "precisions_init": data.precisions}
    mixture = partial(sg.GMRFMixture, 3, precision=precision, zero_mean=True, random_state=0)
    best, found = (
        normalized_mutual_info_score(data.labels, mixture(**start).fit_predict(data.X))
        for start in (true_start, {})
    )
    assert best > 0.4
    assert found > best - 0.05
