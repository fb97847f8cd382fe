"""The cases over which every promise runs, and the exceptions to the promises.

A precision model joins by being listed in the registry. The quick suite takes a seeded sample of
each promise's cases, and the others are marked slow.
"""

import functools
import inspect
import itertools
import pickle
import random
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import scalegmrf as sg
from scalegmrf.precision.registry import MODELS
from tests import student_reference
from tests.conformance.worked_example import WorkedExample
from tests.reference import clusters, with_missing

N_ROWS, N_COLUMNS = 300, 5
QUICK_CASES = 3
"""For each promise."""

EXCEPTIONS = {
    "units": {
        "LowRank": "compare one column's variance with another's",
        "Spherical": "compare one column's variance with another's",
    },
    "wild cell in a stream": {"Tied": "share one covariance"},
}
"""By promise and model, the reason, in the words of docs/guarantees.md."""


def _arguments(model, n_columns):
    """Those that a model cannot do without, by their names."""
    known = {"support": sg.grid_support(n_columns, window=3), "rank": 2}
    parameters = inspect.signature(model).parameters.values()
    return {each.name: known[each.name] for each in parameters if each.default is each.empty}


def _names():
    """Every model alone. One that takes another model also goes with three of different kinds."""
    for name, model in (MODELS | {WorkedExample.__name__: WorkedExample}).items():
        yield (name,)
        if "precision" in inspect.signature(model).parameters:
            yield from ((name, inner) for inner in ("AdaptiveGraph", "KnownSupport", "Spherical"))


@dataclass(frozen=True)
class Case:
    names: tuple[str, ...]
    """Of a precision model, and of any that it holds."""
    n_components: int
    has_missing: bool
    has_weights: bool
    is_student_t: bool = False

    def __str__(self):
        flags = ["missing"] * self.has_missing + ["weights"] * self.has_weights
        return "-".join([*self.names, f"K{self.n_components}", *flags] + ["t"] * self.is_student_t)

    def precision(self, n_columns=N_COLUMNS):
        outer, *inner = (MODELS[name] for name in self.names)
        held = [model(**_arguments(model, n_columns)) for model in inner]
        return outer(*held, **_arguments(outer, n_columns))

    def mixture(self, n_columns=N_COLUMNS, **options):
        defaults = {"n_components": self.n_components, "allow_nan": self.has_missing}
        defaults |= {"precision": self.precision(n_columns), "random_state": 0}
        defaults |= {"degrees_of_freedom": "auto" if self.is_student_t else None}
        return sg.GMRFMixture(**defaults | options)

    def rows(self, n_rows=N_ROWS, n_columns=N_COLUMNS, seed=0, spread=4):
        """Rows in random order from one mixture, whatever the seed; and weights, or None."""
        X, _ = clusters(30 * N_ROWS, n_columns, self.n_components, spread)
        if self.is_student_t:
            degrees = (6, 5, 9)[: self.n_components]
            X, _ = student_reference.clusters(30 * N_ROWS, n_columns, degrees, spread)
        rng = np.random.default_rng(seed)
        X = X[rng.choice(len(X), n_rows, replace=False)]
        weights = rng.integers(1, 4, n_rows) if self.has_weights else None
        return with_missing(X, 0.08 * self.has_missing, seed + 1), weights

    def fitted(self):
        """A copy of the model of ``rows()``."""
        return pickle.loads(_fitted(self))

    def is_excepted_from(self, promise):
        return any(name in EXCEPTIONS[promise] for name in self.names)


@functools.cache
def _fitted(case):
    return pickle.dumps(fit(case.mixture(), *case.rows()))


CASES = [Case(*each) for each in itertools.product(_names(), (1, 3), *[(False, True)] * 2)]
# As Student t, each model has missing values at one size and weights at one, and they take turns.
CASES += [
    Case(names, size, bool((number + at) % 2), bool((number // 2 + at) % 2), is_student_t=True)
    for number, names in enumerate(_names())
    for at, size in enumerate((1, 3))
]


def for_every_case(where=lambda case: True):
    """Run a promise over the cases to which it applies."""

    def decorate(promise):
        cases = [*filter(where, CASES)]
        quick = random.Random(promise.__name__).sample(cases, QUICK_CASES)
        marked = [
            pytest.param(case, id=str(case), marks=[] if case in quick else pytest.mark.slow)
            for case in cases
        ]
        return pytest.mark.parametrize("case", marked)(promise)

    return decorate


def fit(model, X, weights):
    return model.fit(X, sample_weight=weights)


def carry_on(model, X, weights):
    return model.partial_fit(X, sample_weight=weights)


def assert_identical(found, expected):
    assert found.lower_bounds_ == expected.lower_bounds_
    for name in ("weights_", "means_", "precisions_"):
        assert_array_equal(getattr(found, name), getattr(expected, name))
