"""A pytest plugin that puts our class in the place of scikit-learn's, for its own tests."""

import pytest
import sklearn.mixture

import scalegmrf

# docs/scikit-learn.md gives the reasons.
EXCEPTIONS = (
    "test_gaussian_mixture_all_init_does_not_estimate_gaussian_parameters",
    "test_gaussian_mixture_array_api_compliance",
    "test_gaussian_mixture_raises_where_array_api_not_implemented",
)

sklearn.mixture.GaussianMixture = scalegmrf.GaussianMixture


def pytest_collection_modifyitems(items):
    for item in items:
        assert item.module.GaussianMixture is scalegmrf.GaussianMixture
        if item.originalname in EXCEPTIONS:
            item.add_marker(pytest.mark.skip("a documented exception"))
