"""Workers and clients that die, stall, join or fail."""

import logging
import os
import signal
import threading
import time
import uuid
from contextlib import nullcontext
from unittest.mock import Mock

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client
from distributed.core import Status

from scalegmrf.engine.runners import cluster as cluster_runner
from scalegmrf.engine.runners.runner import (
    TaskBlamedError,
    TasksCancelledError,
    WorkerLostError,
    despite_lost_workers,
)
from tests.cluster import harness
from tests.cluster.harness import (
    E_STEP,
    ITERATION,
    M_STEP,
    N_ITERATIONS,
    assert_identical,
    die,
    hook,
    mixture,
    rows,
    undisturbed,
    wait_until,
)

SAMPLING = "scalegmrf.engine.batches:_take"
SAVING = "scalegmrf.storage.archive:npy.write_array"


@pytest.mark.parametrize("precision", harness.PRECISIONS)
@pytest.mark.parametrize(("step", "nth"), [(E_STEP, 4), (M_STEP, 2)], ids=["e-step", "m-step"])
def test_a_killed_worker_changes_nothing(client, store, tmp_path, precision, step, nth):
    client.run(hook, step, die, tmp_path / "died", nth=nth)
    # Rows in memory live on the workers, so some of them are lost too.
    model = mixture(precision).fit(store if precision == "known" else rows())
    assert (tmp_path / "died").exists()
    assert_identical(model, undisturbed(precision))


@pytest.mark.slow
def test_rows_that_a_killed_worker_held_are_read_again_and_no_others(client, store, tmp_path):
    def count_reads():
        hook("scalegmrf.engine.passes:_in_memory", lambda: (tmp_path / uuid.uuid4().hex).touch())

    def kill_a_holder():
        held = {w: sum("-rows-" in str(k) for k in keys) for w, keys in client.has_what().items()}
        victim = max(held, key=held.get)
        lost.append(held[victim])
        os.kill(client.run(os.getpid)[victim], signal.SIGKILL)
        wait_until(lambda: len(client.nthreads()) == 2 and victim not in client.nthreads())

    lost = []
    client.run(count_reads)
    hook(ITERATION, kill_a_holder, nth=3)
    assert_identical(mixture().fit(store), undisturbed())
    assert lost[0] > 0
    assert 5 <= len(list(tmp_path.iterdir())) <= 5 + lost[0]  # the store has five parts


@pytest.mark.slow
def test_a_fit_outlives_all_its_workers(client):
    first = set(client.nthreads())
    client.run(hook, E_STEP, die, nth=3)
    assert_identical(mixture().fit(da.from_array(rows(), chunks=9000)), undisturbed())
    assert not first & set(client.nthreads())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "nth"), [(SAMPLING, 1), (E_STEP, 4), (M_STEP, 2)], ids=["sample", "e-step", "m-step"]
)
def test_a_task_that_dask_blames_for_deaths_is_tried_again(
    client, cluster, store, tmp_path, monkeypatch, step, nth
):
    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)
    client.run(hook, step, die, tmp_path / "died", nth=nth)
    assert_identical(mixture().fit(store), undisturbed())
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_the_tasks_of_a_dask_array_are_tried_again_under_the_same_keys(
    client, cluster, tmp_path, monkeypatch
):
    def read(block):
        die(tmp_path / "died")
        return block

    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)
    X = da.from_array(rows(), chunks=9000).map_blocks(read, meta=rows()[:0])
    assert_identical(mixture().fit(X), undisturbed())
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_a_task_that_kills_every_worker_is_reported_as_such(client, cluster, monkeypatch):
    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)
    with pytest.raises(RuntimeError, match="usual cause is lack of memory"):
        cluster_runner.ClusterRunner(client).map([die])


@pytest.mark.parametrize(("error", "tries"), [(WorkerLostError, 10), (TaskBlamedError, 3)])
def test_retries_end_and_sooner_for_a_task_that_may_be_the_killer(error, tries):
    attempt = Mock(side_effect=error)
    with pytest.raises(error):
        despite_lost_workers(attempt)
    assert attempt.call_count == tries


def test_cancelled_tasks_are_tried_again_only_after_a_loss_and_not_for_ever():
    assert despite_lost_workers(Mock(side_effect=[WorkerLostError, TasksCancelledError, 7])) == 7
    for errors in ([TasksCancelledError, 7], [WorkerLostError, *[TasksCancelledError] * 10, 7]):
        with pytest.raises(TasksCancelledError):
            despite_lost_workers(Mock(side_effect=errors))


def test_a_worker_that_joins_is_used(client, cluster, store):
    def add_worker():
        cluster.scale(3)
        client.wait_for_workers(3)
        client.run(harness.record_steps)

    first = set(client.nthreads())
    hook(ITERATION, add_worker, nth=2)
    assert_identical(mixture().fit(store), undisturbed())
    (new,) = set(client.nthreads()) - first
    assert "cpu e-step" in client.run(harness.noted)[new]
    cluster.scale(2)
    wait_until(lambda: len(cluster.scheduler.workers) == 2)


