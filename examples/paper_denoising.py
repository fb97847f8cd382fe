"""What the two figures of the paper's denoising experiment share: one recipe for every method."""

import functools
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning

import scalegmrf as sg
from examples.bsds import Ledger, photographs, psnr, with_noise
from scalegmrf.engine.runners.blas import one_blas_thread
from scalegmrf.engine.runners.runner import Runner
from scalegmrf.imaging.epll.denoising import Plan, denoise_tile
from scalegmrf.imaging.epll.patch_step import Effort, PatchStep
from scalegmrf.imaging.prior import spectra_of
from scalegmrf.precision.base import PrecisionModel
from scalegmrf.storage.stores import open_array

# The paper's five passes, on a sparse set of patches. The presets would blur the comparison:
# their last step does not use the prior at all.
PLAN = Plan(Effort(overlap=3, shortlist=3, flatten_below=0.3))


def training_store(folder: Path, n_patches: int, color: str, *, quick: bool) -> Path:
    """Plain patches of the training images."""
    store = folder / f"{color}-{n_patches}.zarr"
    try:
        open_array(store)
    except (FileNotFoundError, sg.FormatError):
        images = photographs("train", quick=quick).values()
        sg.extract_patches(images, store, n_patches, color=color, random_state=0, overwrite=True)
    return store


def trained(
    path: Path, store: Callable[[], Path], n_components: int, model: PrecisionModel, n_iter: int
) -> Path:
    """Plain EM, unless ``path`` holds its result. The seed fixes the first partition of patches."""
    if not path.exists():
        checkpoint = path.with_suffix(".checkpoint")
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            prior = sg.fit_patch_prior(
                store(),
                n_components,
                precision=model,
                random_state=0,
                checkpoint=checkpoint,
                exact=True,
                max_iter=n_iter,
                tol=0,
            )
        prior.save(path)
        checkpoint.unlink()
    return path


def denoised_psnrs(
    path: Path, images: dict[str, np.ndarray], sigmas: dict[str, float]
) -> np.ndarray:
    """The PSNR of each image, in order, under the prior saved at ``path``."""
    ledger = Ledger(path.with_suffix(".json"))
    load = functools.cache(functools.partial(sg.load, path))

    def measure(name: str) -> float:
        clean = np.atleast_3d(images[name])
        noisy = with_noise(name, clean, sigmas[name]).astype(np.float32)
        step = PatchStep(spectra_of(load(), pool), PLAN.effort, pool)
        return psnr(denoise_tile(noisy, sigmas[name], step, PLAN, (0, 0)), clean)

    with one_blas_thread(), ThreadPoolExecutor(Runner().n_threads()) as pool:
        return np.array([ledger.get(name, functools.partial(measure, name)) for name in images])
