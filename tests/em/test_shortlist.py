import numpy as np
import pytest
from numpy.testing import assert_allclose

import scalegmrf as sg
from scalegmrf.em import shortlist
from scalegmrf.em.scoring.responsibilities import NEGLIGIBLE, hard_assignment, responsibilities
from scalegmrf.em.shortlist import Shortlists, Signatures, listed_responsibilities
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

K = 96


def mixture(**options):
    defaults = {"zero_mean": True, "reg_covar": 1 / 12, "random_state": 0, "max_iter": 8}
    return sg.GMRFMixture(K, precision=sg.Dense(), **(defaults | options))


@pytest.fixture(scope="module")
def patches():
    return reference.grey_patches(30_000)


@pytest.fixture(scope="module")
def exact(patches):
    return mixture(exact=True).fit(patches)


def shortlisted(model, X, taught):
    """Responsibilities and audit, from shortlists that learned from the ``taught`` ones."""
    signing = Signatures.of(shortlist.choose_pivots(model._fitted.parameters))
    signatures = signing(X)
    moments = signing.moments(signing.summarise(signatures, np.ones(len(X)), taught), K, 1)
    lists = Shortlists.of(moments, width=10)
    return listed_responsibilities(
        X, lists.draw_up(signatures), model._fitted.e_step.scorer, NEGLIGIBLE
    )


def test_shortlists_give_a_tight_lower_bound_and_exact_scores(exact, patches):
    found, audit = shortlisted(
        exact, patches, responsibilities(patches, exact._fitted.e_step.scorer)
    )
    joint = reference.log_joint(patches, exact.weights_, exact.means_, exact.precisions_)
    shares = found.dense()
    kept = np.logaddexp.reduce(np.where(shares > 0, joint, -np.inf), axis=1)
    assert_allclose(found.log_densities, kept, atol=1e-8)
    assert 0 <= (np.logaddexp.reduce(joint, axis=1) - kept).mean() < 0.02
    assert np.mean(shares.argmax(axis=1) == joint.argmax(axis=1)) > 0.99
    assert audit.missed <= 1
    assert audit.listed < audit.rows * K / 2


def test_the_audit_notices_shortlists_that_learned_the_wrong_components(exact, patches):
    wrong = hard_assignment((exact.predict(patches) + K // 2) % K, K)
    _, audit = shortlisted(exact, patches, wrong)
    # A row that its list does not explain meets every component, so the audit sees either fault.
    assert audit.missed > audit.rows / 4 or audit.listed > audit.rows * K / 2


@pytest.fixture
def widths(monkeypatch):
    """The width of every set of shortlists that is drawn up."""
    seen, original = [], Shortlists.of
    monkeypatch.setattr(Shortlists, "of", lambda m, width: seen.append(width) or original(m, width))
    return seen


def test_the_default_fit_uses_shortlists_and_loses_no_likelihood(exact, patches, widths):
    default, held_out = mixture().fit(patches), reference.grey_patches(10_000, seed=1)
    assert widths
    assert default.score(held_out) > exact.score(held_out) - 0.03


@pytest.mark.slow
def test_so_does_a_fit_of_student_t_components(patches, widths):
    default = mixture(degrees_of_freedom="auto").fit(patches)
    assert widths
    assert default._fitted.seen.shortlist_width  # they were not given up
    plain = mixture(degrees_of_freedom="auto", exact=True).fit(patches)
    held_out = reference.grey_patches(10_000, seed=1)
    assert default.score(held_out) > plain.score(held_out) - 0.03


def test_shortlists_that_miss_too_many_rows_are_widened(patches, widths, monkeypatch):
    monkeypatch.setattr(shortlist, "FIRST_WIDTH", 1.5)
    mixture(max_iter=1).fit(patches)
    assert widths[0] < 1
    assert widths[-1] > 2


def test_a_start_given_in_full_runs_exact_em(exact, patches, widths):
    start = {"weights_init": exact.weights_, "precisions_init": exact.precisions_}
    model = mixture(max_iter=2, **start).fit(patches)
    assert not widths
    assert model.lower_bounds_[0] == pytest.approx(exact.score(patches), abs=1e-9)


@pytest.mark.slow
def test_batches_and_moves_make_the_default_fit_likelier_than_plain_em():
    X, held_out = reference.grey_patches(140_000, 5), reference.grey_patches(50_000, 5, seed=1)
    default, plain = (
        mixture(max_iter=30, exact=exact).set_params(n_components=24).fit(X)
        for exact in (False, True)
    )
    assert default.score(held_out) > plain.score(held_out)
