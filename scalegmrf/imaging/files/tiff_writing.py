"""Write pictures as a TIFF: page for page as they were read, or as one new page."""

import re
from typing import IO, Any
from xml.sax.saxutils import quoteattr

import numpy as np
import tifffile
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import DATATYPE

from scalegmrf.imaging.files import tiff_tags
from scalegmrf.imaging.files.image_metadata import EXIF_DIRECTORIES, Metadata, encodable
from scalegmrf.imaging.files.picture import Picture, TiffPage, TiffTag, as_stored

BIG_SUFFIXES = (".btf", ".tf2", ".tf8")
"""BigTIFF's, in the OME-TIFF specification."""
# Classic TIFF ends at 4 GiB. The rest is room for tags, and for data that does not compress.
_MOST_CLASSIC_BYTES = 2**32 - 2**27
_OME_ROOT = re.compile(rb"""<(?:\w+:)?OME\s[^>]*?\bUUID=["']([^"']+)""")
_OME_FILE = re.compile(rb"""FileName=(?:"[^"]*"|'[^']*')(\s*>\s*([^<\s]*))""")


def write_tiff(file: IO[bytes], name: str, pictures: list[Picture]) -> None:
    """``name`` is what the file will be called, which OME's metadata records."""
    pairs = [(page, p) for p in pictures for page in p.pages or (_new_page(p.metadata),)]
    pairs.sort(key=lambda pair: pair[0].position)
    first: Any = pairs[0][0]
    is_large = sum(picture.pixels.nbytes for picture in pictures) > _MOST_CLASSIC_BYTES
    is_big = (is_large or name.lower().endswith(BIG_SUFFIXES)) and not first.options.get("truncate")
    # tifffile takes a file's name for a path, and a temporary file's may be a number.
    handle = tifffile.FileHandle(file, mode="wb", name=name, size=0)
    with tifffile.TiffWriter(
        handle, byteorder=first.byteorder, bigtiff=is_big, ome=False
    ) as writer:
        for page, picture in pairs:
            tags = [_renamed(tag, name) for tag in page.tags] + _write_directories(writer, page)
            if picture.white and tiff_tags.LARGEST_VALUE not in [tag[0] for tag in tags]:
                whites = [picture.white] * len(picture.roles)
                kind = DATATYPE.SHORT if picture.white < 2**16 else DATATYPE.LONG
                tags.append((tiff_tags.LARGEST_VALUE, kind, len(whites), whites, True))
            options = _layout(picture) | page.options
            values = _values(picture, page)
            writer.write(values, **options, extratags=tags, software=False, metadata=None)


def names_other_files(picture: Picture) -> bool:
    """Whether its OME metadata places some of the planes in other files."""
    tags = (tag for page in picture.pages[:1] for tag in page.tags)
    for xml in (tag[3] for tag in tags if tag[0] == tiff_tags.DESCRIPTION):
        if root := _OME_ROOT.search(xml):
            return any(uuid != root[1] for _, uuid in _OME_FILE.findall(xml))
    return False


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
    for code in exif.keys() & tiff_tags.SHARED_WITH_EXIF:
        if isinstance(value := exif[code], str):
            tags.append((code, DATATYPE.ASCII, 0, value.encode("latin-1"), True))
        elif isinstance(value, bytes):
            tags.append((code, DATATYPE.BYTE, len(value), value, True))
    for code, part in ((tiff_tags.XMP, metadata.xmp), (tiff_tags.PHOTOSHOP, metadata.photoshop)):
        if part:
            tags.append((code, DATATYPE.BYTE, len(part), part, True))
    options = {"iccprofile": metadata.icc_profile, "resolution": metadata.dpi}
    directories = {code: exif[code] for code in EXIF_DIRECTORIES if code in exif}
    return TiffPage(0, 0, options, tuple(tags), directories)


def _write_directories(writer: tifffile.TiffWriter, page: TiffPage) -> list[TiffTag]:
    """tifffile writes no EXIF, so Pillow's goes ahead of the page. Returns the tags to find it."""
    file, is_big = writer.filehandle, writer.tiff.is_bigtiff
    header = {"<": b"II*\0", ">": b"MM\0*"}[page.byteorder] + bytes(4)
    pointers: list[TiffTag] = []
    for code, tags in page.directories.items():
        directory = ImageFileDirectory_v2(
            b"II+\0" + bytes(12) if is_big else header, header[:2], code
        )
        directory.update(encodable(tags))
        file.write(bytes(file.tell() % 2))
        kind = DATATYPE.LONG8 if is_big else DATATYPE.LONG
        # By name, because tifffile drops these tags when they are given by number.
        pointers.append((tifffile.TIFF.TAGS[code], kind, 1, file.tell(), True))
        file.write(directory.tobytes(file.tell()))
    return pointers


def _renamed(tag: TiffTag, name: str) -> TiffTag:
    """OME's metadata names its own file. Left as it is, it would lead readers to the original."""
    code, kind, count, xml, once = tag
    root = _OME_ROOT.search(xml) if code == tiff_tags.DESCRIPTION else None
    if root is None:
        return tag
    own = b"FileName=" + quoteattr(name).encode(errors="replace")
    xml = _OME_FILE.sub(lambda found: own + found[1] if found[2] == root[1] else found[0], xml)
    return code, kind, count, xml, once
