"""Draw the graph that SharedGraph has learned for patches, beside the paper's 5×5 window.

Give it a prior from: scalegmrf fit patches.zarr prior.npz --precision shared --max-edges 5106
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import scalegmrf as sg
from examples.bsds import output_folder, parser_for, photographs

WINDOW = 5


def draw_stencil(prior: sg.PatchPrior) -> Figure:
    """The neighbours of the middle pixel in the heaviest component, a row for each channel."""
    height, width, n_channels = prior.patch_shape
    component = int(prior.mixture.weights_.argmax())
    figure = Figure(figsize=(2 * n_channels + 1.5, 1.9 * n_channels + 0.4), layout="constrained")
    for channel, axes in enumerate(figure.subplots(n_channels, squeeze=False)[:, 0]):
        sg.plot.stencil(prior, component, channel=channel, ax=axes)
        axes.set(title="", ylabel=f"Channel {channel}")
        for panel in range(n_channels):
            corner = (panel * width + width // 2 - WINDOW / 2, height // 2 - WINDOW / 2)
            axes.add_patch(Rectangle(corner, WINDOW, WINDOW, fill=False, linestyle="--"))
    edges = prior.mixture.graph(component).toarray() != 0
    inside = edges[sg.grid_support(prior.patch_shape, window=WINDOW).mask].sum() / edges.sum()
    figure.suptitle(f"{edges.sum() // 2:,} edges, {inside:.0%} of them inside the dashed window")
    return figure


def small_prior() -> sg.PatchPrior:
    images = photographs("train", quick=True).values()
    windows = [np.lib.stride_tricks.sliding_window_view(image[..., 1], (6, 6)) for image in images]
    patches = np.concatenate(windows).reshape(-1, 6, 6)
    return sg.fit_patch_prior(patches, 3, precision=sg.SharedGraph(150), random_state=0)


def main() -> None:
    parser = parser_for(__doc__, "learned_stencil")
    parser.add_argument("prior", nargs="?", type=Path)
    arguments = parser.parse_args()
    if arguments.prior is None and not arguments.quick:
        parser.error("give a prior, or --quick")
    prior = small_prior() if arguments.prior is None else sg.load(arguments.prior)
    draw_stencil(prior).savefig(output_folder(arguments) / "learned_stencil.png", dpi=80)


if __name__ == "__main__":
    main()
