"""Time follows the quality wanted, not the size of the store."""

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

import scalegmrf as sg
from scalegmrf.engine.batches import draw
from scalegmrf.engine.passes import Table
from scalegmrf.engine.rows.containers import as_rows
from scalegmrf.engine.runners.runner import Runner, WorkerLostError
from scalegmrf.engine.survey import survey
from scalegmrf.fitting.steps import Steps
from tests.reference import clusters

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


def drawn(X, size, seed, weights=None):
    table = Table(as_rows(X, sample_weight=weights), Runner(), 1, rows_per_block=64)
    positives = survey(table, fingerprint=False).positives
    return draw(table, positives, size, np.random.default_rng(seed)).load().rows.values[:, 0]


@given(st.integers(0, 2**32), st.integers(300, 9000))
def test_a_batch_comes_from_all_over_the_table_with_no_row_twice(seed, size):
    numbers = drawn(np.arange(40_000.0)[:, None], size, seed)
    assert len(np.unique(numbers)) == len(numbers) == size
    tenths = np.histogram(numbers, 10, (0, 40_000))[0]
    assert np.abs(tenths / size - 0.1).max() < 0.02


@pytest.mark.slow
def test_successive_batches_reach_every_block_of_a_table_with_more_blocks_than_places():
    X = np.arange(40_000.0)[:, None]
    blocks = np.concatenate([drawn(X, 300, seed) // 64 for seed in range(40)])
    assert len(np.unique(blocks)) == len(X) / 64


@settings(max_examples=4)
@given(seed=st.integers(0, 2**32), chunk=st.integers(300, 3000))
def test_a_batch_is_the_same_from_any_source_and_has_no_row_of_zero_weight(seed, chunk):
    X, weights = np.arange(6000.0)[:, None], np.arange(6000) % 1000 >= 700
    expected = drawn(X, 500, seed, weights)
    assert weights[expected.astype(int)].all()
    for source in (da.from_array(X, chunk), zarr.array(X, chunks=(chunk, 1))):
        assert_array_equal(drawn(source, 500, seed, weights), expected)


@pytest.mark.parametrize(
    "read", [lambda t: t.load().rows.values.sum(), lambda t: t.reduce(lambda b: b.X.sum(), name="")]
)
def test_a_batch_is_drawn_again_by_new_tasks_after_a_worker_is_lost(read):
    class Unlucky(Runner):
        def compute(self, node):
            graphs.append(set(map(str, node.dask)))
            if len(graphs) == 1:
                raise WorkerLostError
            return super().compute(node)

        def persist(self, *nodes):
            return nodes

    X, graphs = zarr.array(np.arange(6000.0)[:, None], chunks=(500, 1)), []
    positives = survey(Table(as_rows(X), Runner(), 1, 64), fingerprint=False).positives
    batch = draw(Table(as_rows(X), Unlucky(), 1, 64), positives, 500, np.random.default_rng(0))
    assert read(batch.in_blocks_of(128).with_transform(None)) == drawn(X, 500, 0).sum()
    failed, repeated = ({key for key in graph if "scalegmrf-batch" in key} for graph in graphs)
    assert failed
    assert not failed & repeated


@given(st.integers(1, 6000), st.sampled_from([16, 128, 4096]), st.integers(100, 3000))
def test_a_pass_over_a_stored_batch_sees_its_rows_and_weights_in_order(size, block, chunk):
    X, weights = np.arange(6000.0)[:, None], 1 + np.arange(6000.0) % 7
    table = Table(as_rows(zarr.array(X, chunks=(chunk, 1)), sample_weight=weights), Runner(), 1, 64)
    positives = np.diff(np.minimum(np.arange(95) * 64, 6000))
    batch = draw(table, positives, size, np.random.default_rng(0)).in_blocks_of(block)
    blocks = batch.reduce(lambda each: [each], name="")
    expected = drawn(X, size, 0, weights)
    assert [each.first_row for each in blocks] == list(range(0, len(expected), block))
    assert_array_equal(np.concatenate([each.X[:, 0] for each in blocks]), expected)
    assert_array_equal(np.concatenate([each.weights for each in blocks]), 1 + expected % 7)


def test_a_batch_adds_one_task_for_each_part_of_the_store_and_one_for_each_of_its_own():
    table = Table(as_rows(zarr.zeros((64_000, 1), chunks=(64, 1))), Runner(), 1, 64)
    batch = draw(table, np.full(1000, 64), 30_000, np.random.default_rng(0)).in_blocks_of(64)
    keys = {key for part in batch.parts() for key in part.values.dask}
    assert len(keys) == len(table.parts()) + len(batch.parts())


@pytest.fixture
def rows_read(monkeypatch):
    """By each E-step on the table itself."""
    counts, expect = [], Steps.expect

    def counting(self, *args):
        found = expect(self, *args)
        counts.extend([found.n_rows] * (self.data.n_rows > 10**5))
        return found

    monkeypatch.setattr(Steps, "expect", counting)
    return counts


def test_a_loose_tolerance_never_reads_a_large_table_whole(rows_read):
    X, labels = clusters(600_000, n=4, spread=6)
    model = sg.GMRFMixture(3, precision=sg.Dense(), tol=0.01, random_state=0).fit(X)
    assert model.converged_
    assert sum(rows_read) < len(X)
    assert model.n_iter_ == len(model.lower_bounds_) == 1
    assert adjusted_rand_score(labels[::10], model.predict(X[::10])) > 0.99


def test_batches_grow_and_max_iter_bounds_the_rows_read(rows_read):
    X, _ = clusters(200_000, n=4, spread=1)
    model = sg.GMRFMixture(3, precision=sg.Dense(), tol=0, max_iter=6, random_state=0).fit(X)
    steps = rows_read[1:]  # the first belongs to the start
    assert steps == sorted(steps)
    assert (steps[0], steps[-1]) == (2**15, len(X))
    assert 5 * len(X) < sum(steps) <= 6 * len(X)
    assert model.n_iter_ == 6


def test_a_few_wild_rows_that_batches_miss_still_reach_the_model():
    X = np.random.default_rng(0).normal(size=(600_000, 2))
    X[123_456] = 1e4
    model = sg.GMRFMixture(1, precision=sg.Dense(), tol=0.01, random_state=0).fit(X)
    np.testing.assert_allclose(model.covariances_[0], np.cov(X.T), rtol=1e-3)
