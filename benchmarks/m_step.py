"""One component's M-step on one thread: on a known support, then with a learned graph."""

import json
import os
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import scalegmrf as sg
from benchmarks.dense_problems import estimate_densely
from examples.bsds import output_folder, parser_for, photographs
from scalegmrf.fitting.schedules.stepwise import ROUGH_GAP
from scalegmrf.precision.base import Problem


def covariances_by_contrast(shape: tuple[int, int, int], count: int, quick: bool) -> np.ndarray:
    """Of real patches less their channel means, in ``count`` groups from flat to textured."""
    random, patches = np.random.default_rng(0), []
    for image in photographs("train", quick=quick).values():
        windows = np.lib.stride_tricks.sliding_window_view(image[..., : shape[2]], shape)
        patches.append(windows[*(random.integers(size, size=200) for size in windows.shape[:3])])
    pixels = np.concatenate(patches).astype(np.float64)
    X = (pixels - pixels.mean(axis=(1, 2), keepdims=True)).reshape(len(pixels), -1)
    groups = np.array_split(X[np.argsort(X.var(axis=1))], count)
    return np.array([rows.T @ rows / len(rows) + np.eye(X.shape[1]) / 12 for rows in groups])


def patch_covariances(quick: bool) -> np.ndarray:
    """Twelve (192, 192) matrices: those of scatter/rgb.npz if it is there, else like them."""
    path = Path(os.environ.get("SCALEGMRF_DATA", ""), "scatter", "rgb.npz")
    if path.exists() and not quick:
        return np.load(path)["S"]
    return covariances_by_contrast((8, 8, 3), 12, quick)


def milliseconds_each(solve: Callable[[np.ndarray], object], matrices: np.ndarray) -> float:
    with threadpool_limits(1):
        solve(matrices[0])
        started = time.perf_counter()
        for S in matrices:
            solve(S)
    return 1000 * (time.perf_counter() - started) / len(matrices)


def known_support(shape: tuple[int, int, int], quick: bool) -> dict[str, float]:
    """From a cold start on the 5×5 window."""
    support = sg.grid_support(shape, window=5)
    model = sg.KnownSupport(support)
    if shape == (8, 8, 3):
        matrices = patch_covariances(quick)
    else:
        matrices = covariances_by_contrast(shape, 2, quick)
    solvers: dict[str, Callable[[np.ndarray], object]] = {
        "M-step": lambda S: estimate_densely(model, [Problem(0, S, 5000)]),
        "auto": lambda S: sg.solve_known_support(S, support),
        "newton": lambda S: sg.solve_known_support(S, support, method="newton"),
    }
    return {name: milliseconds_each(solve, matrices) for name, solve in solvers.items()}


def patch_components(quick: bool) -> list[np.ndarray]:
    """For each covariance of patches, 2,250 Gaussian rows."""
    random, covariances = np.random.default_rng(0), patch_covariances(quick)[: 1 if quick else None]
    return [random.normal(size=(2250, len(S))) @ np.linalg.cholesky(S).T for S in covariances]


def digit_components() -> list[np.ndarray]:
    """The rows of each MNIST digit, or none if the table is not there."""
    path = Path(os.environ.get("SCALEGMRF_DATA", ""), "tables", "mnist.npz")
    if not path.exists():
        return []
    X, y = (np.load(path)[name] for name in "Xy")
    return [X[y == digit] for digit in np.unique(y)]


def learned_graph(components: list[np.ndarray], alpha: float | str) -> dict[str, float]:
    """Mean milliseconds for a fit's first M-step, one with half its rows new, and its last."""
    model, figures = sg.DebiasedGlasso(alpha), []
    with threadpool_limits(1):
        for rows in [components[0], *components]:  # the first also loads the kernels
            N, last, times = 2 * len(rows) // 3, None, []
            for batch, gap in ((rows[:N], ROUGH_GAP), (rows[-N:], ROUGH_GAP), (rows[-N:], 0.0)):
                S = np.cov(batch.T) + np.eye(rows.shape[1]) / 12
                previous, state = (last.precision, last.state) if last else (None, {})
                started = time.perf_counter()
                (last,) = estimate_densely(model, [Problem(0, S, N, previous, state, gap)])
                times.append(1000 * (time.perf_counter() - started))
            figures.append([last.n_parameters - len(S), *times])
    return dict(zip(("edges", "first", "warm", "last"), np.mean(figures[1:], axis=0), strict=True))


def main() -> None:
    arguments = parser_for(__doc__, "m_step").parse_args()
    shapes = [(4, 4, 1)] if arguments.quick else [(8, 8, 1), (8, 8, 3), (16, 16, 3)]
    known = {str(shape): known_support(shape, arguments.quick) for shape in shapes}
    for shape, times in known.items():
        print(f"{shape}: " + ", ".join(f"{name} {ms:.3g} ms" for name, ms in times.items()))
    data = {"patches": patch_components(arguments.quick)}
    if not arguments.quick and (digits := digit_components()):
        data["MNIST"] = digits
    learned = {}
    for (name, components), alpha in product(data.items(), (0.7, 0.3, "auto")):
        learned[f"{name}, alpha={alpha}"] = figures = learned_graph(components, alpha)
        print(f"{name}, alpha={alpha}: " + ", ".join(f"{k} {v:.0f}" for k, v in figures.items()))
    results = {"known_support_ms": known, "learned_graph_ms": learned}
    (output_folder(arguments) / "results.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
