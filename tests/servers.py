"""Real web and S3 servers on loopback, which log each request and fail on demand."""

import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import fsspec
from werkzeug.serving import WSGIRequestHandler, make_server
from werkzeug.utils import send_file
from werkzeug.wrappers import Response

KEY, SECRET = "made-up-key-4711", "made/up+secret-0815"


@dataclass
class Server:
    application: Any
    url: str = ""
    """Of the folder or the bucket that is served."""
    options: dict = field(default_factory=dict)
    requests: list = field(default_factory=list)
    """The method and the path of each."""
    faults: dict = field(default_factory=dict)
    """For the end of a path, what its next requests meet: an HTTP status, "stall" or "cut"."""

    @property
    def files(self):
        return fsspec.url_to_fs(self.url, use_listings_cache=False, **self.options)[0]

    def __call__(self, environment, start):
        path = environment["PATH_INFO"]
        self.requests.append((environment["REQUEST_METHOD"], path))
        due = [faults for end, faults in self.faults.items() if path.endswith(end) and faults]
        fault = due[0].pop() if due else None
        if fault == "stall":
            time.sleep(2)
        elif fault == "cut":
            start("200 OK", [("Content-Length", "999")])
            return [b"half"]
        elif fault:
            return Response(status=fault)(environment, start)
        return self.application(environment, start)


class _Quiet(WSGIRequestHandler):
    def log(self, *_):
        pass


@contextmanager
def _listening(server):
    listener = make_server("127.0.0.1", 0, server, threaded=True, request_handler=_Quiet)
    threading.Thread(target=listener.serve_forever, args=[0.05], daemon=True).start()
    try:
        yield f"http://127.0.0.1:{listener.port}"
    finally:
        listener.shutdown()


@contextmanager
def web_server(folder):
    """Serves the files under ``folder``, and lists nothing."""

    def application(environment, start):
        path = folder / environment["PATH_INFO"].lstrip("/")
        response = send_file(path, environment) if path.is_file() else Response(status=404)
        return response(environment, start)

    server = Server(application)
    with _listening(server) as server.url:
        yield server


@contextmanager
def s3_server():
    """Serves one empty bucket, named "bucket"."""
    from moto.server import DomainDispatcherApplication, create_backend_app

    server = Server(DomainDispatcherApplication(create_backend_app), "s3://bucket")
    with _listening(server) as endpoint:
        server.options = {
            "key": KEY,
            "secret": SECRET,
            "endpoint_url": endpoint,
            "client_kwargs": {"region_name": "us-east-1"},
            "config_kwargs": {"retries": {"max_attempts": 0}},  # so that ours are tested
        }
        server.files.call_s3("create_bucket", Bucket="bucket")
        try:
            yield server
        finally:
            server.files.rm("bucket", recursive=True)  # moto's servers share their buckets
