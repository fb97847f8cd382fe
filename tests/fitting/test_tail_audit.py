"""A Gaussian mixture says when it has spent a component on heavy tails, and only then."""

import numpy as np
import pytest

import scalegmrf as sg
from tests.student_reference import clusters

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, _ = clusters(2000, 4, degrees=(3, 3), spread=4)


def test_a_component_of_tails_is_named_with_the_remedy():
    with pytest.warns(UserWarning, match=r'Component \d is broad.*degrees_of_freedom="auto"'):
        sg.GMRFMixture(3, random_state=0).fit(X)


def test_the_remedy_and_the_drop_in_are_silent():
    sg.GMRFMixture(2, degrees_of_freedom="auto", random_state=0).fit(X)
    sg.GaussianMixture(3, random_state=0).fit(X)


@pytest.mark.parametrize("n", [1, 5])
def test_nested_gaussians_are_no_cause_for_it(n):
    rows = np.random.default_rng(0).normal(size=(1000, n)) * np.repeat([1, 6], 500)[:, None]
    variances = sg.GMRFMixture(2, random_state=0).fit(rows).variances_
    assert variances.max() > 20 * variances.min()
