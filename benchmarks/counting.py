"""A stand-in GPU that runs on NumPy and counts what CuPy would launch, wait for and move.

A view costs nothing. Any other call is one launch, but for those that CuPy makes of several
kernels, and a copy is added where CuPy needs a contiguous operand. A launch reads each operand once
and writes its result.
"""

import operator
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from scalegmrf.backend import Device

# Besides LAPACK's own steps, these copy their input, fill arrays of pointers and tidy the result.
_LAUNCHES = {"cholesky": 4, "inv": 5, "solve": 6}
_CUBIC_OPERATIONS = {"cholesky": 1 / 3, "inv": 2.0, "solve": 2 / 3}
_WAITING = {"nonzero", "sign", "unique_values", "repeat", "bincount"}


class Work(NamedTuple):
    """What one call asks of the device."""

    dtype: str
    operations: float
    """Floating-point ones."""
    bytes: float
    """Read and written."""


@dataclass
class Counts:
    """What has been asked of a counting device."""

    launches: int = 0
    synchronisations: int = 0
    work: list[Work] = field(default_factory=list)
    bytes_transferred: int = 0
    seconds_standing_in: float = 0.0
    """CPU time spent here in place of the device. The rest of a run's time is the host's own."""

    def clear(self) -> None:
        vars(self).update(vars(Counts()))


def counting_device(memory: int = 2**33) -> tuple[Device, Counts]:
    """A device, and the counts that grow as it is used."""
    counts = Counts()
    return Device("counting stand-in", _Namespace(np, counts), "counted", memory), counts


class _Namespace:
    def __init__(self, module: Any, counts: Counts) -> None:
        self._module, self._counts = module, counts

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._module, name)
        if name == "linalg":
            return _Namespace(found, self._counts)
        if isinstance(found, type) or not callable(found):
            return found
        return lambda *args, device=None, **options: _call(
            self._counts, name, found, *args, **options
        )

    def asarray(self, values: Any, dtype: Any = None, device: Any = None) -> "_Array":
        if isinstance(values, _Array):
            return _call(self._counts, "asarray", np.asarray, values, dtype)
        started, copy = time.process_time(), np.array(values, dtype)
        self._counts.seconds_standing_in += time.process_time() - started
        self._counts.bytes_transferred += copy.nbytes
        return _Array(copy, self._counts)


class _Array:
    __array_ufunc__ = None  # as with CuPy, a NumPy operand is an error
    device = "counted"

    def __init__(self, values: np.ndarray, counts: Counts) -> None:
        self.values, self._counts = values, counts
        self.shape, self.ndim, self.size = values.shape, values.ndim, values.size
        self.dtype = values.dtype

    def __del__(self, clock: Callable[[], float] = time.process_time) -> None:
        started = clock()  # bound early, since cached arrays outlive this module's names at exit
        del self.values  # handing its pages back is the stand-in's cost, not the host's
        self._counts.seconds_standing_in += clock() - started

    def __getitem__(self, key: Any) -> "_Array":
        parts = key if isinstance(key, tuple) else (key,)
        self._counts.synchronisations += any(
            isinstance(part, _Array) and part.dtype == bool for part in parts
        )
        return _call(self._counts, "index", lambda array, *parts: array[parts], self, *parts)

    def __dlpack__(self, **options: Any) -> Any:
        return self._fetched().__dlpack__(**options)

    def __bool__(self) -> bool:
        return bool(self._fetched())

    def __float__(self) -> float:
        return float(self._fetched())

    def __int__(self) -> int:
        return int(self._fetched())

    def _fetched(self) -> np.ndarray:
        self._counts.synchronisations += 1
        self._counts.bytes_transferred += self.values.nbytes
        return self.values


def _define_operator(name: str, reflected: bool) -> None:
    function = getattr(operator, f"__{name}__")

    def method(self: _Array, *other: Any) -> _Array:
        operands = (*other, self) if reflected else (self, *other)
        return _call(self._counts, name, function, *operands)

    setattr(_Array, f"__{'r' * reflected}{name}__", method)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    _define_operator(_name, reflected=False)
    _define_operator(_name, reflected=True)
for _name in ("neg", "invert", "lt", "le", "gt", "ge", "eq", "ne"):
    _define_operator(_name, reflected=False)


def _call(
    counts: Counts, name: str, function: Callable[..., Any], *args: Any, **options: Any
) -> Any:
    started, inputs = time.process_time(), list[np.ndarray]()

    def unwrapped(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            raise TypeError(f"{name} was given a NumPy array, which CuPy refuses")
        if isinstance(value, list | tuple):
            return type(value)(map(unwrapped, value))
        if isinstance(value, _Array):
            inputs.append(value.values)
            return value.values
        return value

    with np.errstate(all="ignore"):
        result = function(*unwrapped(args), **options)
    if isinstance(result, np.ndarray | np.generic):
        result = np.asarray(result)
        if not (inputs and np.may_share_memory(result, inputs[0])):
            _count_launch(counts, name, inputs, result)
            result = np.asarray(result, order="C")  # CuPy's kernels ignore their operands' order
        result = _Array(result, counts)
    counts.seconds_standing_in += time.process_time() - started
    return result


def _count_launch(counts: Counts, name: str, inputs: list[np.ndarray], result: np.ndarray) -> None:
    launches, operations = _LAUNCHES.get(name, 1), float(max(a.size for a in [result, *inputs]))
    if name == "matmul":
        copied = [each for each in inputs if not each.flags.c_contiguous]
        launches += len(copied)
        counts.work += [Work(each.dtype.name, 0.0, 2 * each.nbytes) for each in copied]
        operations = 2.0 * result.size * inputs[0].shape[-1]
    elif name in _CUBIC_OPERATIONS:
        operations = _CUBIC_OPERATIONS[name] * inputs[0].size * inputs[0].shape[-1]
    elif name in ("concat", "stack"):
        launches, operations = len(inputs), 0.0
    elif name in ("take", "index", "reshape"):
        inputs, operations = [min(inputs[0], result, key=np.size)], 0.0
    counts.launches += launches
    counts.synchronisations += name in _WAITING
    moved = sum(each.nbytes for each in [result, *inputs])
    counts.work.append(Work(result.dtype.name, operations * (result.dtype.kind == "f"), moved))
