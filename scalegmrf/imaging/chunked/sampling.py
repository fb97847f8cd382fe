"""Look at a large image, or at each of its planes, without holding all of it."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from scalegmrf.engine.runners.runner import Runner
from scalegmrf.imaging.chunked.block_grid import MOST_VALUES, Region, scattered_crops, whole_planes
from scalegmrf.imaging.chunked.image_source import LargeImage
from scalegmrf.imaging.chunked.task_waves import in_waves
from scalegmrf.imaging.pixels import is_blank
from scalegmrf.progress import progress

_SAMPLED_PIXELS = 2**21  # as many as a small photograph has
_ENOUGH_CROPS = 1024  # in a mosaic that is mostly blank, once any crop has shown the specimen


def crops(image: LargeImage, within: Region | None = None) -> list[np.ndarray]:
    """Crops (height, width, channels) from all over the image. Blank ones tell nothing."""
    within = within or image.everything
    shape = tuple(span.stop - span.start for span in within)
    wanted, found = min(_SAMPLED_PIXELS * image.axes.n_data_channels(shape), MOST_VALUES), []
    for n_read, region in enumerate(scattered_crops(shape, image.axes), 1):
        pairs = zip(region, within, strict=True)
        (crop,) = image.planes(
            image.read(tuple(slice(w.start + r.start, w.start + r.stop) for r, w in pairs))
        )
        if not is_blank(crop):
            found.append(crop)
            wanted -= crop.size
        if wanted <= 0 or (found and n_read >= _ENOUGH_CROPS):
            break
    return found or [crop]


def whole_if_small(image: LargeImage) -> list[np.ndarray] | None:
    """All the planes of an image that is no larger than a block, as they would be in memory."""
    is_small = math.prod(image.form.shape) <= MOST_VALUES
    return image.planes(image.read(image.everything)) if is_small else None


def each_plane(
    runner: Runner, image: LargeImage, verbose: bool, function: Callable[[list[np.ndarray]], Any]
) -> list[Any]:
    """``function`` of each plane in C order, or of crops of it if it is larger than a block."""
    grid = whole_planes(image.form.shape, image.form.chunks, image.axes)
    are_whole = math.prod(grid.block) <= MOST_VALUES

    def calls() -> Iterator[tuple[Any, ...]]:
        for region in map(grid.region, range(len(grid))):
            if are_whole or image.is_stored:
                yield *image.for_task(region), region, are_whole
            else:  # Only this process can take crops of an array without computing all of it.
                yield image.for_task(region)[0], crops(image, region), region, are_whole

    results = np.empty(image.axes.of_planes(image.form.shape), object)
    with progress("Measuring noise", len(grid), show=verbose and len(grid) > 1) as meter:
        parts = in_waves(runner, "survey", _of_planes, function, calls(), meter)
    for number, part in enumerate(parts):
        places = image.axes.within(results, grid.region(number))
        for at, result in zip(np.ndindex(places.shape), part, strict=True):
            places[at] = result
    return list(results.flat)


def _of_planes(
    function: Callable[[list[np.ndarray]], Any],
    image: LargeImage,
    given: Any,
    region: Region,
    are_whole: bool,
) -> list[Any]:
    if not are_whole:
        return [function(given or crops(image, region))]
    return [
        function([plane]) for plane in image.planes(image.read(region) if given is None else given)
    ]
