"""Denoise an image that is too large for memory into a Zarr store, one block at a time."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import zarr

from scalegmrf.engine.runner import Runner, stop_if_cancelled
from scalegmrf.engine.runner_choice import current_runner
from scalegmrf.errors import warn
from scalegmrf.imaging.calibration.calibration import Calibration, calibrate
from scalegmrf.imaging.calibration.plausibility import check_rounding
from scalegmrf.imaging.chunked.block_grid import BlockGrid, Region, scattered_crops
from scalegmrf.imaging.chunked.image_source import (
    ImageSource,
    LargeImage,
    StoredPixels,
    open_images,
)
from scalegmrf.imaging.chunked.pyramids import build_pyramids
from scalegmrf.imaging.chunked.result_store import ResultStore, digest_of
from scalegmrf.imaging.chunked.task_waves import in_waves
from scalegmrf.imaging.epll.tiles import ALIGNMENT
from scalegmrf.imaging.noise.noise_model import NoiseModel
from scalegmrf.imaging.noise.noise_reports import report_noise
from scalegmrf.imaging.prior import PatchPrior
from scalegmrf.imaging.restoration.regions import context_margin, denoise_region
from scalegmrf.progress import progress
from scalegmrf.storage.locations import Location, StorageOptions, is_remote, redact

_SAMPLED_PIXELS = 2**21  # as many as a small photograph has
_MOST_SAMPLED_VALUES = 2**24  # for images with very many channels
_ENOUGH_CROPS = 1024  # in a mosaic that is mostly blank, once any crop has shown the specimen
# A job resumes only under the same value. It does not follow the package's version, so that an
# upgrade loses no work. Change it only if old and new blocks would show seams where they meet.
_METHOD_VERSION = "0.1.0"


@dataclass(frozen=True)
class _Settings:
    """What every block is denoised with. A cluster's workers each get it once."""

    prior: PatchPrior | None
    quality: str
    strength: float
    n_threads: int


@dataclass(frozen=True)
class _Block:
    """The work of one task, but for the values of an array that is not a store."""

    image: LargeImage
    calibration: Calibration
    result: ResultStore
    region: Region
    name: str
    receipts: frozenset[str]
    """What earlier runs recorded of this block."""

    @property
    def outer(self) -> Region:
        """The region with its margins."""
        outer = list(self.region)
        margin = context_margin(self.calibration)
        for axis in (self.image.axes.rows, self.image.axes.columns):
            start = max(outer[axis].start - margin, 0) // ALIGNMENT * ALIGNMENT
            outer[axis] = slice(start, outer[axis].stop + margin)
        return tuple(outer)


