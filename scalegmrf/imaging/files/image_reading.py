"""Find image files, and read them upright, at their own bit depth."""

import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image, ImageCms

from scalegmrf.imaging.pixels import as_image, check_size
from scalegmrf.limits import check_memory

SUFFIXES = frozenset(
    {".avif", ".bmp", ".gif", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg"}
    | {".pbm", ".pgm", ".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp"}
)
# Pillow knows more, but hands some of them (EPS) to outside programs.
_PILLOW_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "JPEG2000", "WEBP", "AVIF")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_DEPTH_OFFSET = 24
_pillow_limit_lock = threading.Lock()


@dataclass(frozen=True)
class Picture:
    """An image file's pixels, and what a restored copy should keep of its metadata."""

    pixels: np.ndarray
    """Upright: (height, width), or (height, width, channels) with any alpha last."""
    icc_profile: bytes | None = None
    exif: bytes | None = None
    """Without the orientation, which ``pixels`` already has."""
    dpi: tuple[float, float] | None = None


def find_images(folder: Path) -> list[Path]:
    """The image files in and below ``folder``, in one order on every system. Hidden ones aside."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "__MACOSX"))]
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    images = sorted((path for path in found if path.suffix.lower() in SUFFIXES), key=Path.as_posix)
    if not images:
        raise ValueError(f"{folder} holds no image files ({', '.join(sorted(SUFFIXES))})")
    return images


def read_picture(path: Path) -> Picture:
    """Read one file. Raises ValueError, naming it, if it is damaged, too large or no image."""
    with path.open("rb") as file:
        header = file.read(32)
    try:
        picture = _read_tiff(path) if header.startswith(_TIFF_SIGNATURES) else None
        picture = picture or _read_with_pillow(path, header)
        as_image(picture.pixels)
    except MemoryError:
        raise
    except Exception as error:  # Decoders meet damaged files with exceptions of every type.
        raise ValueError(f"cannot read {path} as an image: {error}") from error
    return picture


def _read_tiff(path: Path) -> Picture | None:
    """Grey and RGB at any depth. None for palette, CMYK and the other forms left to Pillow."""
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        check_size(page.imagelength, page.imagewidth)
        _check_room(page.nbytes)
        if tiff.series[0].size > page.size or page.imagedepth > 1:
            raise ValueError(f"it is a stack of shape {tiff.series[0].shape}; save single images")
        n_colors = {"MINISBLACK": 1, "MINISWHITE": 1, "RGB": 3}.get(
            tifffile.PHOTOMETRIC(page.photometric).name
        )
        if n_colors is None or not isinstance(page.bitspersample, int) or page.bitspersample < 8:
            return None
        if page.samplesperpixel > n_colors + 1:
            raise ValueError(f"it has {page.samplesperpixel} channels, and is not grey or RGB")
        ends = np.add(page.dataoffsets, page.databytecounts)
        if ends.max() > tiff.filehandle.size:
            raise ValueError("the file is truncated")
        pixels = page.asarray()
        if page.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        if pixels.dtype.kind == "u":
            pixels <<= 8 * pixels.itemsize - page.bitspersample
            if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
                grey = np.atleast_3d(pixels)[..., 0]
                np.invert(grey, out=grey)
        if page.extrasamples == (tifffile.EXTRASAMPLE.ASSOCALPHA,):
            pixels = _divide_by_alpha(pixels)
        has_dpi = page.resolutionunit != tifffile.RESUNIT.NONE and "XResolution" in page.tags
        return Picture(
            _upright(pixels, page.tags.valueof("Orientation", 1)),
            icc_profile=page.tags.valueof("InterColorProfile"),
            dpi=page.get_resolution(tifffile.RESUNIT.INCH) if has_dpi else None,
        )


def _check_room(n_bytes: int) -> None:
    check_memory(2 * n_bytes, "This image, with its restored copy,", "Cut it into parts.")


def _divide_by_alpha(pixels: np.ndarray) -> np.ndarray:
    alpha = pixels[..., -1:].astype(np.float32)
    colors = np.divide(
        pixels[..., :-1], alpha, where=alpha > 0, out=np.zeros(pixels[..., 1:].shape)
    )
    if pixels.dtype.kind != "f":
        colors = np.rint(colors.clip(0, 1) * np.iinfo(pixels.dtype).max)
    pixels[..., :-1] = colors
    return pixels


def _read_with_pillow(path: Path, header: bytes) -> Picture:
    with _open_with_our_limit(path) as image:
        # The further frames of a camera's JPEG (MPO) are previews and depth maps.
        if image.format not in ("MPO", "TIFF") and getattr(image, "is_animated", False):
            raise ValueError("it is an animation; save single images")
        image.load()
        profile = image.info.get("icc_profile")
        if image.format == "PNG" and header[_PNG_DEPTH_OFFSET] == 16:
            pixels = imagecodecs.png_decode(path.read_bytes())  # Pillow drops colour to 8 bits.
        elif image.mode == "CMYK":
            pixels, profile = np.asarray(_cmyk_to_rgb(image, profile)), None
        else:
            pixels = _as_array(image)
        exif = image.getexif()
        orientation = exif.pop(ExifTags.Base.Orientation, 1)
        return Picture(
            _upright(pixels, orientation),
            icc_profile=profile or None,
            exif=_exif_bytes(exif) if image.format != "TIFF" else None,
            dpi=image.info.get("dpi"),
        )


@contextmanager
def _open_with_our_limit(path: Path) -> Iterator[Image.Image]:
    """Pillow's own limit, a global, would refuse the pictures of 200-megapixel cameras."""
    Image.init()
    with _pillow_limit_lock:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            image = Image.open(path, formats=[f for f in _PILLOW_FORMATS if f in Image.OPEN])
        finally:
            Image.MAX_IMAGE_PIXELS = limit
    with image:
        check_size(image.height, image.width)
        _check_room(image.height * image.width * len(image.getbands()))
        yield image


def _as_array(image: Image.Image) -> np.ndarray:
    if image.mode == "F":
        return np.asarray(image)
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    mode += "A" if image.has_transparency_data else ""
    return np.asarray(image if image.mode == mode else image.convert(mode))


def _cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    """To sRGB, through the file's profile if it has a usable one."""
    if profile:
        try:
            source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
            target = ImageCms.createProfile("sRGB")
            return ImageCms.profileToProfile(image, source, target, outputMode="RGB") or image
        except (OSError, ImageCms.PyCMSError):
            pass
    return image.convert("RGB")


def _exif_bytes(exif: Image.Exif) -> bytes | None:
    try:
        return exif.tobytes() if exif else None
    except Exception:  # Cameras write tags that Pillow cannot write back. The pixels are sound.
        return None


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF orientation, 1 to 8."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels
