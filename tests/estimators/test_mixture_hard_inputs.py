import subprocess
import sys
import tracemalloc

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import scalegmrf as sg
from tests.reference import clusters, given_start

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MODELS = {
    "debiased": lambda n: sg.DebiasedGlasso(),
    "dense": lambda n: sg.Dense(),
    "chain": lambda n: sg.KnownSupport(sg.grid_support(n, window=3)),
}
every_model = pytest.mark.parametrize("name", MODELS)


def fit(X, n_components, name="debiased", **options):
    precision = MODELS[name](X.shape[1])
    return sg.GMRFMixture(n_components, precision=precision, random_state=0, **options).fit(X)


def assert_sound(model, X):
    np.linalg.cholesky(model.precisions_)
    assert np.isfinite(model.score_samples(X)).all()
    assert model.weights_.sum() == pytest.approx(1)


@every_model
@pytest.mark.parametrize(("offset", "gap"), [(1e5, 30), (0, 1e5)])
def test_float32_clusters_far_from_the_origin_or_each_other_keep_their_width(name, offset, gap):
    X, labels = clusters(1200, n_components=6, spread=0)
    X = (X + offset + gap * np.eye(6)[labels]).astype(np.float32)
    model = fit(X, 6, name)
    assert model.lower_bounds_ == fit(X.astype(float), 6, name).lower_bounds_
    found = model.predict(X)
    assert adjusted_rand_score(labels, found) == 1
    for k in range(6):
        variances = X[found == k].var(axis=0, dtype=float)
        assert_allclose(model.covariances_[k].diagonal(), variances, rtol=1e-4)


@every_model
def test_a_component_on_duplicate_rows_is_floored_and_reported(name):
    X = np.concatenate([clusters(n_components=2)[0], np.full((100, 6), 40.0)])
    with pytest.warns(ConvergenceWarning, match="collapsed onto identical rows"):
        model = fit(X, 3, name)
    assert_sound(model, X)
    assert model.weights_.min() == pytest.approx(1 / 7)


@every_model
def test_a_component_that_loses_its_rows_is_reseeded_and_reported(name):
    X, labels = clusters(spread=6)
    start = given_start(X, 3)
    start["means_init"] = np.array([X[0], X[-1], np.full(6, 1e4)])
    with pytest.warns(ConvergenceWarning, match="re-seeded"):
        model = fit(X, 3, name, **start)
    assert adjusted_rand_score(labels, model.predict(X)) > 0.99


def test_a_reseeded_zero_mean_component_finds_rows_of_its_own():
    X, labels = clusters(2000, n=30, n_components=2, spread=0)
    start = {"weights_init": [1, 0], "precisions_init": [np.eye(30)] * 2}
    with pytest.warns(ConvergenceWarning, match="re-seeded"):
        model = fit(X, 2, "chain", zero_mean=True, **start)
    assert adjusted_rand_score(labels, model.predict(X)) > 0.95


@every_model
@pytest.mark.parametrize("zero_mean", [False, True])
@pytest.mark.parametrize("n_distinct", [1, 2])
def test_fewer_distinct_rows_than_components(name, zero_mean, n_distinct):
    X = np.repeat(np.arange(3.0 * n_distinct).reshape(-1, 3), 20, axis=0)
    assert_sound(fit(X, 6, name, zero_mean=zero_mean), X)


@every_model
@pytest.mark.parametrize(
    "shape",
    [
        (100, 99),
        (20, 150),
        pytest.param((60, 2000), marks=pytest.mark.slow),
        pytest.param((5000, 2000), marks=pytest.mark.slow),
    ],
)
def test_few_rows_for_the_columns(name, shape):
    X = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    assert_sound(fit(X, 2, name, max_iter=1), X[:100])


@pytest.mark.slow
def test_many_components_in_few_dimensions():
    X, _ = clusters(2000)
    assert_sound(fit(X, 200, max_iter=5), X)


