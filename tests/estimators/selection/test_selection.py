import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import normalized_mutual_info_score, silhouette_score
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit, cross_val_score

import scalegmrf as sg
from scalegmrf.datasets import laplacian_precision, make_diffusion_mixture, sample_gmrf

TRUTH = laplacian_precision((4, 5))


@pytest.fixture(scope="module")
def X():
    return sample_gmrf(TRUTH, 1500, random_state=0)


@pytest.fixture(scope="module")
def blobs():
    random = np.random.default_rng(0)
    return random.normal(size=(450, 3)) + np.repeat(12 * np.eye(3), 150, axis=0)


@pytest.mark.parametrize("criterion", ["ebic", "held_out"])
def test_the_chosen_graph_is_near_the_true_one(X, criterion):
    found = sg.select_alpha(X, criterion=criterion).estimator.precision_ != 0
    assert found[TRUTH != 0].all()
    assert found[TRUTH == 0].mean() < 0.05


def test_the_warm_path_gives_the_extended_bic_of_cold_fits(X):
    given = sg.GMRF(sg.DebiasedGlasso(ridge=0.01))
    selection = sg.select_alpha(X, given, alphas=[0.3, 0.02, 0.1, 0.6], gamma=0.25)
    assert selection.candidates.tolist() == [0.02, 0.1, 0.3, 0.6]
    for alpha, score in zip(selection.candidates, selection.scores, strict=True):
        cold = sg.GMRF(sg.DebiasedGlasso(alpha, ridge=0.01)).fit(X)
        assert score == pytest.approx(cold.bic(X) + len(cold.edges()) * np.log(20), rel=1e-9)
    assert selection.best == selection.candidates[selection.scores.argmin()]
    assert selection.estimator.precision.get_params()["alpha"] == selection.best
    assert (given.precision.alpha, hasattr(given, "precision_")) == ("auto", False)


def test_leaving_out_each_row_in_turn_matches_doing_so_by_hand(X):
    X, model = X[:12, :4], sg.GMRF(sg.Glasso(0.2))
    by_hand = [model.fit(np.delete(X, row, axis=0)).score(X[[row]]) for row in range(12)]
    selection = sg.select_alpha(X, model, criterion="held_out", alphas=[0.2], n_folds=12)
    assert selection.scores[0] == pytest.approx(np.mean(by_hand))


@pytest.mark.parametrize("target", [0, 1, 4, 9])
def test_a_target_number_of_neighbours_is_met(X, target):
    model = sg.select_alpha(X, n_neighbors=target).estimator
    assert model.graph().nnz / 20 == pytest.approx(target, abs=0.21)


def test_an_impossible_target_warns(X):
    with pytest.warns(ConvergenceWarning, match="the nearest is 2"):
        sg.select_alpha(X[:, :3], n_neighbors=5)


def test_with_few_rows_the_path_ends_before_the_likelihood_runs_away():
    noise = np.random.default_rng(0).normal(size=(8, 60))
    selection = sg.select_alpha(noise, gamma=1)
    assert selection.candidates.min() > 0.5
    assert selection.estimator.edges() == []


def test_names_and_lazy_input_are_kept(X):
    frame = pd.DataFrame(X).add_prefix("gene ")
    named = sg.select_alpha(frame, criterion="held_out", alphas=[0.1, 0.5], n_folds=2)
    lazy = sg.select_alpha(
        da.from_array(X, chunks=400), criterion="held_out", alphas=[0.1, 0.5], n_folds=2
    )
    assert named.estimator.edges()[0].source.startswith("gene ")
    np.testing.assert_allclose(lazy.scores, named.scores)


def test_a_mixtures_alpha_keeps_its_clusters():
    data = make_diffusion_mixture(2, (5, 5), rows_per_component=(800, 800), random_state=1)
    mixture = sg.GMRFMixture(2, zero_mean=True, random_state=0)
    selection = sg.select_alpha(data.X, mixture, alphas=[0.1, 0.2, 0.9])
    oracle = sg.GMRFMixture(
        2, zero_mean=True, weights_init=data.weights, precisions_init=data.precisions, max_iter=0
    )
    found, best = (
        normalized_mutual_info_score(data.labels, labels)
        for labels in (selection.estimator.predict(data.X), oracle.fit_predict(data.X))
    )
    assert selection.best < 0.9
    assert found > best - 0.05


