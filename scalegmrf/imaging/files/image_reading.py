"""Find image files, and read them upright, with the values that they hold."""

import os
from pathlib import Path

from scalegmrf.imaging.files import tiff_reading
from scalegmrf.imaging.files.picture import Picture, only_image
from scalegmrf.imaging.files.pillow_reading import read_with_pillow
from scalegmrf.imaging.files.tiff_writing import BIG_SUFFIXES

SUFFIXES = frozenset(
    {".avif", ".bmp", ".gif", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg"}
    | {".pbm", ".pgm", ".png", ".pnm", ".ppm", ".tif", ".tiff", ".webp"}
    | set(BIG_SUFFIXES)
)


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


def read_pictures(path: Path) -> list[Picture]:
    """All that a file holds. Raises ValueError, naming it, if it is damaged or no image."""
    with path.open("rb") as file:
        is_tiff = file.read(4) in tiff_reading.SIGNATURES
    try:
        pictures = tiff_reading.read_tiff(path) if is_tiff else [read_with_pillow(path)]
        for picture in pictures:
            if not (picture.is_mask or picture.pixels.dtype.kind in "uif"):
                raise ValueError(f"it holds {picture.pixels.dtype} values")
    except MemoryError:
        raise
    except Exception as error:  # Decoders meet damaged files with exceptions of every type.
        raise ValueError(f"cannot read {path} as an image: {error}") from error
    return pictures


def read_picture(path: Path) -> Picture:
    """A file's one grey or RGB image, as a viewer shows it. A file with more is refused."""
    pictures = read_pictures(path)
    try:
        return only_image(pictures)
    except ValueError as error:
        raise ValueError(f"cannot read {path} as one image: {error}; save single images") from None
