"""Rebuild a pyramid's smaller levels, each as local means of the level before it."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from scalegmrf.engine.runners.runner import Runner
from scalegmrf.imaging.chunked.block_grid import BlockGrid, Region
from scalegmrf.imaging.chunked.image_source import ArrayForm, ImageSource
from scalegmrf.imaging.chunked.task_waves import in_waves
from scalegmrf.progress import progress
from scalegmrf.storage.own_store import OwnStore

_ROUNDING = 1e-6  # of a declared ratio, which must not leave the last pixel without a footprint


def build_pyramids(
    runner: Runner,
    source: ImageSource,
    grids: dict[str, BlockGrid],
    result: OwnStore,
    verbose: bool,
) -> None:
    """Write every smaller level. That is quick beside denoising, so a resumed job repeats it."""
    levels = ((image.form, *image.smaller_levels) for image in source.images)
    steps = [step for forms in levels for step in itertools.pairwise(forms)]
    total = sum(len(grids[smaller.path]) for _, smaller in steps)
    with progress("Pyramid", total, show=verbose and total > 0) as meter:
        for larger, smaller in steps:
            grid = grids[smaller.path]
            calls = ((larger, smaller, grid.region(number)) for number in range(len(grid)))
            in_waves(runner, "shrink", _shrink, result, calls, meter)


def _shrink(result: OwnStore, larger: ArrayForm, smaller: ArrayForm, region: Region) -> None:
    edges = footprints(region, smaller.shape, larger.shape, _declared_factors(larger, smaller))
    values = result.read(larger.path, tuple(slice(int(e[0]), math.ceil(e[-1])) for e in edges))
    result.write(smaller.path, region, local_means(values, edges))


def _declared_factors(larger: ArrayForm, smaller: ArrayForm) -> Sequence[float] | None:
    sizes = larger.pixel_size or (), smaller.pixel_size or ()
    if any(len(size) != len(larger.shape) or min(size) <= 0 for size in sizes):
        return None
    return [coarse / fine for fine, coarse in zip(*sizes, strict=True)]


def footprints(
    region: Region,
    smaller: tuple[int, ...],
    larger: tuple[int, ...],
    declared: Sequence[float] | None = None,
) -> list[np.ndarray]:
    """For each axis, the edges in the ``larger`` level of the pixels in a region of the smaller.

    ``declared`` are the ratios of the pixels' sizes. Viewers place a level by those, and they need
    not be whole: for sides of 143 and 71, some writers declare 2, and others 143/71.
    """
    edges = []
    for axis, (span, n_small, n_large) in enumerate(zip(region, smaller, larger, strict=True)):
        if declared is not None and abs(n_large / declared[axis] - n_small) < 1 - _ROUNDING:
            whole = round(declared[axis])
            factor = whole if math.isclose(declared[axis], whole) else declared[axis]
        else:  # Writers round an odd side up or down, and mean a whole factor in both cases.
            near = range(n_large // (n_small + 1) + 1, 2 * n_large // n_small + 1)
            wholes = (f for f in near if n_large // f <= n_small <= -(-n_large // f))
            factor = min(wholes, key=_oddness, default=n_large / n_small)
        edges.append((np.arange(span.start, span.stop + 1) * factor).clip(0, n_large))
    return edges


def local_means(values: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """Average ``values``, which start at the first of the ``edges``, between those edges.

    A pixel that an edge cuts counts on each side by its share.
    """
    means = values
    for axis, bounds in enumerate(edges):
        bounds = bounds - int(bounds[0])
        if np.array_equal(bounds, np.arange(values.shape[axis] + 1)):
            continue
        cuts = np.union1d(bounds, np.arange(1, bounds[-1]))
        along = (-1, *[1] * (values.ndim - axis - 1))
        pieces = means.take(cuts[:-1].astype(int), axis) * np.diff(cuts).astype(float).reshape(
            along
        )
        sums = np.add.reduceat(pieces, cuts.searchsorted(bounds[:-1]), axis)
        means = sums / np.diff(bounds).reshape(along)
    return (means if values.dtype.kind == "f" else np.rint(means)).astype(values.dtype)


def _oddness(factor: int) -> tuple[bool, int]:
    """Where several factors fit a short side, the smallest power of two is the likeliest."""
    return factor.bit_count() != 1, factor
