"""A device reaches the CPU's estimates from a warm start, in few launches."""

from functools import cache

import numpy as np
import pytest

from benchmarks.counting import counting_device
from scalegmrf import DebiasedGlasso, KnownSupport, grid_support
from scalegmrf.precision.base import Problem
from scalegmrf.solvers.known_support.scaled_problem import ScaledProblem, SupportProblem
from scalegmrf.solvers.known_support.simultaneous_scaling import (
    counting_numbers,
    scale_simultaneously,
)
from scalegmrf.solvers.known_support.support_graph import Graph
from tests.devices import strict_device
from tests.optimality import correlation, patch_covariance, planted, support_violation

MODELS = {"window": KnownSupport(grid_support((8, 8, 3), 5)), "debiased": DebiasedGlasso(0.7)}


@cache
def two_samples(seed):
    """Covariances of 1,500 rows each, as a component sees in two steps of EM."""
    rows = np.random.default_rng(seed).normal(size=(2, 1500, 192))
    rows = rows @ np.linalg.cholesky(patch_covariance(8)).T
    return rows.mT @ rows / 1500


def warm_problem(model, seed, allowed_gap):
    first, second = two_samples(seed)
    (last,) = model.estimate([Problem(seed, first, 1500, allowed_gap=1e-3)])
    return Problem(seed, (first + second) / 2, 3000, last.precision, last.state, allowed_gap)


@pytest.mark.parametrize(
    ("name", "allowed_gap", "most_launches", "rtol"),
    [("window", 1e-3, 2000, 1e-9), ("window", 0, 2000, 1e-6), ("debiased", 1e-3, 25000, 1e-6)],
)
def test_a_warm_m_step_gives_the_cpus_estimates_in_few_launches(
    name, allowed_gap, most_launches, rtol
):
    model, (device, counts) = MODELS[name], counting_device()
    problems = [warm_problem(model, seed, allowed_gap) for seed in range(2)]
    for cpu, found in zip(model.estimate(problems), model.estimate(problems, device), strict=True):
        assert np.abs(found.precision - cpu.precision).max() < rtol * cpu.precision.max()
        assert found.log_det == pytest.approx(np.linalg.slogdet(found.precision)[1], abs=1e-7)
    assert 0 < counts.launches <= most_launches
    assert counts.synchronisations <= counts.launches / 30


@pytest.mark.parametrize("shared", [True, False])
def test_a_nearly_singular_component_does_not_hold_up_the_device(shared):
    support, (device, counts) = grid_support((8, 8), 5), counting_device()
    rows = np.random.default_rng(0).normal(size=(8, 64))
    model = KnownSupport(support if shared else [support, grid_support((8, 8), 3)])
    problems = [Problem(k, np.cov(rows.T) + 1e-6 * np.eye(64), 8) for k in range(2)]
    for cpu, found in zip(model.estimate(problems), model.estimate(problems, device), strict=True):
        assert np.abs(found.precision - cpu.precision).max() < 1e-4 * cpu.precision.max()
    assert counts.launches < 50_000


def test_index_tables_go_to_the_device_once():
    model, (device, counts) = MODELS["window"], counting_device()
    problems = [warm_problem(model, 0, 1e-3)]
    model.estimate(problems, device)
    counts.bytes_transferred = 0
    model.estimate(problems, device)
    assert counts.bytes_transferred < 8 * 3.1 * (5106 + 192)  # S and the start go, and Q returns


@pytest.mark.parametrize(
    "mask",
    [grid_support((6, 5), 5).mask, grid_support((4, 4, 4, 1), 3).mask, planted(30, 0.2, 0)[0] != 0],
)
def test_the_counting_numbers_count_every_entry_once(mask):
    total = np.zeros(mask.shape)
    for region, number in counting_numbers(Graph(mask)).items():
        total[np.ix_(*[list(region)] * 2)] += number
    np.testing.assert_array_equal(total, mask)


def test_simultaneous_steps_return_a_minimum_or_nothing():
    S, graph = correlation(patch_covariance(4)), Graph(grid_support((4, 4, 3), 3).mask)
    near = KnownSupport(graph.mask).estimate([Problem(0, S + 1e-3 * np.eye(48), 99)])[0].precision
    starts = dict(enumerate(map(graph.pack, [-near, near, np.zeros((48, 48)), 1e9 * np.eye(48)])))
    problems = [ScaledProblem(SupportProblem(graph, S))] * len(starts)
    found = scale_simultaneously(problems, starts, 1e-14, strict_device())
    assert 1 in found
    assert 2 not in found
    for attempt in found.values():
        assert np.linalg.eigvalsh(graph.unpack(attempt.Q)).min() > 0
        assert support_violation(graph.unpack(attempt.Q), S, graph.mask) < 1e-6
