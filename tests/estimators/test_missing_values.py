"""Fits, scores and questions with missing values, beside SciPy and a plain EM on covariances."""

import copy

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score

import scalegmrf as sg
from tests import reference
from tests.estimators.scikit_learn_checks import with_every_check
from tests.reference import with_missing

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

NAMES = list("abcdef")
CHAIN, COMPLETE = sg.grid_support(6, window=3).mask, np.ones((6, 6), bool)
WHOLE, _ = reference.clusters(240)
X = with_missing(WHOLE, 0.25)
X[7] = np.nan


def given_observed(x, weights, means, covariances):
    """Each component's log joint density, completed row and (n, n) conditional covariance."""
    seen, scores, rows, spreads = ~np.isnan(x), [], [], []
    for weight, mean, S in zip(weights, means, covariances, strict=True):
        block = S[np.ix_(seen, seen)]
        density = multivariate_normal.logpdf(x[seen], mean[seen], block) if seen.any() else 0
        slopes = S[:, seen] @ np.linalg.inv(block)
        scores.append(np.log(weight) + density)
        rows.append(mean + slopes @ (x - mean)[seen])
        spreads.append(S - slopes @ S[seen])
    return np.array(scores), np.array(rows), np.array(spreads)


def under(model, rows):
    parts = model.weights_, model.means_, model.covariances_
    return map(np.array, zip(*(given_observed(x, *parts) for x in rows), strict=True))


def mixture(n_components=3, **options):
    defaults = {"precision": sg.Dense(), "allow_nan": True, "random_state": 0}
    return sg.GMRFMixture(n_components, **(defaults | options))


@pytest.fixture(scope="module", params=["dense", "graphs", "tied", "diagonal"])
def model(request):
    """The graphs differ between components, so that gaps follow their union."""
    ring = CHAIN | (np.eye(6, k=5) + np.eye(6, k=-5) > 0)
    precision = {
        "dense": sg.Dense(),
        "graphs": sg.KnownSupport([CHAIN, ring, np.eye(6) > 0]),
        "tied": sg.Tied(),
        "diagonal": sg.Diagonal(),
    }[request.param]
    return mixture(precision=precision, exact=True).fit(pd.DataFrame(WHOLE, columns=NAMES))


def test_densities_and_imputations_are_those_of_the_observed_block(model):
    frame = pd.DataFrame(X[:60], columns=NAMES, index=np.arange(60)[::-1])
    scores, rows, spreads = under(model, X[:60])
    shares = softmax(scores, axis=1)
    assert_allclose(model.score_samples(frame), logsumexp(scores, axis=1), rtol=0, atol=1e-8)
    assert_allclose(model.predict_proba(frame), shares, rtol=0, atol=1e-8)
    assert_array_equal(model.predict(frame), scores.argmax(axis=1))
    means = np.einsum("ik,ikj->ij", shares, rows)
    squares = np.einsum("ikjj->ikj", spreads) + (rows - means[:, None]) ** 2
    filled, deviations = model.impute(frame, return_std=True)
    assert_allclose(filled, means, rtol=0, atol=1e-8)
    assert_allclose(deviations**2, np.einsum("ik,ikj->ij", shares, squares), rtol=0, atol=1e-7)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame, check_exact=True)
    assert_array_equal(deviations == 0, frame.notna())


def test_marginals_and_conditionals_are_scipys(model, tmp_path):
    x = WHOLE[100]
    scores, rows, spreads = under(model, [np.where(np.isin(NAMES, ["e", "b"]), x, np.nan)])
    part, others = model.marginal(["e", 1]), [0, 2, 3, 5]
    found = part.score_samples(pd.DataFrame([x[[4, 1]]], columns=["e", "b"]))
    assert_allclose(found, logsumexp(scores), rtol=0, atol=1e-8)
    model.condition(["e", 1], x[[4, 1]]).save(tmp_path / "model.npz")
    given = sg.load(tmp_path / "model.npz")
    assert list(given.feature_names_in_) == list("acdf")
    assert_allclose(given.weights_, softmax(scores[0]), rtol=0, atol=1e-8)
    assert_allclose(given.means_, rows[0][:, others], rtol=0, atol=1e-8)
    assert_allclose(given.covariances_, spreads[0][:, others][:, :, others], rtol=0, atol=1e-8)
    assert_allclose(model.marginal(NAMES[::-1]).means_, model.means_[:, ::-1])
    assert_allclose(model.condition([], []).precisions_, model.precisions_)


