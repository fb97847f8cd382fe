"""A real scheduler, a CPU worker and two real dask-cuda workers, started by cluster/tls.sh."""

import ast
import inspect
import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import pytest
from distributed import Client, Security

import scalegmrf as sg
from scalegmrf.backend import open_gpu
from tests.cluster import harness
from tests.cluster.harness import (
    RECIPES,
    assert_identical,
    assert_same_to_rounding,
    mixture,
    undisturbed,
)
from tests.cluster.injected_rates import FAST, SLOW, every_job_is_large, inject

pytestmark = pytest.mark.dask_cuda

TLS = RECIPES / "tls.sh"


class Cluster:
    def __init__(self, folder, stack):
        self.environment = harness.without_real_gpus() | {"DASK_KEYS": str(folder / "keys")}
        self.processes = []

        def start(*arguments):
            running = harness.running([TLS, *arguments], self.environment, folder)
            self.processes.append(stack.enter_context(running))

        subprocess.run([TLS, "keys"], env=self.environment, check=True, capture_output=True)
        file = folder / "scheduler.json"
        private = ["--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        start("scheduler", "127.0.0.1", "--scheduler-file", file, *private)
        harness.wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        where = ("127.0.0.1", self.address)
        start("cpu-workers", *where, "--name", "cpu", "--nthreads", "1", "--no-nanny")
        start("gpu-workers", *where, "--name", "declared", "--resources", "GPU=1")
        start("gpu-workers", *where, "--name", "undeclared")
        certificate, key = (str(folder / "keys" / name) for name in ("certificate.pem", "key.pem"))
        self.security = Security(
            require_encryption=True,
            tls_ca_file=certificate,
            tls_client_cert=certificate,
            tls_client_key=key,
        )


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("tls"), stack)


@pytest.fixture
def client(mixed, _clean_process):
    with Client(mixed.address, security=mixed.security) as connected:
        harness.wait_until(lambda: len(connected.nthreads()) == 3)
        yield connected
        connected.run(harness.restore)


@pytest.fixture
def addresses(client):
    names = client.run(lambda dask_worker: dask_worker.name)
    return {name: address for address, name in names.items()}


def test_workers_with_no_gpu_fail_the_self_check_and_the_fit_says_so(client, addresses, store):
    with pytest.raises(RuntimeError, match=r"no usable GPU.*CUDA finds no usable GPU"):
        mixture(device="gpu").fit(store)
    client.run(harness.record_steps)
    every_job_is_large()
    with pytest.warns(UserWarning, match="Falling back to the CPU") as caught:
        model = mixture().fit(store)
    (message,) = [str(item.message) for item in caught if "Falling back" in str(item.message)]
    assert "CUDA finds no usable GPU" in message
    assert {name for name in addresses if addresses[name] + "," in message.replace(": ", ",")} == {
        "declared",
        "undeclared",
    }
    assert_identical(model, undisturbed())
    steps = {step for own in client.run(harness.noted).values() for step in own}
    assert steps == {"cpu e-step", "cpu m-step"}


@pytest.mark.parametrize("precision", harness.PRECISIONS)
def test_with_a_stand_in_device_the_two_share_every_m_step(client, addresses, store, precision):
    gpus = [addresses["declared"], addresses["undeclared"]]
    client.run(harness.install_gpu, strict=True, workers=gpus)
    client.run(harness.record_steps)
    assert_same_to_rounding(mixture(precision, device="gpu").fit(store), undisturbed(precision))
    steps = client.run(harness.noted)
    assert set(steps[addresses["cpu"]]) == {"cpu e-step"}
    assert all(set(steps[address]) == {"gpu e-step", "gpu m-step"} for address in gpus)
    counts = [steps[address].count("gpu m-step") for address in gpus]
    assert counts[0] == counts[1] >= 2 * harness.N_ITERATIONS


@pytest.mark.parametrize(("rates", "place"), [(SLOW, "cpu"), (FAST, "gpu")], ids=["slow", "fast"])
def test_slow_devices_get_no_m_steps_and_fast_ones_all_while_the_cpu_worker_stays_busy(
    client, addresses, store, rates, place
):
    gpus = [addresses["declared"], addresses["undeclared"]]
    client.run(harness.install_gpu, workers=gpus)
    client.run(inject, rates)
    client.run(harness.record_steps)
    every_job_is_large()
    assert_same_to_rounding(mixture().fit(store), undisturbed())
    steps = client.run(harness.noted)
    assert {step for at in gpus for step in steps[at] if "e-step" in step} == {f"{place} e-step"}
    assert {step for own in steps.values() for step in own if "m-step" in step} == {
        f"{place} m-step"
    }
    assert steps[addresses["cpu"]].count("cpu e-step") >= harness.N_ITERATIONS


