"""Dense arrays in and out of any precision model, for benchmarks and tests that make their own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scalegmrf.backend import Device
from scalegmrf.precision.base import Estimate, PrecisionModel, Problem
from scalegmrf.support import entries_of
from scalegmrf.symmetric import SparseSymmetric


def estimate_densely(
    model: PrecisionModel, problems: Sequence[Problem], device: Device | None = None
) -> list[Estimate]:
    """``model.estimate``, on only the part of each covariance that it declares."""
    n = len(problems[0].covariance)
    if (pattern := model.pattern(n)) is None:
        return model.estimate(problems, device)
    entries = entries_of(pattern)
    sparse = [
        replace(
            each,
            covariance=SparseSymmetric(n, entries, each.covariance.take(entries)),
            previous=None if each.previous is None else SparseSymmetric.from_dense(each.previous),
        )
        for each in problems
    ]
    estimates = model.estimate(sparse, device)
    return [replace(each, precision=np.asarray(each.precision)) for each in estimates]
