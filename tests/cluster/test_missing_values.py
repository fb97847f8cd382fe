"""A fit with missing values, from a store and on workers that die."""

import numpy as np
import zarr

from tests.cluster.harness import assert_identical, die, hook, mixture, rows

COMPLETING = "scalegmrf.em.incomplete_rows:IncompleteRows.summarise"


def test_neither_chunks_nor_a_killed_worker_change_the_fit_or_the_imputations(request, tmp_path):
    X = np.where(np.random.default_rng(0).random(rows().shape) < 0.1, np.nan, rows())
    expected = mixture(allow_nan=True, exact=True).fit(X)
    zarr.create_array(tmp_path / "rows.zarr", data=X, chunks=(3000, 4))
    client = request.getfixturevalue("client")  # only now, so that the fit above ran on threads
    client.run(hook, COMPLETING, die, tmp_path / "died", nth=3)
    model = mixture(allow_nan=True, exact=True).fit(tmp_path / "rows.zarr")
    assert (tmp_path / "died").exists()
    assert_identical(model, expected)
    np.testing.assert_array_equal(model.impute(tmp_path / "rows.zarr").compute(), model.impute(X))
