import errno
import shutil
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scalegmrf as sg
from scalegmrf.storage import archive, checkpoints
from scalegmrf.storage.checkpoints import Checkpoint
from tests.cluster.harness import assert_identical

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

# Written by mixture(max_iter=3).fit(X), with shortlist.pays_off made to return True.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint-v1.npz"
FIXTURE_2 = FIXTURE.with_name("checkpoint-v2.npz")  # likewise, with every shortlist accepted
FIXTURE_3 = FIXTURE.with_name("checkpoint-v3.npz")  # exact, with degrees_of_freedom="auto"
# RandomState's stream never changes, and integers have the same digest everywhere.
X = np.random.RandomState(0).randint(20, size=(600, 4)).cumsum(axis=1)
X[:200] += 15


def mixture(**options):
    defaults = {"precision": sg.DebiasedGlasso(0.3), "max_iter": 6, "tol": 0, "random_state": 0}
    return sg.GMRFMixture(**{"n_components": 3} | defaults | options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit [1].ckpt"


def test_version_1_still_reads_and_resumes(path):
    shutil.copy(FIXTURE, path)
    (run,) = Checkpoint(path, None).runs
    bounds, parameters = [step.objective.on_rows for step in run.history], run.latest.parameters
    assert_allclose(bounds, [-13.09431878, -13.06827499, -13.06004405])
    assert_allclose(parameters.weights, [0.3467226081, 0.4228720777, 0.2304053142])
    assert_allclose(parameters.components[0].precision()[0, :2], [0.05919995386, -0.03713913921])
    assert set(parameters.components[0].state) == {"glasso_entries", "glasso_values"}
    model = mixture(checkpoint=path).fit(X)
    assert model.lower_bounds_[:3] == bounds
    assert model.n_iter_ == 6
    assert model.score(X) > bounds[-1]


@pytest.mark.parametrize("name", ["warm-up", "default"])
def test_version_1_resumes_from_its_warm_up_and_from_its_default_model(path, name):
    shutil.copy(FIXTURE.with_name(f"checkpoint-v1-{name}.npz"), path)
    (run,) = Checkpoint(path, None).runs
    Y = np.tile(X, (250, 1)) if name == "warm-up" else X
    model = sg.GMRFMixture(3, random_state=0, checkpoint=path).fit(Y)
    (resumed,) = Checkpoint(path, None).runs
    assert len(resumed.history) > len(run.history) == 2
    assert resumed.history[:2] == run.history
    assert model.converged_
    assert model.score(X) > run.history[-1].objective.on_rows


def test_version_2_still_reads_and_resumes(path):
    shutil.copy(FIXTURE_2, path)
    (run,) = Checkpoint(path, None).runs
    assert run.latest.signatures.pivots.means.shape == (12, 4)
    assert_allclose(run.latest.moments.counts, 600 * run.latest.parameters.weights)
    model = mixture(checkpoint=path).fit(X)
    assert model.lower_bounds_[:3] == [step.objective.on_rows for step in run.history]
    assert model.n_iter_ == 6


def test_version_3_still_reads_and_resumes(path):
    shutil.copy(FIXTURE_3, path)
    (run,) = Checkpoint(path, None).runs
    assert run.latest.moments.scalings.shape == (3, 2)
    model = mixture(degrees_of_freedom="auto", exact=True, checkpoint=path).fit(X)
    assert model.lower_bounds_[:3] == [step.objective.on_rows for step in run.history]
    assert (model.degrees_of_freedom_ > run.latest.parameters.degrees_of_freedom).all()
    assert archive.read_record(path).version == 3


@pytest.mark.parametrize(
    ("fixture", "degrees"), [(FIXTURE_2, "auto"), (FIXTURE_3, None), (FIXTURE_3, 4)]
)
def test_a_fit_resumes_only_with_the_tails_that_it_had(path, fixture, degrees):
    shutil.copy(fixture, path)
    with pytest.raises(ValueError, match="differs in degrees_of_freedom"):
        mixture(degrees_of_freedom=degrees, checkpoint=path).fit(X)


@pytest.mark.parametrize("n_init", [1, 3])
@pytest.mark.parametrize("stop", [0, 1, 4])
def test_a_resumed_fit_equals_an_unbroken_one_in_any_chunking(path, stop, n_init):
    mixture(max_iter=stop, n_init=n_init, checkpoint=path).fit(X)
    resumed = mixture(n_init=n_init, checkpoint=path, device="cpu")
    resumed.fit(da.from_array(X.astype(np.float32), chunks=(77, 3)))
    assert_identical(resumed, mixture(n_init=n_init).fit(X))


def test_a_resume_does_not_converge_at_once_and_a_finished_fit_is_not_repeated(path):
    unbroken = mixture(tol=1e-4, max_iter=100).fit(X)
    mixture(tol=1e-4, max_iter=1, checkpoint=path).fit(X)
    assert_identical(mixture(tol=1e-4, max_iter=100, checkpoint=path).fit(X), unbroken)
    written = path.stat().st_ino, path.stat().st_mtime_ns
    assert mixture(tol=1e-4, max_iter=100, checkpoint=path).fit(X).converged_
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == written
    assert mixture(tol=1e-6, max_iter=100, checkpoint=path).fit(X).n_iter_ > unbroken.n_iter_


def test_an_unseeded_fit_resumes_with_the_seed_that_it_drew(path, tmp_path):
    mixture(random_state=None, max_iter=2, checkpoint=path).fit(X)
    shutil.copy(path, tmp_path / "copy")
    first, second = (
        mixture(random_state=None, n_init=3, checkpoint=file).fit(X)
        for file in (path, tmp_path / "copy")
    )
    assert_identical(first, second)


ONE_CHANGED = X + (np.arange(X.size) == 2000).reshape(X.shape)


@pytest.mark.parametrize(
    ("options", "data", "named"),
    [
        ({"n_components": 2}, {}, r"n_components \(was 3, now 2\)"),
        ({"precision": sg.DebiasedGlasso(0.4)}, {}, "the precision model"),
        ({"precision": sg.Dense()}, {}, "the precision model"),
        ({"zero_mean": True}, {}, "zero_mean"),
        ({"reg_covar": 1}, {}, "reg_covar"),
        ({"exact": True}, {}, "exact"),
        ({"random_state": 1}, {}, r"random_state \(was 0, now 1\)"),
        ({"means_init": X[:3]}, {}, "the initial parameters"),
        ({}, {"X": X[1:]}, r"rows \(was 600, now 599\)"),
        ({}, {"X": X[:, 1:]}, r"columns \(was 4, now 3\)"),
        ({}, {"X": ONE_CHANGED}, "differs in the data"),
        ({}, {"X": X[::-1]}, "differs in the data"),
        ({}, {"sample_weight": np.arange(600)}, "differs in the sample weights"),
    ],
)
def test_another_fit_is_refused_by_what_differs_and_the_file_is_kept(path, options, data, named):
    shutil.copy(FIXTURE, path)
    with pytest.raises(ValueError, match=named):
        mixture(checkpoint=path, **options).fit(**{"X": X} | data)
    assert path.read_bytes() == FIXTURE.read_bytes()


def test_a_warm_start_carries_on_from_a_finished_checkpoint(path):
    options = {"max_iter": 2, "exact": True, "warm_start": True}
    model = mixture(checkpoint=path, **options).fit(X).fit(X).fit(X)
    assert_identical(model, mixture(**options).fit(X).fit(X).fit(X))
    stranger = mixture(**options).fit(X + np.arange(600)[:, None]).set_params(checkpoint=path)
    with pytest.raises(ValueError, match="did not lead to this model"):
        stranger.fit(X)


def test_a_file_that_is_no_checkpoint_is_never_overwritten(path):
    mixture(max_iter=0).fit(X).save(path)
    damaged = FIXTURE.read_bytes()[:-200]
    for content, named in [
        (path.read_bytes(), "holds a mixture"),
        (b"my notes", "not a scalegmrf file"),
        (damaged, "truncated or damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(sg.FormatError, match=named):
            mixture(checkpoint=path).fit(X)
        assert path.read_bytes() == content


@pytest.mark.parametrize(
    "key", ["0/means", "0/moments/covariances", "0/signatures/covariances", "0/pivots/means"]
)
def test_arrays_of_the_wrong_size_never_reach_the_kernels(path, key):
    record = archive.read_record(FIXTURE_2)
    archive.write_record(
        path, replace(record, arrays=record.arrays | {key: record.arrays[key][:, 1:]})
    )
    with pytest.raises(sg.FormatError, match="damaged"):
        Checkpoint(path, None)


def test_a_path_that_cannot_be_written_fails_before_the_data_is_read(tmp_path):
    unreadable = np.full((10, 2), np.nan)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        mixture(checkpoint=tmp_path / "typo" / "fit.ckpt").fit(unreadable)
    with pytest.raises(IsADirectoryError):
        mixture(checkpoint=tmp_path).fit(unreadable)


def test_a_full_disk_keeps_the_last_checkpoint_and_the_fit(path, monkeypatch, caplog):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    mixture(max_iter=2, checkpoint=path).fit(X)
    before = path.read_bytes()
    monkeypatch.setattr(archive.npy, "write_array", full)
    assert_identical(mixture(checkpoint=path).fit(X), mixture().fit(X))
    assert "No space left" in caplog.text
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(OSError, match="No space left"):  # with nothing saved yet, stop early
        mixture(checkpoint=path.with_name("new")).fit(X)


def test_only_this_checkpoints_leftovers_are_removed(path):
    ours = Path(f"{path}.0123abcd.partial")
    others = [Path(f"{path}.mine.partial"), path.with_name("fit 1.ckpt.0123abcd.partial")]
    for file in (ours, *others):
        file.touch()
    Checkpoint(path, None)
    assert set(path.parent.iterdir()) == set(others)


def test_saving_takes_at_most_a_tenth_of_the_time(path, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    def slow_write(*_, **__):
        saves.append(clock.now)
        clock.now += 1

    shutil.copy(FIXTURE, path)
    checkpoint, clock, saves = Checkpoint(path, None), Clock(), []
    monkeypatch.setattr(checkpoints, "time", clock)
    monkeypatch.setattr(archive, "write_record", slow_write)
    while clock.now < 25:
        checkpoint.runs[0] = replace(checkpoint.runs[0])
        checkpoint.save_if_due()
        clock.now += 1
    assert saves == [0, 10, 20]