@pytest.mark.parametrize(
    ("precision", "mask"),
    [
        (sg.Dense(), COMPLETE),
        (sg.KnownSupport(CHAIN), CHAIN),
        (sg.Tied(), COMPLETE),
        (sg.Diagonal(), np.eye(6) > 0),
    ],
    ids=["dense", "chain", "tied", "diagonal"],
)
def test_the_fit_is_plain_em(precision, mask):
    start, rows = reference.given_start(WHOLE, 3), X[::3]
    counts = np.random.default_rng(0).integers(3, size=len(rows))
    weights, means, precisions = start.values()
    bounds = []
    for _ in range(3):
        parts = [given_observed(x, weights, means, np.linalg.inv(precisions)) for x in rows]
        scores, completed, spreads = map(np.array, zip(*parts, strict=True))
        bounds.append(np.average(logsumexp(scores, axis=1), weights=counts))
        shares = softmax(scores, axis=1) * counts[:, None]
        weights, shares = shares.sum(axis=0) / counts.sum(), shares / shares.sum(axis=0)
        means = np.einsum("ik,ikj->kj", shares, completed)
        d = completed - means
        S = np.einsum("ik,ikab->kab", shares, d[..., None] * d[..., None, :] + spreads)
        if isinstance(precision, sg.Tied):
            S[:] = np.tensordot(weights, S, 1)
        precisions = [reference.covariance_selection(own + 0.01 * np.eye(6), mask) for own in S]
    fitted = mixture(precision=precision, reg_covar=0.01, max_iter=3, tol=0, **start)
    fitted.fit(rows, sample_weight=counts)
    assert_allclose(fitted.lower_bounds_, bounds, rtol=1e-8)
    assert_allclose(fitted.weights_, weights, atol=1e-7)
    assert_allclose(fitted.means_, means, atol=1e-7)
    assert_allclose(fitted.precisions_, precisions, atol=1e-6)


def test_one_gaussian_gets_andersons_closed_form(tmp_path):
    """The second column is seen only where the first is low, so its own mean is far off."""
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    y, seen = 2 * x + noise, x < 0.5
    rows = np.column_stack([x, np.where(seen, y, np.nan)])
    sg.GMRF(sg.Dense(), allow_nan=True, reg_covar=0, tol=1e-13).fit(rows).save(tmp_path / "model")
    fitted = sg.load(tmp_path / "model")
    slope, intercept = np.polyfit(x[seen], y[seen], 1)
    assert (fitted.allow_nan, fitted.tol) == (True, 1e-13)
    assert_allclose(fitted.location_, [x.mean(), intercept + slope * x.mean()], atol=1e-5)
    assert_allclose(fitted.condition(0, 3).location_, intercept + 3 * slope, atol=1e-4)
    assert_allclose(fitted.marginal(0).covariance_, x.var())
    assert_allclose(fitted.mahalanobis(rows)[~seen], (x[~seen] - x.mean()) ** 2 / x.var())


@pytest.mark.parametrize(
    "precision",
    [None, sg.SharedGraph(), sg.DebiasedGlasso(), sg.Glasso(0.05), sg.LowRank(2), sg.Spherical()],
    ids=repr,
)
def test_every_model_finds_clusters_when_no_row_is_complete(precision):
    whole, labels = reference.clusters(spread=5)
    rows = with_missing(whole, 0.1)
    rows[np.arange(600), np.arange(600) % 6] = np.nan
    fitted = mixture(precision=precision).fit(rows)
    assert fitted.converged_
    assert adjusted_rand_score(labels, fitted.predict(rows)) > 0.9


@pytest.mark.parametrize("criterion", ["bic", "held_out", "silhouette"])
def test_the_number_of_components_can_be_chosen_on_the_observed_values(criterion):
    rows = with_missing(reference.clusters(spread=8)[0], 0.1)
    chosen = sg.select_n_components(rows, [2, 3], mixture(), criterion=criterion, n_folds=2)
    assert chosen.best == 3


def test_a_penalty_can_be_chosen_on_the_observed_values():
    truth = sg.datasets.laplacian_precision((3, 3))
    rows = with_missing(sg.datasets.sample_gmrf(truth, 1000, random_state=0), 0.1)
    chosen = sg.select_alpha(rows, sg.GMRF(allow_nan=True), alphas=[0.2, 0.9])
    assert_array_equal(chosen.estimator.precision_ != 0, truth != 0)


def test_complete_rows_give_the_same_model_with_the_switch():
    with_it, without = (mixture(allow_nan=allowed).fit(WHOLE) for allowed in (True, False))
    assert_array_equal(with_it.precisions_, without.precisions_)
    assert_array_equal(with_it.score_samples(WHOLE), without.score_samples(WHOLE))


