"""The commands that restore images. Heavy modules load inside them, so that --help is quick."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

import scalegmrf as sg
from scalegmrf.cli.options import (
    DataRange,
    Overwrite,
    Quiet,
    Scheduler,
    connected,
)
from scalegmrf.cli.terminal import report, say

if TYPE_CHECKING:
    from scalegmrf.imaging.files.picture_restoration import Restoration

Quality = StrEnum("Quality", ["fast", "balanced", "best"])
DenoisingQuality = StrEnum("DenoisingQuality", ["fast", "balanced", "best", "paper"])

PriorFile = Annotated[
    str | None, Option("--prior", metavar="FILE", help="A prior from 'fit'. [default: bundled]")
]
Sigma = Annotated[
    float | None,
    Option(
        min=0,
        help="Standard deviation of the noise, in the file's units: 25 in 8 bits is 6425 in 16. "
        "[default: estimated]",
    ),
]
ChannelAxis = Annotated[
    str,
    Option(
        metavar="N|none",
        show_default=False,
        help="The axis that holds channels, none of them alpha. [default: as the file says]",
    ),
]
Source = Annotated[Path, Argument(exists=True, help="An image, or a folder of images.")]
Target = Annotated[Path, Argument(help="The image, or the folder, to write.")]
_QUALITY = Option(help="Trades time for quality.")


def denoise(
    source: Annotated[
        str, Argument(help="An image, a folder of images, or a Zarr store's path or URL.")
    ],
    target: Annotated[str, Argument(help="The image, the folder or the store to write.")],
    sigma: Sigma = None,
    strength: Annotated[
        float, Option(min=0, help="Above 1 smooths more, and below 1 keeps more grain.")
    ] = 1.0,
    channel_axis: ChannelAxis = "auto",
    quality: Annotated[DenoisingQuality, _QUALITY] = DenoisingQuality.balanced,
    prior: PriorFile = None,
    data_range: DataRange = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Remove noise from an image, a folder of images, or a Zarr or OME-Zarr store.

    Example: scalegmrf denoise noisy.png clean.png
    """
    options = {
        "sigma": sigma,
        "strength": strength,
        "quality": quality.value,
        "data_range": data_range,
    }
    restore = _restoration(sg.denoise, options, {"prior": prior}, channel_axis)
    if _is_store(source):
        _denoise_store(source, target, restore, scheduler, overwrite, quiet)
        return
    if not os.path.exists(source):
        raise typer.BadParameter(f"there is no image or store {source}", param_hint="SOURCE")
    _restore(Path(source), Path(target), restore, scheduler, overwrite, quiet)


