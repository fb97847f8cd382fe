"""Two fits that are given one checkpoint."""

import numpy as np
import pytest

import scalegmrf as sg
from scalegmrf.storage.checkpoints import Checkpoint
from tests.servers import s3_server

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X = np.random.default_rng(0).normal(size=(300, 3)).cumsum(axis=1)


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path):
    if request.param == "disk":
        yield {"checkpoint": tmp_path / "fit.ckpt"}
        return
    with s3_server() as server:
        yield {"checkpoint": "s3://bucket/fit.ckpt", "storage_options": server.options}


def fit(rows, **options):
    defaults = {"precision": sg.Dense(), "max_iter": 4, "tol": 0, "random_state": 0}
    return sg.GMRFMixture(2, **defaults | options).fit(rows)


def before_the_first_save(monkeypatch, action):
    save = Checkpoint.save

    def late_save(checkpoint):
        monkeypatch.setattr(Checkpoint, "save", save)
        action()
        save(checkpoint)

    monkeypatch.setattr(Checkpoint, "save", late_save)


@pytest.mark.parametrize("difference", [{"rows": X + 1}, {"rows": X, "random_state": None}])
def test_the_fit_that_saves_second_is_refused_and_the_first_resumes(place, difference, monkeypatch):
    before_the_first_save(monkeypatch, lambda: fit(X, max_iter=2, **place))
    with pytest.raises(ValueError, match="another fit, which saved it while this one ran"):
        fit(**difference, **place)
    assert fit(X, **place).lower_bounds_ == fit(X).lower_bounds_


def test_the_same_fit_started_twice_is_no_rival(place, monkeypatch):
    before_the_first_save(monkeypatch, lambda: fit(X, max_iter=2, **place))
    assert fit(X, **place).lower_bounds_ == fit(X).lower_bounds_
