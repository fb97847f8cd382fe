"""The ``scalegmrf fit`` command. Heavy modules load inside it, so that --help is quick."""

import os
from enum import StrEnum
from typing import Annotated, Any

import typer
from typer import Argument, Option

import scalegmrf as sg
from scalegmrf.cli.options import (
    Components,
    DataRange,
    Overwrite,
    Quiet,
    Scheduler,
    Seed,
    connected,
)
from scalegmrf.cli.terminal import say

Precision = StrEnum(
    "Precision", ["window", "shared", "adaptive", "dense", "debiased", "glasso", "lowrank"]
)
_OPTION_OF = {
    "window": "window",
    "shared": "max_edges",
    "debiased": "alpha",
    "glasso": "alpha",
    "lowrank": "rank",
}


def fit(
    store: Annotated[str, Argument(help="A store from 'patches': a path or a URL.")],
    output: Annotated[str, Argument(help="The prior to write (.npz): a path or a URL.")],
    components: Components = 200,
    precision: Annotated[Precision, Option(help="The model of each matrix.")] = Precision.window,
    window: Annotated[int | None, Option(help="For 'window': its odd width. [default: 5]")] = None,
    max_edges: Annotated[
        int | None, Option(min=0, help="For 'shared': the most edges in the graph.")
    ] = None,
    alpha: Annotated[float | None, Option(help="For 'debiased' and 'glasso': the penalty.")] = None,
    rank: Annotated[int | None, Option(help="For 'lowrank': the rank.")] = None,
    max_iter: Annotated[int, Option(min=1, help="The most EM iterations.")] = 100,
    tol: Annotated[
        float | None,
        Option(min=0, help="Stop at this gain, in nats per patch. [default: 0.02 for 8x8 RGB]"),
    ] = None,
    checkpoint: Annotated[
        str | None, Option(metavar="FILE", help="Save progress here; repeat the command to resume.")
    ] = None,
    device: Annotated[str, Option(help="Where to solve: auto, cpu or gpu.")] = "auto",
    data_range: DataRange = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    held_out: Annotated[
        str | None, Option(metavar="STORE", help="Other patches, to score after each pass.")
    ] = None,
) -> None:
    """Fit a prior to a store of patches.

    Example: scalegmrf fit patches.zarr prior.npz -k 200 --checkpoint fit.ckpt
    """
    from scalegmrf.storage.atomic import check_writable, remove_leftovers

    remove_leftovers(output)
    check_writable(output, overwrite=overwrite)
    if checkpoint is not None and os.path.abspath(checkpoint) == os.path.abspath(output):
        raise typer.BadParameter("it must differ from the output", param_hint="--checkpoint")
    model = _precision_model(
        precision, store, window=window, max_edges=max_edges, alpha=alpha, rank=rank
    )
    stopping: dict[str, Any] = {} if tol is None else {"tol": tol}
    with connected(scheduler):
        prior = sg.fit_patch_prior(
            store,
            components,
            precision=model,
            data_range=data_range,
            held_out=held_out,
            max_iter=max_iter,
            checkpoint=checkpoint,
            device=device,
            random_state=seed,
            verbose=int(not quiet),
            **stopping,
        )
    prior.save(output, overwrite=overwrite)
    mixture = prior.mixture
    say(f"Wrote {output}: {mixture.n_iter_} iterations, {mixture.lower_bound_:.3f} nats per patch")
    if prior.held_out_scores:
        say(f"Held out: {prior.held_out_scores[-1]:.3f} nats per patch, within their subspace")


def _precision_model(kind: Precision, store: str, **given: Any) -> Any:
    takes = _OPTION_OF.get(kind)
    for name, setting in given.items():
        if setting is not None and name != takes:
            option = "--" + name.replace("_", "-")
            raise typer.BadParameter(f"--precision {kind} does not take it", param_hint=option)
    value: Any = given.get(takes or "")
    if value is None and kind in (Precision.glasso, Precision.lowrank):
        raise typer.BadParameter(f"--precision {kind} needs it", param_hint=f"--{takes}")
    match kind:
        case Precision.window if value is not None:
            from scalegmrf.imaging.patch_rows import open_patches

            return sg.KnownSupport(sg.grid_support(open_patches(store).patch_shape, window=value))
        case Precision.shared:
            return sg.SharedGraph(value)
        case Precision.adaptive:
            return sg.AdaptiveGraph()
        case Precision.dense:
            return sg.Dense()
        case Precision.debiased:
            return sg.DebiasedGlasso("auto" if value is None else value)
        case Precision.glasso:
            return sg.Glasso(value)
        case Precision.lowrank:
            return sg.LowRank(value)
    return None
