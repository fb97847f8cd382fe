"""Which tags of a TIFF page stay true of its restored copy.

Tags are copied as they are, so ImageJ's, OME's and GeoTIFF's need not be understood.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile
from tifffile import DATATYPE

from scalegmrf.imaging.files.exif import DIRECTORIES, Directory, Exif, Field
from scalegmrf.imaging.files.image_metadata import (
    Metadata,
    photoshop_without_previews,
    upright_xmp,
    xmp_without_previews,
)
from scalegmrf.imaging.files.picture import SIDEWAYS, TiffTag


def tag_codes(names: str) -> set[int]:
    """The numbers of the tags whose names, as tifffile spells them, are parted by spaces."""
    return {int(tifffile.TIFF.TAGS[name]) for name in names.split()}


DESCRIPTION, ORIENTATION, LARGEST_VALUE, XMP, PHOTOSHOP, NO_DATA = 270, 274, 281, 700, 34377, 42113
_COLOR_MAP, _ICC_PROFILE, _GDAL_METADATA = 320, 34675, 42112
# The writer sets these anew: the layout of the pixels, their compression, and the resolution.
_OF_THE_STORAGE = tag_codes(
    """
    NewSubfileType SubfileType SubIFDs ImageWidth ImageLength ImageDepth BitsPerSample SampleFormat
    SamplesPerPixel ExtraSamples PhotometricInterpretation PlanarConfiguration FillOrder
    StripOffsets StripByteCounts RowsPerStrip FreeOffsets FreeByteCounts
    TileOffsets TileByteCounts TileWidth TileLength TileDepth
    Compression Predictor T4Options T6Options LercParameters
    JPEGTables JPEGProc JPEGInterchangeFormat JPEGInterchangeFormatLength JPEGRestartInterval
    JPEGLosslessPredictors JPEGPointTransforms JPEGQTables JPEGDCTables JPEGACTables
    YCbCrCoefficients YCbCrSubSampling YCbCrPositioning ReferenceBlackWhite
    XResolution YResolution ResolutionUnit
    """
)
# These no longer hold once a page has been converted to grey or RGB of 8 bits.
_OF_THE_COLORS = tag_codes(
    """
    MinSampleValue MaxSampleValue SMinSampleValue SMaxSampleValue TransferFunction ColorMap
    InkSet InkNames NumberOfInks DotRange GDAL_NODATA
    """
)
# These hold positions in the file, which would be wrong in a copy. Hamamatsu's have no names.
_POINTERS = {65426, 65432} | tag_codes(
    """
    GlobalParametersIFD InteroperabilityTag UIC1tag UIC2tag UIC3tag UIC4tag OlympusSIS MM_Header
    CZ_LSMINFO
    """
)
# Photoshop's layers are a second, unrestored copy of the image.
_LAYERS = 37724
SHARED_WITH_EXIF = tag_codes(
    """
    DocumentName ImageDescription Make Model Software DateTime Artist HostComputer Copyright
    XPTitle XPComment XPAuthor XPKeywords XPSubject ExifTag GPSTag
    """
)
_RATIONALS: dict[int, str] = {DATATYPE.RATIONAL: "u4", DATATYPE.SRATIONAL: "i4"}
_DIRECTORY_TYPES = (DATATYPE.IFD, DATATYPE.IFD8)
_GDAL_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')


def copy_tags(page: tifffile.TiffPage, *, converted: bool, turned: bool) -> tuple[TiffTag, ...]:
    """The tags to write again, after any conversion of colours and any turn of the pixels."""
    outdated = _OF_THE_STORAGE | set(DIRECTORIES)
    if converted:
        outdated |= _OF_THE_COLORS | ({_ICC_PROFILE} if page.samplesperpixel > 3 else set())
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        outdated.add(_COLOR_MAP)  # The writer takes it as an option.
    if turned:
        outdated.add(ORIENTATION)
    if page.is_shaped and (converted or turned):
        outdated.add(DESCRIPTION)  # It gives the former shape.
    copies: list[TiffTag] = []
    for tag in page.tags:
        if tag.code in outdated or _cannot_be_copied(tag):
            continue
        value: Any = _content(tag)
        if tag.dtype in _RATIONALS:
            value = np.frombuffer(value, page.parent.byteorder + _RATIONALS[tag.dtype]).tolist()
        elif tag.code == XMP:
            value = xmp_without_previews(upright_xmp(value) if turned else value)
        elif tag.code == PHOTOSHOP:
            value = photoshop_without_previews(value)
        elif tag.code == _GDAL_METADATA:
            value = _GDAL_STATISTICS.sub(b"", value)
        count = tag.count
        if isinstance(value, bytes):  # It may have been shortened.
            count = len(value) * tag.count // max(tag.valuebytecount, 1)
        if count or not tag.count:
            copies.append((tag.code, tag.dtype, count, value, True))
    return tuple(copies)


def lost_tags(page: tifffile.TiffPage) -> list[str]:
    """The names of the tags that not even a TIFF can keep."""
    names = [f"TIFF tag {tag.name}" for tag in page.tags if _cannot_be_copied(tag)]
    return names + ([] if read_exif(page).is_whole else ["unreadable EXIF tags"])


def read_exif(page: tifffile.TiffPage) -> Exif:
    """The page's EXIF and GPS directories."""
    tiff = page.parent
    if not any(code in page.tags for code in DIRECTORIES):
        return Exif(byteorder=tiff.byteorder)
    with open(tiff.filehandle.path, "rb") as file:
        return Exif.from_tiff(file, page.offset, tiff.byteorder, is_big=tiff.is_bigtiff)


