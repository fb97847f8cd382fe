"""Server errors, timeouts and dropped connections, from real servers on loopback."""

from collections import Counter
from unittest.mock import Mock

import aiohttp
import numpy as np
import pytest
import s3fs
import zarr

import scalegmrf as sg
from scalegmrf.storage import retries
from tests.servers import s3_server, web_server

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X = np.random.default_rng(0).normal(size=(30_000, 2))
OUTAGE = 1000  # requests


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    zarr.create_array(folder / "rows.zarr", data=X, chunks=(7000, 2))
    return folder


@pytest.fixture(scope="module")
def servers(folder):
    with web_server(folder) as web, s3_server() as s3:
        s3.files.put(str(folder / "rows.zarr"), "bucket/rows.zarr", recursive=True)
        yield {"http": web, "s3": s3}


@pytest.fixture(params=["http", "s3"])
def server(request, servers, monkeypatch):
    monkeypatch.setattr(retries, "PATIENCE_SECONDS", 0)  # which leaves three attempts
    monkeypatch.setattr(retries, "_FIRST_WAIT_SECONDS", 0.001)
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    server = servers[request.param]
    server.requests.clear()
    yield server
    server.faults.clear()


def mixture(server=None, **options):
    defaults = {"precision": sg.Dense(), "storage_options": server and server.options}
    return sg.GMRFMixture(**{"random_state": 0} | defaults | options)


@pytest.mark.parametrize("faults", [[503, 500], [429, "cut"]], ids=str)
def test_passing_faults_change_nothing(server, faults):
    server.faults = {"c/2/0": list(faults), "zarr.json": list(faults)}
    model = mixture(server, allow_missing_chunks=True).fit(f"{server.url}/rows.zarr")
    assert not any(server.faults.values())
    assert np.array_equal(model.means_, mixture().fit(X).means_)


@pytest.mark.parametrize("server", ["http"], indirect=True)
def test_a_timeout_is_retried(server):
    server.faults = {"c/2/0": ["stall"]}
    options = {"client_kwargs": {"timeout": aiohttp.ClientTimeout(sock_read=1)}}
    model = mixture(storage_options=options).fit(X)
    assert model.score(f"{server.url}/rows.zarr") == model.score(X)
    assert server.requests.count(("GET", "/rows.zarr/c/2/0")) >= 2


@pytest.mark.parametrize("key", ["c/2/0", "zarr.json"])
def test_an_outage_is_reported_as_one_even_where_chunks_may_be_missing(server, key):
    server.faults = {key: [503] * OUTAGE}
    with pytest.raises(OSError, match="server answered with error 503, 3 times") as caught:
        mixture(server, allow_missing_chunks=True).fit(f"{server.url}/rows.zarr")
    assert not isinstance(caught.value, FileNotFoundError)


def test_a_refusal_is_neither_retried_nor_taken_for_a_missing_chunk(server):
    server.faults = {"c/0/0": [403] * OUTAGE}
    with pytest.raises(OSError, match=r"Cannot use .*rows\.zarr"):
        mixture(server, allow_missing_chunks=True).fit(f"{server.url}/rows.zarr")
    assert len(server.faults["c/0/0"]) == OUTAGE - 1


def test_each_chunk_is_requested_once_a_pass(server):
    mixture(server).fit(X).score(f"{server.url}/rows.zarr")
    chunks = Counter(path for _, path in server.requests if "/c/" in path)
    assert list(chunks.values()) == [1] * 5


@pytest.mark.parametrize("server", ["s3"], indirect=True)
def test_a_failed_look_for_a_checkpoint_does_not_start_the_fit_again(server):
    options = {"n_components": 2, "tol": 0, "checkpoint": "s3://bucket/fit.ckpt"}
    first = mixture(server, max_iter=3, **options).fit(X[:500])
    saved = server.files.cat_file("bucket/fit.ckpt")
    server.faults = {"fit.ckpt": [503] * OUTAGE}
    with pytest.raises(OSError, match="error 503"):
        mixture(server, max_iter=1, **options).fit(X[:500])
    server.faults = {"fit.ckpt": [503, 503]}
    assert mixture(server, max_iter=3, **options).fit(X[:500]).lower_bounds_ == first.lower_bounds_
    assert server.files.cat_file("bucket/fit.ckpt") == saved
    assert server.requests.count(("GET", "/bucket/fit.ckpt")) == 3  # two are this test's own


@pytest.mark.parametrize("body", ["text", '{"error": {"code": %d}}', '{"error": {"code": "%d"}}'])
@pytest.mark.parametrize("status", [400, 401, 403, 404, 408, 429, 500, 502, 503, 504])
def test_the_errors_of_gcsfs_are_retried_by_their_status(status, body, monkeypatch):
    from gcsfs.retry import validate_response

    monkeypatch.setattr(retries, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(retries, "_FIRST_WAIT_SECONDS", 0)
    content = body.replace("%d", str(status)).encode()
    request = Mock(side_effect=lambda: validate_response(status, content, "bucket/rows.zarr"))
    with pytest.raises(Exception) as caught:  # noqa: PT011  (gcsfs has several kinds)
        retries.with_retries(request)
    passes = status >= 408
    assert request.call_count == (3 if passes else 1)
    assert isinstance(caught.value, retries.UnavailableError) == passes
