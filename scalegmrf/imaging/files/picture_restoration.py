"""Apply ``denoise``, ``inpaint`` or ``deblur`` to a picture, as its file says it is laid out."""

import functools
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from scalegmrf.imaging.axes import ChannelAxis
from scalegmrf.imaging.files.image_reading import read_picture
from scalegmrf.imaging.files.picture import Picture
from scalegmrf.imaging.files.picture_planes import (
    data_values,
    find_gaps,
    has_data_as_alpha,
    is_no_data,
    set_data_values,
)
from scalegmrf.imaging.noise.noise_reports import reporting_noise
from scalegmrf.imaging.pixels import color_channels
from scalegmrf.imaging.prior import read_prior


@dataclass(frozen=True, eq=False)
class Restoration:
    """``denoise`` or its like, with its arguments. Large ones travel to workers as file names."""

    function: Callable[..., np.ndarray]
    options: dict[str, Any]
    files: dict[str, str]
    """The absolute path or URL of any ``prior``, ``mask`` and ``kernel``."""
    channel_axis: ChannelAxis = "auto"
    """Unless "auto", it overrules what a file says of its channels."""
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Lets a worker keep the files between images, but not until the next command."""

    def read_files(self) -> dict[str, Any]:
        """The arguments that ``files`` stand for."""
        return _read_files(self.run, tuple(self.files.items()))


def restore_picture(picture: Picture, restore: Restoration) -> tuple[Picture, list[str]]:
    """The restored picture, and what there is to report of its noise. Alpha is left as it is."""
    if picture.is_mask:
        return picture, []
    arguments = restore.options | restore.read_files()
    if picture.white and "prior" in arguments and arguments["data_range"] is None:
        arguments["data_range"] = picture.white  # Only a bundled prior adapts to any range.
    result = replace(picture, pixels=picture.pixels.copy())
    values = data_values(picture)
    if picture.stack_axes or "data" in picture.roles or picture.channel_axis != "auto":
        arguments["channel_axis"] = -1
    if "mask" in arguments and arguments["mask"].shape != values.shape:
        arguments["mask"] = _like_data_values(arguments["mask"], picture)
    gaps = find_gaps(values, picture.no_data)
    findings: list[str] = []
    with reporting_noise(findings.append):
        image = values if gaps is None else np.ma.array(values, mask=gaps)
        restored = np.asarray(restore.function(image, **arguments))
    if picture.white:
        np.minimum(restored, picture.white, out=restored)
    if gaps is not None:
        # No pixel gains or loses the mark of a missing measurement, unless it is to be inpainted.
        is_marked = (
            gaps if picture.no_data is None else gaps | is_no_data(restored, picture.no_data)
        )
        if "mask" in arguments:
            is_marked = is_marked & ~np.atleast_3d(arguments["mask"])
        np.copyto(restored, values, where=is_marked)
    set_data_values(result, restored)
    return result, findings


def _like_data_values(mask: np.ndarray, picture: Picture) -> np.ndarray:
    """A mask that has the file's own shape, with its axes in the order of ``data_values``."""
    pixels = np.moveaxis(mask, -3, -1) if picture.is_planar and mask.ndim > 2 else mask
    if mask.ndim > 2 and pixels.shape == picture.pixels.shape:
        return data_values(replace(picture, pixels=pixels))
    return mask


def doubt_about_alpha(picture: Picture) -> str | None:
    """A warning if what the file calls alpha looks like data. Many writers call any fourth so."""
    if not has_data_as_alpha(picture):
        return None
    axis = -3 if picture.is_planar else -1
    return (
        f"one of its {len(picture.roles)} channels is marked as alpha and was left as it is, but "
        f"it looks like data; give --channel-axis {axis} to restore it too"
    )


@functools.lru_cache(maxsize=1)
def _read_files(run: str, files: tuple[tuple[str, str], ...]) -> dict[str, Any]:
    readers = {"mask": _read_mask, "kernel": _read_matrix}
    return {
        name: read_prior(path) if name == "prior" else readers[name](Path(path))
        for name, path in files
    }


def _read_mask(path: Path) -> np.ndarray:
    """True where a .npy array is nonzero, or where an image is nearer to white than to black."""
    values = _read_matrix(path)
    return values != 0 if path.suffix.lower() == ".npy" else values > values.max() / 2


def _read_matrix(path: Path) -> np.ndarray:
    """A .npy array, or the brightness of an image, with transparent pixels as zero."""
    if path.suffix.lower() == ".npy":
        try:
            return np.array(np.lib.format.open_memmap(path, mode="r"))
        except ValueError as error:
            raise ValueError(f"cannot read {path} as a numeric .npy array: {error}") from error
    pixels: Any = np.atleast_3d(read_picture(path).pixels)
    brightness = color_channels(pixels).max(axis=2)
    return brightness * (pixels[..., -1] > 0) if pixels.shape[2] in (2, 4) else brightness