@pytest.mark.parametrize("criterion", ["bic", "held_out", "silhouette"])
def test_three_blobs_are_counted(blobs, criterion):
    selection = sg.select_n_components(blobs, [6, 1, 2, 3], criterion=criterion, n_folds=3)
    assert (selection.best, len(selection.estimator.weights_)) == (3, 3)
    if criterion == "silhouette":
        assert np.isnan(selection.scores[0])
        assert selection.scores[2] == pytest.approx(silhouette_score(blobs, np.arange(450) // 150))


@pytest.mark.parametrize("cv", [3, GroupKFold(3), TimeSeriesSplit(2)])
def test_each_fold_scores_as_in_scikit_learn(X, cv):
    X, groups = X[:200, :6], np.arange(200) % 7 if isinstance(cv, GroupKFold) else None
    selection = sg.select_alpha(X, sg.GMRF(sg.Glasso()), alphas=[0.1, 0.3], cv=cv, groups=groups)
    expected = [
        cross_val_score(sg.GMRF(sg.Glasso(alpha)), X, cv=cv, groups=groups) for alpha in (0.1, 0.3)
    ]
    np.testing.assert_allclose(selection.fold_scores, expected, rtol=1e-7)
    np.testing.assert_allclose(selection.scores, np.mean(expected, axis=1), rtol=1e-7)


@pytest.mark.parametrize("criterion", ["bic", "silhouette"])
def test_whole_weights_select_as_repeated_rows_do(blobs, criterion):
    counts = np.random.default_rng(0).integers(0, 4, len(blobs))
    weighted = sg.select_n_components(blobs, [3], criterion=criterion, sample_weight=counts)
    repeated = sg.select_n_components(blobs.repeat(counts, axis=0), [3], criterion=criterion)
    np.testing.assert_allclose(weighted.scores, repeated.scores, rtol=1e-6)
    assert weighted.fold_scores is None


def test_weights_that_sum_to_one_select_as_no_weights_do(X):
    weighted = sg.select_alpha(X, alphas=[0.02, 0.2], sample_weight=np.full(len(X), 1 / len(X)))
    np.testing.assert_allclose(weighted.scores, sg.select_alpha(X, alphas=[0.02, 0.2]).scores)


def test_folds_keep_lazy_weights(blobs):
    weights, splits = np.arange(450) % 3, list(KFold(2, shuffle=True, random_state=0).split(blobs))
    selection = sg.select_n_components(
        da.from_array(blobs, chunks=200), [1], cv=splits, sample_weight=da.from_array(weights, 200)
    )
    by_hand = [
        sg.GMRF().fit(blobs[a], sample_weight=weights[a]).score(blobs[b], sample_weight=weights[b])
        for a, b in splits
    ]
    np.testing.assert_allclose(selection.fold_scores, [by_hand], rtol=1e-6)


def test_the_estimators_checkpoint_is_left_alone(blobs, tmp_path):
    path = tmp_path / "fit.ckpt"
    estimator = sg.GMRFMixture(3, checkpoint=path, random_state=0)
    sg.select_alpha(blobs, estimator, alphas=[0.3])
    assert not path.exists()
    estimator.fit(blobs)
    saved = path.read_bytes()
    sg.select_alpha(blobs, estimator, alphas=[0.3]).estimator.fit(blobs[:100])
    sg.select_n_components(blobs, [2, 3], estimator)
    assert (path.read_bytes(), estimator.checkpoint) == (saved, path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: sg.select_alpha(X, sg.GMRF(sg.Dense())), "has no alpha"),
        (lambda X: sg.select_alpha(X, criterion="aic"), "ebic"),
        (lambda X: sg.select_alpha(X, criterion="neighbors"), "n_neighbors"),
        (lambda X: sg.select_alpha(X, alphas=[]), "empty"),
        (lambda X: sg.select_alpha(X[:3], criterion="held_out"), "5 is more than the 3 rows"),
        (lambda X: sg.select_n_components(X, [1], criterion="bic", cv=3), "cv goes with"),
        (lambda X: sg.select_alpha(X, groups=np.arange(450)), "GroupKFold"),
        (lambda X: sg.select_alpha(X, cv=iter([])), "no splits"),
        (lambda X: sg.select_alpha(X, sample_weight=np.full(450, np.nan)), "must be finite"),
        (lambda X: sg.select_n_components(X, [0, 1]), "at least 1"),
        (lambda X: sg.select_n_components(X, [999]), "999 components are more than the 450"),
        (lambda X: sg.select_n_components(X, [1], criterion="silhouette"), "two clusters"),
    ],
)
def test_bad_requests_are_named(blobs, call, message):
    with pytest.raises(ValueError, match=message):
        call(blobs)


@pytest.mark.parametrize(("shape", "mixing"), [((200, 30), 0), ((200, 30), 1), ((60, 40), 0.1)])
def test_the_bic_takes_one_gaussian_for_one_component(shape, mixing, tmp_path):
    """Whether the default keeps few edges, or all of them and shrinks or borrows their values."""
    rng, n = np.random.default_rng(1), shape[1]
    X = rng.normal(size=shape) @ (np.eye(n) + mixing * rng.normal(size=(n, n)))
    selection = sg.select_n_components(X, [1, 2])
    assert selection.best == 1
    selection.estimator.save(tmp_path / "model.npz")
    assert sg.load(tmp_path / "model.npz").bic(X) == selection.scores[0]


def test_the_icl_counts_clusters_where_the_bic_counts_gaussians():
    rng = np.random.default_rng(0)
    parts = [((0, 0), 1), ((0.5, 0), 2.5), ((30, 0), 1)]
    X = np.concatenate([rng.normal(mean, scale, (500, 2)) for mean, scale in parts])
    weights = rng.integers(1, 3, len(X))
    bic, icl = (
        sg.select_n_components(X, [2, 3], criterion=name, sample_weight=weights)
        for name in ("bic", "icl")
    )
    assert (bic.best, icl.best) == (3, 2)
    shares = bic.estimator.to_sklearn().predict_proba(X).max(axis=1)
    assert icl.scores[1] == pytest.approx(bic.scores[1] - 2 * weights @ np.log(shares))
