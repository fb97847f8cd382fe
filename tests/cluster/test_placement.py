"""Which steps run on which device, with stand-ins for GPUs."""

import importlib
import logging
import os
import re
import threading
import time
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import dask
import numpy as np
import pytest

import scalegmrf as sg
from scalegmrf import backend
from scalegmrf.cli.doctor import examine
from scalegmrf.engine.gpus.gpu import forget_gpu, gpu_failures, gpu_status, on_gpu
from scalegmrf.engine.gpus.placement import Placement, Stage
from scalegmrf.engine.gpus.rates import Rates
from scalegmrf.engine.runners.choice import current_runner
from tests.cluster import harness
from tests.cluster.harness import (
    EM,
    GPU_E_STEP,
    ITERATION,
    M_STEP,
    N_ITERATIONS,
    assert_identical,
    assert_same_to_rounding,
    hook,
    install_gpu,
    mixture,
    noted,
    record_steps,
    rows,
    undisturbed,
)
from tests.cluster.injected_rates import FAST, MIDDLING, SLOW, every_job_is_large, inject

GPU_M_STEP = "scalegmrf.solvers.known_support.device_blocks:DeviceBlocks.factor"


@pytest.fixture(autouse=True)
def _no_gpu_here():
    harness.replace("scalegmrf.backend:open_gpu", lambda: harness.fail(RuntimeError("no driver")))
    forget_gpu()


def test_gpu_without_one_fails_before_reading_a_row_and_says_why():
    hook(
        "scalegmrf.engine.rows.interface:Rows.stored_blocks",
        harness.fail,
        AssertionError("read a row"),
    )
    with pytest.raises(RuntimeError, match=r"no usable GPU \(this process: no driver\).*doctor"):
        mixture(device="gpu").fit(rows())


def test_gpu_on_a_cluster_without_one_names_its_workers(client, store):
    with pytest.raises(RuntimeError, match="no usable GPU") as caught:
        mixture(device="gpu").fit(store)
    assert all(address in str(caught.value) for address in client.nthreads())


