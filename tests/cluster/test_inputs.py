"""One seed gives one model, whatever holds the rows and wherever the tasks run."""

import asyncio
import warnings

import dask.array as da
import numpy as np
import pytest
from distributed import Client, futures_of, wait

from scalegmrf.engine.runners.choice import current_runner
from tests.cluster import harness
from tests.cluster.harness import assert_identical, mixture, rows, undisturbed


def held_by(kind, store):
    return {"numpy": rows(), "dask": da.from_array(rows(), chunks=(7001, 4)), "zarr": store}[kind]


@pytest.mark.parametrize("kind", ["dask", "zarr"])
@pytest.mark.parametrize("precision", harness.PRECISIONS)
def test_threads_give_one_model_from_any_input(kind, precision, store):
    assert_identical(mixture(precision).fit(held_by(kind, store)), undisturbed(precision))


@pytest.mark.parametrize("kind", ["numpy", "dask", "zarr"])
def test_two_worker_processes_give_the_threads_model_and_keep_nothing(kind, store, client, cluster):
    client.run(harness.record_steps)
    assert_identical(mixture("debiased").fit(held_by(kind, store)), undisturbed("debiased"))
    assert all("cpu e-step" in steps for steps in client.run(harness.noted).values())
    harness.wait_until(lambda: not cluster.scheduler.tasks, 10)


def test_a_persisted_array_is_used_and_left_alone(client):
    X = da.from_array(rows(), chunks=(8192, 6)).persist()
    wait(X)
    assert_identical(mixture().fit(X), undisturbed())
    client.run(harness.hook, harness.E_STEP, harness.fail, ValueError("stop"))
    with pytest.raises(ValueError, match="stop"):
        mixture().fit(X)
    assert {future.status for future in futures_of(X)} == {"finished"}
    np.testing.assert_array_equal(X.compute(), rows())


def test_a_small_lazy_array_is_computed_once_per_fit(client):
    def noting(block):
        harness.note("computed")
        return block

    X = da.from_array(rows(), chunks=(10_000, 6))
    mixture().fit(X.map_blocks(noting, meta=rows()[:0]))
    assert sum(map(len, client.run(harness.noted).values())) == 4


def test_scores_and_labels_come_from_the_cluster(client, store):
    model = undisturbed()
    assert model.score(store) == model.score(rows())
    np.testing.assert_array_equal(model.predict(store).compute(), model.predict(rows()))


def test_a_value_above_dasks_size_warning_arrives_whole_and_unannounced(client):
    value = np.random.default_rng(0).random(2_500_000)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(current_runner().share(value).result(), value)


@pytest.mark.slow
def test_a_client_that_is_not_the_default_is_used_only_while_it_is_current(cluster, store):
    with Client(cluster, set_as_default=False) as other:
        before = cluster.scheduler.n_tasks
        mixture(max_iter=1).fit(store)
        assert cluster.scheduler.n_tasks == before
        with other.as_current():
            assert_identical(mixture().fit(store), undisturbed())
        assert cluster.scheduler.n_tasks > before


def test_a_closed_client_leaves_the_work_to_threads_unless_it_is_asked_for(cluster, store):
    with Client(cluster) as closed:
        pass
    assert_identical(mixture().fit(store), undisturbed())
    with closed.as_current(), pytest.raises(ConnectionError, match="Client is closed"):
        mixture().fit(store)


def test_a_client_closed_during_a_fit_is_named_as_the_cause(client, store):
    harness.hook(harness.ITERATION, client.close, nth=2)
    with pytest.raises(ConnectionError, match="Client is closed"):
        mixture().fit(store)


@pytest.mark.slow
def test_an_asynchronous_client_works_from_a_thread_and_says_so_on_its_loop(cluster, store):
    async def fit():
        async with Client(cluster.scheduler_address, asynchronous=True):
            with pytest.raises(RuntimeError, match=r"asyncio\.to_thread"):
                mixture().fit(store)
            return await asyncio.to_thread(mixture().fit, store)

    assert_identical(asyncio.run(fit()), undisturbed())


@pytest.mark.slow
def test_a_fit_inside_a_task_uses_that_workers_threads(client, store):
    models = client.gather([client.submit(mixture().fit, store, pure=False) for _ in range(2)])
    for model in models:
        assert_identical(model, undisturbed())
