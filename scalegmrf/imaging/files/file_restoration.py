"""Restore image files: one, or a folder of them, here or on a Dask cluster."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from scalegmrf.engine.runners.choice import current_runner
from scalegmrf.errors import warn
from scalegmrf.imaging.files import image_writing
from scalegmrf.imaging.files.image_reading import find_images, read_pictures
from scalegmrf.imaging.files.picture import Picture
from scalegmrf.imaging.files.picture_restoration import (
    Restoration,
    doubt_about_alpha,
    restore_picture,
)
from scalegmrf.imaging.files.tiff_writing import with_description
from scalegmrf.progress import progress
from scalegmrf.storage.atomic import atomic_write, check_writable, remove_leftovers

# Where GIS programs keep coordinates, masks and band names, and photo managers keep captions.
_SIDECARS_OF_THE_STEM = (".wld", ".prj", ".xmp")
_SIDECARS_OF_THE_NAME = (".aux.xml", ".msk", ".xmp")
_MOST_NAMES = 10


@dataclass(frozen=True)
class Report:
    """What there is to tell of restored files. It is a value, since workers cannot print."""

    n_written: int = 0
    findings: tuple[str, ...] = ()
    """The noise that was estimated."""
    warnings: tuple[str, ...] = ()
    failures: tuple[str, ...] = ()


def restore_file(
    source: Path, target: Path, restore: Restoration, *, overwrite: bool, in_folder: bool = False
) -> Report:
    """Write a restored copy that keeps all else, or that comes with a warning of what it lacks.

    ``in_folder`` says that the files beside it are being restored too.
    """
    check_writable(target, overwrite=overwrite)
    if not in_folder:
        remove_leftovers(target)
    pictures = read_pictures(source)
    image_writing.check_destination(target, pictures, overwrite=overwrite)
    pictures[0], cautions = _settle_ome_set(pictures[0], target, overwrite, in_folder)
    findings: list[str] = []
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
    if pending:
        check_writable(target / pending[0][1].name, overwrite=True)
    for leftover in list(target.rglob("*.partial")):  # One listing serves all the images.
        remove_leftovers(leftover.with_name(leftover.name.rsplit(".", 2)[0] or leftover.name))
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
        report = restore_file(source, target, restore, overwrite=overwrite, in_folder=True)
    except (MemoryError, OSError, ValueError) as error:
        return Report(failures=(str(error) if str(source) in str(error) else f"{source}: {error}",))
    return replace(report, findings=tuple(f"{source.name}: {line}" for line in report.findings))


def _settle_ome_set(
    picture: Picture, target: Path, overwrite: bool, in_folder: bool
) -> tuple[Picture, list[str]]:
    """Keep an OME-TIFF from leading to unrestored pixels, and name the files that it lacks."""
    ome = picture.ome
    if ome is None:
        return picture, []
    folder = ome.path.parent
    if image_writing.output_format(target) != "TIFF" or not ome.stays_in_set(target):
        picture = with_description(picture, ome.xml_alone(target.name))
        caution = (
            f"{target} holds only the planes of {ome.path.name}, and no longer belongs to its OME "
            f"data set with {_listed(ome.others)}; restore their folder to keep the set whole"
        )
        return picture, [caution] if ome.others else []
    if ome.companion:
        _copy(folder / ome.companion, target.parent / ome.companion, overwrite)
    others = [name for name in ome.others if name != ome.companion]
    if absent := [name for name in others if not (folder / name).is_file()]:
        return picture, [f"{target} is one file of an OME data set that lacks {_listed(absent)}"]
    caution = (
        f"{target} is one file of an OME data set; to be read whole, it needs {_listed(others)} "
        "restored into the same folder, without a change of name"
    )
    return picture, [caution] if others and not in_folder else []


def _copy(source: Path, target: Path, overwrite: bool) -> None:
    content = source.read_bytes()
    if not (target.is_file() and target.read_bytes() == content):
        # Another worker may be writing the same copy, for another file of the set.
        with atomic_write(target, overwrite=overwrite or not target.exists()) as file:
            file.write(content)


def _listed(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {rest:,} more" if rest > 0 else "")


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
