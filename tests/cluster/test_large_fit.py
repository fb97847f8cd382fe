"""A fit large enough for growth, batches, moves and shortlists, which carry state between steps."""

import signal

import dask.array as da
import numpy as np
import pytest
import zarr

import scalegmrf as sg
from scalegmrf.em.run import Phase
from scalegmrf.storage.checkpoints import Checkpoint
from tests import reference
from tests.cluster import harness
from tests.cluster.harness import ITERATION, assert_identical, die, hook

pytestmark = pytest.mark.slow

SHORTLISTS = "scalegmrf.em.shortlist:Shortlists.draw_up"
N_ROWS = 2**17


def mixture(**options):
    fixed = {"precision": sg.Dense(), "zero_mean": True, "reg_covar": 1 / 12, "random_state": 0}
    return sg.GMRFMixture(72, max_iter=12, tol=0, **fixed | options)


@pytest.fixture(scope="module")
def patches(tmp_path_factory):
    X, path = reference.grey_patches(N_ROWS), tmp_path_factory.mktemp("large") / "patches.zarr"
    zarr.create_array(path, data=X, chunks=(10_000, 36))
    return {"numpy": X, "dask": da.from_array(X, chunks=(30_001, 20)), "zarr": path}


@pytest.fixture(scope="module")
def expected(patches):
    """The model from NumPy on threads, and how many iterations it took in all."""
    hook(ITERATION, harness.note, "iteration")
    hook(SHORTLISTS, harness.note, "shortlists")
    with pytest.warns(UserWarning, match="did not converge|component"):
        model = mixture().fit(patches["numpy"])
    steps = harness.noted()
    harness.restore()
    assert steps[-1] == "shortlists"
    return model, steps.count("iteration")


def test_threads_give_the_same_model_from_a_dask_array(patches, expected):
    assert_identical(mixture().fit(patches["dask"]), expected[0])


@pytest.mark.parametrize("kind", ["numpy", "dask", "zarr"])
def test_workers_give_the_same_model_though_they_die_in_each_phase(
    patches, expected, client, tmp_path, kind
):
    model, n_iterations = expected
    for nth in (12, n_iterations):
        hook(ITERATION, client.run, hook, SHORTLISTS, die, tmp_path / str(nth), nth=nth)
    assert_identical(mixture().fit(patches[kind]), model)
    assert len(list(tmp_path.iterdir())) == 2


def doomed_client(store, checkpoint, nth):
    harness.replace("scalegmrf.storage.checkpoints:_MOST_TIME_SAVING", np.inf)
    hook(ITERATION, die, nth=nth)
    mixture(checkpoint=checkpoint).fit(store)


def test_a_client_killed_in_each_phase_resumes_to_the_same_model(patches, expected, tmp_path):
    (model, n_iterations), path, states, done = expected, tmp_path / "fit.ckpt", set(), 0
    while done < n_iterations - 3:
        arguments = (patches["zarr"], path, 3)
        process = harness.process_context().Process(target=doomed_client, args=arguments)
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        (run,) = Checkpoint(path, None).runs
        states.add((run.phase, run.batch_rows is None))
        done = len(run.history)
    assert {phase for phase, _ in states} == set(Phase)
    assert {is_whole for _, is_whole in states} == {False, True}
    hook(ITERATION, harness.note, "iteration")
    assert_identical(mixture(checkpoint=path).fit(patches["zarr"]), model)
    assert len(harness.calls) == n_iterations - done
