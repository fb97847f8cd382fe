"""Learned graphs beside Dense() and a known window, on wide and strongly correlated rows.

The first job fits 20 components to 100,000 RGB patches that keep their means. The second fits 10
to 4,000 MNIST digits, which leaves each component fewer rows than columns.
"""

import json
import time
from typing import Any

import numpy as np
from sklearn.datasets import load_digits

import scalegmrf as sg
from benchmarks.tables import dithered_split, read_table
from examples.bsds import output_folder, parser_for, photographs

PATCH_TOL = 0.02  # nats per patch, as fit_patch_prior takes for this size


def random_patches(split: str, count: int, size: int, quick: bool) -> np.ndarray:
    """(count, size · size · 3), as many from each photograph."""
    images, rng, patches = photographs(split, quick=quick).values(), np.random.default_rng(0), []
    for image in images:
        windows = np.lib.stride_tricks.sliding_window_view(image, (size, size, 3))
        corners = (rng.integers(length, size=count // len(images)) for length in windows.shape[:3])
        patches.append(windows[*corners].reshape(-1, size * size * 3))
    return rng.permutation(np.concatenate(patches)).astype(np.float32)


def compare(
    models: dict[str, Any], train: np.ndarray, test: np.ndarray, **options: Any
) -> dict[str, dict[str, float]]:
    results = {}
    for name, precision in models.items():
        mixture = sg.GMRFMixture(precision=precision, random_state=0, **options)
        started = time.perf_counter()
        mixture.fit(train)
        results[name] = {
            "seconds": round(time.perf_counter() - started, 2),
            "held-out nats": round(mixture.score(test), 2),
            "mean edges": float(
                np.mean([np.count_nonzero(np.triu(Q, 1)) for Q in mixture.precisions_])
            ),
            "passes": mixture.n_iter_,
            "converged": mixture.converged_,
        }
        print(name, results[name], flush=True)
    return results


def on_patches(quick: bool) -> dict[str, dict[str, float]]:
    size, count, n_components = (4, 2000, 2) if quick else (8, 100_000, 20)
    window = sg.KnownSupport(sg.grid_support((size, size, 3), window=5))
    train = random_patches("train", count, size, quick)
    test = random_patches("test", 3 * count // 10, size, quick)
    models = {"Dense()": sg.Dense(), "default": None, "5×5 window": window}
    return compare(models, train, test, n_components=n_components, tol=PATCH_TOL)


def on_digits(quick: bool) -> dict[str, dict[str, float]]:
    X, labels = load_digits(return_X_y=True) if quick else read_table("mnist")
    train, test, _ = dithered_split(X, labels, seed=0)
    return compare({"Dense()": sg.Dense(), "default": None}, train, test, n_components=10)


def main() -> None:
    jobs = {"patches": on_patches, "mnist": on_digits}
    parser = parser_for(__doc__, "learned_graphs")
    parser.add_argument("--job", choices=jobs, help="only this one")
    arguments = parser.parse_args()
    if not arguments.quick:
        on_patches(quick=True)  # loads the compiled code
    for name in [arguments.job] if arguments.job else jobs:
        print(f"\n{name}")
        results = jobs[name](arguments.quick)
        (output_folder(arguments) / f"{name}.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
