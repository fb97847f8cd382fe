"""``reconstruct`` beside total variation and Menon's demosaicing, and ``deblur`` on photon counts.

Total variation gets its best weight for each image, and Richardson and Lucy's method its best
number of steps, both judged against the original. Ours runs with its defaults. Menon's method
(the bench extra) is left out if it is not installed. A repeated command does only what is left.
"""

import importlib.util
import itertools
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import ndimage, signal, sparse
from skimage import data, transform

import scalegmrf as sg
from examples.bsds import Ledger, in_grey, output_folder, parser_for, photographs, psnr, random_for
from examples.measurements import best_total_variation, fourier_lines, halving, noisy, projections

TEST_SLICES = (12, 25, 38)
LEAST_DISTANCE = 4  # in slices, from a training slice to any test slice
PEAKS = (30, 300, 10_000)
BELL = np.outer(*2 * [signal.windows.gaussian(15, 1.6)])

Scores = dict[str, float]
Cases = dict[str, dict[str, Callable[[], Scores]]]


def inverse_problem(
    make_operator: Callable, sigma: float, own: Callable | None, name: str, clean: np.ndarray
) -> Scores:
    operator = make_operator(clean.shape)
    measured = noisy(operator @ clean.ravel(), sigma, random_for(name))
    problem, score = (measured, operator, clean.shape), partial(psnr, clean=clean)
    results = {
        "total variation": best_total_variation(*problem, score),
        "σ estimated": sg.reconstruct(*problem),
        "σ given": sg.reconstruct(*problem, sigma=sigma),
    }
    if own:
        results["own prior"] = sg.reconstruct(*problem, own(), sigma)
    return {method: score(result) for method, result in results.items()}


def denoising(own: Callable, name: str, clean: np.ndarray) -> Scores:
    seen = random_for(name).normal(clean, 15)
    return {
        method: psnr(sg.denoise(seen, prior, sigma=15, data_range=255), clean)
        for method, prior in (("σ given", None), ("own prior", own()))
    }


def demosaicing(_name: str, clean: np.ndarray) -> Scores:
    known = np.eye(3, dtype=bool)[np.add(*np.indices(clean.shape[:2]) % 2)]
    operator = sparse.eye_array(clean.size, format="csr")[np.flatnonzero(known)]
    results = {
        "σ estimated": sg.reconstruct(clean[known], operator, clean.shape),
        "σ given": sg.reconstruct(clean[known], operator, clean.shape, sigma=0),
    }
    if importlib.util.find_spec("colour_demosaicing"):
        from colour_demosaicing import demosaicing_CFA_Bayer_Menon2007

        results["Menon"] = demosaicing_CFA_Bayer_Menon2007((clean * known).sum(axis=2), "RGGB")
    inside = np.s_[8:-8, 8:-8]  # Menon's filters are poor at the border.
    return {method: psnr(result[inside], clean[inside]) for method, result in results.items()}


