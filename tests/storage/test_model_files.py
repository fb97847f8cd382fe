import io
import os
import pickle
import signal
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import scalegmrf as sg
from scalegmrf.storage import archive
from tests.reference import clusters

FIXTURE = Path(__file__).parents[1] / "fixtures" / "mixture-v1.npz"


def test_a_version_1_model_opens_whole():
    """The fixture was fitted to these two squares of rows, so its values have a closed form."""
    square = np.array([[1, 1, 1], [1, -1, 1], [-1, 1, -1], [-1, -1, -1], [0, 0, 2], [0, 0, -2]])
    model = sg.load(FIXTURE)
    assert_allclose(model.weights_, [1 / 3, 2 / 3])
    assert_allclose(model.means_, [[0, 0, 0], [100, 100, 100]], atol=1e-12)
    precision = np.linalg.inv(square.T @ square / 6)
    assert_allclose(model.precisions_, [precision, precision / 4], atol=1e-8)
    assert list(model.feature_names_in_) == ["x", "y", "z"]
    assert [edge[:2] for edge in model.edges(0)] == [("x", "z")]
    assert (model.converged_, model.n_iter_, model.reg_covar) == (True, 2, 0)
    assert model.precision.support.n_edges == 1
    assert model.lower_bound_ == pytest.approx(-6.018000057, abs=1e-8)


@pytest.mark.parametrize(
    "precision",
    [
        sg.KnownSupport(scipy.sparse.eye_array(6)),
        sg.KnownSupport([np.eye(6, dtype=bool), sg.grid_support(6, window=3)]),
        sg.Glasso(scipy.sparse.csr_array(np.full((6, 6), 0.05))),
        sg.DebiasedGlasso(np.full((6, 6), 0.3), ridge=np.float32(0.5)),
    ],
)
def test_a_loaded_model_refits_as_the_original_does(precision, tmp_path):
    X, _ = clusters()
    model = sg.GMRFMixture(2, precision=precision, means_init=X[[0, -1]]).fit(X)
    model.save(tmp_path / "no suffix")
    assert sg.load(tmp_path / "no suffix").fit(X).lower_bounds_ == model.lower_bounds_


def test_a_version_2_model_opens_whole():
    """Fitted, with no floor, to the first square of rows above."""
    square = np.array([[1, 1, 1], [1, -1, 1], [-1, 1, -1], [-1, -1, -1], [0, 0, 2], [0, 0, -2]])
    path = FIXTURE.with_name("mixture-v2.npz")
    model, precision = sg.load(path), np.linalg.inv(square.T @ square / 6)
    assert archive.read_record(path).version == 2
    assert model.precision.support == sg.Support(np.eye(3, k=2))
    assert_allclose(model.precisions_[0], precision, atol=1e-8)
    assert_allclose(model.partial_fit(np.zeros((6, 3))).precisions_[0], 2 * precision, atol=1e-8)


def test_a_version_3_model_opens_whole():
    """A Student t with ν = 4, fitted with no floor to the rows −1 and 1."""
    model = sg.load(FIXTURE.with_name("mixture-v3.npz"))
    assert model.degrees_of_freedom == model.degrees_of_freedom_[0] == 4
    assert_allclose(model.score_samples([[0], [3]]), scipy.stats.t(4).logpdf([0, 3]))
    # At ±3, u is 5/13 beside the first rows' 1.
    assert_allclose(model.partial_fit([[-3], [3]]).precisions_, (1 + 5 / 13) / (1 + 45 / 13))


@pytest.mark.parametrize(("fitted", "asked"), [(None, None), (4, 4), (4, None), (None, "auto")])
def test_only_a_file_that_speaks_of_student_t_takes_version_3(fitted, asked, tmp_path):
    model = sg.GMRFMixture.from_parameters([1], [[0]], [[[1]]], degrees_of_freedom=fitted)
    model.set_params(degrees_of_freedom=asked).save(tmp_path / "model.npz")
    assert archive.read_record(tmp_path / "model.npz").version == (3 if fitted or asked else 1)
    assert sg.load(tmp_path / "model.npz").degrees_of_freedom_[0] == (fitted or np.inf)


