"""Read the formats that hold a single image, with Pillow."""

import io
import math
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageCms, JpegImagePlugin, UnidentifiedImageError

from scalegmrf.imaging.files import damage, jpeg_containers
from scalegmrf.imaging.files.deep_formats import decode_exactly, pnm_comment
from scalegmrf.imaging.files.exif import PREFIX, Exif
from scalegmrf.imaging.files.image_metadata import (
    Metadata,
    decoded,
    photoshop_without_previews,
    upright_xmp,
    xmp_without_previews,
)
from scalegmrf.imaging.files.picture import SIDEWAYS, Picture, check_room, upright
from scalegmrf.imaging.files.png_chunks import XMP_KEYWORD, sort_chunks

# Pillow knows more, but hands some of them (EPS) to outside programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "JPEG2000", "WEBP", "AVIF")
_EXIF_KEYWORD = "Raw profile type exif"  # under which ImageMagick keeps it in a PNG
_TEXT_READ_ELSEWHERE = (XMP_KEYWORD, _EXIF_KEYWORD)
_limit_lock = threading.Lock()


def read_with_pillow(path: Path) -> Picture:
    """Any file but a TIFF."""
    with _open_with_our_limit(path) as image:
        # The further frames of a camera's JPEG (MPO) are previews and depth maps.
        if image.format != "MPO" and getattr(image, "is_animated", False):
            raise ValueError("it is an animation; save single images, or a TIFF stack")
        content = path.read_bytes()
        image.load()
        damage.check_image(image, content)
        pixels, white = decode_exactly(image, content) or (_as_array(image), None)
        metadata = _metadata(image, content)
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        extra = None
        if image.format == "JPEG2000":
            extra = jpeg_containers.jpeg2000_extra_samples(content, np.atleast_3d(pixels).shape[2])
    metadata = replace(metadata, exif=metadata.exif.upright(is_sideways=orientation in SIDEWAYS))
    if metadata.dpi and orientation in SIDEWAYS:
        metadata = replace(metadata, dpi=metadata.dpi[::-1])
    if white and white == np.iinfo(pixels.dtype).max:
        white = None
    return Picture(upright(pixels, orientation), metadata, extra_samples=extra, white=white)


def convert_tiff_page(path: Path, position: int) -> np.ndarray:
    """A palette, CMYK or low-depth page as upright grey or RGB of 8 bits."""
    with _open_with_our_limit(path) as image:
        image.seek(position)
        return _as_array(image)


@contextmanager
def _open_with_our_limit(path: Path) -> Iterator[Image.Image]:
    """Pillow's own limit, a global, would refuse the pictures of 200-megapixel cameras."""
    Image.init()
    with _limit_lock:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            image = Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN])
        except UnidentifiedImageError:
            raise ValueError(
                f"it is damaged, or in none of the formats {', '.join(_FORMATS)}"
            ) from None
        finally:
            Image.MAX_IMAGE_PIXELS = limit
    with image:
        check_room(image.height, image.width, image.height * image.width * len(image.getbands()))
        yield image


def _as_array(image: Image.Image) -> np.ndarray:
    if image.mode == "F":
        return np.asarray(image)
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if image.mode == "CMYK":
        return np.asarray(_cmyk_to_rgb(image))
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    return np.asarray(image if image.mode == mode else image.convert(mode))


def _cmyk_to_rgb(image: Image.Image) -> Image.Image:
    """To sRGB, through the file's profile if it has a usable one."""
    if profile := image.info.get("icc_profile"):
        try:
            source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
            target = ImageCms.createProfile("sRGB")
            return ImageCms.profileToProfile(image, source, target, outputMode="RGB") or image
        except (OSError, ImageCms.PyCMSError):
            pass
    return image.convert("RGB")


def _metadata(image: Image.Image, content: bytes) -> Metadata:
    info, xmp = image.info, image.info.get("xmp")
    chunks, lost = sort_chunks(content) if image.format == "PNG" else ((), [])
    text = {
        k: str(v) for k, v in getattr(image, "text", {}).items() if k not in _TEXT_READ_ELSEWHERE
    }
    if isinstance(info.get("comment"), bytes):
        text["Comment"] = decoded(info["comment"])
    if image.format == "PPM" and (comment := pnm_comment(content)):
        text["Comment"] = decoded(comment)
    exif = Exif.from_block(io.BytesIO(_exif_block(image)))
    if not exif.is_whole:
        lost.append("unreadable EXIF tags")
    if image.format == "JPEG2000":
        lost += jpeg_containers.jpeg2000_losses(content)
    if isinstance(image, JpegImagePlugin.JpegImageFile):
        lost += jpeg_containers.jpeg_losses(image.applist, content)
    if image.format == "MPO":
        lost.append("the JPEG's further frames (previews, depth or gain maps)")
    if image.mode == "CMYK":
        lost.append("CMYK (converted to RGB)")
    dpi = [float(dots) for dots in info.get("dpi", (0, 0))]
    return Metadata(
        icc_profile=None if image.mode == "CMYK" else info.get("icc_profile") or None,
        dpi=(dpi[0], dpi[1]) if all(0 < dots < math.inf for dots in dpi) else None,
        exif=exif,
        xmp=upright_xmp(xmp_without_previews(xmp)) if isinstance(xmp, bytes) else None,
        photoshop=_photoshop_resources(image),
        text=text,
        png_chunks=chunks,
        lost=tuple(lost),
    )


def _exif_block(image: Image.Image) -> bytes:
    block = image.info.get("exif", b"")
    if not block and (profile := image.info.get(_EXIF_KEYWORD)):
        block = bytes.fromhex(profile.split("\n", 3)[-1])
    return bytes(block).removeprefix(PREFIX).removeprefix(PREFIX)  # Some writers double it.


def _photoshop_resources(image: Image.Image) -> bytes | None:
    """Packed again as JPEG and TIFF hold them, without the preview of the unrestored image."""
    resources = image.info.get("photoshop")
    if not isinstance(resources, dict):
        return None
    packed = (
        struct.pack(">4sH2xI", b"8BIM", code, len(content)) + content + b"\0" * (len(content) % 2)
        for code, content in resources.items()
        if isinstance(content, bytes)
    )
    return photoshop_without_previews(b"".join(packed)) or None
