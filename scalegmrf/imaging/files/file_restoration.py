"""Restore image files: one, or a folder of them, here or on a Dask cluster."""

import functools
import uuid
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from scalegmrf.engine.runner import current_runner
from scalegmrf.imaging.files import image_writing
from scalegmrf.imaging.files.image_reading import find_images, read_picture
from scalegmrf.imaging.pixels import color_channels
from scalegmrf.imaging.prior import read_prior
from scalegmrf.progress import progress


@dataclass(frozen=True, eq=False)
class Restoration:
    """``denoise`` or its like, with its arguments. Large ones travel to workers as file names."""

    function: Callable[..., np.ndarray]
    options: dict[str, Any]
    files: dict[str, str]
    """The absolute path or URL of any ``prior``, ``mask`` and ``kernel``."""
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Lets a worker keep the files between images, but not until the next command."""

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        return self.function(pixels, **self.options, **self.read_files())

    def read_files(self) -> dict[str, Any]:
        """The arguments that ``files`` stand for."""
        return _read_files(self.run, tuple(self.files.items()))


def restore_file(source: Path, target: Path, restore: Restoration, *, overwrite: bool) -> None:
    """Write a restored copy that keeps the bit depth, alpha, orientation and colour profile."""
    picture = read_picture(source)
    image_writing.check_destination(target, picture.pixels, overwrite=overwrite)
    restored = replace(picture, pixels=restore(picture.pixels))
    image_writing.write_picture(target, restored, overwrite=overwrite)


def restore_folder(
    source: Path, target: Path, restore: Restoration, *, overwrite: bool, verbose: bool
) -> tuple[int, list[str]]:
    """Restore each image to the same relative path. Returns how many were, and why others weren't.

    Without ``overwrite``, results that exist are kept, so an interrupted run can be repeated.
    """
    source, target = source.resolve(), target.resolve()
    if source.is_relative_to(target):
        raise ValueError(f"the output folder {target} must not be or hold the input folder")
    if target.exists() and not target.is_dir():
        raise NotADirectoryError(f"{target} is a file, but a folder of images needs a folder")
    pairs = [
        (path, target / _writable_name(path.relative_to(source)))
        for path in find_images(source)
        if not path.is_relative_to(target)
    ]
    pending = [pair for pair in pairs if overwrite or not pair[1].exists()]
    if len(pending) < len(pairs):
        warnings.warn(
            f"kept {len(pairs) - len(pending)} results that are already in {target}; "
            "pass --overwrite to make them again",
            stacklevel=2,
        )
    restore.read_files()  # A bad one fails now, rather than once for each image.
    target.mkdir(exist_ok=True)
    runner = current_runner()
    if not runner.is_local:
        restore = replace(restore, options=restore.options | {"n_threads": 1})
    tasks = [functools.partial(_attempt, *pair, restore, overwrite) for pair in pending]
    with progress("Images", len(tasks), show=verbose) as meter:
        if runner.is_local:  # One image at a time uses every core, and the least memory.
            outcomes = [runner.map([task], meter.advance)[0] for task in tasks]
        else:
            outcomes = runner.map(tasks, meter.advance)
    failures = [outcome for outcome in outcomes if outcome is not None]
    return len(tasks) - len(failures), failures


@functools.lru_cache(maxsize=1)
def _read_files(run: str, files: tuple[tuple[str, str], ...]) -> dict[str, Any]:
    readers = {"mask": _read_mask, "kernel": _read_matrix}
    return {
        name: read_prior(path) if name == "prior" else readers[name](Path(path))
        for name, path in files
    }


def _read_mask(path: Path) -> np.ndarray:
    """True where a .npy array is nonzero, or where an image is nearer to white than to black."""
    values = _read_matrix(path)
    return values != 0 if path.suffix.lower() == ".npy" else values > values.max() / 2


def _read_matrix(path: Path) -> np.ndarray:
    """A .npy array, or the brightness of an image, with transparent pixels as zero."""
    if path.suffix.lower() == ".npy":
        try:
            return np.array(np.lib.format.open_memmap(path, mode="r"))
        except ValueError as error:
            raise ValueError(f"cannot read {path} as a numeric .npy array: {error}") from error
    pixels: Any = np.atleast_3d(read_picture(path).pixels)
    brightness = color_channels(pixels).max(axis=2)
    return brightness * (pixels[..., -1] > 0) if pixels.shape[2] in (2, 4) else brightness


def _attempt(source: Path, target: Path, restore: Restoration, overwrite: bool) -> str | None:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        restore_file(source, target, restore, overwrite=overwrite)
    except (OSError, ValueError) as error:
        return str(error) if str(source) in str(error) else f"{source}: {error}"
    return None


def _writable_name(path: Path) -> Path:
    """Formats that we only read become PNG, under a name that no other input can claim."""
    return (
        path
        if path.suffix.lower() in image_writing.SUFFIXES
        else path.with_name(f"{path.name}.png")
    )