def shared_metadata(page: tifffile.TiffPage, copies: tuple[TiffTag, ...]) -> Metadata:
    """What other formats can take from a page whose tags are ``copies``."""
    values = {code: value for code, _, _, value, _ in copies}
    is_structured = page.is_shaped or page.is_imagej or page.is_ome
    shared = SHARED_WITH_EXIF - ({DESCRIPTION} if is_structured else set())
    is_sideways = page.tags.valueof(ORIENTATION) in SIDEWAYS
    exif = read_exif(page).upright(is_sideways=is_sideways)
    fields: Directory = {
        int(code): Field(kind, count, value)
        for code, kind, count, value, _ in copies
        if code in shared and kind in (DATATYPE.ASCII, DATATYPE.BYTE)
    }
    exif = replace(exif, tags=exif.tags | fields)
    covered = {*exif.tags, DESCRIPTION, ORIENTATION, XMP, PHOTOSHOP, _ICC_PROFILE}
    others = [f"TIFF tag {page.tags[code].name}" for code in values if code not in covered]
    kinds = {"ImageJ": page.is_imagej, "OME": page.is_ome, "GeoTIFF": page.is_geotiff}
    metadata = Metadata(
        icc_profile=values.get(_ICC_PROFILE),
        exif=exif,
        xmp=upright_xmp(values[XMP]) if XMP in values else None,
        photoshop=values.get(PHOTOSHOP),
        tiff_only=(*(f"{kind} metadata" for kind, is_it in kinds.items() if is_it), *others),
    )
    resolution = read_resolution(page)
    if resolution is None or page.resolutionunit == tifffile.RESUNIT.NONE:
        return metadata
    across, down = page.get_resolution(tifffile.RESUNIT.INCH)
    return replace(metadata, dpi=(down, across) if is_sideways else (across, down))


def read_resolution(page: tifffile.TiffPage) -> tuple[Any, ...] | None:
    """Pixels to a unit, across and down, as exact fractions."""
    fractions = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
    is_valid = all(isinstance(pair, tuple) and len(pair) == 2 and all(pair) for pair in fractions)
    return fractions if is_valid else None


def read_no_data(page: tifffile.TiffPage) -> float | None:
    """GDAL's mark of a missing measurement. tifffile takes the usual one of float32 for zero."""
    try:
        return float(page.tags.valueof(NO_DATA).replace(",", "."))
    except (AttributeError, ValueError):
        return None


def _cannot_be_copied(tag: tifffile.TiffTag) -> bool:
    if tag.code in _OF_THE_STORAGE or tag.code in DIRECTORIES:
        return False
    return tag.code in _POINTERS or tag.code == _LAYERS or tag.dtype in _DIRECTORY_TYPES


def _content(tag: tifffile.TiffTag) -> bytes:
    file = tag.parent.filehandle
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)
