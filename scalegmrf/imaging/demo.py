"""The whole job in small, on photographs that come with scikit-image."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

from scalegmrf.imaging.files.image_writing import check_destination, write_pictures
from scalegmrf.imaging.files.picture import Picture
from scalegmrf.imaging.restoration.image_denoising import denoise
from scalegmrf.imaging.training.patch_extraction import extract_patches
from scalegmrf.imaging.training.prior_fitting import fit_patch_prior
from scalegmrf.storage.atomic import check_writable

SIGMA = 25


@dataclass(frozen=True)
class Outcome:
    """PSNR in dB, and the picture of the noisy, denoised and original images side by side."""

    noisy_psnr: float
    denoised_psnr: float
    picture: Path


def run_demo(
    folder: Path, n_patches: int, n_components: int, *, overwrite: bool, verbose: bool
) -> Outcome:
    """Train on five photographs, and denoise a sixth."""
    clean = data.astronaut()
    prior_path, picture_path = folder / "prior.npz", folder / "comparison.png"
    folder.mkdir(exist_ok=True)
    check_writable(prior_path, overwrite=overwrite)
    check_destination(picture_path, [Picture(clean)], overwrite=overwrite)

    photographs = [data.chelsea(), data.coffee(), data.rocket(), data.immunohistochemistry()]
    photographs.append(data.stereo_motorcycle()[0])
    patches = extract_patches(
        photographs,
        folder / "patches.zarr",
        n_patches,
        random_state=0,
        overwrite=overwrite,
        verbose=verbose,
    )
    prior = fit_patch_prior(patches, n_components, random_state=0, verbose=int(verbose))
    prior.save(prior_path, overwrite=overwrite)

    noise = np.random.default_rng(0).normal(0, SIGMA, clean.shape)
    noisy = np.rint(clean + noise).clip(0, 255).astype(np.uint8)
    denoised = denoise(noisy, prior, SIGMA)
    comparison = Picture(np.hstack([noisy, denoised, clean]))
    write_pictures(picture_path, [comparison], overwrite=overwrite)
    before, after = (float(peak_signal_noise_ratio(clean, image)) for image in (noisy, denoised))
    return Outcome(before, after, picture_path)
