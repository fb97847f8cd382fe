"""scikit-learn's checks of an estimator, and those that no mixture can pass."""

from sklearn.utils.estimator_checks import parametrize_with_checks


def with_every_check(*estimators):
    return parametrize_with_checks(estimators, expected_failed_checks=_impossible)


def _impossible(estimator):
    if not hasattr(estimator, "predict_proba"):
        return {}
    reason = "Once sparse rows are accepted, it takes anything with predict_proba for a classifier."
    return dict.fromkeys(["check_estimator_sparse_array", "check_estimator_sparse_matrix"], reason)
