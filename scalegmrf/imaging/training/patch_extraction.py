"""Sample patches from images into a store."""

import bisect
import itertools
import os
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import zarr
from dask.delayed import Delayed
from sklearn.utils import check_random_state

from scalegmrf.engine.runners.choice import current_runner
from scalegmrf.engine.runners.runner import task
from scalegmrf.imaging.axes import ChannelAxis
from scalegmrf.imaging.chunked.task_waves import argument, compute_in_waves
from scalegmrf.imaging.patch_store import Geometry, create_patch_store
from scalegmrf.imaging.pixels import MAX_PATCH_SIZE, WORKING_RANGE, Scale, to_grey
from scalegmrf.imaging.training.patch_sources import Part, list_sources, read_part, reading_tasks
from scalegmrf.imaging.training.patch_survey import Finding, Rules, Survey, extremes, survey
from scalegmrf.progress import progress
from scalegmrf.scalar_checks import check_count
from scalegmrf.storage.drafts import drafting
from scalegmrf.storage.own_store import OwnStore
from scalegmrf.storage.stores import open_array

_CHUNKS_PER_TASK = 8  # an image that two tasks share is decoded for both
_CHANNELS = {"rgb": 3, "gray": 1, None: None}


def extract_patches(
    images: Any,
    store: str | os.PathLike[str],
    n_patches: int = 1_000_000,
    *,
    patch_size: int = 8,
    color: Literal["rgb", "gray"] | None = None,
    channel_axis: ChannelAxis = "auto",
    data_range: float | None = None,
    random_state: int | np.random.RandomState | None = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    verbose: bool = False,
) -> zarr.Array:
    """Write randomly placed square patches of ``images`` to a Zarr store, in parallel.

    Every position in every plane is equally likely, and none is taken twice unless ``n_patches``
    exceeds their number. No value is clipped. A warning names whatever is left out: an image that
    is damaged or smaller than a patch, and patches that hold NaN. Runs on the current Dask
    ``Client`` if there is one, whose workers must see the same files, and otherwise on threads.

    Parameters
    ----------
    images : whatever ``denoise`` reads, or a list of such things: an image file, a TIFF stack, a
        Zarr or OME-Zarr store, or an array. A folder is searched with its subfolders for files.
    store : the path or URL to write
    n_patches : how many patches to take
    patch_size : their height and width in pixels
    color : "rgb" or "gray"; images of the other kind are converted. By default photographs become
        RGB, and stacks and stores keep their channels, however many they have.
    channel_axis : as for ``denoise``; it holds for all the images
    data_range : the value of white, for all the images. By default it is the dtype's largest, or 1
        for floats, unless the values together are plainly in other units. The store and its prior
        remember the units, so that restoring such images needs no ``data_range``.
    random_state : the same seed and images give the same store
    overwrite : replace an existing patch store; anything else is never replaced
    storage_options : passed to fsspec for URLs
    verbose : show progress

    Returns
    -------
    The store, read-only: (n_patches, patch_size² × channels), in the order of the images.
    It is uint8 if all the images are. Otherwise it is uint16, or float32 if that would clip a
    value. Images in other units keep their own values.

    Examples
    --------
    >>> import tempfile, skimage.data
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     extract_patches([skimage.data.rocket()], f"{folder}/patches.zarr", 1000).shape
    (1000, 192)
    """
    check_count("n_patches", n_patches)
    check_count("patch_size", patch_size, least=2, most=MAX_PATCH_SIZE)
    if color not in tuple(_CHANNELS):
        raise ValueError(f"color must be 'rgb' or 'gray', not {color!r}")
    Scale.of(np.dtype(float), data_range)
    seed = int(check_random_state(random_state).randint(2**31))
    n_patches, rules = int(n_patches), Rules(int(patch_size), data_range)
    destination = OwnStore.at(store, "patches", storage_options)
    sources = list_sources(images, channel_axis, rules.patch_size, storage_options)
    with drafting(destination, overwrite=overwrite, inputs=sources.stores) as draft:
        runner = current_runner()
        found = survey(runner, sources.parts, rules, _CHANNELS[color], verbose)
        sampling = _Sampling(found.rules, *_layout(found), seed)
        draws = _share_out(found.findings, n_patches, seed)
        step = create_patch_store(draft, n_patches, sampling.geometry, sampling.dtype)
        step *= _CHUNKS_PER_TASK
        spans = [range(at, min(at + step, n_patches)) for at in range(0, n_patches, step)]
        graphs = [partial(_graph, draft, rows, sources.parts, draws, sampling) for rows in spans]
        with progress("Writing patches", len(graphs), show=verbose) as meter:
            compute_in_waves(runner, graphs, meter, per_thread=1)
    return open_array(destination.location, storage_options)


class _Draw(NamedTuple):
    """The rows of the store that one plane fills."""

    part: int
    sheet: int
    plane: int
    rows: range


@dataclass(frozen=True)
class _Sampling:
    rules: Rules
    geometry: Geometry
    dtype: np.dtype
    seed: int


