"""Write image files atomically, with their bit depth, alpha and metadata."""

import io
import os
import struct
import uuid
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from scalegmrf.imaging.files.image_reading import Picture

_TIFF = (".tif", ".tiff")
_JPEG = ("JPEG", {"quality": 95, "subsampling": 0})
_PILLOW_FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), _JPEG),
    ".png": ("PNG", {"compress_level": 3}),
    ".webp": ("WEBP", {"lossless": True, "exact": True}),
    ".bmp": ("BMP", {}),
}
SUFFIXES = (*_PILLOW_FORMATS, *_TIFF)
_LONGEST_SIDE = {"JPEG": 65_500, "WEBP": 16_383}
_PNG_HEADER_BYTES = 33
_INCHES_PER_METRE = 39.3701


def check_destination(path: Path, pixels: np.ndarray, *, overwrite: bool) -> None:
    """Raise if ``pixels`` could not be written to ``path`` without loss, before the work starts."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name the image file to write")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or pass --overwrite")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent} to write {path.name} in")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"the folder {path.parent} is not writable")
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(SUFFIXES)}")
    if suffix in _TIFF:
        return
    name = _PILLOW_FORMATS[suffix][0]
    if pixels.dtype not in ((np.uint8, np.uint16) if name == "PNG" else (np.uint8,)):
        raise ValueError(f"{path} cannot hold {pixels.dtype} values; write a .tif file")
    if _has_alpha(pixels) and name not in ("PNG", "WEBP"):
        raise ValueError(f"{path} cannot hold the alpha channel; write a .png or .tif file")
    if max(pixels.shape[:2]) > _LONGEST_SIDE.get(name, 2**31):
        raise ValueError(f"{path} cannot hold an image this large; write a .png or .tif file")


def write_picture(path: Path, picture: Picture, *, overwrite: bool = False) -> None:
    """Write in the format that the suffix names. A failure leaves any earlier file whole."""
    check_destination(path, picture.pixels, overwrite=overwrite)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            if path.suffix.lower() in _TIFF:
                _write_tiff(file, picture)
            elif picture.pixels.dtype == np.uint16:
                file.write(_deep_png(picture))
            else:
                _write_with_pillow(file, picture, path.suffix.lower())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _has_alpha(pixels: np.ndarray) -> bool:
    return pixels.ndim == 3 and pixels.shape[2] in (2, 4)


def _write_tiff(file: io.BufferedWriter, picture: Picture) -> None:
    pixels = picture.pixels
    tifffile.imwrite(
        file,
        pixels,
        photometric="rgb" if np.atleast_3d(pixels).shape[2] >= 3 else "minisblack",
        planarconfig="contig" if pixels.ndim == 3 else None,
        extrasamples=["unassalpha"] if _has_alpha(pixels) else None,
        compression="zlib",
        iccprofile=picture.icc_profile,
        resolution=picture.dpi,
        metadata=None,
    )


def _write_with_pillow(file: io.BufferedWriter, picture: Picture, suffix: str) -> None:
    name, options = _PILLOW_FORMATS[suffix]
    metadata = {"icc_profile": picture.icc_profile, "exif": picture.exif, "dpi": picture.dpi}
    kept = {key: value for key, value in metadata.items() if value}
    Image.fromarray(picture.pixels).save(file, name, **options, **kept)


def _deep_png(picture: Picture) -> bytes:
    """Pillow cannot write 16-bit colour, and imagecodecs writes no metadata, so we add that."""
    chunks = []
    if picture.icc_profile:
        chunks.append(b"iCCP" + b"ICC Profile\0\0" + zlib.compress(picture.icc_profile))
    if picture.exif:
        chunks.append(b"eXIf" + picture.exif.removeprefix(b"Exif\0\0"))
    if picture.dpi:
        per_metre = (round(float(dots) * _INCHES_PER_METRE) for dots in picture.dpi)
        chunks.append(b"pHYs" + struct.pack(">IIB", *per_metre, 1))
    metadata = b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(picture.pixels), level=3))
    return encoded[:_PNG_HEADER_BYTES] + metadata + encoded[_PNG_HEADER_BYTES:]
