"""The README's picture: part of NASA's Hubble eXtreme Deep Field, before and after denoising.

The noise is the image's own. Both halves are brightened and enlarged alike, to show it.
"""

import numpy as np
from PIL import Image
from skimage import data

import scalegmrf as sg
from examples.bsds import output_folder, parser_for


def main() -> None:
    arguments = parser_for(__doc__, "before_and_after").parse_args()
    noisy = data.hubble_deep_field()[330:480, 420:620]
    print(sg.estimate_noise(noisy))
    denoised = sg.denoise(noisy, quality="fast" if arguments.quick else "balanced")
    gap = np.full((len(noisy), 2, 3), 255)
    shown = np.rint(255 * (np.hstack([noisy, gap, denoised]) / 255) ** 0.6).astype(np.uint8)
    picture = Image.fromarray(shown.repeat(2, axis=0).repeat(2, axis=1))
    picture.save(output_folder(arguments) / "before-after.png", optimize=True)


if __name__ == "__main__":
    main()