def _layout(found: Survey) -> tuple[Geometry, np.dtype]:
    """The geometry and the dtype of a store that holds every value."""
    size = found.rules.patch_size
    shape, scales = (size, size, found.n_channels), {finding.scale for finding in found.findings}
    if found.ranges is not None:
        dtype = found.findings[0].scale.dtype
        is_averaged = any(len(finding.limits) > found.n_channels for finding in found.findings)
        dtype = np.promote_types(dtype, np.float32) if is_averaged or dtype.kind == "f" else dtype
        return Geometry(shape, None, found.ranges), dtype
    ranges, whites = None, {scale.black + scale.span for scale in scales}
    if len(whites) == 1 and any(scale != Scale.of(scale.dtype, None) for scale in scales):
        ranges = ((0.0, whites.pop()),) * found.n_channels
    for finding in found.findings:
        (low, high), scale = extremes([finding]), finding.scale
        if low < scale.black or high > scale.black + scale.span:
            return Geometry(shape, 1, ranges), np.dtype(np.float32)
    are_8_bit = all(scale.dtype == np.uint8 and scale.span == 255 for scale in scales)
    dtype = np.dtype(np.uint8 if are_8_bit else np.uint16)
    return Geometry(shape, np.iinfo(dtype).max, ranges), dtype


def _share_out(findings: list[Finding], n_patches: int, seed: int) -> list[_Draw]:
    """Systematic sampling: each plane gets its exact share of the patches, to within one."""
    planes = [(f.part, f.sheet, at) for f in findings for at in range(len(f.positions))]
    ends = list(itertools.accumulate((n for f in findings for n in f.positions), initial=0))
    offset = int(np.random.default_rng(seed).integers(ends[-1]))
    bounds = [(end * n_patches + offset) // ends[-1] for end in ends]
    pairs = zip(planes, itertools.pairwise(bounds), strict=True)
    return [_Draw(*plane, range(start, stop)) for plane, (start, stop) in pairs if start < stop]


def _graph(
    store: OwnStore, rows: range, parts: list[Part], draws: list[_Draw], sampling: _Sampling
) -> Delayed:
    """A task that writes ``rows``, after tasks that sample the parts which fill them."""
    first = bisect.bisect_right(draws, rows.start, key=lambda draw: draw.rows.stop)
    last = bisect.bisect_left(draws, rows.stop, key=lambda draw: draw.rows.start)
    by_part = itertools.groupby(draws[first:last], lambda draw: draw.part)
    calls = [(parts[at], list(of_part)) for at, of_part in by_part]
    samplers = reading_tasks("sample", _sample_part, (sampling, rows), calls)
    return task("write", _write, argument(store), rows.start, [build() for build in samplers])


def _write(store: OwnStore, start: int, batches: list[list[np.ndarray]]) -> None:
    patches = np.concatenate(list(itertools.chain.from_iterable(batches)))
    store.write("", (slice(start, start + len(patches)),), patches)


def _sample_part(
    common: tuple[_Sampling, range], part: Part, given: Any, draws: list[_Draw]
) -> np.ndarray:
    (sampling, rows), sheets = common, read_part(part, given)
    planes = {at: sampling.rules.planes(sheets[at]) for at in {draw.sheet for draw in draws}}
    taken = []
    for draw in draws:
        patches = _cut(planes[draw.sheet][draw.plane], draw.rows, rows, sampling)
        taken.append(_as_stored(patches, sheets[draw.sheet].white, sampling))
    return np.concatenate(taken)


def _cut(plane: np.ndarray, own: range, rows: range, sampling: _Sampling) -> np.ndarray:
    """The patches for those of a plane's ``own`` rows that are among ``rows``.

    They do not depend on how the store is split into tasks.
    """
    size, usable = sampling.rules.patch_size, sampling.rules.positions(plane)
    random = np.random.default_rng([sampling.seed, own.start])
    drawn = random.choice(len(usable), min(len(own), len(usable)), replace=False)
    wanted = np.arange(max(own.start, rows.start), min(own.stop, rows.stop)) - own.start
    positions = drawn.take(wanted, mode="wrap")
    if not isinstance(usable, range):
        positions = usable[positions]
    shape = size, size, plane.shape[2]
    windows = np.lib.stride_tricks.sliding_window_view(np.ma.getdata(plane), shape)
    return windows[*np.divmod(positions, windows.shape[1]), 0]


def _as_stored(patches: np.ndarray, white: float | None, sampling: _Sampling) -> np.ndarray:
    """Rows with the store's channels, scale and dtype."""
    geometry, data_range = sampling.geometry, sampling.rules.data_range or white
    is_averaged = patches.shape[3] > geometry.patch_shape[2]
    is_as_stored = patches.dtype == sampling.dtype and not (data_range or is_averaged)
    if geometry.data_range is None:
        patches = to_grey(patches) if is_averaged else patches
    elif not is_as_stored:
        patches = Scale.of(patches.dtype, data_range).to_working(patches)
        patches = to_grey(patches) if is_averaged else patches
        patches = patches * (geometry.data_range / WORKING_RANGE)
        if sampling.dtype.kind != "f":  # The clipping mends only what rounding did.
            patches = np.rint(patches).clip(0, geometry.data_range)
    patches = np.broadcast_to(patches, (len(patches), *geometry.patch_shape))
    return patches.astype(sampling.dtype, copy=False).reshape(len(patches), -1)
