import pprint

import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import scalegmrf as sg

SECRET = "made-up-secret"
X = np.random.default_rng(0).normal(size=(60, 2))


def displays(thing):
    return str([repr(thing), thing._repr_mimebundle_(), pprint.pformat(thing.get_params())])


@pytest.mark.parametrize("changed_only", [True, False])
def test_no_display_of_a_model_a_pipeline_or_a_search_shows_a_secret(changed_only):
    options = {"client_kwargs": {"token": SECRET}}
    model = sg.GMRFMixture(precision=sg.Dense(), storage_options=options)
    pipeline = make_pipeline(StandardScaler(), model)
    search = GridSearchCV(pipeline, {"gmrfmixture__n_components": [1]}, cv=2).fit(X)
    assert search.best_estimator_[-1].storage_options == options
    unfitted = clone(pipeline).set_params(gmrfmixture__checkpoint=f"memory://me:{SECRET}@a/b")
    with sklearn.config_context(print_changed_only=changed_only):
        for thing in (model, pipeline, search, search.best_estimator_, unfitted):
            assert "storage_options" in displays(thing)
            assert SECRET not in displays(thing)
