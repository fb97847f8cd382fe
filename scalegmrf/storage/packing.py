"""The CF conventions by which xarray packs numbers and marks missing ones. Zarr ignores them."""

import base64
import struct
from collections.abc import Mapping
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
        # In format 2 xarray keeps _FillValue as the fill value. Zero is also Zarr's own default.
        is_marked = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs
        fill = np.asarray(array.fill_value).item() if is_marked and array.fill_value else None
        return cls.declared(np.dtype(array.dtype), array.attrs, redact(array.store_path), fill)

    @classmethod
    def declared(
        cls, dtype: np.dtype, attributes: Mapping[str, Any], name: str, fill: Any = None
    ) -> "Packing":
        """Of any array with these attributes. ``fill`` is one more mark of a missing value."""
        if dtype.kind not in "iuf":
            return cls(dtype)
        stored = dtype
        unsigned = attributes.get("_Unsigned")
        unsigned = unsigned.decode() if isinstance(unsigned, bytes) else str(unsigned)
        sign = {"true": "u", "false": "i"}.get(unsigned.lower())
        if sign and dtype.kind != "f":
            stored = np.dtype(f"{sign}{dtype.itemsize}")
        try:
            marks = [_number(mark) for mark in _marks(attributes, fill)]
            scale = np.asarray(attributes.get("scale_factor", 1), float).item()
            offset = np.asarray(attributes.get("add_offset", 0), float).item()
        except (TypeError, ValueError, struct.error) as error:
            raise FormatError(
                f"The attributes scale_factor, add_offset, _FillValue and missing_value of "
                f"{name} must be numbers ({error}). Correct them."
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


def _marks(attributes: Mapping[str, Any], fill: Any) -> list[Any]:
    marks: list[Any] = []
    for declared in (attributes.get("_FillValue"), attributes.get("missing_value"), fill):
        if isinstance(declared, np.ndarray | np.generic):
            declared = declared.tolist()
        marks += declared if isinstance(declared, list) else [declared]
    return [mark for mark in marks if mark is not None]


def _number(mark: Any) -> float:
    if isinstance(mark, int | float):
        return mark
    try:
        return float(mark)
    except ValueError:  # in format 3 xarray writes a float's bytes in base 64
        return float(struct.unpack("<d", base64.standard_b64decode(mark))[0])
