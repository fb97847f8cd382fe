"""Sample patches from photographs into a store."""

import itertools
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import zarr
from sklearn.utils import check_random_state

from scalegmrf.engine.runners.choice import current_runner
from scalegmrf.errors import warn
from scalegmrf.imaging.files.image_reading import find_images, read_picture
from scalegmrf.imaging.patch_store import Geometry, create_patch_store
from scalegmrf.imaging.pixels import (
    MAX_PATCH_SIZE,
    WORKING_RANGE,
    Scale,
    as_image,
    color_channels,
    to_grey,
    value_limits,
)
from scalegmrf.progress import progress
from scalegmrf.scalar_checks import check_count
from scalegmrf.storage.drafts import drafting
from scalegmrf.storage.locations import OutOfSightError
from scalegmrf.storage.own_store import OwnStore
from scalegmrf.storage.stores import open_array

_Source = Path | np.ndarray
_CHUNKS_PER_TASK = 4  # an image that two tasks share is decoded by both
_IMAGES_PER_TASK = 16  # decoding one small image costs less than a task does


def extract_patches(
    images: str | os.PathLike[str] | Iterable[str | os.PathLike[str] | np.ndarray],
    store: str | os.PathLike[str],
    n_patches: int = 1_000_000,
    *,
    patch_size: int = 8,
    color: Literal["rgb", "gray"] = "rgb",
    data_range: float | None = None,
    random_state: int | np.random.RandomState | None = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    verbose: bool = False,
) -> zarr.Array:
    """Write randomly placed square patches of ``images`` to a Zarr store, in parallel.

    Every position in every image is equally likely, and none is taken twice unless ``n_patches``
    exceeds their number. An image that is damaged or smaller than a patch is skipped with a
    warning. Runs on the current Dask ``Client`` if there is one, whose workers must see the same
    files, and otherwise on threads.

    Parameters
    ----------
    images : a folder, which is searched with its subfolders, or a list of files, folders and arrays
    store : the path or URL to write
    n_patches : how many patches to take
    patch_size : their height and width in pixels
    color : "rgb" or "gray"; images of the other kind are converted
    data_range : the value of white, if it is not the dtype's largest, or 1 for floats. It holds
        for all the images, and a warning suggests one if together they fill little of their range.
    random_state : the same seed and images give the same store
    overwrite : replace an existing patch store; anything else is never replaced
    storage_options : passed to fsspec for a URL
    verbose : show progress

    Returns
    -------
    The store, read-only: (n_patches, patch_size² × channels), in the order of the images.
    It is uint8 if all the images are, and otherwise uint16.

    Examples
    --------
    >>> import tempfile, skimage.data
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     extract_patches([skimage.data.rocket()], f"{folder}/patches.zarr", 1000).shape
    (1000, 192)
    """
    check_count("n_patches", n_patches)
    check_count("patch_size", patch_size, least=2, most=MAX_PATCH_SIZE)
    if color not in ("rgb", "gray"):
        raise ValueError(f"color must be 'rgb' or 'gray', not {color!r}")
    Scale.of(np.dtype(float), data_range)
    seed = int(check_random_state(random_state).randint(2**31))
    destination = OwnStore.at(store, "patches", storage_options)
    with drafting(destination, overwrite=overwrite) as draft:
        usable = _survey(_list_sources(images), int(patch_size), data_range, verbose)
        dtype: np.dtype[Any] = np.dtype(
            np.uint8 if all(image.is_8_bit for image in usable) else np.uint16
        )
        patch_shape = int(patch_size), int(patch_size), 3 if color == "rgb" else 1
        sampling = _Sampling(patch_shape, dtype, data_range, seed)
        draws = _share_out(usable, int(n_patches), seed)
        geometry = Geometry(patch_shape, np.iinfo(dtype).max)
        step = _CHUNKS_PER_TASK * create_patch_store(draft, int(n_patches), geometry, dtype)
        tasks = []
        for start in range(0, n_patches, step):
            rows = range(start, min(start + step, n_patches))
            needed = [draw for draw in draws if _overlap(draw.rows, rows)]
            tasks.append(partial(_write_rows, draft, rows, needed, sampling))
        _run("Writing patches", tasks, verbose)
    return open_array(destination.location, storage_options)


@dataclass(frozen=True)
class _Image:
    source: _Source
    n_positions: int
    scale: Scale
    low: float
    high: float

    @property
    def is_8_bit(self) -> bool:
        return self.scale.dtype == np.uint8 and self.scale.span == 255


@dataclass(frozen=True)
class _Draw:
    """The rows of the store that one image fills."""

    source: _Source
    rows: range


@dataclass(frozen=True)
class _Sampling:
    patch_shape: tuple[int, int, int]
    dtype: np.dtype
    data_range: float | None
    seed: int


def _list_sources(images: Any) -> list[_Source]:
    shape = getattr(images, "shape", ())
    if isinstance(images, str | os.PathLike) or len(shape) == 2 or shape[2:] in ((1,), (3,), (4,)):
        images = [images]
    sources: list[_Source] = []
    for item in images:
        if not isinstance(item, str | os.PathLike):
            sources.append(as_image(item))
            continue
        path = Path(item).expanduser().absolute()
        if not path.exists():
            raise FileNotFoundError(f"there is no image or folder {item}")
        sources += find_images(path) if path.is_dir() else [path]
    if not sources:
        raise ValueError("the list of images is empty")
    return sources


