import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV

import scalegmrf as sg

X = np.random.default_rng(0).normal(size=(200, 5))
every_estimator = pytest.mark.parametrize(
    "estimator", [sg.GMRF(), sg.GMRFMixture(2, random_state=0)], ids=repr
)


@every_estimator
def test_collinear_columns_are_named_at_the_users_line(estimator):
    frame = pd.DataFrame(X, columns=list("abcde")).assign(total=X[:, 0] + X[:, 3])
    with pytest.warns(UserWarning, match=r"collinear: \['a', 'd', 'total'\]") as caught:
        estimator.fit(frame)
    assert caught[0].filename == __file__


@every_estimator
def test_a_list_of_batches_is_questioned(estimator):
    with pytest.warns(UserWarning, match="partial_fit"):
        assert estimator.fit(np.split(X, 100)).n_features_in_ == 10


@pytest.mark.slow
def test_fewer_rows_than_columns_are_not_called_collinear(recwarn):
    sg.GMRF().fit(X.T)
    assert not recwarn


@every_estimator
@pytest.mark.parametrize(
    ("name", "model"), [("shrinkage", sg.AdaptiveGraph), ("alpha", sg.DebiasedGlasso)]
)
@pytest.mark.slow
def test_a_grid_search_reaches_the_default_models_settings(estimator, name, model):
    search = GridSearchCV(estimator, {f"precision__{name}": [0.05, 0.9]}, cv=2).fit(X)
    assert isinstance(search.best_estimator_.precision, model)
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0
