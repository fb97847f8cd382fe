"""A fit with missing values, from a store, on workers that die, and on a GPU."""

import numpy as np
import zarr

from tests.cluster.harness import (
    EM,
    assert_identical,
    assert_same_to_rounding,
    die,
    hook,
    install_gpu,
    mixture,
    noted,
    record_steps,
    rows,
)
from tests.reference import with_missing

COMPLETING = "scalegmrf.em.missing.incomplete_rows:IncompleteRows.summarise"


def test_a_gpu_takes_the_complete_rows():
    expected = mixture(allow_nan=True, exact=True, device="cpu").fit(with_missing(rows(), 0.1))
    install_gpu()
    hook(EM, record_steps)
    found = mixture(allow_nan=True, exact=True, device="gpu").fit(with_missing(rows(), 0.1))
    assert_same_to_rounding(found, expected)
    assert "gpu e-step" in noted()


def test_neither_chunks_nor_a_killed_worker_change_the_fit_or_the_imputations(request, tmp_path):
    X = with_missing(rows(), 0.1)
    expected = mixture(allow_nan=True, exact=True).fit(X)
    zarr.create_array(tmp_path / "rows.zarr", data=X, chunks=(3000, 4))
    client = request.getfixturevalue("client")  # only now, so that the fit above ran on threads
    client.run(hook, COMPLETING, die, tmp_path / "died", nth=3)
    model = mixture(allow_nan=True, exact=True).fit(tmp_path / "rows.zarr")
    assert (tmp_path / "died").exists()
    assert_identical(model, expected)
    np.testing.assert_array_equal(model.impute(tmp_path / "rows.zarr").compute(), model.impute(X))
