from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.counting import counting_device
from scalegmrf.em import shortlist
from scalegmrf.em.device.layout import used_entries
from scalegmrf.em.device.mixture import DeviceMixture
from scalegmrf.em.device.screening import Screen, Tiles
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.scoring.quadratic_forms import Scorer
from scalegmrf.em.scoring.responsibilities import NEGLIGIBLE, responsibilities
from scalegmrf.em.shortlist import Shortlists, Signatures, listed_responsibilities
from scalegmrf.em.statistics import Pattern, summarise
from scalegmrf.em.tails import with_degrees
from scalegmrf.support import entries_of, grid_support
from scalegmrf.symmetric import symmetric
from tests import reference
from tests.devices import REAL_LIBRARIES, strict_device
from tests.em.scoring.test_kernels import cases, random_mask


@pytest.fixture(scope="module", params=[pytest.param(strict_device, id="strict"), *REAL_LIBRARIES])
def device(request):
    return request.param()


def parameters_of(weights, means, precisions, degrees=None):
    return Parameters.of(weights, with_degrees([*map(Component.of, means, precisions)], degrees))


def assert_matches_the_formulas(device, X, weights, mixture, scorer, mask):
    pattern, (shares, densities) = (
        Pattern.of(entries_of(mask), len(mask)),
        reference.posterior(X, *mixture),
    )
    found, assigned, _ = DeviceMixture(scorer, pattern, device).expect(X, weights, NEGLIGIBLE)
    assert_allclose(assigned.dense(), shares, atol=1e-8)
    assert_allclose(found.log_likelihood, weights @ densities, rtol=1e-10)
    assert_array_equal(found.touched, np.flatnonzero(assigned.dense().any(axis=0)))
    assert_allclose(found.counts, weights @ shares[:, found.touched], atol=1e-7)
    for k, first, second in zip(found.touched, found.first, found.second, strict=True):
        d, share = X - mixture[1][k], shares[:, k] * weights
        assert_allclose(first, share @ d, atol=1e-6)
        scatter = symmetric(pattern.entries, second, X.shape[1])
        assert_allclose(scatter, (d.T * share) @ d * mask, atol=1e-6)


@pytest.mark.parametrize("spread", [0.1, 3, 1e6, 1e25])
@given(data=st.data(), density=st.sampled_from([0, 0.1, 2]))
def test_statistics_match_the_formulas_however_far_apart_the_means(device, spread, data, density):
    X, mixture, scorer = data.draw(cases(spread))
    rng = np.random.default_rng(0)
    mask, weights = random_mask(rng, X.shape[1], density), rng.integers(3, size=len(X)) / 2
    assert_matches_the_formulas(device, X, weights, mixture, scorer, mask)


@pytest.mark.parametrize("spread", [0, 1, 1e3])
@given(data=st.data(), side=st.sampled_from([None, 1, 3, 8]))
def test_screened_scores_stay_within_their_error_bound(device, spread, data, side):
    X, mixture, scorer = data.draw(cases(spread))
    screen = Screen(scorer, side and Tiles.of(used_entries(scorer.exact), side), device)
    scores, errors = map(device.get, screen.scores(device.put(X)))
    assert (np.abs(scores - reference.log_joint(X, *mixture).T) <= errors).all()


@pytest.mark.parametrize("degrees", [None, [3, 4, 5]])
def test_a_component_of_zero_weight_gets_nothing(device, degrees):
    X, _ = reference.clusters(50, 4)
    parts = np.array([0.5, 0, 0.5]), X[[0, 20, 40]], [np.eye(4)] * 3
    scorer = Scorer.of(parameters_of(*parts, degrees))
    mixture = DeviceMixture(scorer, Pattern.complete(4), device)
    found, _, _ = mixture.expect(X, np.ones(50), NEGLIGIBLE)
    assert list(found.touched) == [0, 2]
    assert_allclose(found.counts.sum(), 50)


@pytest.fixture(scope="module", params=[None, np.geomspace(20, 900, 40)], ids=["Gaussian", "t"])
def patches(request):
    """Real rows, and 40 components on a window whose rows the bands do not divide evenly."""
    X, mask = reference.grey_patches(3000, 7), grid_support((7, 7), window=3).mask
    groups = np.array_split(X[np.argsort((X**2).sum(axis=1))].astype(float), 40)
    laplacian = np.diag(mask.sum(axis=1) + 0.5) - mask
    precisions = [laplacian * 49 / (np.mean((g @ laplacian * g).sum(axis=1)) + 1) for g in groups]
    means = [g.mean(axis=0) for g in groups]
    parameters = parameters_of(np.ones(40), means, precisions, request.param)
    X = np.concatenate([X[:1500], 30 * X[:20]])  # some that no component explains
    return X, parameters, Scorer.of(parameters), Pattern.of(entries_of(mask), len(mask))


@pytest.mark.parametrize("memory", [2**28, 2**22])
@pytest.mark.parametrize("width", [None, 0.2, 7])
def test_real_patches_give_what_the_cpu_finds_in_any_memory(device, patches, width, memory):
    X, parameters, scorer, pattern = patches
    weights, lists = np.random.default_rng(0).random(len(X)), None
    expected, audit = responsibilities(X, scorer, 1e-3), shortlist.Audit()
    if width is not None:
        signing = Signatures.of(shortlist.choose_pivots(parameters))
        taught = signing.moments(signing.summarise(signing(X), weights, expected), 40, 1)
        lists, unlisted = Shortlists.of(taught, width).draw_up(signing(X)), expected
        expected, audit = listed_responsibilities(X, lists, scorer, 1e-3)
        assert audit.listed > audit.rows * len(lists.members) / len(X)  # some rows strayed
        assert width > 1 or (expected.log_densities < unlisted.log_densities - 0.1).any()
    mixture = DeviceMixture(scorer, pattern, replace(device, memory=memory))
    found, assigned, found_audit = mixture.expect(X, weights, 1e-3, lists)
    assert found_audit == audit
    assert_array_equal(assigned.dense() > 0, expected.dense() > 0)
    assert_allclose(assigned.dense(), expected.dense(), atol=1e-9)
    scalings = scorer.density.scalings_of_shares(*expected)
    statistics = summarise(X, weights, expected, parameters.means, pattern, scalings)
    for name, value in vars(statistics).items():
        if value is None:
            assert getattr(found, name) is None
            continue
        scales = np.abs(value).max(axis=-1, keepdims=True) if np.ndim(value) == 2 else 1
        assert_allclose(getattr(found, name) / scales, value / scales, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("memory", [2**28, 2**22])
def test_the_host_waits_four_times_a_block_and_no_array_outgrows_the_memory(patches, memory):
    (X, _, scorer, pattern), (device, counts) = patches, counting_device(memory)
    DeviceMixture(scorer, pattern, device).expect(X, np.ones(len(X)), 1e-3)
    assert counts.synchronisations == 4
    assert max(work.bytes for work in counts.work) < memory
    most = 70 if scorer.density.profile is None else 80  # a Student t also takes logarithms
    assert (counts.launches < most) == (memory == 2**28)


def test_a_mixture_too_large_for_the_device_is_refused_with_its_size(patches):
    _, _, scorer, pattern = patches
    with pytest.raises(MemoryError, match=r"the mixture takes \d+ MiB"):
        DeviceMixture(scorer, pattern, replace(strict_device(), spare=lambda: 2**18))
