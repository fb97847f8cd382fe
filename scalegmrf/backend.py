"""The array namespace that device code is written against."""

import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

_OLDEST_CUPY = (14, 2)  # earlier ones are reported to sum many short rows far more slowly


@dataclass(frozen=True)
class Device:
    """Where arrays live: an array API namespace and one of its devices."""

    name: str
    xp: Any
    device: Any
    memory: int
    """Bytes that one task may use."""
    spare: Callable[[], int] | None = None
    """This process's share of the bytes that are free now, on a device that others may use too."""
    entered: Callable[[], AbstractContextManager[Any]] = nullcontext
    """Makes this the device, and its pool the allocator, of the calling thread."""
    card: str = ""
    """The same in every process that uses the same physical GPU; empty if that is unknown."""

    def budget(self) -> int:
        """Bytes that the next batch may use."""
        return self.memory if self.spare is None else min(self.memory, self.spare())

    def put(self, array: np.ndarray) -> Any:
        """Copy a NumPy array to the device."""
        return self.xp.asarray(array, device=self.device)

    def get(self, array: Any) -> np.ndarray:
        """Copy an array to the host. This waits for the device."""
        if isinstance(array, np.ndarray):
            return array
        if is_cupy_array(array):
            return array.get()
        return np.from_dlpack(array, device="cpu", copy=True)


HOST = Device("CPU", np, "cpu", memory=0)
"""NumPy as a Device. Its batches hold one problem each."""


def open_gpu() -> Device:
    """This process's GPU. Raises RuntimeError, with the reason, if it has none."""
    try:
        import cupy
        from array_api_compat import cupy as xp
    except ImportError as error:
        raise RuntimeError(
            f"CuPy cannot be imported ({error}); install the cuda12 or cuda13 extra"
        ) from error
    if tuple(map(int, cupy.__version__.split(".")[:2])) < _OLDEST_CUPY:
        raise RuntimeError(f"CuPy is {cupy.__version__}; install 14.2 or newer")
    if os.environ.get("CUPY_TF32", "0") not in ("0", ""):
        raise RuntimeError("CUPY_TF32 makes float32 products too coarse for screening; unset it")
    try:
        device = cupy.cuda.Device()
        free, _ = device.mem_info
        name = cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
    except RuntimeError as error:
        raise RuntimeError(f"CUDA finds no usable GPU ({error})") from error
    # Importing cuDF, as dask-cuda does, replaces CuPy's own pool with a cudaMalloc for each array.
    pool = cupy.cuda.MemoryPool()
    limit = pool.get_limit() or sys.maxsize  # CUPY_GPU_MEMORY_LIMIT binds every pool

    @contextmanager
    def entered() -> Iterator[None]:
        with cupy.cuda.Device(device.id), cupy.cuda.using_allocator(pool.malloc):
            try:
                yield
            finally:
                if pool.free_bytes() > device.mem_info[0]:  # another process may need them
                    pool.free_all_blocks()

    def spare() -> int:
        on_card = device.mem_info[0] + pool.free_bytes()  # the driver counts cached as used
        return int(min(on_card, limit - pool.used_bytes())) // 2

    card = f"{socket.gethostname()} {device.pci_bus_id}"
    return Device(name, xp, device, min(free, limit) // 2, spare, entered, card)