def denoise_store(
    image: Any,
    out: Location,
    *,
    channel_axis: object,
    prior: PatchPrior | None,
    sigma: float | None,
    noise: NoiseModel | None,
    strength: float,
    quality: str,
    data_range: float | None,
    n_threads: int | None,
    overwrite: bool,
    storage_options: StorageOptions,
    verbose: bool,
) -> zarr.Array:
    """``denoise`` with ``out``. Returns the result's largest level, read-only."""
    if not (prior is None or isinstance(prior, PatchPrior)):
        raise TypeError(
            f"prior must be a PatchPrior, from fit_patch_prior or load, not {prior!r:.60}"
        )
    destination = ResultStore.at(out, storage_options)
    source = open_images(image, channel_axis, storage_options)
    result, mark = _where_to_write(destination, source, overwrite)
    if source.left_out:
        warn(f"{destination} does not keep: {'; '.join(source.left_out)}")

    calibrated = partial(calibrate, prior=prior, sigma=sigma, noise=noise, data_range=data_range)
    digests, calibrations = _survey(source, calibrated, verbose)
    grids = _grids(source)
    job = {
        "release": _METHOD_VERSION,
        "input": source.place and redact(source.place),
        "images": [[i.form.path, str(i.form.dtype), vars(i.axes)] for i in source.images],
        "grids": {path: vars(grid) for path, grid in grids.items()},
        "samples": digests,
        "prior": prior and digest_of(prior.mixture.weights_, prior.mixture.means_),
        "noise": noise and noise.to_dict(),
        "settings": [
            quality,
            *(n if n is None else float(n) for n in (strength, sigma, data_range)),
        ],
    }
    facts = {"job": digest_of(np.frombuffer(json.dumps(job).encode(), np.uint8))}
    if mark is not None and mark.get("job") == facts["job"] and not mark["complete"]:
        # Another machine could round the estimate differently, which would show as seams.
        facts, calibrations = mark, list(map(Calibration.from_dict, mark["calibrations"]))
    elif mark is not None and not overwrite:
        raise FileExistsError(
            f"{result} is the unfinished result of another input or other settings. Repeat that "
            "job to finish it, choose another name, or pass overwrite=True (--overwrite)."
        )
    elif mark is not None:
        result.delete()
    result = result.create(
        source, grids, facts | {"calibrations": [c.to_dict() for c in calibrations]}
    )
    if sigma is None and noise is None:
        pairs = zip(source.images, calibrations, strict=True)
        report_noise({one.form.path: calibration.noise for one, calibration in pairs})

    runner = current_runner()
    n_threads = n_threads or (runner.n_threads() if runner.is_local else 1)
    settings = _Settings(prior, quality, strength, n_threads)
    _denoise_blocks(runner, source, calibrations, grids, result, settings, verbose)
    build_pyramids(runner, source, grids, result, verbose)
    result.finish(list(grids))
    if source.is_dataset:
        result.consolidate()
    if result.location != destination.location:
        destination.give_way_to(result)
    return destination.open(source.images[0].form.path)


def _where_to_write(
    destination: ResultStore, source: ImageSource, overwrite: bool
) -> tuple[ResultStore, dict[str, Any] | None]:
    """The store to write, and the mark of an earlier run that is in it."""
    result, mark = destination, _read_mark_apart_from(source, destination)
    if mark is None or not mark["complete"]:
        return result, mark
    if not overwrite:
        raise FileExistsError(
            f"{destination} exists; choose another name, or pass overwrite=True (--overwrite)"
        )
    if not is_remote(destination.location):
        return destination.successor(), _read_mark_apart_from(source, destination.successor())
    if dask.is_dask_collection(source.images[0].pixels):
        raise FileExistsError(
            f"{destination} would have to be deleted first, and the Dask array may be reading "
            "from it; choose another name"
        )
    return result, mark


def _read_mark_apart_from(source: ImageSource, result: ResultStore) -> dict[str, Any] | None:
    if source.place is not None and result.overlaps(source.place):
        raise ValueError(f"the output {result} must not be, hold or lie within the input")
    return result.read_mark()


def _survey(
    source: ImageSource, calibrated: Callable[..., Calibration], verbose: bool
) -> tuple[list[str], list[Calibration]]:
    """For each image, a fingerprint of its samples, and the calibration that they give."""
    digests, calibrations = [], []
    with progress("Sampling", len(source.images), show=verbose and len(source.images) > 1) as meter:
        for image in source.images:
            samples = _samples(image)
            digests.append(digest_of(*samples))
            calibrations.append(calibrated(samples, is_photograph=image.axes.is_photograph))
            check_rounding(samples, calibrations[-1].noise)
            meter.advance()
    return digests, calibrations


def _samples(image: LargeImage) -> list[np.ndarray]:
    """Crops (height, width, channels) from all over the image. Blank ones tell nothing."""
    shape, axes = image.form.shape, image.axes
    n_channels = axes.n_data_channels(shape)
    wanted, samples = min(_SAMPLED_PIXELS * n_channels, _MOST_SAMPLED_VALUES), []
    for n_read, region in enumerate(scattered_crops(shape, axes), 1):
        planes = axes.stacked(_masking_nan(image.read(region), image.form.dtype))
        crop = planes.reshape(planes.shape[-3:])[..., :n_channels]
        if not _is_blank(crop):
            samples.append(crop)
            wanted -= crop.size
        if wanted <= 0 or (samples and n_read >= _ENOUGH_CROPS):
            break
    return samples or [crop]


