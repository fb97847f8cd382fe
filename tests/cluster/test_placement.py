"""Which steps run on which device, with stand-ins for GPUs."""

import importlib
import logging
import threading
import warnings

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scalegmrf as sg
from scalegmrf import backend
from scalegmrf.engine.doctor import examine
from scalegmrf.engine.gpu import gpu_status
from scalegmrf.engine.placement import balance
from scalegmrf.engine.runner import current_runner
from tests.cluster import harness
from tests.cluster.harness import (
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

N_M_STEPS = 4 * (N_ITERATIONS + 1)


@pytest.fixture(autouse=True)
def _no_gpu_here():
    harness.replace("scalegmrf.backend:open_gpu", lambda: harness.fail(RuntimeError("no driver")))
    harness.replace("scalegmrf.engine.gpu:_gpu", None)


@given(st.lists(st.floats(1, 100), min_size=1, max_size=40), st.integers(1, 8))
def test_groups_cover_every_component_and_differ_by_at_most_one(costs, n_groups):
    costs = np.array(costs)
    groups = balance(costs, n_groups)
    assert sorted(np.concatenate(groups)) == list(range(len(costs)))
    assert len(groups) == min(n_groups, len(costs))
    assert np.ptp([costs[group].sum() for group in groups]) <= costs.max() + 1e-9


def test_gpu_without_one_fails_before_reading_a_row_and_says_why():
    hook("scalegmrf.engine.sources:Rows.blocks", harness.fail, AssertionError("read a row"))
    with pytest.raises(RuntimeError, match=r"no usable GPU \(this process: no driver\).*doctor"):
        mixture(device="gpu").fit(rows())


def test_gpu_on_a_cluster_without_one_names_its_workers(client, store):
    with pytest.raises(RuntimeError, match="no usable GPU") as caught:
        mixture(device="gpu").fit(store)
    assert all(address in str(caught.value) for address in client.nthreads())


def test_auto_logs_that_it_uses_the_cpus_and_warns_only_of_gpu_workers(client, store, caplog):
    def advertise_gpu(dask_worker):
        harness.restore()
        harness.replace("tests.cluster.harness:worker", dask_worker)
        harness.replace("tests.cluster.harness:worker.state.total_resources", {"GPU": 1})

    with caplog.at_level(logging.INFO, "scalegmrf"), warnings.catch_warnings():
        warnings.filterwarnings("error", "Falling back")
        mixture(max_iter=0).fit(store)
    assert "Using the CPU in tcp://127.0.0.1" in caplog.text
    address = min(client.nthreads())
    client.run(advertise_gpu, workers=[address])
    with pytest.warns(UserWarning, match=f"Falling back to the CPU in {address}: ") as caught:
        assert_identical(mixture().fit(store), undisturbed())
    assert sum("Falling back" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("precision", harness.PRECISIONS)
def test_a_gpu_in_this_process_does_every_step(precision):
    install_gpu()
    record_steps()
    assert_same_to_rounding(mixture(precision, device="gpu").fit(rows()), undisturbed(precision))
    assert set(noted()) == {"gpu e-step", "gpu m-step"}


def test_cpu_never_opens_the_gpu():
    hook("scalegmrf.backend:open_gpu", harness.note, "opened")
    assert_identical(mixture(device="cpu").fit(rows()), undisturbed())
    assert not noted()


def test_a_gpu_that_computes_wrongly_fails_its_self_check_and_is_not_used():
    class Inaccurate(backend.Device):
        def put(self, array):
            return array * (1 + 1e-3) if array.dtype.kind == "f" else array

    harness.replace("scalegmrf.backend:open_gpu", lambda: Inaccurate("bad", np, "cpu", 2**28))
    with pytest.warns(UserWarning, match="Falling back.*bad failed its self-check"):
        assert_identical(mixture().fit(rows()), undisturbed())


@pytest.mark.parametrize(
    "step", [GPU_E_STEP, "scalegmrf.solvers.known_support.device_blocks:DeviceBlocks.factor"]
)
def test_a_gpu_that_fails_at_work_costs_time_and_is_tried_again_by_the_next_fit(step):
    install_gpu()
    hook(ITERATION, hook, step, harness.fail, MemoryError("out of memory"), nth=2)
    with pytest.warns(UserWarning, match="GPU|CPU") as caught:
        assert_same_to_rounding(mixture(device="gpu").fit(rows()), undisturbed())
    assert "failed at work: MemoryError('out of memory')" in str(caught[0].message)
    assert "No GPU is left" in str(caught[1].message)
    for key in [key for key in harness.originals if key[1] in ("summarise", "factor")]:
        setattr(*key, harness.originals[key])
    assert not gpu_status().usable
    mixture(device="gpu", max_iter=0).fit(rows())
    assert gpu_status().usable


def test_an_error_that_is_not_the_gpus_fault_still_reaches_the_user():
    install_gpu()
    hook(M_STEP, harness.fail, ZeroDivisionError("a bug"))
    with pytest.raises(ZeroDivisionError, match="a bug"):
        mixture().fit(rows())
    assert "failed at work" in gpu_status().detail


def test_on_a_mixed_cluster_m_steps_go_to_the_gpu_and_e_steps_to_all(client, store):
    with_gpu, without = client.nthreads()
    client.run(install_gpu, workers=[with_gpu])
    client.run(record_steps)
    assert_same_to_rounding(mixture(device="gpu").fit(store), undisturbed())
    steps = client.run(noted)
    assert set(steps[without]) == {"cpu e-step"}
    assert set(steps[with_gpu]) == {"gpu e-step", "gpu m-step"}
    assert steps[with_gpu].count("gpu m-step") == N_M_STEPS


@pytest.mark.parametrize("precision", harness.PRECISIONS)
def test_a_gpu_worker_killed_in_an_m_step_leaves_its_share_to_the_other(client, store, precision):
    doomed, survivor = client.nthreads()
    client.run(install_gpu)
    client.run(record_steps)
    client.run(hook, M_STEP, harness.die, nth=3, workers=[doomed])
    assert_same_to_rounding(mixture(precision).fit(store), undisturbed(precision))
    steps = client.run(noted)
    assert doomed not in steps
    assert steps[survivor].count("gpu m-step") >= N_M_STEPS - 4
    assert not any("cpu m-step" in own for own in steps.values())


@pytest.mark.slow
def test_a_gpu_worker_that_joins_takes_over_the_m_steps(client, cluster, store):
    def add_gpu_worker():
        first = set(client.nthreads())
        cluster.scale(3)
        client.wait_for_workers(3)
        client.run(install_gpu, workers=list(set(client.nthreads()) - first))
        client.run(record_steps)

    hook(ITERATION, add_gpu_worker, nth=3)
    assert_same_to_rounding(mixture().fit(store), undisturbed())
    steps = [step for own in client.run(noted).values() for step in own if "m-step" in step]
    assert steps == ["gpu m-step"] * 4 * (N_ITERATIONS - 2)
    cluster.scale(2)
    harness.wait_until(lambda: len(cluster.scheduler.workers) == 2)


@pytest.mark.slow
def test_a_worker_that_dies_in_its_self_check_is_passed_over(client, store):
    client.run(hook, "scalegmrf.backend:open_gpu", harness.die, workers=[min(client.nthreads())])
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
            mixture().fit(store)
    finally:
        client.run(lambda: harness.worker.set())


def test_the_doctor_reports_each_workers_versions_gpu_and_store(client, store, tmp_path):
    with_gpu, without = sorted(client.nthreads())
    client.run(install_gpu, workers=[with_gpu])
    first, second = examine(store)
    assert (first.worker, second.worker) == (with_gpu, without)
    assert first.gpu.usable
    assert "passed its self-check" in first.gpu.detail
    assert not second.gpu.usable
    assert not second.gpu.expected
    assert first.versions["scalegmrf"] == sg.__version__
    assert first.versions["dask"] == dask.__version__
    assert first.store_error is None
    assert all("no Zarr array" in report.store_error for report in examine(tmp_path / "typo"))
