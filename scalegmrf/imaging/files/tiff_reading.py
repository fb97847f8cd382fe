"""Read every page of a TIFF, grouped into the stacks that its metadata describes."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from scalegmrf.imaging.axes import ends_in_channels
from scalegmrf.imaging.files import damage, tiff_tags
from scalegmrf.imaging.files.ome_sets import read_ome
from scalegmrf.imaging.files.picture import SIDEWAYS, Picture, TiffPage, check_room, upright
from scalegmrf.imaging.files.pillow_reading import convert_tiff_page

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_Page = tifffile.TiffPage
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
# The neighbouring colours of a lookup table for measurements (viridis, fire, jet) differ by a
# few levels in 255. Those of a photograph's palette are unrelated.
_LARGEST_RAMP_STEP = 32


@dataclass(frozen=True)
class _Stack:
    """The pages that make one picture, in the order of its planes."""

    pages: list[_Page]
    axes: str = ""
    shape: tuple[int, ...] = ()
    channel_axis: int | Literal["auto"] | None = "auto"
    contiguous: tifffile.TiffPageSeries | None = None
    """Set if the planes lie one after another, described by the first page alone."""


def read_tiff(path: Path) -> list[Picture]:
    """Only smaller copies of other pages are left out, and the metadata names them as lost."""
    # This XML and these flags keep tifffile from opening the other files of a data set, and from
    # rescaling values.
    ome = read_ome(path)
    xml = ome.xml_without_links() if ome else None
    flags: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False, "is_mdgel": False}
    with tifffile.TiffFile(path, omexml=xml, is_ome=bool(xml), **flags) as tiff:
        first = tiff.pages.first
        check_room(first.imagelength, first.imagewidth, first.nbytes)
        series = tiff.series
        pages = _all_pages(tiff, series, ome.n_pages if ome else 1)
        full = _without_smaller_copies(pages, tiff)
        stacks = list(_stacks(series, full))
        n_bytes = sum(math.prod(stack.shape) * stack.pages[0].nbytes for stack in stacks)
        for page in full:
            check_room(page.imagelength, page.imagewidth, n_bytes)
            damage.check_tiff_page(page)
        pictures = [_read_stack(path, stack) for stack in stacks]
        lost = [name for page in full for name in tiff_tags.lost_tags(page)]
        lost += [name for picture in pictures for name in picture.metadata.lost]
        if len(full) < len(pages) or any(page.subifds for page in full):
            lost.append("smaller copies of the image (pyramid levels or thumbnails)")
    pictures.sort(key=lambda picture: picture.pages[0].position)
    metadata = replace(pictures[0].metadata, lost=tuple(dict.fromkeys(lost)))
    return [replace(pictures[0], metadata=metadata, ome=ome), *pictures[1:]]


def _all_pages(
    tiff: tifffile.TiffFile, series: list[tifffile.TiffPageSeries], n_expected: int
) -> list[_Page]:
    """tifffile only logs that a file ends early, and offers the pages before that."""
    pages = [tiff.pages.get(position).aspage() for position in range(len(tiff.pages))]
    file, form = tiff.filehandle, tiff.tiff
    file.seek(tiff.pages.next_page_offset or 0)
    pointer = file.read(form.offsetsize).ljust(form.offsetsize, b"\0")
    has_more = struct.unpack(form.offsetformat, pointer)[0] != 0
    n_declared = (tiff.imagej_metadata or {}).get("images", 1)
    lacks_pages = has_more or len(pages) * pages[0].samplesperpixel < n_declared
    # A stack may have tags for its first plane only, as in ImageJ's files of over 4 GB.
    spans = [
        range(s.dataoffset, s.dataoffset + s.nbytes)
        for s in series
        if s.is_truncated and s.dataoffset
    ]
    overruns = any(span.stop > file.size or any(p.offset in span for p in pages) for span in spans)
    if (lacks_pages and not series[0].is_truncated) or overruns or len(pages) < n_expected:
        raise ValueError("it is truncated, and lacks some of the planes that its header promises")
    return pages


def _without_smaller_copies(pages: list[_Page], tiff: tifffile.TiffFile) -> list[_Page]:
    full: list[_Page] = []
    for page in pages:
        if page.imagedepth > 1:
            raise ValueError(f"a page holds {page.imagedepth} planes; save it as an OME-TIFF")
        if any(not _is_smaller_copy(sub.aspage(), page) for sub in page.pages or ()):
            raise ValueError("a page holds further images, as in a camera's raw file")
        # OME's metadata refers to pages by their position, so none can be taken out.
        if tiff.is_ome or not (page.is_reduced and any(_is_smaller_copy(page, p) for p in full)):
            full.append(page)
    return full


def _is_smaller_copy(page: _Page, other: _Page) -> bool:
    """Whether it is smaller, with the same proportions to within the rounding of its sides."""
    skew = abs(page.imagewidth * other.imagelength - page.imagelength * other.imagewidth)
    is_smaller = page.imagewidth * page.imagelength < other.imagewidth * other.imagelength
    return is_smaller and skew <= other.imagewidth + other.imagelength


def _stacks(all_series: list[tifffile.TiffPageSeries], pages: list[_Page]) -> Iterator[_Stack]:
    """Each series that is wholly in this file, and then each page that is in none of those."""
    unclaimed = {page.offset: page for page in pages}
    for series in all_series:
        first = unclaimed.get(series.keyframe.offset)
        if first is None or not _is_native(first):
            continue
        n_planes = series.size // first.size
        layout = *_stack_axes(series, first), _channel_axis(series, first)
        is_contiguous = series.is_truncated or (series.kind == "imagej" and series.dataoffset)
        if is_contiguous and n_planes > 1:
            for page in pages[first.index : first.index + (1 if series.is_truncated else n_planes)]:
                del unclaimed[page.offset]
            yield _Stack([first], *layout, series)
            continue
        offsets = [page.offset for page in series if page is not None]
        if len(offsets) == len(unclaimed.keys() & offsets) == n_planes:
            yield _Stack([unclaimed.pop(offset) for offset in offsets], *layout)
    yield from (_Stack([page]) for page in unclaimed.values())


def _stack_axes(series: tifffile.TiffPageSeries, page: _Page) -> tuple[str, tuple[int, ...]]:
    """The axes that count a series' pages, without those of length 1."""
    n_planes = series.size // page.size
    for end in range(len(series.shape)):
        if math.prod(series.shape[:end]) == n_planes:
            kept = [axis for axis in range(end) if series.shape[axis] > 1]
            return "".join(series.axes[a] for a in kept), tuple(series.shape[a] for a in kept)
    return "I", (n_planes,)