def set_status(status, dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = False  # or it would undo this
    dask_worker.status = status


@pytest.mark.slow
def test_a_fit_waits_for_a_running_worker_but_not_for_ever(client, cluster, store, caplog):
    client.run(set_status, Status.paused)
    wait_until(lambda: not cluster.scheduler.running)
    try:
        with (
            dask.config.set({"scalegmrf.worker-timeout": "100ms"}),
            pytest.raises(RuntimeError, match=r"no running worker for 0\.1 s"),
        ):
            mixture().fit(store)
    finally:
        threading.Timer(0.5, client.run, [set_status, Status.running]).start()
    assert_identical(mixture().fit(store), undisturbed())
    assert "Waiting up to 600 s" in caplog.text


def test_a_bad_row_is_reported_once_on_the_client(client, tmp_path):
    def listen():
        handler = logging.Handler(logging.WARNING)
        handler.emit = lambda record: harness.note(record.getMessage())
        harness.replace("distributed.worker:logger.handlers", [handler])

    X = rows().copy()
    X[20_000:, 3] = np.nan
    zarr.create_array(tmp_path / "bad.zarr", data=X, chunks=(8192, 6))
    client.run(listen)
    with pytest.raises(ValueError, match=r"^X contains NaN at row \d{5}, column 3\.") as caught:
        mixture().fit(tmp_path / "bad.zarr")
    assert caught.value.__context__ is None
    wait_until(lambda: not any(client.processing().values()), 10)
    client.gather(
        client.map(lambda _: 1 / 0, [0]), errors="skip"
    )  # others' errors are still logged
    logged = [line for lines in client.run(harness.noted).values() for line in lines]
    assert ["ZeroDivisionError" in line for line in logged if "Compute Failed" in line] == [True]


@pytest.mark.slow
def test_lost_scattered_rows_are_named_as_the_cause(client):
    (address, _) = client.nthreads()
    future = client.scatter(rows(), workers=[address])
    X = da.from_delayed(future, rows().shape, float)
    client.run(hook, E_STEP, die, nth=2)
    with pytest.raises(RuntimeError, match="scattered"):
        mixture().fit(X)


@pytest.mark.parametrize("on_cluster", [False, True], ids=["threads", "cluster"])
def test_ctrl_c_stops_every_task_within_a_block_and_leaves_a_checkpoint(
    request, tmp_path, store, on_cluster
):
    def slow_block(pid, marker):
        if harness.is_first(marker):
            os.kill(pid, signal.SIGINT)
        harness.note("block")
        time.sleep(1)

    def sabotage():
        run(hook, E_STEP, slow_block, os.getpid(), tmp_path / "pressed")

    client = request.getfixturevalue("client") if on_cluster else None
    run = client.run if client else lambda function, *args: {"here": function(*args)}
    harness.replace("scalegmrf.engine.passes:Table._task_rows", lambda table: 4 * 8192)
    hook(ITERATION, sabotage, nth=3)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:  # keeps the frames, as a notebook does
            mixture(checkpoint=tmp_path / "fit.ckpt").fit(store)
    finally:
        signal.signal(signal.SIGINT, previous)
    if client:
        wait_until(lambda: not any(run(lambda dask_worker: dask_worker.active_keys).values()), 10)
        assert not any(client.processing().values())
    assert sum(map(len, run(harness.noted).values())) <= 3  # of the pass's five
    assert caught.traceback
    run(harness.restore)
    harness.restore()
    assert resume(tmp_path / "fit.ckpt", "known", store) == N_ITERATIONS - 2


def resume(checkpoint, precision, store):
    """Finish a fit, check it, and return how many iterations that took."""
    hook(ITERATION, harness.note, "iteration")
    assert_identical(mixture(precision, checkpoint=checkpoint).fit(store), undisturbed(precision))
    return harness.calls.count("iteration")


def doomed_client(scheduler, checkpoint, precision, store, while_saving):
    harness.replace("scalegmrf.storage.checkpoints:_MOST_TIME_SAVING", np.inf)
    if while_saving:
        hook(ITERATION, lambda: hook(SAVING, die, nth=4), nth=3)
    else:
        hook(ITERATION, die, nth=3)
    with Client(scheduler) if scheduler else nullcontext():
        mixture(precision, checkpoint=checkpoint).fit(store)


@pytest.mark.parametrize("while_saving", [False, True], ids=["between saves", "during a save"])
@pytest.mark.parametrize("precision", harness.PRECISIONS)
@pytest.mark.slow
def test_a_killed_client_resumes_to_the_same_model(
    request, cluster, tmp_path, store, precision, while_saving
):
    # One starts on the cluster and ends on threads, and the other does the reverse.
    scheduler = cluster.scheduler_address if precision == "known" else None
    arguments = (scheduler, tmp_path / "fit.ckpt", precision, store, while_saving)
    process = harness.process_context().Process(target=doomed_client, args=arguments)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert len(list(tmp_path.glob("*.partial"))) == while_saving
    if not scheduler:
        request.getfixturevalue("client")
    assert resume(tmp_path / "fit.ckpt", precision, store) == N_ITERATIONS - 2
    assert os.listdir(tmp_path) == ["fit.ckpt"]


def test_healthy_workers_are_not_lost_when_the_clients_cached_list_is_empty(client, monkeypatch):
    """Up to distributed 2026.7, ``scheduler_info`` can return what a timer has just cached."""
    monkeypatch.setattr(client, "scheduler_info", lambda **_: {"workers": {}})
    with dask.config.set({"scalegmrf.worker-timeout": "1s"}):
        assert cluster_runner.ClusterRunner(client).workers() == client.nthreads()
