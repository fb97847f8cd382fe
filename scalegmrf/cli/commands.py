"""The ``scalegmrf`` command. Heavy modules load inside each command, so that --help is quick."""

import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import scalegmrf as sg
from scalegmrf.cli.fit_command import fit
from scalegmrf.cli.options import (
    Components,
    DataRange,
    Overwrite,
    PatchCount,
    Quiet,
    Scheduler,
    Seed,
    connected,
)
from scalegmrf.cli.terminal import report, say

if TYPE_CHECKING:
    from scalegmrf.imaging.files.picture_restoration import Restoration

app = typer.Typer(
    help="Fit Gaussian mixtures with sparse precision matrices to image patches, and restore "
    "images with them. Start with: scalegmrf demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Color = StrEnum("Color", ["rgb", "gray"])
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
Source = Annotated[Path, Argument(exists=True, help="An image, or a folder of images.")]
Target = Annotated[Path, Argument(help="The image, or the folder, to write.")]
_QUALITY = Option(help="Trades time for quality.")


def main() -> None:
    """Run the command. A failure prints one line and exits with 1; wrong usage exits with 2."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            app(prog_name="scalegmrf")
        except (ImportError, MemoryError, OSError, RuntimeError, ValueError) as error:
            if os.environ.get("SCALEGMRF_TRACEBACK"):
                raise
            report("error", str(error) or type(error).__name__)
            sys.exit(1)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"scalegmrf {sg.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Holds the options that come before a command."""


@app.command()
def demo(
    folder: Annotated[Path, Argument(help="Where to write.")] = Path("scalegmrf-demo"),
    n_patches: PatchCount = 200_000,
    components: Components = 50,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Train a small prior and denoise a photograph, in about a minute."""
    from scalegmrf.imaging.demo import SIGMA, run_demo

    outcome = run_demo(folder, n_patches, components, overwrite=overwrite, verbose=not quiet)
    say(f"PSNR with noise of sigma {SIGMA}: {outcome.noisy_psnr:.2f} dB")
    say(f"PSNR after denoising:        {outcome.denoised_psnr:.2f} dB")
    say(f"Noisy, denoised and original, side by side: {outcome.picture}")


@app.command()
def patches(
    images: Annotated[list[Path], Argument(exists=True, help="Folders of images, or files.")],
    store: Annotated[str, Argument(help="The Zarr store to write: a path or a URL.")],
    n_patches: PatchCount = 1_000_000,
    patch_size: Annotated[int, Option(min=2, help="Height and width in pixels.")] = 8,
    color: Annotated[Color, Option(help="Other images are converted.")] = Color.rgb,
    data_range: DataRange = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Sample patches from photographs into a store.

    Example: scalegmrf patches photos/ patches.zarr -n 1000000
    """
    with connected(scheduler):
        written = sg.extract_patches(
            images,
            store,
            n_patches,
            patch_size=patch_size,
            color="rgb" if color == Color.rgb else "gray",
            data_range=data_range,
            random_state=seed,
            overwrite=overwrite,
            verbose=not quiet,
        )
    say(f"Wrote {written.shape[0]:,} patches of {written.shape[1]} values to {store}")


app.command()(fit)


@app.command()
def denoise(
    source: Source,
    target: Target,
    sigma: Sigma = None,
    strength: Annotated[
        float, Option(min=0, help="Above 1 smooths more, and below 1 keeps more grain.")
    ] = 1.0,
    quality: Annotated[DenoisingQuality, _QUALITY] = DenoisingQuality.balanced,
    prior: PriorFile = None,
    data_range: DataRange = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Remove noise from an image, or from a folder of images.

    Example: scalegmrf denoise noisy.png clean.png
    """
    options = {
        "sigma": sigma,
        "strength": strength,
        "quality": quality.value,
        "data_range": data_range,
    }
    restore = _restoration(sg.denoise, options, {"prior": prior})
    _restore(source, target, restore, scheduler, overwrite, quiet)


@app.command()
def inpaint(
    source: Source,
    mask: Annotated[
        Path,
        Argument(exists=True, dir_okay=False, help="An image or .npy array: white where missing."),
    ],
    target: Target,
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
    restore = _restoration(sg.inpaint, options, {"prior": prior, "mask": mask})
    _restore(source, target, restore, scheduler, overwrite, quiet)


@app.command()
def deblur(
    source: Source,
    kernel: Annotated[
        Path,
        Argument(exists=True, dir_okay=False, help="An image or .npy array of a blurred point."),
    ],
    target: Target,
    sigma: Sigma = None,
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
    options = {"sigma": sigma, "quality": quality.value, "data_range": data_range}
    restore = _restoration(sg.deblur, options, {"prior": prior, "kernel": kernel})
    _restore(source, target, restore, scheduler, overwrite, quiet)


@app.command()
def info(
    path: Annotated[str, Argument(help="A prior, model, checkpoint or store: a path or a URL.")],
) -> None:
    """Describe a prior, a model, a checkpoint or a patch store."""
    from scalegmrf.cli.facts import describe

    facts = describe(path)
    for name, value in facts.items():
        say(f"{name + ':':<{max(map(len, facts)) + 2}}{value}")


@app.command()
def doctor(
    store: Annotated[str | None, Argument(help="Check that every worker can read this.")] = None,
    scheduler: Scheduler = None,
) -> None:
    """Report each worker's versions, GPU and access to a store. Exits with 1 on a fault."""
    from scalegmrf.engine.doctor import examine

    here = examine()[0].versions
    with connected(scheduler):
        reports = examine(store)
    n_faults = 0
    for found in reports:
        say(found.worker)
        say("  " + ", ".join(f"{name} {version}" for name, version in found.versions.items()))
        say(f"  GPU: {'' if found.gpu.usable else 'none usable: '}{found.gpu.detail}")
        if store is not None and found.store_error is None:
            say("  store: readable")
        faults = [
            f"{name} is {found.versions.get(name)} there, but {here[name]} here"
            for name in ("scalegmrf", "dask", "distributed")
            if found.versions.get(name) != here[name]
        ]
        if found.gpu.expected and not found.gpu.usable:
            faults.append("it was started as a GPU worker, but cannot use a GPU")
        if found.store_error is not None:
            faults.append(f"it cannot read the store: {found.store_error}")
        for fault in faults:
            say(f"  FAULT: {fault}")
        n_faults += len(faults)
    if n_faults:
        raise RuntimeError(f"found {n_faults} fault(s) on {len(reports)} worker(s)")


def _restoration(
    function: Callable[..., Any], options: dict[str, Any], files: dict[str, str | Path | None]
) -> "Restoration":
    from scalegmrf.imaging.files.picture_restoration import Restoration
    from scalegmrf.storage.locations import is_url

    located = {
        name: str(path) if is_url(path) else os.path.abspath(os.path.expanduser(path))
        for name, path in files.items()
        if path is not None
    }
    return Restoration(function, options, located)


def _restore(
    source: Path,
    target: Path,
    restore: "Restoration",
    scheduler: str | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    from scalegmrf.imaging.files.file_restoration import restore_file, restore_folder

    if scheduler and not source.is_dir():
        raise typer.BadParameter("it shares out a folder, not one image", param_hint="--scheduler")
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
    say(f"Wrote {outcome.n_written} images to {target}" if source.is_dir() else f"Wrote {target}")
    if n_failed := len(outcome.failures):
        raise ValueError(f"{n_failed} images could not be restored; see the warnings above")