def inpaint(
    source: Source,
    mask: Annotated[
        Path,
        Argument(
            exists=True,
            dir_okay=False,
            help="An image, white where pixels are missing; or a .npy array, which may have a "
            "plane for each channel.",
        ),
    ],
    target: Target,
    channel_axis: ChannelAxis = "auto",
    quality: Annotated[Quality, _QUALITY] = Quality.balanced,
    prior: PriorFile = None,
    data_range: DataRange = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Fill missing pixels, scratches or text.

    Example: scalegmrf inpaint scratched.png mask.png mended.png
    """
    options = {"quality": quality.value, "data_range": data_range}
    restore = _restoration(sg.inpaint, options, {"prior": prior, "mask": mask}, channel_axis)
    _restore(source, target, restore, scheduler, overwrite, quiet)


def deblur(
    source: Source,
    kernel: Annotated[
        Path,
        Argument(exists=True, dir_okay=False, help="An image or .npy array of a blurred point."),
    ],
    target: Target,
    sigma: Sigma = None,
    noise: Annotated[
        Path | None,
        Option(
            exists=True,
            dir_okay=False,
            help="A NoiseModel's to_dict(), saved as JSON. [default: estimated]",
        ),
    ] = None,
    periodic: Annotated[
        bool, Option("--periodic", help="The blur wrapped around the borders.")
    ] = False,
    channel_axis: ChannelAxis = "auto",
    quality: Annotated[Quality, _QUALITY] = Quality.balanced,
    prior: PriorFile = None,
    data_range: DataRange = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Undo a known blur.

    Example: scalegmrf deblur blurred.png kernel.npy sharp.png --sigma 2.5
    """
    options = {
        "sigma": sigma,
        "noise": None if noise is None else _read_noise(noise),
        "periodic": periodic,
        "quality": quality.value,
        "data_range": data_range,
    }
    restore = _restoration(sg.deblur, options, {"prior": prior, "kernel": kernel}, channel_axis)
    _restore(source, target, restore, scheduler, overwrite, quiet)


def _read_noise(path: Path) -> "sg.NoiseModel":
    try:
        return sg.NoiseModel.from_dict(json.loads(path.read_bytes()))
    except (KeyError, TypeError, ValueError) as error:
        message = f"{path} does not hold a NoiseModel's to_dict() as JSON: {error!r}"
        raise typer.BadParameter(message, param_hint="--noise") from None


def _restoration(
    function: Callable[..., Any],
    options: dict[str, Any],
    files: dict[str, str | Path | None],
    channel_axis: str,
) -> "Restoration":
    from scalegmrf.imaging.files.picture_restoration import Restoration
    from scalegmrf.storage.locations import is_url

    located = {
        name: str(path) if is_url(path) else os.path.abspath(os.path.expanduser(path))
        for name, path in files.items()
        if path is not None
    }
    return Restoration(function, options, located, parse_axis(channel_axis))


def _is_store(source: str) -> bool:
    from scalegmrf.storage.store_names import is_store

    return is_store(source)


def parse_axis(given: str) -> int | Literal["auto"] | None:
    """The ``channel_axis`` that the option stands for."""
    if given == "auto":
        return "auto"
    try:
        return None if given.lower() == "none" else int(given)
    except ValueError:
        raise typer.BadParameter("it is a number, or 'none'", param_hint="--channel-axis") from None


def _denoise_store(
    source: str,
    target: str,
    restore: "Restoration",
    scheduler: str | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    from scalegmrf.imaging.files.image_reading import SUFFIXES
    from scalegmrf.imaging.noise.noise_reports import reporting_noise
    from scalegmrf.storage.store_names import ZIP_SUFFIXES

    if Path(target).suffix.lower() in (*SUFFIXES, *ZIP_SUFFIXES):
        raise typer.BadParameter("a store becomes a store, such as out.zarr", param_hint="TARGET")
    arguments = restore.options | restore.read_files()
    arguments["channel_axis"] = restore.channel_axis
    with connected(scheduler), reporting_noise(say):
        sg.denoise(source, out=target, overwrite=overwrite, verbose=not quiet, **arguments)
    say(f"Wrote {target}")


def _restore(
    source: Path,
    target: Path,
    restore: "Restoration",
    scheduler: str | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    from scalegmrf.imaging.files.file_restoration import restore_file, restore_folder

    if _is_store(str(source)):
        raise typer.BadParameter("only 'denoise' takes a Zarr store", param_hint="SOURCE")
    if scheduler and not source.is_dir():
        raise typer.BadParameter(
            "it shares out a folder or a store, not one image", param_hint="--scheduler"
        )
    if source.is_dir():
        with connected(scheduler):
            outcome = restore_folder(
                source, target, restore, overwrite=overwrite, verbose=not quiet
            )
    else:
        restore = replace(restore, options=restore.options | {"verbose": not quiet})
        outcome = restore_file(source, target, restore, overwrite=overwrite)
    for finding in outcome.findings:
        say(finding)
    for warning in outcome.warnings:
        report("warning", warning)
    for failure in outcome.failures:
        report("warning", f"skipped an image: {failure}")
    say(f"Wrote {_images(outcome.n_written)} to {target}" if source.is_dir() else f"Wrote {target}")
    if n_failed := len(outcome.failures):
        raise ValueError(f"{_images(n_failed)} could not be restored; see the warnings above")


def _images(count: int) -> str:
    return "1 image" if count == 1 else f"{count} images"
