"""Rebuild a pyramid's smaller levels, each as local means of the level before it."""

import itertools

import numpy as np

from scalegmrf.engine.runner import Runner
from scalegmrf.imaging.chunked.block_grid import BlockGrid, Region
from scalegmrf.imaging.chunked.image_source import ArrayForm, ImageSource
from scalegmrf.imaging.chunked.result_store import ResultStore
from scalegmrf.imaging.chunked.task_waves import in_waves
from scalegmrf.progress import progress


def build_pyramids(
    runner: Runner,
    source: ImageSource,
    grids: dict[str, BlockGrid],
    result: ResultStore,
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


def _shrink(result: ResultStore, larger: ArrayForm, smaller: ArrayForm, region: Region) -> None:
    edges = footprints(region, smaller.shape, larger.shape)
    values = result.read(larger.path, tuple(slice(int(e[0]), int(e[-1])) for e in edges))
    result.write(smaller.path, region, local_means(values, edges))


def footprints(
    region: Region, smaller: tuple[int, ...], larger: tuple[int, ...]
) -> list[np.ndarray]:
    """For each axis, the edges in the ``larger`` level of the pixels in a region of the smaller."""
    edges = []
    for span, n_small, n_large in zip(region, smaller, larger, strict=True):
        # Writers round an odd side up or down, and mean a whole factor in both cases.
        near = range(n_large // (n_small + 1) + 1, 2 * n_large // n_small + 1)
        wholes = (f for f in near if n_large // f <= n_small <= -(-n_large // f))
        factor = min(wholes, key=_oddness, default=n_large / n_small)
        edges.append((np.arange(span.start, span.stop + 1) * factor).astype(int).clip(0, n_large))
    return edges


def local_means(values: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """Average ``values``, which start at the first of the ``edges``, between those edges."""
    means = values
    for axis, bounds in enumerate(edges):
        counts = np.diff(bounds).reshape(-1, *[1] * (values.ndim - axis - 1))
        if (counts != 1).any():
            starts = np.minimum(bounds[:-1] - bounds[0], values.shape[axis] - 1)
            means = np.add.reduceat(means, starts, axis, np.float64) / counts.clip(1)
    return (means if values.dtype.kind == "f" else np.rint(means)).astype(values.dtype)


def _oddness(factor: int) -> tuple[bool, int]:
    """Where several factors fit a short side, the smallest power of two is the likeliest."""
    return factor.bit_count() != 1, factor
