"""Fitting Student t components, against the textbook's EM."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import scalegmrf as sg
from tests import reference
from tests.student_reference import clusters, em_step, parts, posterior

pytestmark = pytest.mark.filterwarnings("ignore:EM did not converge")

X, LABELS = clusters()
CHAIN = sg.grid_support(4, window=3)
MODELS = {
    "dense": (sg.Dense(), {}),
    "chain": (sg.KnownSupport(CHAIN), {"mask": CHAIN.mask}),
    "diagonal": (sg.Diagonal(), {"mask": np.eye(4, dtype=bool)}),
    "tied": (sg.Tied(), {"is_tied": True}),
}


def plain(name, degrees, **options):
    defaults = {"exact": True, "reg_covar": 0, "tol": 0, "allow_nan": True, "random_state": 0}
    model = MODELS[name][0]
    return sg.GMRFMixture(2, precision=model, degrees_of_freedom=degrees, **defaults | options)


@pytest.mark.parametrize(
    ("name", "degrees", "missing"),
    [
        ("dense", "auto", 0),
        ("dense", "auto", 0.15),
        ("chain", "auto", 0),
        ("diagonal", 5, 0.15),
        ("tied", "auto", 0),
        ("tied", [2, 9], 0.15),
    ],
)
def test_the_objective_never_falls_and_ends_where_the_textbooks_em_stays(name, degrees, missing):
    rows = reference.with_missing(X, missing)
    model = plain(name, degrees, tol=1e-14, max_iter=400).fit(rows)
    assert np.diff(model.lower_bounds_).min() > -1e-12
    assert model.lower_bound_ == pytest.approx(posterior(rows, *parts(model))[1].mean(), abs=1e-10)
    stepped = em_step(rows, *parts(model), learns=degrees == "auto", **MODELS[name][1])
    for found, expected in zip(parts(model), stepped, strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_from_one_start_it_reaches_the_textbooks_answer_in_fewer_steps():
    start = reference.given_start(X, 2, seed=1)
    model = plain("dense", "auto", tol=1e-13, max_iter=400, **start).fit(X)
    expected = (*start.values(), np.full(2, 4.0))
    for step in range(1000):
        expected = em_step(X, *expected)
        if step == model.n_iter_ // 2:
            assert posterior(X, *expected)[1].mean() < model.lower_bounds_[step + 1]
    for found, wanted in zip(parts(model), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("fixed", [None, "precisions", "means"])
def test_the_objective_never_falls_under_a_large_floor_or_with_parts_held(fixed, missing):
    start = reference.given_start(X, 2, seed=1)
    model = plain("chain", "auto", reg_covar=0.3, max_iter=15, fixed=fixed, **start)
    model._noise_variance = 0.3
    model.fit(reference.with_missing(X, missing))
    assert np.diff(model.lower_bounds_).min() > -1e-12
    assert (model.degrees_of_freedom_ != 4).all()
    if fixed:
        assert_allclose(getattr(model, f"{fixed}_"), start[f"{fixed}_init"])


def test_one_column_gets_scipys_estimate():
    column = stats.t(3, loc=5, scale=2).rvs((2000, 1), random_state=0)
    model = sg.GMRF(sg.Dense(), degrees_of_freedom="auto", tol=1e-12).fit(column)
    found = model.degrees_of_freedom_, model.location_[0], model.precision_[0, 0] ** -0.5
    assert_allclose(found, stats.t.fit(column, 5, loc=4, scale=1), rtol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n", [2, 30])
def test_gaussian_rows_get_many_degrees_of_freedom(n):
    rows = np.random.default_rng(0).normal(size=(2000, n))
    model = sg.GMRF(sg.Dense(), degrees_of_freedom="auto").fit(rows)
    assert model.degrees_of_freedom_ > 30
    assert model.score(rows) > sg.GMRF(sg.Dense()).fit(rows).score(rows) - 1e-3


def test_the_default_fit_finds_the_clusters_and_the_tails_of_each():
    rows, labels = clusters(4500, 6, degrees=(2, 4, 10), spread=6)
    model = sg.GMRFMixture(3, degrees_of_freedom="auto", random_state=0).fit(rows)
    assert adjusted_rand_score(labels, model.predict(rows)) > 0.97
    assert_allclose(np.sort(model.degrees_of_freedom_), [2, 4, 10], rtol=0.25)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("degrees", "wild"), [(1, 0), (4, 1e7), (4, 1e30)])
def test_far_rows_need_no_component_of_their_own(degrees, wild, exact):
    rows, labels = clusters(900, 5, degrees=(degrees,) * 3, spread=12)
    rows[3, 1] += wild
    model = sg.GMRFMixture(3, degrees_of_freedom="auto", exact=exact, random_state=0)
    assert adjusted_rand_score(labels, model.fit_predict(rows)) > 0.85


def test_one_component_that_shrinks_onto_repeated_rows_stops_at_its_floor_and_says_so():
    rows, _ = clusters(degrees=(5,))
    rows[:250] = rows[0]
    with pytest.warns(ConvergenceWarning, match="collapsed onto a value that many rows share"):
        model = sg.GMRF(sg.Dense(), degrees_of_freedom="auto").fit(rows)
    assert model.precision_.max() < 1e7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("reg_covar", [None, 0.1])
def test_a_wild_cell_or_a_constant_column_is_no_collapse(reg_covar):
    rows, _ = clusters(degrees=(5,))
    rows[3, 1], rows[:, 2] = 1e20, 7
    model = sg.GMRF(sg.Dense(), degrees_of_freedom="auto", reg_covar=reg_covar).fit(rows)
    assert 0.5 < np.linalg.inv(model.precision_)[1, 1] < 3


def test_a_gaussian_that_a_wild_cell_has_swollen_shrinks_back_as_a_student_t():
    rows, _ = clusters(degrees=(5,))
    rows[3, 1] = 1e9
    model = sg.GMRFMixture(precision=sg.Dense(), warm_start=True).fit(rows)
    model.set_params(degrees_of_freedom=5).fit(rows)
    assert np.linalg.inv(model.precisions_[0])[1, 1] < 3


def test_a_stream_of_tiny_batches_ends_near_the_whole_fit():
    rows, _ = clusters(900, 4, degrees=(3,))
    whole, stream = (
        sg.GMRFMixture(precision=sg.Dense(), degrees_of_freedom="auto", tol=1e-6) for _ in range(2)
    )
    for batch in [rows[:600], *np.split(rows[600:], 100)]:
        stream.partial_fit(batch)
    assert stream.score(rows) == pytest.approx(whole.fit(rows).score(rows), abs=2e-3)


@pytest.mark.parametrize("carry_on", ["fit", "partial_fit"])
def test_a_fit_carries_on_in_whichever_family_is_then_asked_for(carry_on):
    model = sg.GMRFMixture(2, warm_start=True, random_state=0).fit(X)
    for degrees, expected in [(7, [7, 7]), ([3, 5], [3, 5]), (None, [np.inf, np.inf])]:
        getattr(model.set_params(degrees_of_freedom=degrees), carry_on)(X)
        assert model.degrees_of_freedom_.tolist() == expected
    getattr(model.set_params(degrees_of_freedom="auto"), carry_on)(X)
    assert (model.degrees_of_freedom_ < 10).all()
    assert adjusted_rand_score(LABELS, model.predict(X)) > 0.8


def test_a_given_model_keeps_its_tails_through_a_batch_of_one_row():
    model = sg.GMRFMixture.from_parameters([1], [[0] * 4], [np.eye(4)], degrees_of_freedom=6)
    model.set_params(degrees_of_freedom="auto").partial_fit(np.ones((1, 4)))
    assert model.degrees_of_freedom_[0] == pytest.approx(6, rel=0.05)


@pytest.mark.parametrize("degrees", [0, -1, np.inf, np.nan, True, "4", "learn", [3, 4, 5]])
def test_other_values_are_refused(degrees):
    with pytest.raises(ValueError, match='degrees_of_freedom must be None for Gaussians, "auto"'):
        sg.GMRFMixture(2, degrees_of_freedom=degrees).fit(X)
