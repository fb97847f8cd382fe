"""A made-up job the shape of a colour patch prior's, on which ``doctor`` times a worker."""

import numpy as np

from scalegmrf.em.component_updates import Problems, Update
from scalegmrf.em.e_step.choice import e_step_for
from scalegmrf.em.e_step.interface import Request
from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.em.scoring.responsibilities import NEGLIGIBLE
from scalegmrf.em.statistics import Pattern
from scalegmrf.engine.e_step_tasks import EStepTask
from scalegmrf.engine.gpus.rates import Rates
from scalegmrf.engine.m_step_tasks import m_step_rates
from scalegmrf.engine.rows.interface import Block
from scalegmrf.precision.known_support import KnownSupport
from scalegmrf.support import entries_of, grid_support

N_COMPONENTS = 200
_N_ROWS = 8192  # one block
_SOLVED = 9  # as many as a fit times on a GPU


def reference_rates() -> dict[str, Rates]:
    """Those of each stage, for Gaussians that differ in their width."""
    rng, support = np.random.default_rng(0), grid_support((8, 8, 3), window=5)
    n, mask, model = support.n_features, support.mask, KnownSupport(support)
    pattern, precision = Pattern.of(entries_of(support), n), np.diag(mask.sum(axis=1) + 0.1) - mask
    widths, origin = np.geomspace(1, 100, N_COMPONENTS), np.zeros(n)
    components = [Component.of(origin, precision / width**2) for width in widths]
    draws = rng.normal(size=(_N_ROWS, n)) @ np.linalg.inv(np.linalg.cholesky(precision))

    X = draws * rng.choice(widths, (_N_ROWS, 1))
    parameters = Parameters.of(np.ones(N_COMPONENTS), components)
    task = EStepTask(e_step_for(parameters), Request(pattern, NEGLIGIBLE))
    covariance = (draws.T @ draws / len(draws)).take(pattern.entries)
    updates = [
        Update(k, len(draws), origin, covariance * widths[k] ** 2, origin, components[k], 1e-3)
        for k in range(_SOLVED)
    ]
    return {
        f"E-step, blocks of {_N_ROWS:,} rows": task.rates(Block(0, X, np.ones(_N_ROWS))),
        "M-step, components": m_step_rates(Problems.of(updates, pattern.entries, model), model),
    }
