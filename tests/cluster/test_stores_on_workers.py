"""Every worker process reads the very array that was given, or is named."""

import os
import warnings
from contextlib import contextmanager, suppress

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr
from PIL import Image

import scalegmrf as sg
from tests.cluster import harness
from tests.imaging.photographs import grey
from tests.servers import web_server

X = harness.rows()


def assert_mean_is_right(source, **options):
    model = sg.GMRFMixture(precision=sg.Dense(), **options).fit(source)
    np.testing.assert_allclose(model.means_[0], X.mean(axis=0), atol=1e-9)


@contextmanager
def workers_in(folder, client):
    before = client.run(os.getcwd)
    client.run(os.chdir, folder)
    try:
        yield
    finally:
        for address, former in before.items():
            client.run(os.chdir, former, workers=[address])


def test_a_zip_store_that_was_opened_for_writing_survives(client, tmp_path):
    with zarr.storage.ZipStore(tmp_path / "rows.zip", mode="w") as zipped:
        array = zarr.create_array(zipped, data=X, chunks=(8192, 6))
        with pytest.raises(FileNotFoundError, match=r"worker at tcp.* close a ZipStore"):
            assert_mean_is_right(array)
    before = (tmp_path / "rows.zip").read_bytes()
    for source in (array, zipped):
        assert_mean_is_right(source)
    assert (tmp_path / "rows.zip").read_bytes() == before


def test_a_relative_path_means_the_clients_folder(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = zarr.create_array("rows.zarr", data=X, chunks=(8192, 6))
    zarr.create_array("elsewhere/rows.zarr", data=X + 100, chunks=(8192, 6))
    with workers_in(tmp_path / "elsewhere", client):
        for source in ("rows.zarr", array, array.store, fsspec.get_mapper("rows.zarr")):
            assert_mean_is_right(source)


def test_a_worker_that_cannot_see_the_store_is_named_though_chunks_may_be_missing(client, tmp_path):
    url = f"memory://{tmp_path}"  # each process has a memory of its own
    zarr.create_array(url, data=X, chunks=(8192, 6))
    with pytest.raises(FileNotFoundError, match=r"The worker at tcp\S+ cannot open memory://"):
        assert_mean_is_right(url, allow_missing_chunks=True)


@pytest.mark.parametrize("other", [X + 1, X[:9000], X.astype("f4")], ids=["values", "rows", "type"])
def test_a_worker_that_finds_another_array_is_named(other, client, tmp_path):
    zarr.create_array(tmp_path, data=X, chunks=(8192, 6))
    lazy = harness.undisturbed().score_samples(tmp_path)
    lazy.compute()
    zarr.create_array(tmp_path, data=other, chunks=(8192, 6), overwrite=True)
    client.run(forget_open_arrays)
    with pytest.raises(FileNotFoundError, match=r"The worker at tcp\S+ finds another array"):
        lazy.sum().compute()


def forget_open_arrays():
    from scalegmrf.storage.stored_rows import _reopened

    _reopened.cache_clear()


def test_an_outage_reaches_the_client_as_what_it_is(client, store):
    client.run(harness.replace, "scalegmrf.storage.retries:PATIENCE_SECONDS", 0)
    with web_server(store.parent) as server:
        server.faults = {"c/2/0": [503] * 1000}
        with pytest.raises(OSError, match=f"Cannot use {server.url}/rows.zarr: .* error 503"):
            assert_mean_is_right(f"{server.url}/rows.zarr", allow_missing_chunks=True)
        # A task that outlived the server would hold up the next test with its retries.
        harness.wait_until(lambda: not any(client.run(running_tasks).values()))


def running_tasks(dask_worker):
    return dask_worker.state.executing_count


def test_a_worker_that_cannot_see_an_image_is_named(client, tmp_path):
    def remove():
        with suppress(FileNotFoundError):
            os.remove(tmp_path / "b.png")

    for name in ("a.png", "b.png"):
        Image.fromarray(grey(20)).save(tmp_path / name)
    client.run(harness.hook, "scalegmrf.imaging.training.patch_survey:read_part", remove)
    with pytest.raises(FileNotFoundError, match=r"worker at tcp\S+ cannot find the image .*b\.png"):
        sg.extract_patches(tmp_path, tmp_path / "patches", 10)


@pytest.mark.parametrize("on_cluster", [False, True], ids=["threads", "cluster"])
@pytest.mark.slow
def test_weights_follow_their_rows_through_a_merge(on_cluster, request):
    if on_cluster:
        request.getfixturevalue("client")
    ids = np.arange(len(X))
    rows = dd.from_pandas(pd.DataFrame({"id": ids, "a": X[:, 0], "b": X[:, 1]}), npartitions=4)
    weights = pd.DataFrame({"id": ids, "w": 1.0 * (X[:, 0] > 0)}).sample(frac=1, random_state=0)
    joined = rows.merge(dd.from_pandas(weights.reset_index(drop=True), npartitions=4), on="id")
    model = sg.GMRFMixture(precision=sg.Dense())

    def as_columns(frame):
        return {"X": frame[["a", "b"]], "sample_weight": frame["w"]}

    def as_arrays(frame):
        return {name: columns.values for name, columns in as_columns(frame).items()}

    for data in (as_columns(joined), as_arrays(joined.persist())):
        with warnings.catch_warnings(action="error", category=UserWarning):
            model.fit(**data)
        np.testing.assert_allclose(model.means_[0], X[X[:, 0] > 0, :2].mean(axis=0))
    with pytest.warns(UserWarning, match="may not follow their rows"):
        model.fit(**as_arrays(joined))
