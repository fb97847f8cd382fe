"""No component can raise the floor for the others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import scalegmrf as sg

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize("exact", [False, True])
def test_a_tight_cluster_keeps_its_width_beside_a_vast_one(exact):
    rng = np.random.default_rng(0)
    tight, vast = rng.normal(1e5, 1e-3, (300, 2)), rng.normal(0, 1e4, (1700, 2))
    model = sg.GMRFMixture(2, precision=sg.Dense(), exact=exact, random_state=0)
    variances = model.fit(np.concatenate([tight, vast])).variances_
    assert_allclose(variances.min(axis=0), tight.var(axis=0), rtol=1e-3)


def test_a_component_on_a_pile_does_not_drag_the_floor_down():
    X = np.concatenate([np.zeros(400), np.random.default_rng(0).normal(5, 1, 600)])[:, None]
    model = sg.GMRFMixture(2, precision=sg.Dense(), exact=True, random_state=0).fit(X)
    assert model.variances_.min() == pytest.approx(0.6e-6, rel=0.2)


@pytest.mark.parametrize("wild", [-9999, 1e20])
def test_clusters_are_found_in_the_very_column_that_holds_a_wild_cell(wild):
    X = np.random.default_rng(0).normal([[0], [10], [20]] * 300)
    X[5] = wild
    model = sg.GMRFMixture(4, random_state=0).fit(X)
    assert_allclose(np.sort(model.means_[model.weights_ > 0.1, 0]), [0, 10, 20], atol=0.2)


def test_counts_of_a_discrete_column_are_floored_as_its_rows_are():
    values, counts = np.arange(4.0)[:, None], [500, 20, 30, 400]
    model = sg.GMRFMixture(4, precision=sg.Dense(), random_state=0)
    assert model.fit(values, sample_weight=counts).variances_.min() >= 1 / 12


def test_a_batch_as_large_as_any_before_can_show_that_a_column_is_discrete():
    rng, model = np.random.default_rng(0), sg.GMRFMixture(2, precision=sg.Dense(), random_state=0)
    X = rng.normal([[0, 0], [9, 0]] * 200)
    model.partial_fit(X * [1, 0])
    X[:, 1] = np.arange(400) % 20 == 0
    assert model.partial_fit(X).variances_[:, 1].min() >= 1 / 12
