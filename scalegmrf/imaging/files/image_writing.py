"""Write image files atomically, with all that their format has a place for."""

import struct
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image

from scalegmrf.imaging.files.exif import PREFIX
from scalegmrf.imaging.files.image_metadata import Metadata
from scalegmrf.imaging.files.picture import Picture, only_image
from scalegmrf.imaging.files.png_chunks import chunks_lost_elsewhere, encode_png
from scalegmrf.imaging.files.tiff_tags import SHARED_WITH_EXIF, tag_codes
from scalegmrf.imaging.files.tiff_writing import BIG_SUFFIXES, write_tiff
from scalegmrf.storage.atomic import atomic_write, check_writable

_FORMATS = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    ".png": "PNG",
    ".webp": "WEBP",
    ".bmp": "BMP",
    **dict.fromkeys((".tif", ".tiff", *BIG_SUFFIXES), "TIFF"),
}
SUFFIXES = tuple(_FORMATS)
# In pixels. These are limits of the formats.
_LONGEST_SIDE = {"JPEG": 65_500, "WEBP": 16_383}
_PILLOW_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "BMP": {},
}
# The kinds of metadata that each format has a place for.
_PLACES = {
    "TIFF": {"colour profile", "resolution", "EXIF", "XMP", "IPTC"},
    "PNG": {"colour profile", "resolution", "EXIF", "XMP"},
    "JPEG": {"colour profile", "resolution", "EXIF", "XMP", "IPTC", "comment"},
    "WEBP": {"colour profile", "EXIF", "XMP"},
    "BMP": {"resolution"},
}
# A JPEG's segments hold 65,533 bytes, some of which name the segment.
_LONGEST_JPEG_PART = 65_504
# These EXIF tags describe a JPEG's encoding or repeat the resolution, so a TIFF has its own.
_EXIF_OF_THE_ENCODING = tag_codes(
    """
    ImageWidth ImageLength BitsPerSample Compression PhotometricInterpretation SamplesPerPixel
    PlanarConfiguration YCbCrSubSampling YCbCrPositioning XResolution YResolution ResolutionUnit
    """
)


def output_format(path: Path) -> str:
    """The name of the format that a file's suffix stands for."""
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(SUFFIXES)}")
    return _FORMATS[path.suffix.lower()]


def check_destination(path: Path, pictures: list[Picture], *, overwrite: bool) -> None:
    """Raise if the pixels could not be written to ``path`` whole, before the work starts."""
    check_writable(path, overwrite=overwrite)
    name = output_format(path)
    if name == "TIFF":
        return
    try:
        picture = only_image(pictures)
    except ValueError as error:
        raise ValueError(f"{path} cannot hold the image: {error}; write a .tif file") from None
    pixels = picture.pixels
    if pixels.dtype not in ((np.uint8, np.uint16) if name == "PNG" else (np.uint8,)):
        raise ValueError(f"{path} cannot hold {pixels.dtype} values; write a .tif file")
    if "alpha" in picture.roles and name not in ("PNG", "WEBP"):
        raise ValueError(f"{path} cannot hold the alpha channel; write a .png or .tif file")
    if max(pixels.shape[:2]) > _LONGEST_SIDE.get(name, 2**31):
        raise ValueError(f"{path} cannot hold an image this large; write a .png or .tif file")


def write_pictures(path: Path, pictures: list[Picture], *, overwrite: bool = False) -> list[str]:
    """Write in the format that the suffix names, and return the names of what was not kept.

    A failure leaves any earlier file whole.
    """
    check_destination(path, pictures, overwrite=overwrite)
    name = output_format(path)
    with atomic_write(path, overwrite=overwrite) as file:
        if name == "TIFF":
            write_tiff(file, path.name, pictures)
        elif name == "PNG":
            picture = only_image(pictures)
            file.write(encode_png(picture.pixels, picture.metadata))
        else:
            _write_with_pillow(file, only_image(pictures), name)
    return _losses(pictures[0], name)


def _write_with_pillow(file: IO[bytes], picture: Picture, name: str) -> None:
    parts = {k: v for k, v in _parts(picture.metadata, name).items() if _fits(k, v, name)}
    if resources := parts.get("IPTC"):
        segment = b"Photoshop 3.0\0" + resources
        parts["IPTC"] = b"\xff\xed" + struct.pack(">H", len(segment) + 2) + segment
    keywords = {"colour profile": "icc_profile", "resolution": "dpi", "IPTC": "extra"}
    options = {keywords.get(kind, kind.lower()): part for kind, part in parts.items()}
    Image.fromarray(picture.pixels).save(file, name, **_PILLOW_OPTIONS[name], **options)


def _parts(metadata: Metadata, name: str) -> dict[str, Any]:
    """The parts of the metadata that are there, by the names that users know."""
    if name != "PNG":
        metadata = metadata.with_text_as_exif()
    parts = {
        "colour profile": metadata.icc_profile,
        "resolution": metadata.dpi,
        "EXIF": PREFIX + metadata.exif.to_block() if metadata.exif.tags else None,
        "XMP": metadata.xmp,
        "IPTC": metadata.photoshop,
        "comment": None if name == "PNG" else metadata.text.get("Comment", "").encode(),
    }
    return {kind: part for kind, part in parts.items() if part}


def _fits(kind: str, part: Any, name: str) -> bool:
    is_segment = name == "JPEG" and kind != "colour profile"  # A profile may span several.
    return kind in _PLACES[name] and not (is_segment and len(part) > _LONGEST_JPEG_PART)


def _losses(picture: Picture, name: str) -> list[str]:
    metadata = picture.metadata
    lost = list(metadata.lost)
    if picture.white:
        bits = 8 * picture.pixels.itemsize
        lost.append(f"the declared white of {picture.white} (the values stay, in {bits} bits)")
    if name == "TIFF" and picture.pages:
        return lost
    lost += metadata.tiff_only
    lost += [kind for kind, part in _parts(metadata, name).items() if not _fits(kind, part, name)]
    if name != "PNG":
        lost += chunks_lost_elsewhere(metadata)
        lost += [f"text {key!r}" for key in metadata.with_text_as_exif().text if key != "Comment"]
    if name == "TIFF":
        others = metadata.exif.tags.keys() - SHARED_WITH_EXIF - _EXIF_OF_THE_ENCODING
        lost += [f"EXIF tag {ExifTags.TAGS.get(code, code)}" for code in sorted(others)]
    return lost
