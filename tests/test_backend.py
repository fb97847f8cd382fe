"""The GPU's budget, on a stand-in for CuPy."""

import sys
from unittest import mock

import array_api_compat
import pytest

from scalegmrf.backend import open_gpu


@pytest.mark.parametrize(
    ("limit", "at_first", "later"), [(0, 4000, 3700), (1000, 500, 200), (10**6, 4000, 3700)]
)
def test_the_budget_keeps_within_the_limit_on_cupys_pools(limit, at_first, later, monkeypatch):
    cupy = mock.MagicMock(__version__="14.2.0")
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setattr(array_api_compat, "cupy", cupy, raising=False)
    card, pool = cupy.cuda.Device(), cupy.cuda.MemoryPool()
    pool.get_limit.return_value = limit  # CuPy reads CUPY_GPU_MEMORY_LIMIT; 0 means none

    def allocate(used, cached):
        card.mem_info = (8000 - used - cached, 10_000)
        pool.used_bytes.return_value, pool.free_bytes.return_value = used, cached

    allocate(0, 0)
    device = open_gpu()
    assert device.memory == device.budget() == at_first
    allocate(600, 300)
    assert device.budget() == later
