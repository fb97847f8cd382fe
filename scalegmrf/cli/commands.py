"""The ``scalegmrf`` command. Heavy modules load inside each command, so that --help is quick."""

import atexit
import gc
import logging
import os
import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import scalegmrf as sg
from scalegmrf.cli.compile_command import compile_ahead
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
from scalegmrf.cli.restoring_commands import ChannelAxis, deblur, denoise, inpaint, parse_axis
from scalegmrf.cli.terminal import report, say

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


def main() -> None:
    """Run the command. A failure prints one line and exits with 1; wrong usage exits with 2."""
    # tifffile logs its doubts about a file. Those that matter become errors of ours.
    logging.getLogger("tifffile").addHandler(logging.NullHandler())
    _collect_garbage_seldom()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            app(prog_name="scalegmrf")
        except (ImportError, MemoryError, OSError, RuntimeError, ValueError) as error:
            if os.environ.get("SCALEGMRF_TRACEBACK"):
                raise
            report("error", str(error) or type(error).__name__)
            sys.exit(1)


def _collect_garbage_seldom() -> None:
    """Imports make a great many objects that live on, and searching them is time lost."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)  # spares the searches at exit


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
    images: Annotated[
        list[str], Argument(help="Images, TIFF stacks, folders of those, or Zarr stores.")
    ],
    store: Annotated[str, Argument(help="The Zarr store to write: a path or a URL.")],
    n_patches: PatchCount = 1_000_000,
    patch_size: Annotated[int, Option(min=2, help="Height and width in pixels.")] = 8,
    color: Annotated[
        Color | None,
        Option(
            help="Other images are converted. [default: rgb for photographs; "
            "stacks and stores keep their channels]"
        ),
    ] = None,
    channel_axis: ChannelAxis = "auto",
    data_range: DataRange = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Sample patches from images into a store.

    Example: scalegmrf patches photos/ patches.zarr -n 1000000
    """
    from scalegmrf.storage.locations import is_url

    for name in images:
        if not (is_url(name) or os.path.exists(name)):
            raise typer.BadParameter(f"there is no image or store {name}", param_hint="IMAGES")
    axis = parse_axis(channel_axis)
    with connected(scheduler):
        written = sg.extract_patches(
            images,
            store,
            n_patches,
            patch_size=patch_size,
            color=None if color is None else "rgb" if color == Color.rgb else "gray",
            channel_axis=axis,
            data_range=data_range,
            random_state=seed,
            overwrite=overwrite,
            verbose=not quiet,
        )
    say(f"Wrote {written.shape[0]:,} patches of {written.shape[1]} values to {store}")


for command in (fit, denoise, inpaint, deblur):
    app.command()(command)
app.command("compile")(compile_ahead)


@app.command()
def info(
    path: Annotated[str, Argument(help="A prior, model, checkpoint or store: a path or a URL.")],
) -> None:
    """Describe a prior, a model, a checkpoint or a patch store."""
    from scalegmrf.cli.file_facts import describe

    facts = describe(path)
    for name, value in facts.items():
        say(f"{name + ':':<{max(map(len, facts)) + 2}}{value}")


@app.command()
def doctor(
    store: Annotated[str | None, Argument(help="Check that every worker can read this.")] = None,
    scheduler: Scheduler = None,
) -> None:
    """Report each worker's versions, GPU and access to a store. Exits with 1 on a fault."""
    from scalegmrf.cli.doctor import examine

    here = examine()[0].versions
    with connected(scheduler):
        reports = examine(store)
    n_faults = 0
    for found in reports:
        say(found.worker)
        say("  " + ", ".join(f"{name} {version}" for name, version in found.versions.items()))
        say(f"  GPU: {'' if found.gpu.usable else 'none usable: '}{found.gpu.detail}")
        for line in found.speeds():
            say(f"    {line}")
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
