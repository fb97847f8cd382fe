"""The fixed cost of ``scalegmrf denoise``: seconds for a photograph too small to take any.

With ``--against``, another checkout takes turns with this one, on the same interpreter.
"""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

from examples.bsds import output_folder, parser_for


def seconds(checkout: Path, image: Path) -> float:
    """From the start of the process to its end, with every default."""
    command = ["denoise", image.name, f"clean-{image.name}", "--overwrite", "--quiet"]
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "scalegmrf", *command],
        cwd=image.parent,
        env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - started


def main() -> None:
    parser = parser_for(__doc__, "command_cost")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    checkouts = {"This checkout": Path(__file__).parents[1]}
    if arguments.against:
        checkouts["The other"] = arguments.against
    image = output_folder(arguments) / "small.png"
    noisy = np.random.default_rng(0).normal(data.astronaut()[100:132, 200:232], 20)
    Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8)).save(image)

    if not arguments.quick:  # The first run compiles the kernels and fills the caches.
        for checkout in checkouts.values():
            seconds(checkout, image)
    times: dict[str, list[float]] = {name: [] for name in checkouts}
    for _ in range(1 if arguments.quick else arguments.repeats):
        for name, checkout in checkouts.items():
            times[name].append(seconds(checkout, image))
    for name, found in times.items():
        print(f"{name}: {statistics.median(found):.2f} s ({min(found):.2f} to {max(found):.2f})")


if __name__ == "__main__":
    main()
