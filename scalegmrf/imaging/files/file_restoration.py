"""Restore image files: one, or a folder of them, here or on a Dask cluster."""

import functools
import os
from dataclasses import dataclass, replace
from pathlib import Path

from scalegmrf.engine.runner_choice import current_runner
from scalegmrf.errors import warn
from scalegmrf.imaging.files import image_writing
from scalegmrf.imaging.files.image_reading import find_images, read_pictures
from scalegmrf.imaging.files.picture_restoration import (
    Restoration,
    doubt_about_alpha,
    restore_picture,
)
from scalegmrf.imaging.files.tiff_writing import names_other_files
from scalegmrf.progress import progress

# Where GIS programs keep coordinates, masks and band names, and photo managers keep captions.
_SIDECARS_OF_THE_STEM = (".wld", ".prj", ".xmp")
_SIDECARS_OF_THE_NAME = (".aux.xml", ".msk", ".xmp")


@dataclass(frozen=True)
class Report:
    """What there is to tell of restored files. It is a value, since workers cannot print."""

    n_written: int = 0
    findings: tuple[str, ...] = ()
    """The noise that was estimated."""
    warnings: tuple[str, ...] = ()
    failures: tuple[str, ...] = ()


def restore_file(source: Path, target: Path, restore: Restoration, *, overwrite: bool) -> Report:
    """Write a restored copy that keeps all else, or that comes with a warning of what it lacks."""
    pictures = read_pictures(source)
    image_writing.check_destination(target, pictures, overwrite=overwrite)
    findings: list[str] = []
    cautions = []
    has_several = sum(not picture.is_mask for picture in pictures) > 1
    for number, picture in enumerate(pictures):
        if restore.channel_axis != "auto":
            picture = replace(picture, channel_axis=restore.channel_axis)
        if doubt := doubt_about_alpha(picture):
            cautions.append(f"{source}: {doubt}")
        pictures[number], found = restore_picture(picture, restore)
        findings += [f"Image {number + 1}: {line}" if has_several else line for line in found]
    if lost := image_writing.write_pictures(target, pictures, overwrite=overwrite):
        cautions.append(f"{target} does not keep: {'; '.join(lost)}")
    if sidecars := _sidecars_left_behind(source, target):
        cautions.append(
            f"{target} does not keep the metadata in {', '.join(sidecars)}; "
            "copy that beside it, under the new name"
        )
    if names_other_files(pictures[0]):
        cautions.append(
            f"{target} is one file of an OME data set; to be read whole, the other files must be "
            "restored into the same folder, and all must keep their names"
        )
    return Report(1, tuple(findings), tuple(dict.fromkeys(cautions)))


def restore_folder(
    source: Path, target: Path, restore: Restoration, *, overwrite: bool, verbose: bool
) -> Report:
    """Restore each image to the same relative path, going on past those that fail.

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
        warn(
            f"kept {len(pairs) - len(pending)} results that are already in {target}; "
            "pass --overwrite to make them again"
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
    return Report(
        sum(outcome.n_written for outcome in outcomes),
        tuple(line for outcome in outcomes for line in outcome.findings),
        tuple(line for outcome in outcomes for line in outcome.warnings),
        tuple(line for outcome in outcomes for line in outcome.failures),
    )


def _attempt(source: Path, target: Path, restore: Restoration, overwrite: bool) -> Report:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        report = restore_file(source, target, restore, overwrite=overwrite)
    except (MemoryError, OSError, ValueError) as error:
        return Report(failures=(str(error) if str(source) in str(error) else f"{source}: {error}",))
    return replace(report, findings=tuple(f"{source.name}: {line}" for line in report.findings))


def _sidecars_left_behind(source: Path, target: Path) -> list[str]:
    """The names of the files of metadata that lie beside ``source``, and not beside ``target``."""

    def sidecars(image: Path) -> list[Path]:
        # A world file's suffix is the first and last letters of its image's, and then "w".
        suffix = image.suffix.lower()
        world = f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w"
        names = [image.stem + ending for ending in (*world, *_SIDECARS_OF_THE_STEM)]
        names += [image.name + ending for ending in _SIDECARS_OF_THE_NAME]
        return [image.with_name(name) for name in names]

    pairs = zip(sidecars(source), sidecars(target), strict=True)
    return [old.name for old, new in pairs if os.path.isfile(old) and not os.path.isfile(new)]


def _writable_name(path: Path) -> Path:
    """Formats that we only read become PNG, under a name that no other input can claim."""
    is_writable = path.suffix.lower() in image_writing.SUFFIXES
    return path if is_writable else path.with_name(f"{path.name}.png")