def test_the_doctor_command_faults_the_gpu_workers_alone(mixed, addresses, store):
    command = [sys.executable, "-m", "scalegmrf", "doctor", store, "--scheduler", mixed.address]
    result = subprocess.run(
        [TLS, "run", *command], env=mixed.environment, capture_output=True, text=True
    )
    assert result.returncode == 1
    assert result.stdout.count("store: readable") == 3
    assert result.stdout.count("dask-cuda ") == 3
    assert result.stdout.count("FAULT") == 2
    assert all(address in result.stdout for address in addresses.values())


def test_the_recipe_listens_only_where_it_is_told_and_only_over_tls(mixed, addresses):
    assert all(address.startswith("tls://127.0.0.1:") for address in addresses.values())
    assert harness.listening_hosts(mixed.processes) == {"127.0.0.1"}
    assert (Path(mixed.environment["DASK_KEYS"]).stat().st_mode & 0o077) == 0


def namespace_uses():
    """Each ``xp.name`` in the package, with the call that it is in, if any."""
    for path in Path(sg.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        calls = {node.func: node for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Attribute):
                parts = [part.lstrip("_") for part in ast.unparse(node).split(".")]
                if "xp" in parts[:-1] and all(map(str.isidentifier, parts)):
                    yield parts[parts.index("xp") + 1 :], calls.get(node)


def test_every_name_and_keyword_that_device_code_uses_exists_in_cupy():
    from array_api_compat import cupy as xp

    names = set()
    for parts, call in namespace_uses():
        found = xp
        for part in parts:
            found = getattr(found, part)
        names.add(".".join(parts))
        if call is not None and inspect.isfunction(found):
            inspect.signature(found).bind(*call.args, **{k.arg: k for k in call.keywords})
    assert {"linalg.cholesky", "take", "permute_dims"} <= names


def test_the_names_that_open_and_read_a_gpu_exist_in_cupy():
    import cupy

    assert inspect.isdatadescriptor(cupy.cuda.Device.mem_info)
    assert inspect.isdatadescriptor(cupy.cuda.Device.id)
    assert inspect.isdatadescriptor(cupy.cuda.Device.pci_bus_id)
    assert callable(cupy.cuda.runtime.getDeviceProperties)
    assert all(hasattr(cupy.cuda.MemoryPool, name) for name in ("free_bytes", "free_all_blocks"))
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert all(hasattr(cupy.ndarray, name) for name in ("get", "T", "device", "__matmul__"))
    sources = "".join(path.read_text() for path in Path(sg.__file__).parent.rglob("*.py"))
    assert "RawKernel" not in sources, "compile it under NVRTC here"


def test_a_gpu_allocates_from_its_own_pool_and_counts_its_cached_blocks(monkeypatch):
    """CuPy's real choice of allocator, with the card and the pool's memory made up."""
    import cupy

    card = mock.MagicMock(mem_info=(600, 1000), pci_bus_id="0000:01:00.0")
    pool = mock.Mock(free_bytes=lambda: 200, used_bytes=lambda: 0, get_limit=lambda: 0)
    monkeypatch.setattr(cupy.cuda, "Device", lambda *_: card)
    monkeypatch.setattr(cupy.cuda, "MemoryPool", lambda: pool)
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceProperties", lambda _: {"name": b"L4"})
    device, theirs = open_gpu(), cupy.cuda.get_allocator()
    with device.entered():
        assert cupy.cuda.get_allocator() is pool.malloc
        card.__enter__.assert_called_once()
    assert cupy.cuda.get_allocator() == theirs
    assert (device.name, device.budget()) == ("L4", 300)
    pool.free_all_blocks.assert_not_called()

    card.mem_info = (100, 1000)  # another process has taken most of it
    with device.entered():
        assert device.budget() == (100 + 200) // 2
    pool.free_all_blocks.assert_called_once()


def test_an_old_cupy_and_tf32_are_refused(monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    with pytest.raises(RuntimeError, match=r"CUPY_TF32.*unset it"):
        open_gpu()
    monkeypatch.setattr("cupy.__version__", "14.1.0")
    with pytest.raises(RuntimeError, match=r"14\.1\.0; install 14\.2"):
        open_gpu()