def test_saving_refuses_to_overwrite_unless_told(tmp_path):
    model, path = sg.load(FIXTURE), tmp_path / "model.npz"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite"):
        model.save(path)
    assert path.read_text() == "mine"
    with pytest.raises(IsADirectoryError):
        model.save(tmp_path, overwrite=True)
    with pytest.raises(FileNotFoundError, match="folder"):
        model.save(tmp_path / "typo" / "model.npz")
    model.save(path, overwrite=True)
    assert_array_equal(sg.load(path).means_, model.means_)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="uses resource limits and signals")
@pytest.mark.parametrize(
    ("fault", "code"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))", 1),
        ("os.fsync = lambda _: os.kill(os.getpid(), 9)", -signal.SIGKILL),
    ],
)
def test_a_full_disk_or_a_kill_while_saving_keeps_the_previous_file(fault, code, tmp_path):
    path = tmp_path / "model.npz"
    path.write_bytes(FIXTURE.read_bytes())
    program = f"""
import os, resource, sys, numpy as np
from scalegmrf.storage.archive import Record, write_record
{fault}
write_record(sys.argv[1], Record("x", {{}}, {{"a": np.arange(999)}}), overwrite=True)
"""
    result = subprocess.run([sys.executable, "-c", program, path], capture_output=True)
    assert result.returncode == code
    assert code < 0 or b"File too large" in result.stderr
    assert path.read_bytes() == FIXTURE.read_bytes()


def test_foreign_files_are_told_apart(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (tmp_path / "ran",)

    (tmp_path / "pickle").write_bytes(pickle.dumps(MakesAFolder()))
    (tmp_path / "empty").touch()
    np.savez(tmp_path / "plain.npz", a=1)
    np.savez(tmp_path / "objects.npz", header=np.array([MakesAFolder()]))
    archive.write_record(tmp_path / "newer", replace(archive.read_record(FIXTURE), version=99))
    for name, message in {
        "pickle": "is a pickle",
        "empty": "is empty",
        "plain.npz": "not scalegmrf's",
        "objects.npz": "not numeric",
        "newer": "version 99.*Upgrade",
    }.items():
        with pytest.raises(sg.FormatError, match=message):
            sg.load(tmp_path / name)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(FileNotFoundError, match="no file at"):
        sg.load(tmp_path / "typo")


def test_a_small_file_that_declares_a_huge_array_is_refused(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(tmp_path / "huge.npz", "w") as new:
        for name in old.namelist():
            new.writestr(name, header.getvalue() if name == "means.npy" else old.read(name))
    with pytest.raises(sg.FormatError, match=r"declares the shape \(10000000, 10000000\)"):
        sg.load(tmp_path / "huge.npz")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("graph_entries", [0, 2, 4, 99]),
        ("graph_entries", [-4, 0, 4, 8]),
        ("graph_sizes", [3]),
        ("graphs", [0, 1]),
        ("values", np.ones(7)),
        ("values", -np.ones(8)),
        ("weights", [0.5, 0.6]),
        ("log_dets", [0, np.nan]),
        ("means", np.zeros((2, 4))),
    ],
)
def test_arrays_that_disagree_never_reach_the_kernels(key, value, tmp_path):
    record = archive.read_record(FIXTURE)
    archive.write_record(
        tmp_path / "bad.npz", replace(record, arrays=record.arrays | {key: np.array(value)})
    )
    with pytest.raises(sg.FormatError, match="damaged"):
        sg.load(tmp_path / "bad.npz")


@settings(max_examples=300)
@given(data=st.data())
def test_damage_gives_our_error_or_the_very_same_model(tmp_path_factory, data):
    content = bytearray(FIXTURE.read_bytes())
    at = data.draw(st.integers(0, len(content) - 1))
    if data.draw(st.booleans()):
        content[at] ^= data.draw(st.integers(1, 255))
    else:
        del content[at:]
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    path.write_bytes(content)
    try:
        found = archive.read_record(path)
    except sg.FormatError:
        return
    whole = archive.read_record(FIXTURE)
    assert (found.kind, found.meta) == (whole.kind, whole.meta)
    np.testing.assert_equal(found.arrays, whole.arrays)
