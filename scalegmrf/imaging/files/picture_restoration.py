"""Apply ``denoise``, ``inpaint`` or ``deblur`` to a picture, as its file says it is laid out."""

import functools
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from scalegmrf.imaging.files.image_reading import read_picture
from scalegmrf.imaging.files.picture import Picture
from scalegmrf.imaging.pixels import color_channels
from scalegmrf.imaging.prior import read_prior


@dataclass(frozen=True, eq=False)
class Restoration:
    """``denoise`` or its like, with its arguments. Large ones travel to workers as file names."""

    function: Callable[..., np.ndarray]
    options: dict[str, Any]
    files: dict[str, str]
    """The absolute path or URL of any ``prior``, ``mask`` and ``kernel``."""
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
        arguments["data_range"] = picture.white
    bands = [band for band, role in enumerate(picture.roles) if role != "alpha"]
    values = picture.samples[..., bands]
    n_colors = picture.roles.count("color")
    restored = _plane_by_plane(functools.partial(restore.function, **arguments), values, n_colors)
    if picture.white:
        np.minimum(restored, picture.white, out=restored)
    if picture.no_data is not None:
        # No pixel may gain or lose the mark of a missing measurement.
        is_marked = (values == picture.no_data) | (restored == picture.no_data)
        np.copyto(restored, values, where=is_marked)
    samples = picture.samples.copy()
    samples[..., bands] = restored
    return replace(picture, pixels=samples.reshape(picture.pixels.shape)), []


def _plane_by_plane(
    function: Callable[[np.ndarray], np.ndarray], values: np.ndarray, n_colors: int
) -> np.ndarray:
    """Each plane's colours together, and each further band on its own."""
    restored = np.empty_like(values)
    bands = [slice(n_colors), *(slice(b, b + 1) for b in range(n_colors, values.shape[-1]))]
    for plane in np.ndindex(values.shape[:-3]):
        for band in bands:
            restored[plane][..., band] = function(values[plane][..., band])
    return restored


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