@pytest.mark.slow
def test_auto_logs_that_it_uses_the_cpus_and_warns_only_of_gpu_workers(client, store, caplog):
    def advertise_gpu(dask_worker):
        harness.restore()
        harness.replace("tests.cluster.harness:worker", dask_worker)
        harness.replace("tests.cluster.harness:worker.state.total_resources", {"GPU": 1})

    every_job_is_large()
    with caplog.at_level(logging.INFO, "scalegmrf"), warnings.catch_warnings():
        warnings.filterwarnings("error", "Falling back")
        mixture(max_iter=0).fit(store)
    assert "No GPU in tcp://127.0.0.1" in caplog.text
    address = min(client.nthreads())
    client.run(advertise_gpu, workers=[address])
    with pytest.warns(UserWarning, match=f"Falling back to the CPU in {address}: ") as caught:
        assert_identical(mixture().fit(store), undisturbed())
    assert sum("Falling back" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("precision", harness.PRECISIONS)
def test_a_gpu_in_this_process_does_every_step(precision):
    install_gpu()
    hook(EM, record_steps)
    assert_same_to_rounding(mixture(precision, device="gpu").fit(rows()), undisturbed(precision))
    assert set(noted()) == {"gpu e-step", "gpu m-step"}


def test_cpu_never_opens_the_gpu_and_auto_opens_it_only_for_a_large_job():
    hook("scalegmrf.backend:open_gpu", harness.note, "opened")
    assert_identical(mixture().fit(rows()), undisturbed())
    every_job_is_large()
    assert_identical(mixture(device="cpu").fit(rows()), undisturbed())
    assert not noted()
    assert_identical(mixture().fit(rows()), undisturbed())
    assert noted() == ["opened"]


def test_a_fit_of_patches_is_large_enough_to_open_the_gpu_and_many_small_steps_are_not():
    hook("scalegmrf.backend:open_gpu", harness.note, "opened")
    with dask.config.set(num_workers=16):
        placement = Placement("auto", current_runner())
        for _ in range(1000):
            placement.rates(Stage("M-step", 8, 8 * 40 * 20.0**3), None)
        assert not noted()
        placement.rates(Stage("E-step", 10**8 // 8192, 1e8 * 200 * 5298), None)
    assert noted() == ["opened"]


def test_auto_times_a_slow_gpu_logs_the_rates_and_gives_it_nothing_more(caplog):
    class Slow(backend.Device):
        def get(self, array):
            waits.append(100)
            return array

    waits = []  # they are pretended, so that a busy machine cannot change the verdict
    clock = SimpleNamespace(perf_counter=lambda: time.perf_counter() + sum(waits))
    harness.replace("scalegmrf.engine.gpus.rates:time", clock)
    harness.replace("scalegmrf.backend:open_gpu", lambda: Slow("slow", np, "cpu", 2**28))
    every_job_is_large()
    with caplog.at_level(logging.INFO, "scalegmrf"):
        assert_identical(mixture().fit(rows()), undisturbed())
    assert re.search(
        r"E-step in this process: .* on a core, 400,\d+\.\d ms on the GPU", caplog.text
    )
    assert "E-step: on the CPUs" in caplog.text
    assert "M-step: 0 of 4 components on GPUs" in caplog.text


def test_the_other_threads_keep_working_while_the_gpu_is_busy():
    def until_a_core_has_worked():
        harness.wait_until(lambda: "cpu e-step" in noted(), 20)

    install_gpu()
    every_job_is_large()
    inject(MIDDLING)
    harness.replace("scalegmrf.engine.passes:_LEAST_WORK_FOR_THREADS", 0)
    hook(EM, record_steps)
    hook(EM, hook, GPU_E_STEP, until_a_core_has_worked)
    with dask.config.set(num_workers=3):
        assert_same_to_rounding(mixture().fit(rows()), undisturbed())
    assert {"gpu e-step", "cpu e-step", "gpu m-step", "cpu m-step"} <= set(noted())


def test_all_of_a_gpus_work_runs_in_its_context_on_one_lasting_thread():
    @contextmanager
    def entered():
        inside.append(threading.current_thread())
        yield
        inside.pop()

    class Checking(backend.Device):
        def put(self, array):
            assert inside == [threading.current_thread()]
            threads.add(inside[0])
            return array

    inside, threads = [], set()
    device = Checking("checking", np, "cpu", 2**28, entered=entered)
    harness.replace("scalegmrf.backend:open_gpu", lambda: device)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Falling back")
        mixture(device="gpu").fit(rows())
    (thread,) = threads
    assert thread.is_alive()


def test_workers_on_one_card_share_its_memory(client):
    def open_card(card):
        device = backend.Device("stand-in", np, "cpu", 2**28, card=card or str(os.getpid()))
        harness.replace("scalegmrf.backend:open_gpu", lambda: device)
        forget_gpu()

    for card, budget in (("the same", 2**27), (None, 2**28)):
        client.run(open_card, card)
        Placement("gpu", current_runner())
        assert set(client.run(on_gpu, backend.Device.budget).values()) == {budget}


def test_a_gpu_that_computes_wrongly_fails_its_self_check_and_is_not_used():
    class Inaccurate(backend.Device):
        def put(self, array):
            return array * (1 + 1e-3) if array.dtype.kind == "f" else array

    harness.replace("scalegmrf.backend:open_gpu", lambda: Inaccurate("bad", np, "cpu", 2**28))
    every_job_is_large()
    with pytest.warns(UserWarning, match="Falling back.*bad failed its self-check"):
        assert_identical(mixture().fit(rows()), undisturbed())


@pytest.mark.parametrize("step", [GPU_E_STEP, GPU_M_STEP], ids=["e-step", "m-step"])
def test_a_gpu_that_fails_at_work_costs_time_and_is_tried_again_by_the_next_fit(step):
    install_gpu()
    hook(ITERATION, hook, step, harness.fail, MemoryError("out of memory"), nth=2)
    with pytest.warns(UserWarning, match="GPU|CPU") as caught:
        assert_same_to_rounding(mixture(device="gpu").fit(rows()), undisturbed())
    assert "failed at work: MemoryError('out of memory')" in str(caught[0].message)
    assert "No GPU is left" in str(caught[1].message)
    for key in [key for key in harness.originals if key[1] in ("expect", "factor")]:
        setattr(*key, harness.originals[key])
    assert not gpu_status().usable
    mixture(device="gpu", max_iter=0).fit(rows())
    assert gpu_status().usable


def test_a_failure_in_the_only_m_step_of_a_single_gaussian_is_reported():
    install_gpu()
    hook(GPU_M_STEP, harness.fail, MemoryError("out of memory"))
    model = sg.GMRF(precision=harness.PRECISIONS["known"], device="gpu")
    with pytest.warns(UserWarning, match="GPU|CPU") as caught:
        found = model.fit(rows()).precision_
    assert "failed at work: MemoryError" in str(caught[0].message)
    np.testing.assert_allclose(found, model.set_params(device="cpu").fit(rows()).precision_, 1e-6)


@pytest.mark.slow
def test_a_failure_in_a_mixtures_last_m_step_is_reported(client, store):
    client.run(install_gpu)
    failing = (client.run, hook, GPU_M_STEP, harness.fail, MemoryError("out of memory"))
    hook("scalegmrf.estimators.training:_finished", *failing)
    with pytest.warns(UserWarning, match="GPU|CPU") as caught:
        mixture(device="gpu", tol=1e-3).fit(store)
    assert all(address in str(caught[0].message) for address in client.nthreads())


def test_a_failure_while_a_stage_is_timed_is_reported():
    install_gpu()
    every_job_is_large()
    hook(GPU_E_STEP, harness.fail, MemoryError("out of memory"))
    with pytest.warns(UserWarning, match="GPU|CPU") as caught:
        assert_same_to_rounding(mixture().fit(rows()), undisturbed())
    assert "failed at work: MemoryError" in str(caught[0].message)


def test_a_worker_whose_gpu_has_failed_is_timed_once_as_a_cpu_worker(client):
    broken, _ = client.nthreads()
    client.run(install_gpu)
    every_job_is_large()
    placement, stage = Placement("auto", current_runner()), Stage("M-step", 1, 1.0)
    client.run(on_gpu, lambda _: 1 / 0, workers=[broken])

    def make_trial():
        harness.note("timed")
        return lambda: Rates(1.0, failures=gpu_failures())

    with pytest.warns(UserWarning, match="failed at work: ZeroDivisionError"):
        assert len(placement.rates(stage, make_trial)) == 2
    placement.rates(stage, make_trial)
    assert noted() == ["timed"]


def test_an_error_that_is_not_the_gpus_fault_still_reaches_the_user():
    install_gpu()
    hook(EM, hook, M_STEP, harness.fail, ZeroDivisionError("a bug"))
    with pytest.raises(ZeroDivisionError, match="a bug"):
        mixture(device="gpu").fit(rows())
    assert "failed at work" in gpu_status().detail


def test_on_a_mixed_cluster_m_steps_go_to_the_gpu_and_e_steps_to_all(client, store):
    with_gpu, without = client.nthreads()
    client.run(install_gpu, workers=[with_gpu])
    client.run(record_steps)
    assert_same_to_rounding(mixture(device="gpu").fit(store), undisturbed())
    steps = client.run(noted)
    assert set(steps[without]) == {"cpu e-step"}
    assert set(steps[with_gpu]) == {"gpu e-step", "gpu m-step"}


@pytest.mark.parametrize(("rates", "place"), [(SLOW, "cpu"), (FAST, "gpu")], ids=["slow", "fast"])
@pytest.mark.slow
def test_auto_gives_a_slow_gpu_no_m_steps_and_a_fast_one_all(client, store, rates, place):
    with_gpu, without = client.nthreads()
    client.run(install_gpu, workers=[with_gpu])
    client.run(inject, rates)
    client.run(record_steps)
    every_job_is_large()
    assert_same_to_rounding(mixture().fit(store), undisturbed())
    steps = client.run(noted)
    assert {step for step in steps[with_gpu] if "e-step" in step} == {f"{place} e-step"}
    assert {step for own in steps.values() for step in own if "m-step" in step} == {
        f"{place} m-step"
    }
    assert steps[without].count("cpu e-step") >= N_ITERATIONS


@pytest.mark.parametrize("precision", harness.PRECISIONS)
@pytest.mark.slow
def test_a_gpu_worker_killed_in_an_m_step_leaves_its_share_to_the_other(client, store, precision):
    doomed, survivor = client.nthreads()
    client.run(install_gpu)
    client.run(record_steps)
    client.run(hook, M_STEP, harness.die, nth=3, workers=[doomed])
    assert_same_to_rounding(mixture(precision, device="gpu").fit(store), undisturbed(precision))
    steps = client.run(noted)
    assert doomed not in steps
    assert steps[survivor].count("gpu m-step") >= 4 * (N_ITERATIONS - 1)
    assert not any("cpu m-step" in own for own in steps.values())


@pytest.mark.slow
def test_a_gpu_worker_that_joins_takes_over_the_m_steps(client, cluster, store):
    def add_gpu_worker():
        first = set(client.nthreads())
        cluster.scale(3)
        client.wait_for_workers(3)
        client.run(install_gpu, workers=list(set(client.nthreads()) - first))
        client.run(inject, FAST)
        client.run(record_steps)

    every_job_is_large()
    hook("scalegmrf.fitting.schedules.interface:Schedule.passes_left", add_gpu_worker, nth=2)
    assert_same_to_rounding(mixture().fit(store), undisturbed())
    steps = [step for own in client.run(noted).values() for step in own if "m-step" in step]
    assert set(steps) == {"gpu m-step"}
    assert len(steps) >= 4 * (N_ITERATIONS - 2)
    cluster.scale(2)
    harness.wait_until(lambda: len(cluster.scheduler.workers) == 2)


@pytest.mark.slow
def test_a_worker_that_dies_in_its_self_check_is_passed_over(client, store):
    client.run(hook, "scalegmrf.backend:open_gpu", harness.die, workers=[min(client.nthreads())])
    every_job_is_large()
    assert_identical(mixture().fit(store), undisturbed())


def test_workers_that_cannot_be_reached_are_reported(client, cluster, store, monkeypatch):
    async def refuse(*_, **__):
        raise ConnectionRefusedError

    monkeypatch.setattr(cluster.scheduler.rpc, "connect", refuse)
    with pytest.raises(ConnectionError, match="No worker answered"):
        mixture().fit(store)
    assert ["did not answer" in report.store_error for report in examine(store)] == [True] * 2


def test_a_worker_that_lacks_the_library_is_named(client):
    class Missing:
        def __reduce__(self):
            return importlib.import_module, ("scalegmrf.not_installed",)

    with pytest.raises(RuntimeError, match=r"worker at tcp.*ModuleNotFound.*Install the same"):
        current_runner().ask_workers(Missing(), client.nthreads())


def test_a_self_check_that_hangs_does_not_hang_the_fit(client, store):
    def hang():
        harness.replace("tests.cluster.harness:worker", threading.Event())
        hook("scalegmrf.backend:open_gpu", harness.worker.wait)

    client.run(hang)
    try:
        with (
            dask.config.set({"scalegmrf.worker-timeout": "100ms"}),
            pytest.raises(RuntimeError, match="has not answered"),
        ):
            mixture(device="gpu").fit(store)
    finally:
        client.run(lambda: harness.worker.set())


def test_the_doctor_reports_each_workers_versions_gpu_and_store(client, store, tmp_path):
    with_gpu, without = sorted(client.nthreads())
    client.run(harness.replace, "scalegmrf.engine.reference_job:_N_ROWS", 256)
    client.run(install_gpu, workers=[with_gpu])
    first, second = examine(store)
    assert (first.worker, second.worker) == (with_gpu, without)
    assert first.gpu.usable
    assert "passed its self-check" in first.gpu.detail
    assert [0 < rates.on_gpu < 1000 for rates in first.rates.values()] == [True, True]
    assert not second.rates
    assert not second.gpu.usable
    assert not second.gpu.expected
    assert first.versions["scalegmrf"] == sg.__version__
    assert first.versions["dask"] == dask.__version__
    assert first.store_error is None
    assert all("no Zarr array" in report.store_error for report in examine(tmp_path / "typo"))