def _grids(source: ImageSource) -> dict[str, BlockGrid]:
    grids = {}
    for image in source.images:
        larger = image.form
        for form in (image.form, *image.smaller_levels):
            shrinkage = round(math.prod(larger.shape) / math.prod(form.shape))
            grids[form.path] = BlockGrid.of(form.shape, form.chunks, image.axes, max(shrinkage, 1))
            larger = form
    return grids


def _denoise_blocks(
    runner: Runner,
    source: ImageSource,
    calibrations: list[Calibration],
    grids: dict[str, BlockGrid],
    result: ResultStore,
    settings: _Settings,
    verbose: bool,
) -> None:
    receipts = result.receipts()

    def calls(of_earlier_runs: bool) -> Iterator[tuple[Any, ...]]:
        for index, (image, calibration) in enumerate(zip(source.images, calibrations, strict=True)):
            grid, is_stored = grids[image.form.path], isinstance(image.pixels, StoredPixels)
            light = image if is_stored else replace(image, pixels=None)
            for number in range(len(grid)):
                name = f"{index}-{number}"
                if (name in receipts) == of_earlier_runs:
                    known = frozenset(receipts.get(name, ()))
                    block = _Block(light, calibration, result, grid.region(number), name, known)
                    yield block, None if is_stored else image.pixels[block.outer]

    total = sum(len(grids[image.form.path]) for image in source.images)
    run = partial(in_waves, runner, "denoise", _denoise_block, settings)
    with progress("Checking", len(receipts), show=verbose and bool(receipts)) as meter:
        holes = run(calls(True), meter)
    with progress("Denoising", total, show=verbose, done=len(receipts)) as meter:
        holes += run(calls(False), meter)
    if holes:
        warn(
            f"{holes[0]} is missing, and perhaps others are. Missing chunks were taken as blank, "
            "since Zarr leaves out those that hold only the fill value. If the input is an "
            "interrupted copy, copy it again."
        )


def _denoise_block(settings: _Settings, block: _Block, given: Any) -> str | None:
    """Denoise and write one block. Returns the name of a missing chunk, if it met one."""
    image, outer, path = block.image, block.outer, block.image.form.path
    values, hole = image.pixels.read(outer) if given is None else (np.asanyarray(given), None)
    # A receipt is a fingerprint of input and output, so it lapses if either has changed since.
    if block.receipts:
        with suppress(ValueError, RuntimeError):  # A chunk that does not decode is made again.
            if digest_of(values, block.result.read(path, block.region)) in block.receipts:
                return hole
    restored = np.array(values, image.form.dtype)
    noisy, clean = (image.axes.stacked(a) for a in (_masking_nan(values, restored.dtype), restored))
    channels = slice(image.axes.n_data_channels(image.form.shape))
    origin = outer[image.axes.rows].start, outer[image.axes.columns].start
    for at in np.ndindex(noisy.shape[:-3]):
        stop_if_cancelled()
        if not _is_blank(plane := noisy[at][..., channels]):
            plane = denoise_region(plane, origin, block.calibration, **vars(settings))
            clean[at][..., channels] = plane
    pairs = zip(block.region, outer, strict=True)
    restored = restored[tuple(slice(r.start - o.start, r.stop - o.start) for r, o in pairs)]
    block.result.write(path, block.region, restored)
    block.result.leave_receipt(block.name, digest_of(values, restored))
    return hole


def _masking_nan(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """NaN marks a missing measurement, and stays. An error would end hours of work instead."""
    values = values.astype(dtype, copy=False)
    return values if np.isfinite(values).all() else np.ma.masked_invalid(values)


def _is_blank(plane: np.ndarray) -> bool:
    known = (np.ma.compressed(plane[..., channel]) for channel in range(plane.shape[2]))
    return all((values == values[:1]).all() for values in known)
