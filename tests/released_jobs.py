"""The small jobs behind ``fixtures/files-*``, one for each kind of file that a release writes.

To keep a release's files, put that release on PYTHONPATH and run this script with the name of a
new folder. It also records what the release itself makes of the files, in ``expected.npz``.
"""

import sys
import warnings
from contextlib import chdir, suppress
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pandas as pd
import zarr

import scalegmrf as sg

# RandomState's stream never changes, and integers have the same digest everywhere.
_random = np.random.RandomState(0)
X = _random.randint(20, size=(600, 4)).cumsum(axis=1)
X[::3] += [25, 0, 25, 0]
TABLE = pd.DataFrame(X, columns=list("abcd"))
_ramp = 60 + 4 * np.arange(24)
STACK = (_ramp + _random.randint(-12, 13, size=(3, 24, 24))).astype(np.uint8)
CHAIN = np.abs(np.subtract.outer(range(4), range(4))) < 2


def mixture(**options):
    return sg.GMRFMixture(2, random_state=0, **options)


def stream(model):
    for batch in np.split(X[:400], 4):
        model.partial_fit(batch)
    return model


MODELS = {
    "mixture": lambda: mixture().fit(TABLE),
    "streamed": lambda: stream(mixture()),
    "streamed-tied": lambda: stream(mixture(precision=sg.Tied())),
    "streamed-diagonal": lambda: stream(mixture(precision=sg.Diagonal())),
    "tied": lambda: mixture(precision=sg.Tied(sg.KnownSupport(CHAIN))).fit(X),
    "diagonal": lambda: mixture(precision=sg.Diagonal()).fit(X),
    "spherical": lambda: mixture(precision=sg.Spherical()).fit(X),
    "low-rank": lambda: mixture(precision=sg.LowRank(1)).fit(X),
    "shared-graph": lambda: mixture(precision=sg.SharedGraph(3)).fit(X),
    "incomplete": lambda: mixture(allow_nan=True).fit(np.where(X % 11 == 0, np.nan, X)),
    "gmrf": lambda: sg.GMRF(sg.Glasso(0.1)).fit(TABLE),
    "drop-in": lambda: sg.GaussianMixture(2, covariance_type="diag", random_state=0).fit(X),
}

# Each takes max_iter and checkpoint. Many rows make a fit begin on batches.
FITS = {
    "default": lambda **given: mixture(tol=1e-6, **given).fit(X),
    "batches": lambda **given: mixture(**given).fit(np.tile(X, (250, 1))),
    "tied": lambda **given: mixture(precision=sg.Tied(), tol=1e-6, **given).fit(X),
    "diagonal": lambda **given: mixture(precision=sg.Diagonal(), tol=1e-6, **given).fit(X),
    "drop-in": lambda **given: sg.GaussianMixture(2, tol=1e-6, random_state=0, **given).fit(X),
}


def rows_for(model):
    return TABLE if hasattr(model, "feature_names_in_") else X


def public_attributes(model):
    return [name for name in dir(model) if not name.startswith("_") and hasattr(model, name)]


def extract_patches(store):
    return sg.extract_patches(list(STACK), store, 200, patch_size=4, color="gray", random_state=0)


def denoise_array(out, prior):
    planes = da.from_array(STACK, chunks=(1, 24, 24))
    return sg.denoise(planes, prior, sigma=7, channel_axis=None, quality="fast", out=out)


def denoise_store(out, _):
    source = "memory://released/stack.zarr"  # a job is known by its input's address
    zarr.create_array(source, data=STACK, chunks=(1, 24, 24), overwrite=True)
    return sg.denoise(source, channel_axis=None, quality="fast", out=out)


DENOISINGS = {"own-prior": denoise_array, "bundled-prior": denoise_store}


def _interrupted_after_one_block(job, *arguments):
    from scalegmrf.imaging.chunked.result_store import ResultStore

    def write_once(store, *block):
        if store.receipts():
            raise InterruptedError
        write(store, *block)

    write = ResultStore.write
    with (
        mock.patch.object(ResultStore, "write", write_once),
        dask.config.set(scheduler="synchronous"),
        suppress(InterruptedError),
    ):
        job(*arguments)


def _write_files():
    expected = {}
    for name, fit in MODELS.items():
        (model := fit()).save(f"{name}.npz")
        expected[f"{name}/scores"] = model.score_samples(rows_for(model)[:20])
        expected[f"{name}/bic"] = model.bic(rows_for(model))
        expected[f"{name}/attributes"] = public_attributes(sg.load(f"{name}.npz"))
        if name.startswith("streamed"):
            expected[f"{name}/next means"] = model.partial_fit(X[400:]).means_
            expected[f"{name}/next score"] = model.score(X)
    for name, fit in FITS.items():
        assert not fit(max_iter=1, checkpoint=f"{name}.ckpt").converged_
        expected[f"{name}.ckpt/score"] = fit().score(X)
    patches = extract_patches("patches.zarr")
    prior = sg.fit_patch_prior(patches, 2, random_state=0)
    prior.save("prior.npz")
    expected["patches"] = patches[:]
    expected["prior/scores"] = prior.mixture.score_samples(np.eye(16))
    for name, job in DENOISINGS.items():
        expected[f"{name}/image"] = job(f"memory://released/{name}.zarr", prior)[:]
        _interrupted_after_one_block(job, f"unfinished-{name}.zarr", prior)
    denoise_array("denoised.zarr", prior)
    np.savez_compressed("expected.npz", **expected)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with chdir(sys.argv[1]), warnings.catch_warnings(action="ignore"):
        _write_files()
