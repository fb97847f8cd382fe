"""Whole fits on each array library: ``pytest -m torch``, and with a GPU ``pytest -m gpu``."""

import numpy as np
import pytest
from distributed import Client
from sklearn import clone

import scalegmrf as sg
from scalegmrf.backend import Device
from scalegmrf.cli.doctor import examine
from scalegmrf.engine.gpus.gpu import forget_gpu, gpu_status
from tests import reference
from tests.cluster import harness
from tests.cluster.harness import assert_same_to_rounding, mixture, rows, undisturbed
from tests.devices import REAL_LIBRARIES

pytestmark = pytest.mark.filterwarnings("error:Falling back")


def numpy_device():
    return Device("NumPy", np, "cpu", 2**28)


def install(open_device):
    harness.replace("scalegmrf.backend:open_gpu", open_device)
    forget_gpu()
    assert gpu_status().usable, gpu_status().detail


@pytest.mark.parametrize("open_device", REAL_LIBRARIES)
@pytest.mark.parametrize("precision", harness.PRECISIONS)
def test_a_fit_on_the_device_equals_the_cpus(open_device, precision):
    install(open_device)
    harness.hook(harness.EM, harness.record_steps)
    assert_same_to_rounding(mixture(precision, device="gpu").fit(rows()), undisturbed(precision))
    assert set(harness.noted()) == {"gpu e-step", "gpu m-step"}


@pytest.mark.parametrize(
    "open_device", [pytest.param(numpy_device, id="numpy", marks=pytest.mark.slow), *REAL_LIBRARIES]
)
def test_a_default_fit_that_takes_every_shortcut_ends_at_the_cpus_model(open_device):
    X, window = reference.grey_patches(2**17), sg.KnownSupport(sg.grid_support((6, 6), window=5))
    model = sg.GMRFMixture(80, precision=window, zero_mean=True, reg_covar=1 / 12, random_state=0)
    model.set_params(max_iter=13)  # the first merges and splits are tried in the tenth pass
    shortcuts = {
        "growth": "scalegmrf.fitting.schedules.stepwise:growth",
        "batches": "scalegmrf.fitting.surveyed_rows:draw",
        "moves": "scalegmrf.fitting.schedules.stepwise:follow_trial",
        "shortlists": "scalegmrf.em.device.mixture:share_listed",
    }
    expected = clone(model).set_params(device="cpu").fit(X)
    install(open_device)
    harness.record_steps()
    for name, target in shortcuts.items():
        harness.hook(target, harness.note, name)
    found = model.set_params(device="gpu").fit(X)
    assert set(harness.noted()) - {"cpu e-step"} == {*shortcuts, "gpu e-step", "gpu m-step"}
    np.testing.assert_allclose(found.lower_bounds_, expected.lower_bounds_, atol=1e-8, rtol=0)
    np.testing.assert_allclose(found.weights_, expected.weights_, rtol=1e-6)
    scales = expected.precisions_.max(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(found.precisions_ / scales, expected.precisions_ / scales, atol=1e-6)


@pytest.mark.gpu
def test_every_gpu_of_this_machine_takes_m_steps(store):
    from dask_cuda import LocalCUDACluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCUDACluster(**options) as cluster, Client(cluster) as client:
        assert [report.gpu for report in examine() if not report.gpu.usable] == []
        client.run(harness.record_steps)
        assert_same_to_rounding(mixture(device="gpu").fit(store), undisturbed())
        steps = list(client.run(harness.noted).values())
    assert sum("gpu m-step" in own for own in steps) == min(len(steps), 4)
    assert not any(step.startswith("cpu") for own in steps for step in own)
