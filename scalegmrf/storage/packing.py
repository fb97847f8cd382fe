"""The CF conventions by which xarray packs numbers and marks missing ones. Zarr ignores them."""

import base64
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from scalegmrf.errors import FormatError
from scalegmrf.storage.locations import redact


@dataclass(frozen=True)
class Packing:
    """How an array's stored numbers become the values that its writer meant."""

    stored: np.dtype
    """The stored dtype, with the sign that the attribute ``_Unsigned`` gives it."""
    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    """Stored numbers that stand for NaN."""

    @classmethod
    def of(cls, array: zarr.Array) -> "Packing":
        """Read it from the array's attributes."""
        dtype: np.dtype[Any] = np.dtype(array.dtype)
        attributes: dict[str, Any] = dict(array.attrs)
        if dtype.kind not in "iuf":
            return cls(dtype)
        stored = dtype
        sign = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
        if sign and dtype.kind != "f":
            stored = np.dtype(f"{sign}{dtype.itemsize}")
        try:
            marks = [_number(mark) for mark in _marks(array)]
            scale = np.asarray(attributes.get("scale_factor", 1), float).item()
            offset = np.asarray(attributes.get("add_offset", 0), float).item()
        except (TypeError, ValueError, struct.error) as error:
            raise FormatError(
                f"The attributes scale_factor, add_offset, _FillValue and missing_value of "
                f"{redact(array.store_path)} must be numbers ({error}). Correct them."
            ) from None
        if stored != dtype:  # a mark may be written with either sign
            marks += [mark + wrap * 256**dtype.itemsize for mark in marks for wrap in (-1, 1)]
        return cls(stored, scale, offset, tuple(mark for mark in marks if mark == mark))

    @property
    def dtype(self) -> np.dtype:
        """Of the unpacked values."""
        if self._is_scaled:
            return np.dtype(np.float64)
        return np.promote_types(self.stored, np.float32) if self.missing else self.stored

    def unpack(self, numbers: np.ndarray) -> np.ndarray:
        """The values, with NaN for the missing ones."""
        numbers = numbers.astype(self.stored, copy=False)
        if not (self._is_scaled or self.missing):
            return numbers
        values = numbers.astype(self.dtype)
        if self._is_scaled:
            values *= self.scale
            values += self.offset
        with np.errstate(over="ignore"):
            for mark in self.missing:
                values[numbers == mark] = np.nan  # a Python number takes the array's precision
        return values

    @property
    def _is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


def _marks(array: zarr.Array) -> list[Any]:
    marks: list[Any] = []
    for name in ("_FillValue", "missing_value"):
        declared = array.attrs.get(name)
        marks += declared if isinstance(declared, list) else [declared]
    # In format 2 xarray keeps _FillValue as the fill value. Zero is also Zarr's own default.
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs and array.fill_value:
        marks.append(np.asarray(array.fill_value).item())
    return [mark for mark in marks if mark is not None]


def _number(mark: Any) -> float:
    if isinstance(mark, int | float):
        return mark
    try:
        return float(mark)
    except ValueError:  # in format 3 xarray writes a float's bytes in base 64
        return float(struct.unpack("<d", base64.standard_b64decode(mark))[0])
