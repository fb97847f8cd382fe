"""A model carries on from where it was, whatever has been done with it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scalegmrf as sg
from scalegmrf.storage import archive
from tests.conformance.cases import assert_identical, carry_on, fit, for_every_case


def reloaded(model, folder):
    model.save(folder / "model.npz", overwrite=True)
    return sg.load(folder / "model.npz")


def without_statistics(model, folder):
    """As release 0.2.0 saved the result of ``fit``."""
    model.save(folder / "old.npz")
    record, later = archive.read_record(folder / "old.npz"), ("moments/", "state/", "spacing")
    arrays = {key: array for key, array in record.arrays.items() if not key.startswith(later)}
    archive.write_record(folder / "old.npz", replace(record, arrays=arrays), overwrite=True)
    return sg.load(folder / "old.npz")


@for_every_case()
def test_a_saved_or_pickled_model_scores_and_carries_on_as_the_original_does(case, tmp_path):
    model = case.fitted().set_params(warm_start=True, max_iter=2)
    for seed, call in enumerate([fit, carry_on, fit] if case.has_weights else [carry_on, fit], 1):
        X, weights = case.rows(100, seed=seed)
        copies = reloaded(model, tmp_path), pickle.loads(pickle.dumps(model))
        scores = model.score_samples(X)
        call(model, X, weights)
        for copy in copies:
            assert_array_equal(copy.score_samples(X), scores)
            assert_identical(call(copy, X, weights), model)


@for_every_case()
def test_a_resumed_fit_ends_where_an_unbroken_one_does(case, tmp_path):
    X, weights = case.rows(spread=1)
    start = {"means_init": np.nan_to_num(X[: case.n_components]), "tol": 0}
    model = fit(case.mixture(max_iter=2, checkpoint=tmp_path / "fit.ckpt", **start), X, weights)
    unbroken = fit(case.mixture(max_iter=4, **start), X, weights)
    assert_identical(fit(model.set_params(max_iter=4), X, weights), unbroken)


@for_every_case()
def test_one_more_row_changes_little(case, tmp_path):
    """With few rows for the columns, so that regularising twice would show."""
    n_rows, n_columns = 50 * case.n_components, 12
    X, weights = case.rows(n_rows, n_columns)
    model = fit(case.mixture(n_columns), X, weights)
    held_out, _ = case.rows(500, n_columns, seed=1)
    before, typical = model.score_samples(held_out), model.means_[:1] + 0.1
    for copy in without_statistics(model, tmp_path), model:
        # A row of next to no weight leaves nothing but what the call itself does.
        after = carry_on(copy, typical, 1e-6).score_samples(held_out)
        assert np.abs(after - before).mean() < 0.05
        after = carry_on(copy, held_out[:1], 1).score_samples(held_out)
        assert after[1:].mean() == pytest.approx(before[1:].mean(), abs=0.5)


@for_every_case(lambda case: case.n_components == 1 and not (case.has_missing or case.is_student_t))
def test_one_gaussian_carried_on_ends_where_a_fit_of_all_its_rows_does(case):
    (X, weights), (more, more_weights) = case.rows(), case.rows(900, seed=1)
    all_weights = np.concatenate([weights, more_weights]) if case.has_weights else None
    expected = fit(case.mixture(), np.concatenate([X, more]), all_weights)
    found = carry_on(case.fitted(), more, more_weights)
    assert_allclose(found.means_, expected.means_)
    assert_allclose(found.precisions_, expected.precisions_, atol=1e-5)


@for_every_case(lambda case: case.n_components > 1)
def test_small_batches_do_not_make_a_column_discrete(case):
    def piled(X):
        """Most values of one column are 0, and the others lie far from that."""
        return np.column_stack([X[:, :-1], np.where(is_piled(X), 0, X[:, -1] + 500)])

    rows, _ = case.rows()
    threshold = np.nanquantile(rows[:, 0], 0.62)
    is_piled = lambda X: ~(X[:, 0] > threshold)  # noqa: E731
    model = fit(case.mixture(), piled(rows), case.rows()[1])
    batch = np.nan_to_num(rows[np.argsort(is_piled(rows))[[0, -1, -2, -3, -4]]], nan=threshold)
    before = model.variances_[:, -1]
    after = carry_on(model, piled(batch), 1 + case.has_weights).variances_[:, -1]
    assert after.min() < before.min() + 100  # a step of 500 would add 20,000
