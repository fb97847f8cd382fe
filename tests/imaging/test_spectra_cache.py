import numpy as np
import pytest

from scalegmrf.imaging.prior import spectra_of
from scalegmrf.imaging.spectra_cache import cached_spectra


@pytest.fixture
def n_computations(tmp_path, monkeypatch, grey_prior, pool):
    """Asks for the spectra twice, checks them, and tells how often they had to be computed."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    (tmp_path / "priors").mkdir()
    (tmp_path / "priors/prior.npz").write_bytes(b"one prior")
    spectra = spectra_of(grey_prior, pool)

    def ask():
        calls = []
        for _ in range(2):
            found = cached_spectra(
                tmp_path / "priors/prior.npz", lambda: calls.append(1) or spectra
            )
            np.testing.assert_equal(vars(found), vars(spectra))
        return len(calls)

    return ask


def test_spectra_are_computed_again_only_for_another_prior_or_after_damage(
    n_computations, tmp_path
):
    assert [n_computations(), n_computations()] == [1, 0]
    (tmp_path / "priors/prior.npz").write_bytes(b"another prior")
    assert n_computations() == 1
    cache = tmp_path / "__pycache__/prior-spectra.npz"
    content = bytearray(cache.read_bytes())
    content[content.index(b"axes.npy") + 500] ^= 1
    cache.write_bytes(content)
    assert n_computations() == 1


def test_a_package_that_cannot_be_written_uses_the_users_cache(n_computations, tmp_path):
    (tmp_path / "__pycache__").touch()
    assert n_computations() == 1


def test_no_writable_place_only_costs_time(n_computations, tmp_path):
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    assert n_computations() == 2
