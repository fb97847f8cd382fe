"""The fast patch step against a plain one, written from the formulas in float64."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.special import softmax
from scipy.stats import multivariate_normal

import scalegmrf as sg
from scalegmrf.imaging.epll import patch_kernels, patch_step
from scalegmrf.imaging.epll.patch_step import Effort, PatchStep
from scalegmrf.imaging.prior import bundled_spectra, spectra_of
from scalegmrf.imaging.spectra import screen_at
from tests.imaging.photographs import color, psnr, with_noise
from tests.imaging.priors import small_prior


def plain_step(image, prior, noise, flatten_below=0.0, soft=False, taper=0.0):
    size, _, channels = prior.patch_shape
    n, unit, mixture = size * size * channels, prior.data_range / 255, prior.mixture
    free = null_space(np.tile(np.eye(channels), size * size)) if prior.remove_mean else np.eye(n)
    windows = np.lib.stride_tricks.sliding_window_view(image, prior.patch_shape)
    patches = windows.reshape(-1, n)
    scores, filtered = [], []
    for weight, mean, covariance in zip(
        mixture.weights_, mixture.means_ / unit, mixture.covariances_ / unit**2, strict=True
    ):
        values, vectors = np.linalg.eigh(free.T @ covariance @ free)
        tail = values < min(flatten_below * noise, values[-1])
        values[tail] = values[tail].sum() / max(tail.sum(), 1)
        noisy = vectors * (values + noise) @ vectors.T
        centred = (patches - mean) @ free
        scores.append(np.log(weight) + multivariate_normal(cov=noisy).logpdf(centred))
        filtered.append(patches - noise * np.linalg.solve(noisy, centred.T).T @ free.T)
    shares = softmax(scores, axis=0)
    shares *= shares >= (0.1 if soft else 1) * shares.max(axis=0)
    estimates = np.einsum("kp,kpn->pn", shares / shares.sum(axis=0), filtered)
    window = np.outer(np.kaiser(size, taper), np.kaiser(size, taper))[..., None]
    sums, weights = np.zeros(image.shape), np.zeros(image.shape)
    for (i, j), estimate in zip(np.ndindex(windows.shape[:2]), estimates, strict=True):
        sums[i : i + size, j : j + size] += window * estimate.reshape(prior.patch_shape)
        weights[i : i + size, j : j + size] += window
    return sums / weights


def noisy_crop(channels):
    return with_noise(color()[:21, :26, :channels], 20)


@pytest.mark.parametrize(
    "options",
    [{"channels": 1}, {"channels": 3}, {"channels": 1, "remove_mean": False, "data_range": 1}],
)
def test_the_paper_preset_is_five_plain_passes(options):
    prior = small_prior(**options)
    estimate = noisy = noisy_crop(options["channels"]) - 30
    for beta in (1, 4, 8, 16, 32):
        estimate = (noisy + beta * plain_step(estimate, prior, 20**2 / beta)) / (1 + beta)
    found = sg.denoise(noisy, prior, 20, quality="paper", data_range=255)
    np.testing.assert_allclose(found, estimate, atol=0.01)


def test_flat_tails_shares_and_the_taper_follow_their_formulas(color_prior, pool):
    noisy = noisy_crop(3)
    step = PatchStep(spectra_of(color_prior, pool), Effort(None, None, 0.3, 1, 2.5), pool)
    expected = plain_step(noisy, color_prior, 400, flatten_below=0.3, soft=True, taper=2.5)
    np.testing.assert_allclose(step(noisy.astype("f4"), 400, 0), expected, atol=0.01)


def test_the_screen_is_the_density_of_its_block_diagonal_model(color_prior, pool):
    spectra, mixture = spectra_of(color_prior, pool), color_prior.mixture
    screen, d = screen_at(spectra, 50.0), spectra.leading_axes.shape[1]
    coordinates = np.random.default_rng(0).normal(0, 9, (len(spectra.basis), 7)).astype("f4")
    features = np.empty((screen.quadratic.shape[1], 7), "f4")
    patch_kernels.quadratic_features(coordinates, d, features)
    costs = screen.quadratic @ features + screen.linear @ coordinates + screen.offsets
    kept = np.eye(len(coordinates))
    kept[:d, :d] = 1
    assert not kept.all()
    for k, cost in enumerate(costs):
        covariance = kept * (spectra.basis @ mixture.covariances_[k] @ spectra.basis.T)
        model = multivariate_normal(spectra.basis @ mixture.means_[k], covariance + 50 * np.eye(45))
        expected = -np.log(mixture.weights_[k]) - model.logpdf(coordinates.T)
        np.testing.assert_allclose(cost + 45 / 2 * np.log(2 * np.pi), expected, rtol=1e-4)


def test_a_shortlist_holds_the_cheapest_components_within_the_margin():
    costs = np.random.default_rng(0).normal(0, 4, (30, 200)).astype("f4")
    chosen = np.empty((200, 4), np.int32)
    patch_kernels.shortlist(costs, 3.0, chosen)
    ranked = np.sort(costs, axis=0)[:4]
    expected = np.where(ranked <= ranked[0] + 3, np.argsort(costs, axis=0)[:4], -1)
    assert np.array_equal(chosen, expected.T)


def test_the_shortcuts_cost_little_against_the_exact_step(pool):
    clean, spectra = color(48), bundled_spectra(3, pool)
    noisy = with_noise(clean, 25).astype("f4")
    exact, quick = (
        psnr(PatchStep(spectra, effort, pool)(noisy, 625, 0), clean)
        for effort in (Effort(8, None, 0), Effort(8, 3, 0.3))
    )
    assert quick > exact - 0.05


def test_the_batch_size_does_not_change_the_result(color_prior, pool, monkeypatch):
    step = PatchStep(spectra_of(color_prior, pool), Effort(4, 3, 0.3, 1, 2), pool)
    noisy = noisy_crop(3).astype("f4")
    whole = step(noisy, 400, 1)
    monkeypatch.setattr(patch_step, "_PATCHES_PER_TASK", 7)
    np.testing.assert_allclose(step(noisy, 400, 1), whole, atol=1e-3)
