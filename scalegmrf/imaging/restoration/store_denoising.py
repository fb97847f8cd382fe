"""Denoise an image that is too large for memory into a Zarr store, one block at a time."""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import zarr

from scalegmrf.engine.runners.choice import current_runner
from scalegmrf.engine.runners.runner import Runner, stop_if_cancelled
from scalegmrf.errors import warn
from scalegmrf.imaging.axes import ChannelAxis
from scalegmrf.imaging.calibration.calibration import Calibration
from scalegmrf.imaging.calibration.plausibility import check_rounding
from scalegmrf.imaging.chunked import sampling
from scalegmrf.imaging.chunked.block_grid import BlockGrid, Region
from scalegmrf.imaging.chunked.image_source import ImageSource, LargeImage, open_images
from scalegmrf.imaging.chunked.pyramids import build_pyramids
from scalegmrf.imaging.chunked.result_store import create_result
from scalegmrf.imaging.chunked.task_waves import in_waves
from scalegmrf.imaging.epll.tiles import ALIGNMENT
from scalegmrf.imaging.noise.noise_reports import report_noise
from scalegmrf.imaging.restoration.denoiser import Denoiser
from scalegmrf.imaging.restoration.regions import context_margin
from scalegmrf.imaging.restoration.tile_restoration import threads
from scalegmrf.progress import progress
from scalegmrf.storage.drafts import drafting
from scalegmrf.storage.locations import Location, StorageOptions, redact
from scalegmrf.storage.own_store import Mark, OwnStore

# A job resumes only under the same value. It does not follow the package's version, so that an
# upgrade loses no work. Change it only if old and new blocks would show seams where they meet.
_METHOD_VERSION = "0.1.0"
_PLANES_NOTE = "planes"  # Thousands of calibrations would swell the mark, which every task reads.


@dataclass(frozen=True)
class _Block:
    """The work of one task, but for the values of an array that is not a store."""

    image: LargeImage
    result: OwnStore
    region: Region
    outer: Region
    """The region with its margins."""
    calibrations: list[Calibration]
    """One for each of its planes."""
    name: str
    receipts: frozenset[str]
    """What earlier runs recorded of this block."""


def denoise_store(
    image: Any,
    out: Location,
    denoiser: Denoiser,
    *,
    channel_axis: ChannelAxis,
    overwrite: bool,
    storage_options: StorageOptions,
    verbose: bool,
) -> zarr.Array:
    """``denoise`` with ``out``. Returns the result's largest level, read-only."""
    destination = OwnStore.at(out, "image", storage_options)
    source = open_images(image, channel_axis, storage_options)
    with drafting(
        destination,
        overwrite=overwrite,
        inputs=[] if source.place is None else [source.place],
        is_resumable=True,
        consolidate=source.is_dataset,
    ) as result:
        earlier = result.read_mark()
        if earlier and earlier["complete"] and dask.is_dask_collection(source.images[0].pixels):
            raise FileExistsError(
                f"{destination} would have to be deleted first, and the Dask array may be reading "
                "from it; choose another name"
            )
        if source.left_out:
            warn(f"{destination} does not keep: {'; '.join(source.left_out)}")
        runner, grids = current_runner(), _grids(source)
        wholes = _start(result, earlier, source, grids, denoiser, overwrite, verbose)
        calibrations = _of_each_plane(runner, result, source, wholes, denoiser, verbose)
        n_threads = denoiser.n_threads or (runner.n_threads() if runner.is_local else 1)
        denoiser = replace(denoiser, n_threads=n_threads)
        _denoise_blocks(runner, source, calibrations, grids, result, denoiser, verbose)
        build_pyramids(runner, source, grids, result, verbose)
    return destination.open(source.images[0].form.path)


def _start(
    result: OwnStore,
    earlier: Mark | None,
    source: ImageSource,
    grids: dict[str, BlockGrid],
    denoiser: Denoiser,
    overwrite: bool,
    verbose: bool,
) -> list[Calibration]:
    """Create the result, or take up this job's earlier run. Returns each image's calibration."""
    digests, calibrations = [], []
    with progress("Sampling", len(source.images), show=verbose and len(source.images) > 1) as meter:
        for image in source.images:
            crops = sampling.crops(image)
            digests.append(_digest(*crops))
            samples = sampling.whole_if_small(image) or crops
            calibrations.append(denoiser.calibrate(samples, image.axes.is_photograph))
            check_rounding(samples, calibrations[-1].noise)
            meter.advance()
    job, job_of_old = _job_digests(source, grids, digests, denoiser)
    if earlier and not earlier["complete"] and earlier.get("job") in (job, job_of_old):
        # Another machine could round the estimate differently, which would show as seams.
        calibrations = list(map(Calibration.from_dict, earlier["calibrations"]))
        if earlier["job"] == job_of_old:  # Its blocks shared one calibration, and so must the rest.
            result.leave_note(_PLANES_NOTE, json.dumps([None] * len(calibrations)).encode())
    elif earlier and not overwrite:
        raise FileExistsError(
            f"{result} is the unfinished result of another input, another prior or other settings. "
            "Repeat that job to finish it, choose another name, or pass overwrite=True "
            "(--overwrite)."
        )
    else:
        result.clear()
    facts = {"job": job, "calibrations": [calibration.to_dict() for calibration in calibrations]}
    create_result(result, source, grids, facts)
    return calibrations


