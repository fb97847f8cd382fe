"""A prior's density on patches. SciPy, in an explicit basis of the subspace, is the judge."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr
from scipy.linalg import null_space
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import scalegmrf as sg
from tests.imaging.photographs import color
from tests.imaging.priors import small_prior

PAGE = Path(__file__).parents[2] / "docs" / "using-priors.md"


def blocks(image):
    """(patches, 4, 4, channels), row by row."""
    n = len(image) // 4
    return image.reshape(n, 4, n, 4, -1).swapaxes(1, 2).reshape(n * n, 4, 4, -1)


def log_densities(prior, patches):
    """Of 8-bit patches, within the subspace if the prior has one."""
    rows, mixture = patches.reshape(len(patches), -1) * (prior.data_range / 255), prior.mixture
    constants = np.tile(np.eye(patches.shape[-1]), 16)
    basis = null_space(constants) if prior.remove_mean else np.eye(rows.shape[1])
    parts = [
        multivariate_normal(mean @ basis, basis.T @ covariance @ basis).logpdf(rows @ basis)
        for mean, covariance in zip(mixture.means_, mixture.covariances_, strict=True)
    ]
    return logsumexp(parts, axis=0, b=mixture.weights_[:, None])


@pytest.fixture(scope="module", params=[(1, True, 255), (3, True, 1), (1, False, 65_535)], ids=str)
def case(request):
    channels, remove_mean, data_range = request.param
    prior = small_prior(channels, n_components=3, remove_mean=remove_mean, data_range=data_range)
    return prior, color(32)[..., :channels]


def test_the_score_is_the_density_within_the_subspace_in_any_units(case):
    prior, patches = case[0], blocks(case[1])
    expected = pytest.approx(log_densities(prior, patches).mean(), abs=1e-3)
    assert prior.score(patches) == expected
    assert prior.score(patches.reshape(64, -1) / 255) == expected
    assert prior.score(patches * np.uint16(16), data_range=16 * 255) == expected


def test_what_a_mixture_says_of_the_means_does_not_count(tmp_path, grey_prior):
    store = tmp_path / "patches.zarr"
    sg.extract_patches([color(64)], store, 500, patch_size=4, color="gray", random_state=0)
    mixture = grey_prior.mixture
    vague = sg.GMRFMixture.from_parameters(
        mixture.weights_, mixture.means_ + 9, covariances=mixture.covariances_ + 100
    )
    expected = log_densities(grey_prior, zarr.open_array(store)[:].reshape(-1, 16, 1)).mean()
    assert replace(grey_prior, mixture=vague).score(store) == pytest.approx(expected, abs=1e-4)


def test_patches_of_another_shape_are_refused(grey_prior):
    with pytest.raises(ValueError, match=r"\(4, 4, 3\).*\(4, 4, 1\)"):
        grey_prior.score(blocks(color(32)))


def test_scikit_learn_gets_the_density_of_raw_patches(case):
    prior, patches = case[0], blocks(case[1])
    raw, expected = patches * (prior.data_range / 255), log_densities(prior, patches)
    if (
        prior.remove_mean
    ):  # A mean of 16 values is a quarter of their coordinate along the constant.
        brightness = norm(4 * prior.data_range / 2, 4 * prior.data_range / 12**0.5)
        expected += brightness.logpdf(4 * raw.mean(axis=(1, 2))).sum(axis=1)
    np.testing.assert_allclose(prior.to_sklearn().score_samples(raw.reshape(64, -1)), expected)


@pytest.mark.torch
def test_the_manuals_log_prior_has_the_right_values_and_gradient(case):
    torch = pytest.importorskip("torch")
    code = re.findall(r"^```py\n(.*?)^```", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    recipes = {}
    exec("\n".join(block for block in code if "import deepinv" not in block), recipes)
    prior, image = case
    log_prior = recipes["log_prior_of"](prior)
    batch = torch.tensor(image / 255).permute(2, 0, 1)[None]

    rows = blocks(image).reshape(64, -1) * (prior.data_range / 255)
    expected = prior.to_sklearn().score(rows) + rows.shape[1] * np.log(prior.data_range)
    assert log_prior(batch).item() == pytest.approx(expected, abs=1e-6)
    assert log_prior(batch.float()).item() == pytest.approx(expected, abs=0.01)
    assert torch.autograd.gradcheck(log_prior, batch[..., :4, :8].clone().requires_grad_())