def _survey(
    sources: list[_Source], patch_size: int, data_range: float | None, verbose: bool
) -> list[_Image]:
    """Decode every image once, since a header does not show that a file is truncated."""
    tasks = [
        partial(_inspect_all, sources[start : start + _IMAGES_PER_TASK], patch_size, data_range)
        for start in range(0, len(sources), _IMAGES_PER_TASK)
    ]
    findings = list(itertools.chain.from_iterable(_run("Reading images", tasks, verbose)))
    usable = [finding for finding in findings if isinstance(finding, _Image)]
    if not usable:
        raise ValueError(f"none of the {len(sources)} images is usable; the first: {findings[0]}")
    for number, finding in enumerate(findings, 1):
        if isinstance(finding, str):
            warn(f"skipped image {number}: {finding}")
    if data_range is None:
        _warn_of_unfilled_ranges(usable)
    return usable


def _warn_of_unfilled_ranges(images: list[_Image]) -> None:
    """Stretching each image instead would give a dark frame's noise the contrast of a scene."""
    scales = dict.fromkeys(image.scale for image in images)
    for scale in scales:
        alike = [image for image in images if image.scale == scale]
        low, high = min(image.low for image in alike), max(image.high for image in alike)
        if advice := scale.range_advice(low, high):
            apart = ", and extract these images apart from the others" if len(scales) > 1 else ""
            warn(f"in {len(alike)} image(s), {advice}{apart}")


def _inspect_all(
    sources: list[_Source], patch_size: int, data_range: float | None
) -> list[_Image | str]:
    """For each source, what it offers or why it is unusable."""
    findings: list[_Image | str] = []
    for source in sources:
        name = source if isinstance(source, Path) else "the array"
        if isinstance(source, Path) and not os.path.lexists(source):  # the client has seen it
            raise OutOfSightError(f"cannot find the image {source}")
        try:
            colors, white = _colors(source, data_range)
        except (OSError, ValueError) as error:
            findings.append(str(error))
            continue
        try:
            findings.append(_inspect(source, colors, patch_size, white))
        except ValueError as error:
            findings.append(f"cannot use {name}: {error}")
    return findings


def _inspect(
    source: _Source, colors: np.ndarray, patch_size: int, data_range: float | None
) -> _Image:
    height, width, _ = colors.shape
    if min(height, width) < patch_size:
        raise ValueError(f"{width} × {height} is smaller than a patch of {patch_size} pixels")
    scale = Scale.of(colors.dtype, data_range)
    low, high = value_limits(colors)
    if complaint := scale.complaint(low, high, narrow=False):
        raise ValueError(complaint)
    n_positions = (height - patch_size + 1) * (width - patch_size + 1)
    return _Image(source, n_positions, scale, low, high)


def _colors(source: _Source, data_range: float | None) -> tuple[np.ndarray, float | None]:
    """An image's colour channels and its data range, which a file of 12 bits, say, declares."""
    if not isinstance(source, Path):
        return color_channels(source), data_range
    picture = read_picture(source)
    return color_channels(picture.pixels), data_range or picture.white


def _share_out(images: list[_Image], n_patches: int, seed: int) -> list[_Draw]:
    """Systematic sampling: each image gets its exact share of the patches, to within one."""
    ends = list(itertools.accumulate((image.n_positions for image in images), initial=0))
    offset = int(np.random.default_rng(seed).integers(ends[-1]))
    bounds = [(end * n_patches + offset) // ends[-1] for end in ends]
    pairs = zip(images, itertools.pairwise(bounds), strict=True)
    return [_Draw(image.source, range(*rows)) for image, rows in pairs]


def _write_rows(store: OwnStore, rows: range, draws: list[_Draw], sampling: _Sampling) -> None:
    parts = [_sample(draw, _overlap(draw.rows, rows), sampling) for draw in draws]
    store.write("", (slice(rows.start, rows.stop),), np.concatenate(parts))


def _sample(draw: _Draw, rows: range, sampling: _Sampling) -> np.ndarray:
    """Some ``rows`` of a draw. They do not depend on how the store is split into tasks."""
    colors, data_range = _colors(draw.source, sampling.data_range)
    size, _, channels = sampling.patch_shape
    windows = np.lib.stride_tricks.sliding_window_view(colors, (size, size, colors.shape[2]))
    n_positions = windows.shape[0] * windows.shape[1]
    random = np.random.default_rng([sampling.seed, draw.rows.start])
    positions = random.choice(n_positions, min(len(draw.rows), n_positions), replace=False)
    wanted = positions.take(np.arange(rows.start, rows.stop) - draw.rows.start, mode="wrap")
    patches = windows[*np.divmod(wanted, windows.shape[1]), 0]

    if colors.dtype != sampling.dtype or data_range or colors.shape[2] > channels:
        white = np.iinfo(sampling.dtype).max
        values = Scale.of(colors.dtype, data_range).to_working(patches)
        values = to_grey(values) if colors.shape[2] > channels else values
        patches = np.rint(values * (white / WORKING_RANGE)).clip(0, white).astype(sampling.dtype)
    return np.broadcast_to(patches, (len(rows), *sampling.patch_shape)).reshape(len(rows), -1)


def _overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _run(title: str, tasks: Sequence[Any], verbose: bool) -> list[Any]:
    with progress(title, len(tasks), show=verbose) as meter:
        return current_runner().map(tasks, on_done=meter.advance)