def photon_counts(peak: float, kernel: np.ndarray, name: str, scene: np.ndarray) -> Scores:
    """Only Richardson and Lucy's method is told that the scene is mirrored at the border."""
    clean, kernel = scene * (peak / scene.max()), kernel / kernel.sum()
    counts = random_for(name).poisson(ndimage.convolve(clean, kernel).clip(0)).astype(float)

    def score(result: np.ndarray) -> float:
        return float(10 * np.log10(peak**2 / np.mean((result - clean) ** 2)))

    def blurred(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        padded = np.pad(image, len(kernel) // 2, "symmetric")
        return signal.fftconvolve(padded, kernel, "valid")

    estimate, scores = np.full_like(counts, counts.mean()), [-np.inf]
    while len(scores) <= 2000 and scores[-1] >= max(scores) - 0.2:
        estimate *= blurred(counts / blurred(estimate, kernel).clip(1e-9), kernel[::-1, ::-1])
        scores.append(score(estimate))
    return {"Richardson–Lucy": max(scores), "deblur": score(sg.deblur(counts, kernel))}


def own_prior(slices: np.ndarray, folder: Path, quick: bool) -> sg.PatchPrior:
    if not (folder / "prior.npz").exists():
        distances = abs(np.arange(len(slices))[:, None] - TEST_SLICES).min(axis=1)
        others = list(slices[distances >= LEAST_DISTANCE])
        n_patches, n_components = (2000, 2) if quick else (200_000, 64)
        patches = sg.extract_patches(
            others, folder / "patches.zarr", n_patches, color="gray", random_state=0, overwrite=True
        )
        sg.fit_patch_prior(patches, n_components, random_state=0).save(folder / "prior.npz")
    return sg.load(folder / "prior.npz")


def spots(side: int) -> np.ndarray:
    """Gaussian spots of width 2 and many heights, on a faint, level background."""
    rng, points = np.random.default_rng(0), np.zeros((side, side))
    count = side**2 // 300
    points[tuple(rng.integers(0, side, (2, count)))] = rng.lognormal(0, 1, count)
    scene = ndimage.gaussian_filter(points, 2)
    return scene + 0.003 * scene.max()


def middle(image: np.ndarray, side: int) -> np.ndarray:
    top, left = ((length - side) // 2 for length in image.shape[:2])
    return image[top : top + side, left : left + side].astype(float)


def cases(folder: Path, quick: bool) -> Cases:
    side = 24 if quick else 256
    colour = dict(itertools.islice(photographs("bsd68", quick=quick).items(), 1 if quick else 6))
    grey = {name: middle(in_grey(image), side) for name, image in colour.items()}
    colour = {name: middle(image, side) for name, image in colour.items()}
    outside = {name: middle(getattr(data, name)(), side) for name in ("astronaut", "coffee")}
    hubble = middle(in_grey(data.hubble_deep_field()), side)
    if quick:
        slices = data.camera()[100:150, : side * side // 2].repeat(2, 1).reshape(50, side, side)
        galaxy, spread = hubble, BELL
    else:
        science = Path(os.environ["SCALEGMRF_DATA"], "science")
        slices, m51 = np.load(science / "mri.npz")["slices"], np.load(science / "m51.npz")
        galaxy, spread = m51["image"].clip(0).astype(float), m51["psf"]
    head = {f"slice {at}": slices[at] / 1 for at in TEST_SLICES[: 1 if quick else None]}
    phantom = {"phantom": 255 * transform.resize(data.shepp_logan_phantom(), (side, side))}
    own = cache(partial(own_prior, slices, folder, quick))
    rows = {
        "MRI, head": (partial(inverse_problem, fourier_lines, 2, own), head),
        "CT, head": (partial(inverse_problem, projections, 50, own), head),
        "CT, phantom": (partial(inverse_problem, projections, 50, None), phantom),
        "super-resolution, head": (partial(inverse_problem, halving, 2, own), head),
        "super-resolution, BSD68": (partial(inverse_problem, halving, 2, None), grey),
        "denoising, head": (partial(denoising, own), head),
        "demosaicing, CBSD68": (demosaicing, colour),
        "demosaicing, outside BSDS": (demosaicing, outside),
    }
    for peak in PEAKS[: 1 if quick else None]:
        rows[f"{peak} photons, BSD68"] = partial(photon_counts, peak, BELL), grey
        rows[f"{peak} photons, Hubble"] = partial(photon_counts, peak, BELL), {"XDF": hubble**2.2}
        rows[f"{peak} photons, M51"] = partial(photon_counts, peak, spread), {"M51": galaxy}
        rows[f"{peak} photons, spots"] = partial(photon_counts, peak, BELL), {"spots": spots(side)}
    return {
        row: {name: partial(measure, name, image) for name, image in images.items()}
        for row, (measure, images) in rows.items()
    }


def main() -> None:
    parser = parser_for(__doc__, "reconstruction")
    parser.add_argument("--only", default="", metavar="WORD", help="run the rows that contain it")
    arguments = parser.parse_args()
    folder = output_folder(arguments)
    ledger = Ledger(folder / "scores.json")
    for row, measures in cases(folder, arguments.quick).items():
        if arguments.only in row:
            scores = [ledger.get(f"{row}: {name}", measure) for name, measure in measures.items()]
            means = (f"{key} {np.mean([each[key] for each in scores]):.2f}" for key in scores[0])
            print(f"{row}: {', '.join(means)}", flush=True)


if __name__ == "__main__":
    main()
