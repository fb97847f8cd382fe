"""The images that patches come from, in parts that one task can read.

Files, stores and arrays go through the readers that ``denoise`` uses.
"""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dask.delayed import Delayed
from zarr.storage import StorePath

from scalegmrf.engine.runners.runner import task
from scalegmrf.errors import warn
from scalegmrf.imaging.axes import ChannelAxis, ImageAxes, ends_in_channels
from scalegmrf.imaging.chunked.block_grid import MOST_VALUES, BlockGrid, Region, whole_planes
from scalegmrf.imaging.chunked.image_source import STORES, LargeImage, open_images
from scalegmrf.imaging.chunked.task_waves import argument
from scalegmrf.imaging.files.image_reading import find_images, read_pictures
from scalegmrf.imaging.files.picture import Picture, only_image
from scalegmrf.imaging.files.picture_planes import data_values, find_gaps, has_data_as_alpha
from scalegmrf.imaging.pixels import as_pixels, check_photograph, is_photograph
from scalegmrf.storage.locations import OutOfSightError, StorageOptions, redact
from scalegmrf.storage.store_names import is_store
from scalegmrf.storage.stores import MARK, open_node

_IMAGES_PER_TASK = 16  # decoding one small image costs less than a task does


@dataclass(frozen=True)
class Part:
    """A file, a photograph in memory, or a region of a larger image."""

    number: int
    """That of its image among all, from 1."""
    name: str
    source: Path | np.ndarray | LargeImage
    channel_axis: ChannelAxis = "auto"
    region: Region = ()
    """With the pixels that its last patches reach into."""
    is_photograph: bool = False

    @property
    def is_region(self) -> bool:
        return isinstance(self.source, LargeImage)

    def for_task(self) -> tuple["Part", Any]:
        """What to send a task: the part, and its values unless the task can read them."""
        if not isinstance(self.source, LargeImage):
            return self, None
        image, given = self.source.for_task(self.region)
        return replace(self, source=image), given


@dataclass(frozen=True)
class Sheet:
    """Planes that were read together. A part is one sheet, but for a TIFF of several pictures."""

    planes: list[np.ndarray]
    """(height, width, channels) each, without alpha, and masked where there is no measurement."""
    is_photograph: bool
    """Whether it is one grey or RGB image, because nothing else was said."""
    white: float | None = None
    """The largest value, which a file of 12 bits, say, declares."""
    caution: str | None = None


@dataclass
class Sources:
    """All that the user named."""

    parts: list[Part] = field(default_factory=list)
    stores: list[StorePath] = field(default_factory=list)


def list_sources(
    images: Any, channel_axis: ChannelAxis, patch_size: int, storage_options: StorageOptions
) -> Sources:
    """Find the images, and read none of their pixels."""
    sources, number = Sources(), 0
    for item in _items(images, channel_axis):
        is_plain = isinstance(item, np.ndarray) and is_photograph(item.shape)
        if isinstance(item, Path) or (is_plain and channel_axis == "auto"):
            number += 1
            name = str(item) if isinstance(item, Path) else "the array"
            sources.parts.append(Part(number, name, item, channel_axis))
            continue
        opened = open_images(item, channel_axis, storage_options)
        sources.stores += [] if opened.place is None else [opened.place]
        for image in opened.images:
            number += 1
            name = "the array" if opened.place is None else redact(opened.place / image.form.path)
            is_plain = opened.place is None and channel_axis == "auto"
            is_plain &= image.axes.is_photograph or len(image.form.shape) == 2
            sources.parts += (
                Part(number, name, image, region=region, is_photograph=is_plain)
                for region in _regions(image, patch_size)
            )
    if not sources.parts:
        raise ValueError("the list of images is empty")
    return sources


def reading_tasks(
    name: str, function: Callable[..., Any], common: Any, calls: Sequence[tuple[Part, Any]]
) -> list[Callable[[], Delayed]]:
    """What builds the tasks for ``function(common, part, given, extra)`` of each part and extra.

    ``given`` is for ``read_part``. A task returns a list, since small images go together.
    """

    def build(batch: Sequence[tuple[Part, Any]]) -> Delayed:
        sent = [(*part.for_task(), extra) for part, extra in batch]
        plain = argument([(part, extra) for part, _, extra in sent])
        givens = [given if given is None else argument(given) for _, given, _ in sent]
        return task(name, _each, function, argument(common), plain, givens)

    tasks = []
    for are_regions, run in itertools.groupby(calls, lambda call: call[0].is_region):
        alike, step = list(run), 1 if are_regions else _IMAGES_PER_TASK
        tasks += [partial(build, alike[at : at + step]) for at in range(0, len(alike), step)]
    return list(tasks)