@every_model
def test_constant_duplicated_and_collinear_columns(name):
    X, labels = clusters(spread=5)
    extra = [np.zeros(600), np.full(600, 0.1), X[:, 0], X[:, 1] - 2 * X[:, 2], labels]
    X = np.column_stack([X, *extra])
    model = fit(X, 3, name)
    assert_sound(model, X)
    assert model.converged_
    assert adjusted_rand_score(labels, model.predict(X)) == 1


def read_only(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


@pytest.mark.parametrize(
    "convert",
    [
        lambda X, _: X.astype(np.int64),
        lambda X, _: X.astype(np.int8),
        lambda X, _: X.astype(np.float16),
        lambda X, _: X.astype(np.longdouble),
        lambda X, _: X.astype(">f8"),
        lambda X, _: X.astype(object),
        lambda X, _: np.asfortranarray(X),
        lambda X, _: np.repeat(X, 2, axis=1)[:, ::2],
        lambda X, _: X.reshape(-1, 2, 3),
        lambda X, _: X.tolist(),
        read_only,
    ],
)
def test_any_array_gives_the_model_of_its_values_and_is_left_alone(convert, tmp_path):
    X = (4 * clusters()[0]).round()
    given = convert(X.copy(), tmp_path)
    model = sg.GMRFMixture(3, random_state=0).fit(given)
    assert model.lower_bounds_ == sg.GMRFMixture(3, random_state=0).fit(X).lower_bounds_
    assert_array_equal(np.reshape(given, X.shape), X)


def test_booleans_are_zeros_and_ones():
    X = clusters()[0] > 0
    assert fit(X, 2).lower_bounds_ == fit(X.astype(float), 2).lower_bounds_


@pytest.mark.slow
def test_predictions_hold_no_table_of_rows_by_components():
    X, _ = clusters(400_000, n=2)
    model = fit(X[::100], 200, "dense", max_iter=0)
    model.predict(X[:100_000])  # imports and compiles
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        model.predict(X)
        model.score_samples(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(X) * 200 * 8 / 5


X6 = clusters(10)[0]


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"n_components": 11}, X6, "11 .* 10 rows"),
        ({}, X6[:0], r"0 sample.*\(0, 6\)"),
        ({}, X6[0], "Reshape"),
        ({}, X6.astype(str), "must hold numbers"),
        ({}, X6 * 1e200, "row 0, column 0, too large"),
        ({}, np.ma.masked_equal(X6, X6[4, 2]), "NaN at row 4, column 2"),
        ({}, np.zeros((2, 20_001)), "20,001 columns.*20,000"),
        ({"n_components": 20_001}, X6, "20,001.*20,000"),
        ({"n_components": 0}, X6, "n_components"),
        ({"precision": sg.KnownSupport(np.eye(5, dtype=bool))}, X6, "5 .* 6"),
        ({"tol": np.nan}, X6, "tol"),
        ({"reg_covar": -1}, X6, "reg_covar"),
        ({"device": "cuda"}, X6, "'auto', 'cpu', 'gpu'"),
        ({"weights_init": [0.5]}, X6, "sum to 1"),
        ({"means_init": np.ones((1, 5))}, X6, r"\(1, 6\), not \(1, 5\)"),
        ({"means_init": np.ones((1, 6)), "zero_mean": True}, X6, "zero_mean"),
        ({"precisions_init": [-np.eye(6)]}, X6, "not positive definite"),
        ({"precisions_init": [np.tri(6)]}, X6, "not symmetric"),
    ],
)
def test_mistakes_are_named(options, X, message):
    with pytest.raises(ValueError, match=message):
        sg.GMRFMixture(**options).fit(X)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(np.ones(9), r"\(9,\).*10 rows"), (np.arange(10) - 1, "-1.0 at row 0"), (0, "is zero")],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        sg.GMRFMixture().fit(X6, sample_weight=weights)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
@pytest.mark.slow
def test_a_fit_that_cannot_fit_in_memory_is_refused_at_once_under_a_cap():
    program = """
import resource, numpy as np, scalegmrf as sg
model = sg.GMRFMixture(1000)
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
model.fit(np.zeros((1000, 2000), np.uint8))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "MemoryError: Fitting 1,000 components in 2,000 dimensions needs" in result.stderr
    assert "may use 4.0 GiB" in result.stderr
