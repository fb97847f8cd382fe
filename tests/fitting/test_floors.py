"""No component can raise the floor for the others, or gain by sitting on one value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

import scalegmrf as sg
from scalegmrf.em.spacing import Spacing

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


@pytest.mark.parametrize("size", [400, 100])
def test_a_later_batch_can_show_that_a_constant_column_is_discrete(size):
    rng, model = np.random.default_rng(0), sg.GMRFMixture(2, precision=sg.Dense(), random_state=0)
    X = rng.normal([[0, 0], [9, 0]] * 200)
    model.partial_fit(X * [1, 0])
    X[:, 1] = np.arange(400) % 20 == 0
    assert model.partial_fit(X[:size]).variances_[:, 1].min() >= 1 / 12


PILED = {
    "a detection limit": lambda x: x.clip(-0.4),
    "mostly zeros": lambda x: x.clip(0.6) - 0.6,
    "saturation": lambda x: x.clip(max=0.7),
    "both limits": lambda x: x.clip(-0.8, 0.8),
    "a dead zone": lambda x: np.where(np.abs(x) < 0.4, 0, x - 0.4 * np.sign(x)),
    "counts with a limit": lambda x: (100 * x).round().clip(-30),
}


def beside_a_pile(name, n_rows=1500):
    rng, labels = np.random.default_rng(0), np.arange(n_rows) % 3
    X = rng.normal(size=(n_rows, 4)) + 5 * np.eye(4)[labels]
    X[:, 3] = PILED[name](X[:, 3])
    return X, labels


@pytest.mark.parametrize("name", PILED)
def test_a_pile_attracts_no_component(name):
    X, labels = beside_a_pile(name)
    assert adjusted_rand_score(labels, sg.GMRFMixture(3, random_state=0).fit_predict(X)) > 0.97


def test_a_pile_stands_for_the_room_that_its_rows_would_take():
    x = np.r_[np.zeros(500), np.linspace(0.01, 20, 2000), np.linspace(900, 901, 50)][:, None]
    values, intervals = Spacing.of(x, np.ones(len(x))).piles[..., 0]
    assert values[0] == 0
    assert_allclose(intervals, [5, 0, 0, 0], rtol=0.01)


def test_a_tight_cluster_far_from_a_pile_keeps_its_width():
    rng = np.random.default_rng(0)
    tight = rng.normal([0, 8], [1, 1e-2], (300, 2))
    X = np.r_[rng.normal(size=(1500, 2)).clip([-9, 0]), tight]
    model = sg.GMRFMixture(2, precision=sg.Dense(), random_state=0).fit(X)
    assert model.variances_[:, 1].min() == pytest.approx(tight[:, 1].var(), rel=0.01)


def test_piles_keep_one_objective_whatever_the_units_and_weights(tmp_path):
    X, _ = beside_a_pile("both limits", 600)
    X[::3, 3] = np.linspace(9, 10, 200)
    weights, scales = 1 + np.arange(600) % 2, np.array([1e-3, 1, 1, 1e4])

    def fitted(X, scales=1, weights=None):
        start = {"means_init": 2 * np.eye(3, 4) * scales, "tol": 0, "max_iter": 8}
        model = sg.GMRFMixture(3, precision=sg.Dense(), random_state=0, **start)
        return model.fit(X * scales, sample_weight=weights)

    model = fitted(np.repeat(X, weights, axis=0))
    assert np.diff(model.lower_bounds_).min() > -1e-12
    assert_allclose(fitted(X, scales, weights).variances_ / scales**2, model.variances_, rtol=1e-6)
    model.save(tmp_path / "model.npz")
    loaded = sg.load(tmp_path / "model.npz")
    assert_array_equal(loaded.partial_fit(X[:9]).precisions_, model.partial_fit(X[:9]).precisions_)


@pytest.mark.parametrize(
    "draw",
    [lambda rng, on: rng.poisson(0.3 + 8 * on), lambda rng, on: rng.normal(6 * on - 0.5).clip(0)],
    ids=["counts", "clipped"],
)
def test_the_floor_for_zeros_does_not_melt_clusters_whose_markers_are_zero_elsewhere(draw):
    labels = np.arange(900) % 3
    X = draw(np.random.default_rng(0), np.eye(6)[labels])
    assert adjusted_rand_score(labels, sg.GMRFMixture(3, random_state=0).fit_predict(X)) > 0.95


def test_counts_keep_their_variances():
    labels = np.arange(900) % 2
    X = np.random.default_rng(0).poisson(0.3 + 20 * np.eye(2)[labels])
    model = sg.GMRFMixture(2, precision=sg.Dense(), random_state=0).fit(X)
    assert_allclose(model.variances_.min(axis=0), 0.3 + 1 / 12, rtol=0.2)


@pytest.mark.filterwarnings("ignore:.*false_discovery_rate")
def test_piles_that_could_hide_promised_edges_are_named():
    X = np.random.default_rng(0).normal([[0, 0, 0], [20, 20, 20]] * 300).clip([-9, 0.5, -9])
    with pytest.warns(UserWarning, match=r"pile up in 1 column\(s\), of which the first is 1"):
        sg.GMRFMixture(2, precision=sg.AdaptiveGraph(0.05), random_state=0).fit(X)