def _each(
    function: Callable[..., Any], common: Any, calls: list[tuple[Part, Any]], givens: list[Any]
) -> list[Any]:
    pairs = zip(calls, givens, strict=True)
    return [function(common, part, given, extra) for (part, extra), given in pairs]


def read_part(part: Part, given: Any) -> list[Sheet]:
    """Raises ValueError, naming the file, if that is damaged."""
    source = part.source
    if isinstance(source, LargeImage):
        values, hole = source.pixels.read(part.region) if given is None else (given, None)
        caution = hole and f"{hole} is missing, and perhaps others are; they were taken as blank"
        return [Sheet(source.planes(values), part.is_photograph, caution=caution)]
    if isinstance(source, np.ndarray):
        return [_of_picture(Picture(source), part, is_alone=True)]
    if not os.path.lexists(source):  # The client has seen it.
        raise OutOfSightError(f"cannot find the image {source}")
    pictures = [picture for picture in read_pictures(source) if not picture.is_mask]
    return [_of_picture(picture, part, is_alone=len(pictures) == 1) for picture in pictures]


def _of_picture(picture: Picture, part: Part, *, is_alone: bool) -> Sheet:
    is_plain = False
    if part.channel_axis != "auto":
        picture = replace(picture, channel_axis=part.channel_axis)
    elif is_alone and picture.channel_axis == "auto":
        with suppress(ValueError):
            picture, is_plain = only_image([picture]), True
    try:
        values = data_values(picture)
    except ValueError as error:
        raise ValueError(f"cannot use {part.name}: {error}") from None
    if (gaps := find_gaps(np.ma.getdata(values), picture.no_data)) is not None:
        values = np.ma.array(values, mask=gaps)
    caution = None
    if has_data_as_alpha(picture):
        caution = (
            f"a channel of {part.name} was left out as alpha, but it looks like data; "
            "give channel_axis (--channel-axis) to keep it"
        )
    planes = ImageAxes.of(values.shape, None, -1).planes(values)
    return Sheet(planes, is_plain, picture.white, caution)


def _items(images: Any, channel_axis: ChannelAxis) -> Iterator[Any]:
    """Each file as an absolute path, and each store or array as ``open_images`` takes it."""
    for item in [images] if _is_one_image(images, channel_axis) else images:
        if not isinstance(item, str | os.PathLike):
            is_lazy = isinstance(getattr(item, "dtype", None), np.dtype)
            if isinstance(item, STORES) or (is_lazy and not isinstance(item, np.ndarray)):
                yield item
            else:
                pixels = as_pixels(item)
                if pixels.ndim < 3:
                    check_photograph(pixels.shape)
                yield item if isinstance(item, np.ma.MaskedArray) else pixels
        elif is_store(item):
            yield os.fspath(item)
        elif not (path := Path(item).expanduser().absolute()).exists():
            raise FileNotFoundError(f"there is no image, folder or store {item}")
        elif path.is_dir():
            _warn_of_stores_in(path)
            yield from find_images(path)
        else:
            yield path


def _is_one_image(images: Any, channel_axis: ChannelAxis) -> bool:
    """A NumPy array of whose axes nothing is said can also be a list of photographs."""
    if isinstance(images, np.ndarray) and images.dtype.kind not in "uif":
        return False  # of names, or of arrays
    if isinstance(images, np.ndarray) and channel_axis == "auto":
        return images.ndim == 2 or (images.ndim == 3 and ends_in_channels(images.shape))
    is_array = len(getattr(images, "shape", ())) >= 2
    return is_array or isinstance(images, STORES) or hasattr(images, "mode")


def _warn_of_stores_in(folder: Path) -> None:
    names = []
    for path in sorted(folder.iterdir()):
        if path.suffix in (".zarr", ".ozx") and is_store(path):
            with suppress(OSError, ValueError):
                mark: Any = open_node(path).attrs.get(MARK, {})
                names += [] if mark.get("kind") == "patches" else [path.name]
    if names:
        warn(f"{folder} holds the stores {', '.join(names)}, which are read only if you name them")


def _regions(image: LargeImage, patch_size: int) -> Iterator[Region]:
    """Whole planes if those fit in a block. Each position of a patch lies in exactly one region."""
    shape, chunks, axes = image.form.shape, image.form.chunks, image.axes
    grid = whole_planes(shape, chunks, axes)
    if math.prod(grid.block) > MOST_VALUES:
        grid = BlockGrid.of(shape, chunks, axes)
    for number in range(len(grid)):
        region = list(grid.region(number))
        for axis in (axes.rows, axes.columns):
            span = region[axis]
            region[axis] = slice(span.start, min(span.stop + patch_size - 1, shape[axis]))
        yield tuple(region)