def _channel_axis(series: tifffile.TiffPageSeries, page: _Page) -> int | Literal["auto"] | None:
    """Where the channels of an array from tifffile are, if its pages misrepresent it.

    tifffile stores an axis of 3 or 4 as RGB or RGBA, whatever its name. Of any other array it
    takes the last two axes as a page, even those of (height, width, channels).
    """
    if series.kind != "shaped" or 1 in page.shape:
        return "auto"
    shape = tuple(length for length in series.shape if length > 1)
    names = "".join(n for n, length in zip(series.axes, series.shape, strict=True) if length > 1)
    if page.samplesperpixel == 1:
        is_unnamed = names.endswith("QYX")
        return -1 if names[-3:-1] == "YX" or (is_unnamed and ends_in_channels(shape)) else "auto"
    if "S" in names:
        return "auto"
    if names.endswith("YX"):
        return names.index("C") if "C" in names else None
    return -1


def _is_native(page: _Page) -> bool:
    """Whether its values are restored as they are stored, rather than converted by Pillow."""
    if not isinstance(page.bitspersample, int) or page.bitspersample < 8:
        return False
    if page.photometric == PHOTOMETRIC.PALETTE:
        steps = np.abs(np.diff(_palette(page).astype(int), axis=0))
        return page.parent.is_imagej or page.parent.is_ome or steps.max() <= _LARGEST_RAMP_STEP
    is_decoded_to_rgb = (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    )
    return page.photometric in (*_GREY, PHOTOMETRIC.RGB) or is_decoded_to_rgb


def _palette(page: _Page) -> np.ndarray:
    colors = np.asarray(page.colormap).T
    return (colors >> 8 if colors.max() > 255 else colors).astype(np.uint8)


