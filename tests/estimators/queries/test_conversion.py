import pytest
from sklearn.mixture import GaussianMixture

import scalegmrf as sg
from tests.reference import clusters


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
def test_a_converted_model_keeps_scikit_learns_criteria_also_when_saved(covariance_type, tmp_path):
    X, _ = clusters()
    peer = GaussianMixture(3, covariance_type=covariance_type, random_state=0).fit(X)
    converted = sg.GMRFMixture.from_sklearn(peer)
    converted.save(tmp_path / "model.npz")
    for model in (converted, sg.load(tmp_path / "model.npz")):
        assert (model.bic(X), model.aic(X)) == pytest.approx((peer.bic(X), peer.aic(X)), rel=1e-9)
