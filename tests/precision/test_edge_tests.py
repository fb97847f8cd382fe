"""The false discovery rate holds, or a warning says why it does not."""

import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import scalegmrf as sg
from scalegmrf.engine.passes import Table
from scalegmrf.precision.edge_tests import pair_statistics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N_COLUMNS = 24
TESTED = sg.AdaptiveGraph(false_discovery_rate=0.05)


def chain(rng, n_rows=400):
    return lfilter([1], [1, -0.5], rng.normal(size=(n_rows, N_COLUMNS)), axis=1)


def two_chains(rng):
    return np.concatenate([chain(rng), chain(rng) + 4])


def heavy(rng):
    return chain(rng) / np.sqrt(rng.chisquare(4, (400, 1)) / 4)


def wild(rng):
    return np.concatenate([chain(rng), 10 * rng.normal(size=(4, N_COLUMNS))])


def gappy(X, rng, share=0.3):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def one_gappy_cluster(rng):
    return np.concatenate([gappy(chain(rng, 600), rng, 0.4), chain(rng, 2000) + 4])


KINDS = {
    "plain": (chain, {}),
    "shared": (two_chains, {"n_components": 2, "precision": sg.SharedGraph()}),
    "tied": (two_chains, {"n_components": 2, "precision": sg.Tied(TESTED)}),
    "missing": (lambda rng: gappy(chain(rng), rng), {"allow_nan": True}),
    "missing in one cluster": (one_gappy_cluster, {"n_components": 2, "allow_nan": True}),
    "heavy tails": (heavy, {"degrees_of_freedom": "auto"}),
    "wild rows": (wild, {"degrees_of_freedom": "auto"}),
    "survey weights": (lambda rng: chain(rng, 800), {}),
}


@pytest.mark.parametrize("n_trials", [1, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_rate_holds_with_no_warning(kind, n_trials):
    (rows, options), false_shares = KINDS[kind], []
    for seed in range(n_trials):
        X = rows(rng := np.random.default_rng(seed))
        weights = 3000 * rng.lognormal(size=len(X)) if kind == "survey weights" else None
        model = sg.GMRFMixture(**{"precision": TESTED, "random_state": 0} | options)
        edges = model.fit(X, sample_weight=weights).edges(int(model.weights_.argmin()))
        n_true = sum(target == source + 1 for source, target, _ in edges)
        assert n_true >= 0.85 * (N_COLUMNS - 1)
        false_shares.append(1 - n_true / len(edges))
    assert np.mean(false_shares) < (0.05 if n_trials > 1 else 0.15)


def test_a_pairs_statistic_is_from_the_t_tests_of_its_two_regressions():
    X = chain(np.random.default_rng(0), 40)[:, :6]
    neighbours = np.abs(np.subtract.outer(range(6), range(6))) == 1

    def score(i, j):
        given = [k for k in np.flatnonzero(neighbours[i]) if k != j]
        errors = [np.linalg.lstsq(X[:, used], X[:, i])[1][0] for used in (given, [*given, j])]
        spare = len(X) - len(given) - 1
        return stats.norm.isf(stats.f.sf(spare * (errors[0] / errors[1] - 1), 1, spare) / 2)

    found = pair_statistics((X.T @ X)[None], np.array([40]), neighbours, np.ones((1, 6, 6)))
    for i, j in [(1, 2), (1, 3), (2, 5)]:
        assert found[i, j] == pytest.approx(((score(i, j) + score(j, i)) / 2) ** 2, rel=2e-3)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (heavy, {}, "heavier tails.*degrees_of_freedom"),
        (wild, {"precision": sg.SharedGraph()}, "wild.*degrees_of_freedom"),
        (lambda rng: gappy(heavy(rng), rng), {"allow_nan": True}, "heavier tails"),
        (lambda rng: rng.lognormal(size=(400, 24)), {"degrees_of_freedom": 3}, "normal scores"),
        (lambda rng: lfilter([1], [1, -0.5], chain(rng), axis=0), {}, "autocorrelated"),
    ],
)
def test_rows_that_break_the_tests_are_named(rows, options, message):
    X = rows(np.random.default_rng(0))
    with pytest.warns(UserWarning, match=message) as caught:
        sg.GMRF(**{"precision": TESTED} | options).fit(X)
    assert [each.filename for each in caught] == [__file__]


def test_a_later_batch_and_lazy_rows_are_checked_too():
    rng = np.random.default_rng(0)
    model = sg.GMRFMixture(precision=TESTED).partial_fit(chain(rng)).partial_fit(chain(rng, 3))
    with pytest.warns(UserWarning, match="tails"):
        model.partial_fit(da.from_array(wild(rng), chunks=(100, -1)))


@pytest.mark.parametrize("shape", [(5, 2), (12, 40), (30, 3), (200, 6)])
def test_gaussian_rows_raise_no_alarm_even_if_few_sorted_or_constant(shape):
    for seed in range(5):
        X = np.random.default_rng(seed).normal(size=shape).cumsum(axis=1)
        sg.GMRF(TESTED).fit(np.c_[X[X[:, 0].argsort()], np.ones(len(X))])


def test_only_a_promised_rate_costs_more_passes(monkeypatch):
    names, reduce = [], Table.reduce

    def noting(self, work, **options):
        names.append(options["name"])
        return reduce(self, work, **options)

    monkeypatch.setattr(Table, "reduce", noting)
    X, weights = chain(np.random.default_rng(0)), np.full(400, 1.5)
    sg.GMRF().fit(X, sample_weight=weights)
    plain, names[:] = names.copy(), []
    sg.GMRF(TESTED).fit(X)
    assert names == [*plain, "audit"]


def test_a_patch_prior_is_not_audited():
    patches = heavy(np.random.default_rng(0))[:, :16].reshape(-1, 4, 4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sg.fit_patch_prior(0.5 + patches / 100, 1, precision=sg.SharedGraph(), random_state=0)
    assert not caught


@pytest.mark.parametrize("precision", [None, sg.Tied(sg.AdaptiveGraph())], ids=repr)
def test_edges_says_when_the_default_kept_the_complete_graph(precision, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 5)) @ rng.normal(size=(5, 5)) + rng.choice([0, 50], (2000, 1))
    model = sg.GMRFMixture(2, precision=precision, random_state=0).fit(X)
    model.save(tmp_path / "model.npz")
    with pytest.warns(UserWarning, match="complete graph.*false_discovery_rate"):
        assert len(sg.load(tmp_path / "model.npz").edges(1)) == 10
    assert len(sg.GMRFMixture.from_sklearn(model.to_sklearn()).edges(1)) == 10
    assert len(sg.GMRF(sg.Dense()).fit(X).edges()) == 10
