"""Outlasting a store's passing faults: server errors, timeouts and dropped connections."""

import errno
import itertools
import random
import re
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import TypeVar

T = TypeVar("T")

PATIENCE_SECONDS = 30.0  # outlasts throttling or a server's restart, yet reports an outage soon
_LEAST_ATTEMPTS = 3  # since one timeout can use up the patience
_FIRST_WAIT_SECONDS = 0.1  # most faults are a single failed request
_LONGEST_WAIT_SECONDS = 5.0  # so that the end of an outage is noticed soon
_PASSING_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS, 500, 502, 503, 504)
_PASSING_ERRNOS = (None, errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.ENETUNREACH)
# aiohttp, botocore and obstore are optional, and their network errors share no base class.
_PASSING_NAMES = re.compile(r"Timeout|Connection|Payload|Incomplete|HTTPClient|GenericError")
_jitter = random.Random()  # leaves the user's global generator alone


class UnavailableError(OSError):
    """A store kept failing in a way that usually passes."""


def with_retries(attempt: Callable[[], T]) -> T:
    """Repeat ``attempt`` after each passing fault, with growing waits. Other errors pass."""
    started, wait = time.monotonic(), _FIRST_WAIT_SECONDS
    for attempts in itertools.count(1):
        try:
            return attempt()
        except Exception as error:
            fault = _passing_fault(error)
            if fault is None:
                raise
            elapsed = time.monotonic() - started
            if attempts >= _LEAST_ATTEMPTS and elapsed >= PATIENCE_SECONDS:
                raise UnavailableError(
                    f"{fault}, {attempts} times in {elapsed:.0f} s. Try again once the store "
                    "answers; with checkpoint= a fit resumes."
                ) from None
        time.sleep(wait * _jitter.uniform(0.5, 1))  # so that workers do not return in step
        wait = min(2 * wait, _LONGEST_WAIT_SECONDS)
    raise AssertionError("unreachable")


def _passing_fault(error: BaseException) -> str | None:
    """What went wrong, in words, if it may pass."""
    if isinstance(error, UnavailableError):
        return None
    # The whole chain, because fsspec reports some server errors as FileNotFoundError.
    chain = list(_causes(error))
    for cause in chain:
        if (status := _http_status(cause)) is not None:
            return (
                f"the server answered with error {status}" if status in _PASSING_STATUSES else None
            )
    for cause in chain:
        names = " ".join(kind.__name__ for kind in type(cause).__mro__)
        if "Timeout" in names:
            return "the request timed out"
        if _PASSING_NAMES.search(names) or (
            type(cause) is OSError and cause.errno in _PASSING_ERRNOS
        ):
            return f"the request failed with {type(cause).__name__} ({cause})"
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _http_status(error: BaseException) -> int | None:
    if type(error) is OSError and str(error).startswith("Forbidden"):  # gcsfs gives no number
        return HTTPStatus.FORBIDDEN
    status = getattr(error, "status", None)  # aiohttp
    if type(error).__name__ == "HttpError":  # gcsfs; aiohttp's `code` is 400 for a cut response
        status = getattr(error, "code", None)
    if isinstance(response := getattr(error, "response", None), dict):  # botocore
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    if isinstance(status, str) and status.isdecimal():  # gcsfs passes on what the server wrote
        status = int(status)
    return int(status) if isinstance(status, int) and status >= HTTPStatus.BAD_REQUEST else None
