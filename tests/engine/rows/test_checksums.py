"""Rows that change during a fit are noticed, and never reach its checkpoint."""

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import scalegmrf as sg
from scalegmrf.engine.rows.checksums import checksums
from tests.cluster import harness
from tests.reference import clusters

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X = np.random.default_rng(0).permutation(clusters(20_000, n=3)[0])
HOLDERS = {
    "store": lambda X, path: zarr.create_array(path, data=X, chunks=(3000, *X.shape[1:])),
    "memory map": lambda X, path: np.save(path, X) or np.load(f"{path}.npy", mmap_mode="r+"),
}


def mixture(**options):
    return sg.GMRFMixture(3, precision=sg.Dense(), max_iter=4, tol=0, random_state=0, **options)


@pytest.fixture(autouse=True)
def _as_if_too_large_to_keep():
    with dask.config.set({"scalegmrf.row-cache": 0}):
        yield
    harness.restore()


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
@pytest.mark.parametrize("changed", ["X", "sample_weight"])
def test_one_changed_value_is_noticed(hold, changed, tmp_path):
    held = {"X": hold(X, tmp_path / "X"), "sample_weight": hold(np.ones(len(X)), tmp_path / "w")}
    harness.hook(harness.ITERATION, held[changed].__setitem__, 9000, 2.0, nth=2)
    with pytest.raises(ValueError, match=r"changed during the fit.* 8,192 to 16,383"):
        mixture().fit(**held)


def test_the_checkpoint_holds_only_work_on_the_first_rows(tmp_path):
    rows, model = X.copy(), mixture(checkpoint=tmp_path / "fit.ckpt")
    harness.hook(harness.ITERATION, rows.__iadd__, 3, nth=3)
    with pytest.raises(ValueError, match="changed during the fit"):
        model.fit(rows)
    harness.assert_identical(model.fit(X), mixture().fit(X))


@pytest.mark.parametrize("shift", [0, 1])
def test_rows_that_only_come_in_a_new_order_are_fitted(shift):
    rng = np.random.default_rng(0)
    lazy = da.from_array(X, chunks=-1).map_blocks(
        lambda rows: rng.permutation(rows) + shift * rng.random(), meta=X[:0], name="anew"
    )
    if shift:
        with pytest.raises(ValueError, match="persist"):
            mixture().fit(lazy)
    else:
        assert mixture().fit(lazy).score(X) == pytest.approx(mixture().fit(X).score(X), abs=0.01)


@given(st.sampled_from(["u1", "f2", ">i4", "f8"]), st.integers(1, 9), st.integers(0, 2**32 - 1))
def test_a_checksum_follows_every_bit_but_not_the_order_of_rows(dtype, n, seed):
    rng = np.random.default_rng(seed)
    rows, weights = rng.integers(100, size=(6, n)).astype(dtype), np.ones(6)
    expected = checksums(rows, weights, 6)
    assert checksums(rows[::-1], weights, 6) == expected
    stored = rows.view(np.uint8)
    stored[:2, rng.integers(stored.shape[1])] ^= 1 << int(rng.integers(8))
    assert checksums(rows, weights, 6) != expected
