"""An image as a file holds it: the pixels, and what the file says about them."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from scalegmrf.imaging.files.exif import Exif
from scalegmrf.imaging.files.image_metadata import Metadata
from scalegmrf.imaging.files.ome_sets import OmeFile
from scalegmrf.imaging.pixels import check_size
from scalegmrf.limits import check_memory

SIDEWAYS = (5, 6, 7, 8)
"""The EXIF orientations that swap height and width."""

TiffTag = tuple[int | str, int, int, Any, bool]
"""Code, type, count, value and "first page only", as tifffile's ``extratags`` takes them."""


@dataclass(frozen=True)
class TiffPage:
    """How a TIFF stored one plane of a picture, so that it can be stored that way again."""

    position: int
    """Among all the pages of the file."""
    plane: int | slice
    """Among the picture's planes. A slice if they all follow this page, as in ImageJ's stacks."""
    options: dict[str, Any]
    """For ``tifffile.TiffWriter.write``."""
    tags: tuple[TiffTag, ...] = ()
    exif: Exif = field(default_factory=Exif)
    """The EXIF and GPS directories. Its byte order is the file's."""
    orientation: int = 1
    """Other than 1 if the plane is stored turned."""


@dataclass(frozen=True)
class Picture:
    """One image, or one stack of them. Only a TIFF can hold a stack, or several pictures."""

    pixels: np.ndarray
    """Upright: the axes of any stack, then height and width, then any samples of a pixel."""
    metadata: Metadata = field(default_factory=Metadata)
    stack_axes: str = ""
    """A letter for each axis before the height, such as "TZC". "C" counts channels."""
    extra_samples: tuple[str, ...] | None = None
    """"alpha" or "data" for each sample after the grey or RGB ones.

    None stands for the usual layout: a second or fourth sample is alpha.
    """
    channel_axis: int | Literal["auto"] | None = "auto"
    """Unless "auto", it overrules the two above, and counts the axes in the file's order."""
    white: int | None = None
    """The largest value, if the file declares fewer bits than the dtype has."""
    no_data: float | None = None
    """The value of pixels that hold no measurement."""
    is_inverted: bool = False
    """Whether zero is shown as white."""
    palette: np.ndarray | None = None
    """(values, 3): the colours in which grey values are shown."""
    is_mask: bool = False
    """Whether it only marks the valid pixels of another picture, and so is never restored."""
    pages: tuple[TiffPage, ...] = ()
    ome: OmeFile | None = None
    """Set on the first picture of an OME-TIFF."""

    @property
    def samples(self) -> np.ndarray:
        """A view of the pixels that always ends in an axis of samples."""
        is_flat = self.pixels.ndim == len(self.stack_axes) + 2
        return self.pixels[..., None] if is_flat else self.pixels

    @property
    def roles(self) -> tuple[str, ...]:
        """For each sample: "color", "alpha" or "data"."""
        n_samples, extra = self.samples.shape[-1], self.extra_samples
        if extra is None:
            extra = ("alpha",) if n_samples in (2, 4) else ()
        return ("color",) * (n_samples - len(extra)) + extra

    @property
    def is_planar(self) -> bool:
        """Whether the file stores each sample as a plane, so that they come before the height."""
        return bool(self.pages) and self.pages[0].options.get("planarconfig") == "separate"

    def as_shown(self) -> "Picture":
        """With zero as black and any palette applied, for formats that have neither notion."""
        pixels = self.pixels
        if self.palette is not None:
            pixels = self.palette[pixels]
        elif self.is_inverted:
            samples = self.samples.copy()
            grey = samples[..., 0]
            grey[...] = 1 - grey if grey.dtype.kind == "f" else ~grey
            pixels = samples.reshape(pixels.shape)
        return replace(self, pixels=pixels, is_inverted=False, palette=None)


def only_image(pictures: list[Picture]) -> Picture:
    """The one grey or RGB image among ``pictures``. Raises ValueError if there is more."""
    n_planes = sum(int(np.prod(p.pixels.shape[: len(p.stack_axes)])) for p in pictures)
    if n_planes > 1:
        raise ValueError(f"it has {n_planes} planes or pages")
    roles = pictures[0].roles
    if "data" in roles or roles.count("alpha") > 1:
        raise ValueError(f"it has {len(roles)} bands, which are not just grey or RGB and alpha")
    return pictures[0].as_shown()


def check_room(height: int, width: int, n_bytes: int) -> None:
    """Refuse an image that is too large, before anything is allocated for it."""
    check_size(height, width)
    check_memory(
        3 * n_bytes,
        "This image, with its working and restored copies,",
        "Convert it to Zarr, which is denoised chunk by chunk.",
    )


def upright(pixels: np.ndarray, orientation: int, row_axis: int = 0) -> np.ndarray:
    """Apply an EXIF orientation, 1 to 8."""
    if orientation in SIDEWAYS:
        pixels = pixels.swapaxes(row_axis, row_axis + 1)
    if orientation in (2, 3, 6, 7):
        pixels = np.flip(pixels, row_axis + 1)
    if orientation in (3, 4, 7, 8):
        pixels = np.flip(pixels, row_axis)
    return pixels


def as_stored(pixels: np.ndarray, orientation: int, row_axis: int) -> np.ndarray:
    """Undo ``upright``. The two quarter turns undo each other, and the rest undo themselves."""
    return upright(pixels, {6: 8, 8: 6}.get(orientation, orientation), row_axis)
