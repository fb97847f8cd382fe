"""Denoising a store on real worker processes, and on a moto S3 server on loopback."""

import subprocess
import sys
from functools import partial

import dask.array as da
import fsspec
import numpy as np
import pytest
import zarr

import scalegmrf as sg
from tests.cluster import harness
from tests.imaging.chunked.specimens import contents, noisy, truth, write_ome
from tests.imaging.priors import small_prior

pytestmark = pytest.mark.slow

CELLS = noisy(np.stack([truth(12), truth(12)[:, ::-1]]))
DENOISING = "scalegmrf.imaging.restoration.regions:denoise_into"
denoise = partial(sg.denoise, quality="fast")


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    """An OME-Zarr store, and its result without a cluster."""
    folder = tmp_path_factory.mktemp("cells")
    write_ome(folder / "in.zarr", CELLS, "0.5")
    denoise(folder / "in.zarr", out=folder / "unbroken.zarr")
    return folder / "in.zarr", zarr.open_group(folder / "unbroken.zarr", mode="r")


def assert_same(path, expected):
    for level in "01":
        assert np.array_equal(zarr.open_group(path, mode="r")[level], expected[level])


KILLED_JOB = """
import sys
from distributed import Client
from scalegmrf.cli import main

if __name__ == "__main__":
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **loopback):
        main()
"""


def test_a_job_that_is_killed_with_its_workers_resumes_to_the_unbroken_result(cells, tmp_path):
    source, unbroken = cells
    (tmp_path / "job.py").write_text(KILLED_JOB)
    arguments = ["denoise", source, "out.zarr", "--quality", "fast"]
    out, environment = tmp_path / "out.zarr", harness.without_real_gpus()
    with harness.running([sys.executable, "job.py", *arguments], environment, tmp_path):
        harness.wait_until(lambda: len(list(out.glob("scalegmrf-receipts/*"))) >= 3)
    assert not zarr.open_group(out, mode="r").attrs["scalegmrf"]["complete"]
    written = {path: path.stat().st_mtime_ns for path in out.glob("0/c/*/*/*/?")}

    command = [sys.executable, "-m", "scalegmrf", *arguments]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert_same(out, unbroken)
    chunks_in_a_block = 2 * 2 * 2
    n_kept = sum(path.stat().st_mtime_ns == time for path, time in written.items())
    assert n_kept >= 2 * chunks_in_a_block


def test_a_worker_that_dies_costs_only_time(cells, client, tmp_path):
    source, unbroken = cells
    client.run(harness.hook, DENOISING, harness.die, workers=[min(client.nthreads())])
    before = set(client.nthreads())
    denoise(source, out=tmp_path / "out.zarr")
    assert_same(tmp_path / "out.zarr", unbroken)
    assert set(client.nthreads()) != before


def test_persisted_dask_data_and_a_prior_of_ones_own_reach_the_workers(client, tmp_path):
    stack, prior = CELLS[0, :4], small_prior(channels=1)
    options = {"sigma": 100, "data_range": 4095, "channel_axis": None}
    persisted = (da.from_array(stack - 1, (1, 30, 30)) + 1).persist()
    result = denoise(persisted, prior, out=tmp_path / "out.zarr", **options)
    assert np.array_equal(result, denoise(stack, prior, **options))


@pytest.mark.parametrize("is_dask", [False, True], ids=["store", "dask"])
def test_workers_extract_the_same_patches_from_a_stack(is_dask, cells, tmp_path, request):
    options = {"n_patches": 5000, "random_state": 0, "data_range": 4095, "channel_axis": 0}
    expected = sg.extract_patches(CELLS, tmp_path / "here", **options)
    request.getfixturevalue("client")
    images = da.from_array(CELLS, (1, 5, 30, 30)).persist() if is_dask else cells[0]
    assert np.array_equal(sg.extract_patches(images, tmp_path / "there", **options), expected)


def test_a_worker_that_cannot_see_the_output_is_named(cells, client, tmp_path):
    target = "scalegmrf.storage.own_store:open_node"
    client.run(harness.hook, target, harness.fail, FileNotFoundError())
    with pytest.raises(FileNotFoundError, match=r"worker at .* does not find the output"):
        denoise(cells[0], out=tmp_path / "out.zarr")


def test_a_bucket_takes_the_result_under_a_literal_name(tmp_path):
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    options = {
        "key": "made-up-key-4711",
        "secret": "made-up-secret-0815",
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "client_kwargs": {"region_name": "us-east-1"},
    }
    try:
        system = fsspec.filesystem("s3", **options)
        system.call_s3("create_bucket", Bucket="images")
        write_ome(tmp_path / "in.zarr", CELLS[:1, :1, :32, :32], "0.4")
        for key, content in contents(tmp_path / "in.zarr").items():
            for name in ("in", "out1", "in.zarr2"):
                system.pipe_file(f"images/{name}.zarr/{key}", content)
        remotely = partial(denoise, "s3://images/in.zarr", storage_options=options, overwrite=True)
        remotely(out="s3://images/out[1].zarr", sigma=0)
        result = remotely(out="s3://images/out[1].zarr")
        assert np.array_equal(result, denoise(tmp_path / "in.zarr", out=tmp_path / "out.zarr"))
        with pytest.raises(FileExistsError, match="never replaced"):
            remotely(out="s3://images/out1.zarr")
        with pytest.raises(ValueError, match="input"):
            remotely(out="s3://images/in.zarr/clean")
        system.invalidate_cache()
        assert len(system.find("images/out1.zarr")) == len(contents(tmp_path / "in.zarr"))
        assert len(system.find("images/out[1].zarr")) == len(contents(tmp_path / "out.zarr"))
    finally:
        server.stop()
