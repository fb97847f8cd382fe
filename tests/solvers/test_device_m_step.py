"""A device reaches the CPU's estimates from a warm start, and a rough one in few launches."""

from functools import cache

import numpy as np
import pytest

from benchmarks.counting import counting_device
from benchmarks.dense_problems import estimate_densely
from scalegmrf import DebiasedGlasso, KnownSupport, grid_support
from scalegmrf.precision.base import Problem
from tests.optimality import patch_covariance

MODELS = {"window": KnownSupport(grid_support((8, 8, 3), 5)), "debiased": DebiasedGlasso(0.7)}


@cache
def two_samples(seed):
    """Covariances of 1,500 rows each, as a component sees in two steps of EM."""
    rows = np.random.default_rng(seed).normal(size=(2, 1500, 192))
    rows = rows @ np.linalg.cholesky(patch_covariance(8)).T
    return rows.mT @ rows / 1500


def warm_problem(model, seed, allowed_gap):
    first, second = two_samples(seed)
    (last,) = estimate_densely(model, [Problem(seed, first, 1500, allowed_gap=1e-3)])
    return Problem(seed, (first + second) / 2, 3000, last.precision, last.state, allowed_gap)


@pytest.mark.parametrize(
    ("name", "allowed_gap", "most_launches", "rtol"),
    [("window", 1e-3, 2000, 1e-9), ("debiased", 1e-3, 25000, 1e-6)],
)
def test_a_rough_m_step_gives_the_cpus_estimates_in_few_launches(
    name, allowed_gap, most_launches, rtol
):
    model, (device, counts) = MODELS[name], counting_device()
    problems = [warm_problem(model, seed, allowed_gap) for seed in range(2)]
    for cpu, found in zip(
        estimate_densely(model, problems), estimate_densely(model, problems, device), strict=True
    ):
        assert np.abs(found.precision - cpu.precision).max() < rtol * cpu.precision.max()
        assert found.log_det == pytest.approx(np.linalg.slogdet(found.precision)[1], abs=1e-7)
    assert 0 < counts.launches <= most_launches
    assert counts.synchronisations <= counts.launches / 30


def test_an_exact_m_step_gives_the_cpus_estimates():
    model, (device, counts) = MODELS["window"], counting_device()
    problems = [warm_problem(model, seed, 0) for seed in range(2)]
    for cpu, found in zip(
        estimate_densely(model, problems), estimate_densely(model, problems, device), strict=True
    ):
        assert np.abs(found.precision - cpu.precision).max() < 1e-6 * cpu.precision.max()
    assert counts.launches > 0


@pytest.mark.parametrize("shared", [True, False])
def test_a_nearly_singular_component_does_not_hold_up_the_device(shared):
    support, (device, counts) = grid_support((8, 8), 5), counting_device()
    rows = np.random.default_rng(0).normal(size=(8, 64))
    model = KnownSupport(support if shared else [support, grid_support((8, 8), 3)])
    problems = [Problem(k, np.cov(rows.T) + 1e-6 * np.eye(64), 8) for k in range(2)]
    for cpu, found in zip(
        estimate_densely(model, problems), estimate_densely(model, problems, device), strict=True
    ):
        assert np.abs(found.precision - cpu.precision).max() < 1e-4 * cpu.precision.max()
    assert counts.launches < 50_000


def test_index_tables_go_to_the_device_once():
    model, (device, counts) = MODELS["window"], counting_device()
    problems = [warm_problem(model, 0, 1e-3)]
    estimate_densely(model, problems, device)
    counts.bytes_transferred = 0
    estimate_densely(model, problems, device)
    assert counts.bytes_transferred < 8 * 3.1 * (5106 + 192)  # S and the start go, and Q returns
