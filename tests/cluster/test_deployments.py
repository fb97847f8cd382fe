"""Clusters that scale themselves, workers with little memory, and fits inside workers."""

import os
import threading
import time
from contextlib import contextmanager
from unittest import mock

import dask
import joblib
import psutil
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

from scalegmrf.engine.runners.choice import current_runner
from tests.cluster import harness
from tests.cluster.harness import E_STEP, assert_identical, mixture, undisturbed


@contextmanager
def own_cluster(**options):
    harness.process_context()
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    private["scheduler_kwargs"] = {"dashboard": False}
    with (
        mock.patch.dict(os.environ, CUDA_VISIBLE_DEVICES=""),
        dask.config.set(harness.FORK_SERVER),
        LocalCluster(threads_per_worker=1, **private, **options) as cluster,
        Client(cluster) as client,
    ):
        yield cluster, client


@pytest.mark.slow
def test_an_adaptive_cluster_starts_a_worker_for_a_fit_and_lets_it_go_afterwards(store):
    with own_cluster(n_workers=0) as (cluster, _):
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=2)
        assert_identical(mixture().fit(store), undisturbed())
        harness.wait_until(lambda: not cluster.scheduler.workers, 20)


@pytest.mark.slow
def test_an_adaptive_cluster_keeps_its_worker_while_the_client_is_busy():
    with own_cluster(n_workers=0) as (cluster, _):
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=2)
        runner = current_runner()
        first = runner.workers()
        time.sleep(1)
        assert runner.workers() == first


class Swelling(WorkerPlugin):
    """Makes each worker, new ones too, outgrow its limit when it starts on our work."""

    def setup(self, worker):
        def swell():
            harness.worker = b"x" * (worker.memory_manager.memory_limit - memory_in_use())
            time.sleep(60)

        worker.memory_manager.memory_pause_fraction = False
        harness.hook("scalegmrf.engine.gpus.gpu:forgive_gpu", swell)  # a fit's first question


def memory_in_use():
    return psutil.Process().memory_info().rss


@pytest.mark.slow
def test_workers_that_are_restarted_for_their_memory_get_an_error_about_memory(store):
    with own_cluster(n_workers=1, memory_limit="600MB") as (_, client):
        client.register_plugin(Swelling())
        with pytest.raises(MemoryError, match=r"restarted the worker at tcp.* more memory"):
            mixture().fit(store)


@pytest.mark.slow
def test_workers_that_are_paused_for_their_memory_get_an_error_about_memory(store, caplog):
    def lower_the_limit(dask_worker):
        dask_worker.memory_manager.memory_limit = memory_in_use() // 2

    with own_cluster(n_workers=1) as (cluster, client):
        client.run(lower_the_limit)
        harness.wait_until(lambda: not cluster.scheduler.running)
        with (
            dask.config.set({"scalegmrf.worker-timeout": "100ms"}),
            pytest.raises(RuntimeError, match=r"paused the worker at tcp.* more memory"),
        ):
            mixture().fit(store)
    assert "Give each worker more memory" in caplog.text


def most_threads_at_once(store):
    """Of a fit in this process, which is told that it has eight cores."""
    busy, counts = threading.Semaphore(8), []

    def dwell():
        with busy:
            time.sleep(0.01)
            counts.append(8 - busy._value)

    harness.hook(E_STEP, dwell)
    try:
        with mock.patch("dask.system.CPU_COUNT", 8):
            mixture(max_iter=1).fit(store)
    finally:
        harness.restore()
    return max(counts)


@pytest.mark.slow
def test_a_fit_takes_every_core_but_in_a_one_thread_worker_one(request, store):
    assert most_threads_at_once(store) > 1
    client = request.getfixturevalue("client")
    assert client.submit(most_threads_at_once, store).result() == 1


@pytest.mark.slow
def test_a_fit_in_one_of_joblibs_workers_takes_that_workers_share(store):
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)([joblib.delayed(most_threads_at_once)(store)]) == [1]