def _job_digests(
    source: ImageSource, grids: dict[str, BlockGrid], samples: list[str], denoiser: Denoiser
) -> tuple[str, str]:
    """A fingerprint of the job, and the one of release 0.2.0, which missed most of the prior."""
    prior, numbers = denoiser.prior, (denoiser.strength, denoiser.sigma, denoiser.data_range)
    of_old = {
        "release": _METHOD_VERSION,
        "input": source.place and redact(source.place),
        "images": [[i.form.path, str(i.form.dtype), vars(i.axes)] for i in source.images],
        "grids": {path: vars(grid) for path, grid in grids.items()},
        "samples": samples,
        "prior": prior and _digest(prior.mixture.weights_, prior.mixture.means_),
        "noise": denoiser.noise and denoiser.noise.to_dict(),
        "settings": [denoiser.quality, *(n if n is None else float(n) for n in numbers)],
    }
    rest = prior and [
        _digest(prior.mixture.precisions_.astype(np.float32)),
        [*prior.patch_shape, float(prior.data_range), bool(prior.remove_mean)],
        prior.channel_ranges,
    ]
    job, job_of_old = (
        _digest(np.frombuffer(json.dumps(facts).encode(), np.uint8))
        for facts in (of_old | {"rest of the prior": rest}, of_old)
    )
    return job, job_of_old


def _of_each_plane(
    runner: Runner,
    result: OwnStore,
    source: ImageSource,
    wholes: list[Calibration],
    denoiser: Denoiser,
    verbose: bool,
) -> list[np.ndarray]:
    """For each image, an array of calibrations whose axes are those that count its planes."""
    shapes = [image.axes.of_planes(image.form.shape) for image in source.images]
    if note := result.read_note(_PLANES_NOTE):
        owns = [own and list(map(Calibration.from_dict, own)) for own in json.loads(note)]
    else:
        owns = []
        for image, shape, whole in zip(source.images, shapes, wholes, strict=True):
            each = partial(sampling.each_plane, runner, image, verbose)
            owns.append(
                denoiser.calibrate_planes(whole, math.prod(shape), each, image.axes.is_photograph)
            )
        entries = [own and [calibration.to_dict() for calibration in own] for own in owns]
        result.leave_note(_PLANES_NOTE, json.dumps(entries).encode())
    if denoiser.estimates_noise:
        report_noise(
            {
                f"{image.form.path} plane {at}".strip() if own else image.form.path: found.noise
                for image, own, whole in zip(source.images, owns, wholes, strict=True)
                for at, found in enumerate(own or [whole])
            }
        )
    return [
        np.array(own, object).reshape(shape) if own else np.full(shape, whole, object)
        for own, shape, whole in zip(owns, shapes, wholes, strict=True)
    ]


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
    calibrations: list[np.ndarray],
    grids: dict[str, BlockGrid],
    result: OwnStore,
    denoiser: Denoiser,
    verbose: bool,
) -> None:
    receipts = defaultdict(set)
    for note in set(result.notes()) - {_PLANES_NOTE}:
        name, _, digest = note.partition(".")
        receipts[name].add(digest)

    def calls(of_earlier_runs: bool) -> Iterator[tuple[Any, ...]]:
        for index, image in enumerate(source.images):
            grid = grids[image.form.path]
            for number in range(len(grid)):
                name, region = f"{index}-{number}", grid.region(number)
                if (name in receipts) == of_earlier_runs:
                    own = list(image.axes.within(calibrations[index], region).flat)
                    outer = _with_margins(region, image, max(map(context_margin, own)))
                    light, given = image.for_task(outer)
                    known = frozenset(receipts.get(name, ()))
                    yield _Block(light, result, region, outer, own, name, known), given

    total = sum(len(grids[image.form.path]) for image in source.images)
    run = partial(in_waves, runner, "denoise", _denoise_block, denoiser)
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


def _with_margins(region: Region, image: LargeImage, margin: int) -> Region:
    outer = list(region)
    for axis in (image.axes.rows, image.axes.columns):
        start = max(outer[axis].start - margin, 0) // ALIGNMENT * ALIGNMENT
        outer[axis] = slice(start, outer[axis].stop + margin)
    return tuple(outer)


def _denoise_block(denoiser: Denoiser, block: _Block, given: Any) -> str | None:
    """Denoise and write one block. Returns the name of a missing chunk, if it met one."""
    image, outer, path = block.image, block.outer, block.image.form.path
    values, hole = image.pixels.read(outer) if given is None else (np.asanyarray(given), None)
    # A receipt is a fingerprint of input and output, so it lapses if either has changed since.
    if block.receipts:
        with suppress(ValueError, RuntimeError):  # A chunk that does not decode is made again.
            if _digest(values, block.result.read(path, block.region)) in block.receipts:
                return hole
    restored = np.array(values, image.form.dtype)
    origin = outer[image.axes.rows].start, outer[image.axes.columns].start
    tasks = denoiser.tasks(
        image.axes.planes(restored), image.planes(values), block.calibrations, origin
    )
    with threads(denoiser.n_threads or 1) as pool:
        for task in tasks:
            stop_if_cancelled()
            task(pool)
    pairs = zip(block.region, outer, strict=True)
    restored = restored[tuple(slice(r.start - o.start, r.stop - o.start) for r, o in pairs)]
    block.result.write(path, block.region, restored)
    block.result.leave_note(f"{block.name}.{_digest(values, restored)}")
    return hole


def _digest(*arrays: np.ndarray) -> str:
    """A short fingerprint of the arrays' values."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:24]
