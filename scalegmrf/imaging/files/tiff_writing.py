"""Write pictures as a TIFF: page for page as they were read, or as one new page."""

from dataclasses import replace
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import DATATYPE

from scalegmrf.imaging.files import tiff_tags
from scalegmrf.imaging.files.exif import DIRECTORIES, Field
from scalegmrf.imaging.files.image_metadata import Metadata
from scalegmrf.imaging.files.picture import Picture, TiffPage, TiffTag, as_stored

BIG_SUFFIXES = (".btf", ".tf2", ".tf8")
"""BigTIFF's, in the OME-TIFF specification."""
# Classic TIFF ends at 4 GiB. The rest is room for tags, and for data that does not compress.
_MOST_CLASSIC_BYTES = 2**32 - 2**27


def write_tiff(file: IO[bytes], name: str, pictures: list[Picture]) -> None:
    """``name`` is what the file will be called."""
    pairs = [(page, p) for p in pictures for page in p.pages or (_new_page(p.metadata),)]
    pairs.sort(key=lambda pair: pair[0].position)
    first: Any = pairs[0][0]
    is_large = sum(picture.pixels.nbytes for picture in pictures) > _MOST_CLASSIC_BYTES
    is_big = (is_large or name.lower().endswith(BIG_SUFFIXES)) and not first.options.get("truncate")
    # tifffile takes a file's name for a path, and a temporary file's may be a number.
    handle = tifffile.FileHandle(file, mode="wb", name=name, size=0)
    with tifffile.TiffWriter(
        handle, byteorder=first.exif.byteorder, bigtiff=is_big, ome=False
    ) as writer:
        for page, picture in pairs:
            tags = [*page.tags, *_write_exif(writer, page)]
            if picture.white and tiff_tags.LARGEST_VALUE not in [tag[0] for tag in tags]:
                whites = [picture.white] * len(picture.roles)
                kind = DATATYPE.SHORT if picture.white < 2**16 else DATATYPE.LONG
                tags.append((tiff_tags.LARGEST_VALUE, kind, len(whites), whites, True))
            options = _layout(picture) | page.options
            values = _values(picture, page)
            writer.write(values, **options, extratags=tags, software=False, metadata=None)


def with_description(picture: Picture, description: bytes | None) -> Picture:
    """With another ImageDescription on its first page, or none. Micro-Manager's second stays."""
    page, *others = picture.pages
    tags = list(page.tags)
    at = [tag[0] for tag in tags].index(tiff_tags.DESCRIPTION)
    tag = tiff_tags.DESCRIPTION, DATATYPE.ASCII, 0, description, True
    tags[at : at + 1] = [tag] if description else []
    return replace(picture, pages=(replace(page, tags=tuple(tags)), *others))


def _layout(picture: Picture) -> dict[str, Any]:
    roles = picture.roles
    n_colors = roles.count("color")
    if picture.is_mask:
        photometric = "mask"
    elif picture.palette is not None:
        photometric = "palette"
    elif n_colors == 3:
        photometric = "rgb"
    else:
        photometric = "miniswhite" if picture.is_inverted else "minisblack"
    extra = ["unassalpha" if role == "alpha" else "unspecified" for role in roles[n_colors:]]
    return {
        "photometric": photometric,
        "planarconfig": "contig" if len(roles) > 1 else None,
        "extrasamples": extra or None,
        # Readers take a described stack's uncompressed pages to have no tags between them.
        "compression": "zlib",
    }


def _values(picture: Picture, page: TiffPage) -> np.ndarray:
    samples = picture.samples
    stack_shape, plane_shape = samples.shape[:-3], samples.shape[-3:]
    if isinstance(page.plane, slice):
        values = samples.reshape(-1, *plane_shape)
    else:
        values = samples[np.unravel_index(page.plane, stack_shape) if stack_shape else ()]
    values = as_stored(values, page.orientation, values.ndim - 3)
    if plane_shape[-1] == 1:
        return values[..., 0]
    return np.moveaxis(values, -1, -3) if page.options.get("planarconfig") == "separate" else values


def _new_page(metadata: Metadata) -> TiffPage:
    """The page for a picture that came from another format."""
    exif = metadata.with_text_as_exif().exif
    tags: list[TiffTag] = []
    for code, value in exif.tags.items():
        if code in tiff_tags.SHARED_WITH_EXIF and isinstance(value, Field) and value.content:
            tags.append((code, value.kind, value.n_values, value.content, True))
    for code, part in ((tiff_tags.XMP, metadata.xmp), (tiff_tags.PHOTOSHOP, metadata.photoshop)):
        if part:
            tags.append((code, DATATYPE.BYTE, len(part), part, True))
    options = {"iccprofile": metadata.icc_profile, "resolution": metadata.dpi}
    directories = {code: exif.tags[code] for code in DIRECTORIES if code in exif.tags}
    return TiffPage(0, 0, options, tuple(tags), replace(exif, tags=directories))


def _write_exif(writer: tifffile.TiffWriter, page: TiffPage) -> list[TiffTag]:
    """tifffile writes no EXIF, so ours goes ahead of the page. Returns the tags to find it."""
    file, is_big = writer.filehandle, writer.tiff.is_bigtiff
    content, offsets = page.exif.to_tiff(file.tell(), is_big=is_big)
    file.write(content)
    kind = DATATYPE.LONG8 if is_big else DATATYPE.LONG
    # By name, because tifffile drops these tags when they are given by number.
    return [(tifffile.TIFF.TAGS[code], kind, 1, offset, True) for code, offset in offsets.items()]
