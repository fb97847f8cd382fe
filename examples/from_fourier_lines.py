"""The manual's picture: a portrait from a fifth of its Fourier lines, as an MRI scanner takes them.

NASA's photograph of Eileen Collins is in the public domain.
"""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from skimage import data

import scalegmrf as sg
from examples.bsds import in_grey, output_folder, parser_for, psnr
from examples.measurements import best_total_variation, fourier_lines, noisy


def main() -> None:
    arguments = parser_for(__doc__, "from_fourier_lines").parse_args()
    side = 24 if arguments.quick else 192
    clean = in_grey(data.astronaut())[30 : 30 + side, 130 : 130 + side]
    operator, score = fourier_lines(clean.shape), partial(psnr, clean=clean)
    measured = noisy(operator @ clean.ravel(), 2, np.random.default_rng(0))
    results = {
        "Zero filling": operator.rmatvec(measured).real.reshape(clean.shape),
        "Total variation": best_total_variation(measured, operator, clean.shape, score),
        "reconstruct": sg.reconstruct(measured, operator, clean.shape),
    }
    panels = {f"{name}, {score(image):.1f} dB": image for name, image in results.items()}
    panels["Original"] = clean
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=255)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(output_folder(arguments) / "reconstruction.png")


if __name__ == "__main__":
    main()
