import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import scalegmrf as sg
from tests.estimators.scikit_learn_checks import with_every_check
from tests.reference import clusters

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X, _ = clusters(spread=4)
NAMES = ["a", "b", "größe", "[red]d", "e f", "$g$"]
FRAME = pd.DataFrame(X, columns=NAMES)


@with_every_check(sg.GMRFMixture())
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_grid_search_over_a_pipeline_finds_the_true_model():
    mixture = sg.GMRFMixture(precision=sg.DebiasedGlasso(), random_state=0)
    grid = {"gmrfmixture__n_components": [1, 3], "gmrfmixture__precision__alpha": [0.1, 0.99]}
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(make_pipeline(StandardScaler(), mixture), grid, cv=folds).fit(X)
    assert list(search.best_params_.values()) == [3, 0.1]


def test_clones_and_pickles_behave_like_the_original():
    chain = sg.KnownSupport(sg.grid_support(6, window=3))
    model = sg.GMRFMixture(3, precision=chain, random_state=0).fit(X)
    for twin in (clone(model).fit(X), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.score_samples(X), model.score_samples(X))


def test_fitted_arrays_refuse_writes_that_would_not_reach_the_model():
    model = sg.GMRFMixture().fit(X)
    for array in (model.weights_, model.means_, model.precisions_, model.covariances_):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME.astype({"a": "Float64"}),
        dd.from_pandas(FRAME, npartitions=3),
        dd.from_pandas(pd.concat([FRAME, FRAME + 1e3], ignore_index=True), 4).query("a < 500"),
        xr.DataArray(X, dims=("row", "column"), coords={"column": NAMES}),
        xr.DataArray(X, dims=("row", "column"), coords={"column": NAMES}).chunk(row=77),
    ],
)
def test_labelled_tables_give_the_same_model_and_keep_their_names(table, tmp_path):
    model = sg.GMRFMixture(3, random_state=0).fit(table)
    plain = sg.GMRFMixture(3, random_state=0).fit(X)
    assert model.lower_bounds_ == plain.lower_bounds_
    assert_array_equal(model.predict(table), plain.predict(X))
    model.save(tmp_path / "model.npz")
    assert list(sg.load(tmp_path / "model.npz").feature_names_in_) == NAMES
    assert model.edges(0)[0][:2] == tuple(NAMES[i] for i in plain.edges(0)[0][:2])


def test_columns_are_checked_against_those_fitted():
    model = sg.GMRFMixture().fit(FRAME)
    with pytest.raises(ValueError, match="same order"):
        model.score(FRAME[NAMES[::-1]])
    with pytest.raises(ValueError, match=r"unseen at fit time:\n- z\n.*now missing:\n- a\n"):
        model.predict(FRAME.rename(columns={"a": "z"}))
    with pytest.warns(UserWarning, match="fitted with feature names"):
        model.predict(X)
    assert not hasattr(model.fit(X), "feature_names_in_")


def test_unusable_columns_are_named():
    with pytest.raises(ValueError, match=r"\['site'\] of X are not numeric"):
        sg.GMRFMixture().fit(FRAME.assign(site="north"))
    with pytest.raises(ValueError, match="NaN at row 1, column 'n'"):
        sg.GMRFMixture().fit(FRAME.assign(n=pd.array([1, None] * 300, dtype="Int64")))


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
def test_conversion_to_and_from_scikit_learn_keeps_the_density(covariance_type):
    theirs = GaussianMixture(3, covariance_type=covariance_type, random_state=0).fit(FRAME)
    ours = sg.GMRFMixture.from_sklearn(theirs)
    back = ours.to_sklearn()
    for model in (ours, back):
        assert_allclose(model.score_samples(FRAME), theirs.score_samples(FRAME))
        assert list(model.feature_names_in_) == NAMES
    assert not np.tril(back.precisions_cholesky_, -1).any()
    assert_allclose(back.covariances_ @ back.precisions_, [np.eye(6)] * 3, atol=1e-10)