def _read_stack(path: Path, stack: _Stack) -> Picture:
    first, tiff = stack.pages[0], stack.pages[0].parent
    orientation = int(first.tags.valueof(tiff_tags.ORIENTATION, 1))
    is_converted = not (_is_native(first) or first.is_mask)
    if not is_converted:
        picture = _read_values(stack)
        picture = replace(picture, pixels=upright(picture.pixels, orientation, len(stack.axes)))
    elif tiff.is_ome or tiff.is_imagej:
        raise ValueError("a stack's pages must be grey or RGB, of at least 8 bits")
    else:
        picture = Picture(convert_tiff_page(path, first.index))
    # Coordinates, pixel sizes and regions refer to the stored grid, which must then stay.
    keeps_grid = bool(stack.axes) or tiff.is_ome or tiff.is_imagej or tiff.is_geotiff
    is_turned = orientation != 1 and not keeps_grid
    is_sideways = is_turned and orientation in SIDEWAYS
    pages = tuple(
        TiffPage(
            page.index,
            plane if stack.contiguous is None else slice(None),
            _options(page, picture, stack, is_sideways=is_sideways),
            tiff_tags.copy_tags(page, converted=is_converted, turned=is_turned),
            tiff_tags.read_exif(page).upright(is_sideways=is_sideways),
            1 if is_turned else orientation,
        )
        for plane, page in enumerate(stack.pages)
    )
    metadata = tiff_tags.shared_metadata(first, pages[0].tags)
    if is_converted and first.photometric not in _GREY:
        metadata = replace(metadata, lost=("CMYK or other colours (converted to RGB)",))
    return replace(picture, metadata=metadata, pages=pages)


def _read_values(stack: _Stack) -> Picture:
    first = stack.pages[0]
    if stack.contiguous is not None:
        planes = stack.contiguous.asarray().reshape(-1, *first.shape)
    else:
        planes = np.empty((len(stack.pages), *first.shape), first.dtype)
        for plane, page in zip(planes, stack.pages, strict=True):
            plane[...] = page.asarray()
    if first.axes.startswith("S"):
        planes = np.moveaxis(planes, 1, -1)
    pixels = planes.reshape(*stack.shape, *planes.shape[1:])
    if first.is_mask:
        return Picture(pixels, stack_axes=stack.axes, is_mask=True)

    n_colors = 1 if first.photometric in _GREY else 3
    declared = (*first.extrasamples, *[EXTRASAMPLE.UNSPECIFIED] * first.samplesperpixel)
    declared = declared[: first.samplesperpixel - n_colors]
    if EXTRASAMPLE.ASSOCALPHA in declared:
        alpha = n_colors + declared.index(EXTRASAMPLE.ASSOCALPHA)
        _divide_by_alpha(pixels[..., :n_colors], pixels[..., alpha, None])
    is_inverted = first.photometric == PHOTOMETRIC.MINISWHITE
    white = None
    if pixels.dtype.kind == "u" and first.bitspersample < 8 * pixels.itemsize:
        white = 2**first.bitspersample - 1
        if is_inverted:  # In a wider type, these values would be shown as nearly white.
            grey = pixels[..., 0] if declared else pixels
            grey[...], is_inverted = white - grey, False
    return Picture(
        pixels,
        stack_axes=stack.axes,
        channel_axis=stack.channel_axis,
        extra_samples=tuple("alpha" if kind else "data" for kind in declared),
        white=white,
        no_data=tiff_tags.read_no_data(first),
        is_inverted=is_inverted,
        palette=_palette(first) if first.photometric == PHOTOMETRIC.PALETTE else None,
    )


def _divide_by_alpha(colors: np.ndarray, alpha: np.ndarray) -> None:
    shares = np.divide(colors, alpha, where=alpha > 0, out=np.zeros(colors.shape))
    if colors.dtype.kind != "f":
        shares = np.rint(shares.clip(0, 1) * np.iinfo(colors.dtype).max)
    colors[...] = shares


def _options(page: _Page, picture: Picture, stack: _Stack, *, is_sideways: bool) -> dict[str, Any]:
    options: dict[str, Any] = {"subfiletype": page.subfiletype}
    if resolution := tiff_tags.read_resolution(page):
        options["resolution"] = resolution[::-1] if is_sideways else resolution
        options["resolutionunit"] = page.resolutionunit
    if page.axes.startswith("S") and picture.samples.shape[-1] > 1:
        options["planarconfig"] = "separate"
    if picture.palette is not None:
        options["colormap"] = page.colormap
    if page.is_tiled and page.tilelength % 16 == page.tilewidth % 16 == 0:
        options["tile"] = page.tilelength, page.tilewidth
    if stack.contiguous is not None:
        # MetaMorph's count of planes is among the tags that are lost, so its pages are spelt out.
        options |= {
            "compression": None,
            "truncate": stack.contiguous.is_truncated and not page.is_stk,
        }
    return options
