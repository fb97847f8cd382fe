"""The array namespace that device code is written against."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array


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
    try:
        device = cupy.cuda.Device()
        free, _ = device.mem_info
    except RuntimeError as error:
        raise RuntimeError(f"CUDA finds no usable GPU ({error})") from error
    return Device(f"CUDA device {device.id}", xp, device, free // 2)
