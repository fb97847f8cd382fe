"""The estimators on frames and files: names go in, and results come back beside their rows."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sklearn.mixture
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency

import scalegmrf as sg
from tests.conformance.containers import CONTAINERS, arrow_table, names, pandas_frame
from tests.reference import clusters

X, _ = clusters(spread=4)
NAMES, FRAME = names(X), pandas_frame(X)
WITH_IDS = FRAME.assign(id=range(len(X)), note="text")


@pytest.fixture(scope="module")
def model():
    return sg.GMRFMixture(3, precision=sg.Dense(), random_state=0).fit(FRAME)


@pytest.mark.parametrize("kind", [sg.GMRFMixture, sg.GMRF, sg.GaussianMixture])
def test_column_names_are_checked_as_scikit_learn_checks_them(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind())


def test_the_private_methods_that_the_drop_in_inherits_still_do_their_jobs():
    """If this fails after an upgrade of scikit-learn, mend ``estimators/drop_in/estimator.py``."""
    theirs = sklearn.mixture.GaussianMixture(2, covariance_type="diag")
    theirs.means_ = np.zeros((2, 3))
    assert theirs._n_parameters() == 1 + 6 + 6
    with pytest.raises(ValueError, match="covariance_type"):
        sg.GaussianMixture(covariance_type="round")._validate_params()


def stored(folder, **options):
    dd.from_pandas(WITH_IDS, npartitions=8).to_parquet(folder / "in", write_index=False)
    return dd.read_parquet(str(folder / "in"), **options)


TABLES = {
    "files": stored,
    "files read by arrow": lambda folder: stored(folder, filesystem="arrow"),
    "empty partitions": lambda folder: stored(folder).query("id > 200 and id < 400"),
    "shuffled": lambda folder: dd.from_pandas(WITH_IDS, 4).shuffle("id"),
}


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_results_go_back_beside_their_ids(make, model, tmp_path):
    table = make(tmp_path)
    results = {"label": model.predict(table[NAMES]), "score": model.score_samples(table[NAMES])}
    table[["id"]].assign(**results).to_parquet(tmp_path / "out")
    written = pd.read_parquet(tmp_path / "out")
    assert sorted(written["id"]) == sorted(table["id"].compute())
    assert_array_equal(written["label"], model.predict(FRAME)[written["id"]])
    assert_allclose(written["score"], model.score_samples(FRAME)[written["id"]])


def test_results_for_a_dask_frame_are_arrays_with_its_partitions(model):
    table = dd.from_pandas(WITH_IDS, 6).query("id >= 250")
    labels, shares = model.predict(table[NAMES]), model.predict_proba(table[NAMES])
    expected = model.predict_proba(FRAME[250:])
    assert isinstance(labels, da.Array)
    assert labels.chunks[0] == shares.chunks[0] == (0, 0, 50, 100, 100, 100)
    assert type(labels.compute()) is np.ndarray
    assert_array_equal(table.assign(share=shares[:, 1])["share"].compute(), expected[:, 1])
    surest = table.assign(share=shares.max(axis=1))["share"]
    assert_array_equal(surest.compute(), expected.max(axis=1))
    assert_array_equal(shares.min(axis=0), expected.min(axis=0))
    for other in (FRAME[250:], table.persist()):
        assert_array_equal(np.asarray(other.assign(label=labels)["label"]), expected.argmax(axis=1))


def test_results_for_other_rows_are_not_assigned(model):
    table = dd.from_pandas(WITH_IDS, 2)
    with pytest.raises(ValueError, match="for other rows"):
        table.assign(label=model.predict(table[table["id"] > 9][NAMES])).compute()


def test_a_shuffle_that_results_cannot_follow_is_warned_of(model):
    with pytest.warns(UserWarning, match=r"persist\(\) it first"):
        model.predict_proba(dd.from_pandas(FRAME, 3).shuffle("x0"))


def test_a_frame_whose_partitions_change_is_refused(model):
    heights = iter(range(10, 100))
    table = dd.from_pandas(FRAME, 1).map_partitions(lambda p: p[: next(heights)], meta=FRAME[:0])
    with pytest.raises(ValueError, match="had 10 rows, and now has 11"):
        model.score(table)


def test_weights_come_from_a_column_of_the_same_files(tmp_path):
    table = stored(tmp_path)
    fitted = sg.GMRF(sg.Dense()).fit(table[NAMES], sample_weight=table["id"] % 3)
    assert_allclose(fitted.location_, np.average(X, axis=0, weights=WITH_IDS["id"] % 3))
    column = fitted.mahalanobis(table[NAMES])
    assert_allclose(table.assign(d=column)["d"].compute(), fitted.mahalanobis(FRAME))


@pytest.mark.parametrize(
    ("kind", "result"),
    [
        ("pandas_nullable", pd.DataFrame),
        ("polars", pl.DataFrame),
        ("polars_lazy", pl.DataFrame),
        ("arrow_table", pa.Table),
        ("arrow_batch", pa.Table),
        ("arrow_dataset", dd.DataFrame),
        ("dask_frame_filtered", dd.DataFrame),
        ("xarray", xr.DataArray),
    ],
)
def test_imputed_values_and_deviations_keep_their_labels(kind, result, model, tmp_path):
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    expected = model.impute(pandas_frame(gappy), return_std=True)
    found = model.impute(CONTAINERS[kind](gappy, tmp_path), return_std=True)
    for table, wanted in zip(found, expected, strict=True):
        assert isinstance(table, result)
        table = table.compute() if result is dd.DataFrame else table
        table = table if isinstance(table, pd.DataFrame) else table.to_pandas()
        assert list(table.columns) == NAMES
        assert_allclose(table, wanted, rtol=1e-12)


@pytest.mark.parametrize("kind", [sg.GMRFMixture, sg.GaussianMixture])
def test_fit_predict_reads_a_stream_once(kind):
    labels = kind(3, random_state=0).fit_predict(arrow_table(X).to_reader())
    assert_array_equal(labels, kind(3, random_state=0).fit_predict(X))


@pytest.mark.parametrize("kind", ["hdf5_chunked", "sparse_coo", "dask_parquet"])
@pytest.mark.slow
def test_every_entry_point_reads_rows_that_are_not_in_memory(kind, tmp_path):
    def results(table):
        mixture = sg.GMRFMixture(3, precision=sg.Dense(), random_state=0)
        options = {"estimator": mixture, "sample_weight": 1 + np.arange(len(X)) % 2}
        return [
            sg.select_n_components(table, [2, 3], cv=2, **options).scores,
            sg.select_n_components(table, [2, 3], criterion="silhouette", **options).scores,
            sg.select_alpha(table, alphas=[0.1, 0.3]).scores,
            sg.GaussianMixture(3, random_state=0).fit(table).score_samples(table),
            mixture.partial_fit(table).partial_fit(table).means_,
        ]

    for found, expected in zip(results(CONTAINERS[kind](X, tmp_path)), results(X), strict=True):
        assert_allclose(np.asarray(found), expected, rtol=1e-9)


def test_sparse_rows_give_arrays():
    rows = scipy.sparse.csr_array(X.astype(np.float32))
    fitted = sg.GaussianMixture(random_state=0).fit(rows)
    scores = fitted.score_samples(rows)
    assert (type(scores), scores.dtype) == (np.ndarray, np.float32)
    assert_array_equal(scores, fitted.score_samples(rows.toarray()))


def test_imputed_values_are_not_packed_into_the_range_of_the_observed_ones(tmp_path):
    model = sg.GMRFMixture.from_parameters([1], [[0, 500]], covariances=[np.eye(2)])
    array = xr.DataArray([[1.0, np.nan]], name="x")
    array.encoding = {"dtype": "int8", "scale_factor": 0.1, "_FillValue": -128}
    model.impute(array).to_netcdf(tmp_path / "filled.nc")
    assert_allclose(xr.load_dataarray(tmp_path / "filled.nc"), [[1, 500]])


def test_values_labelled_in_another_order_are_refused():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=list("abc"))
    model, row = sg.GMRF().fit(frame), frame.iloc[0]
    for values in row[["b", "a"]], frame.iloc[:1, [1, 0]]:
        with pytest.raises(ValueError, match=r"labelled \['b', 'a'\].*in that order"):
            model.condition(["a", "b"], values)
    by_label, by_position = (model.condition([0, 1], v) for v in (row[["a", "b"]], row.values[:2]))
    assert by_label.location_ == by_position.location_
    with pytest.raises(ValueError, match="means_init is labelled"):
        sg.GMRFMixture(means_init=frame.iloc[:1, ::-1]).fit(frame)