def test_every_way_to_mark_a_missing_value_gives_one_model(tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", data=X, chunks=(37, 4))
    declared = {"x": {"_FillValue": -999.0}}
    xr.Dataset({"x": (("i", "j"), X)}).to_zarr(
        tmp_path / "cf", encoding=declared, consolidated=False
    )
    masked, frame = np.ma.array(np.nan_to_num(X), mask=np.isnan(X)), pd.DataFrame(X)
    objects = frame.astype(object).where(frame.notna(), pd.NA)
    expected = mixture(exact=True).fit(X)
    for table in (
        *(tmp_path / "rows.zarr", tmp_path / "cf" / "x", da.from_array(X, (100, 2))),
        *(masked, da.from_array(masked, 50, asarray=False)),
        *(frame.astype("Float64"), objects, objects.to_numpy()),
        dd.from_pandas(frame.astype("Float64"), 3),
    ):
        assert_array_equal(mixture(exact=True).fit(table).precisions_, expected.precisions_)
        assert_allclose(np.asarray(expected.impute(table)), expected.impute(X), rtol=1e-12)


def test_imputing_is_lazy_and_keeps_shapes_and_labels(tmp_path):
    fitted = mixture(allow_nan=False).fit(WHOLE)
    expected = fitted.impute(X, return_std=True)
    zarr.create_array(tmp_path / "rows.zarr", data=X.reshape(-1, 2, 3).astype("f4"))
    lazy = fitted.impute(tmp_path / "rows.zarr", return_std=True)
    for found, wanted in zip(lazy, expected, strict=True):
        assert (type(found), found.dtype) == (da.Array, np.float32)
        assert_allclose(found.compute(), wanted.reshape(-1, 2, 3), atol=1e-4)
    frame = pd.DataFrame(X, columns=NAMES, index=pd.date_range("2020", periods=len(X)))
    found = fitted.impute(dd.from_pandas(frame, 3))
    pd.testing.assert_frame_equal(found.compute(), fitted.impute(frame), check_freq=False)
    record = pd.DataFrame([dict.fromkeys(NAMES, 1.0) | {"c": None}])
    assert_allclose(fitted.impute(record), fitted.impute([[1, 1, np.nan, 1, 1, 1]]))
    array = xr.DataArray(frame, name="x")
    xr.testing.assert_identical(fitted.impute(array), array.copy(data=expected[0]))


def test_batches_and_partial_fits_lose_little_to_missing_values():
    patches = reference.grey_patches(70_000, size=4)
    train, test = with_missing(patches[:66_000], 0.01), patches[66_000:]
    options = {"n_components": 8, "zero_mean": True, "reg_covar": 1.0, "max_iter": 6}
    goal = mixture(**options).fit(patches[:66_000]).score(test)
    fitted = mixture(**options).fit(train)
    assert fitted.score(test) > goal - 0.3
    train[:500, 3] = np.nan
    assert fitted.partial_fit(train[:500]).score(test) > goal - 0.3


@pytest.mark.slow
def test_complete_rows_keep_their_shortlists(caplog):
    rows = with_missing(reference.grey_patches(20_000), 0.002)
    options = {"n_components": 96, "zero_mean": True, "reg_covar": 1.0, "max_iter": 1}
    first = mixture(exact=True, **options).fit(rows)
    with caplog.at_level("DEBUG", "scalegmrf"):
        listed = copy.copy(first).set_params(warm_start=True, exact=False).fit(rows)
    assert "Shortlists of" in caplog.text
    assert -0.1 < listed.lower_bound_ - first.score(rows) < 1e-9


def test_a_fit_that_was_stopped_ends_where_an_unbroken_one_does(tmp_path):
    options = {"exact": True, "tol": 0}
    mixture(max_iter=2, checkpoint=tmp_path / "fit", **options).fit(X)
    negative_nans = np.where(np.isnan(X), -X, X)
    resumed = mixture(max_iter=5, checkpoint=tmp_path / "fit", **options).fit(negative_nans)
    assert_array_equal(resumed.precisions_, mixture(max_iter=5, **options).fit(X).precisions_)


def test_clusters_far_apart_and_a_constant_column_keep_their_widths():
    labels = np.arange(600) % 2
    whole = np.random.default_rng(0).normal(size=(600, 5)) + 1e5 * labels[:, None]
    rows = with_missing(np.column_stack([whole, np.full(600, 7.1)]), 0.1)
    fitted = mixture(2).fit(rows)
    assert_allclose(fitted.variances_[:, :5], 1, atol=0.3)
    assert_allclose(fitted.impute(rows)[:, 5], 7.1)


@pytest.mark.slow
@with_every_check(sg.GMRFMixture(allow_nan=True), sg.GMRF(allow_nan=True))
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"NaN at row \d+, column \d.*allow_nan=True"):
        mixture(allow_nan=False).fit(X)
    with pytest.raises(ValueError, match="infinity at row 0, column 0"):
        mixture().fit(np.vstack([np.full(6, np.inf), X]))
    with pytest.raises(ValueError, match="Column 'c' of X has no value"):
        mixture().fit(pd.DataFrame(X, columns=NAMES).assign(c=np.nan))
    fitted = mixture(1).fit(X)
    for columns, message in [("a", "no column 'a'"), ([6], "no column 6"), ([1, -5], "twice")]:
        with pytest.raises(ValueError, match=message):
            fitted.marginal(columns)
    with pytest.raises(ValueError, match="2 finite number"):
        fitted.condition([0, 1], [1, np.nan])
