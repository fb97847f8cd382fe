"""Stand-ins for a GPU: one that refuses hidden transfers, and a second real array library."""

import array_api_strict
import numpy as np
import pytest
from scipy.linalg import lapack

from scalegmrf.backend import Device, open_gpu


class _Override:
    """A namespace with some names replaced."""

    def __init__(self, namespace, **names):
        self._namespace = namespace
        vars(self).update(names)

    def __getattr__(self, name):
        return getattr(self._namespace, name)


def _silent_cholesky(matrices, /):
    """As CuPy's: an indefinite matrix gives finite rubbish, here even with a positive diagonal."""
    host = np.from_dlpack(matrices, device="cpu").copy()  # NumPy 2.1 makes it read-only
    for index in np.ndindex(host.shape[:-2]):
        factor, _ = lapack.dpotrf(host[index], lower=True)
        np.fill_diagonal(factor, np.abs(np.diag(factor)))
        host[index] = factor
    return array_api_strict.asarray(host, device=matrices.device)


def strict_device(silent_cholesky: bool = False) -> Device:
    """array-api-strict on a device other than its default."""
    xp = array_api_strict
    if silent_cholesky:
        xp = _Override(xp, linalg=_Override(xp.linalg, cholesky=_silent_cholesky))
    return Device("strict stand-in", xp, array_api_strict.Device("device1"), memory=2**28)


def torch_device() -> Device:
    """PyTorch on the CPU, for the tests marked ``torch``."""
    from array_api_compat import torch as xp

    return Device("PyTorch", xp, xp.device("cpu"), memory=2**28)


REAL_LIBRARIES = [
    pytest.param(torch_device, id="torch", marks=pytest.mark.torch),
    pytest.param(open_gpu, id="gpu", marks=pytest.mark.gpu),
]
"""Test parameters that each open a device."""
