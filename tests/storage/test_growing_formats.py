"""A format grows by new entries, which a reader that does not know them passes over."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture

import scalegmrf as sg
from scalegmrf.imaging.patch_store import read_geometry
from scalegmrf.storage import archive
from scalegmrf.storage.checkpoints import Checkpoint
from scalegmrf.storage.stores import open_array

FIXTURES = Path(__file__).parents[1] / "fixtures"
CONTENTS = {
    "mixture-v1.npz": lambda path: sg.load(path).means_,
    "gaussian-mixture-v1.npz": lambda path: sg.load(path).means_,
    "prior-v1.npz": lambda path: sg.load(path).mixture.means_,
    "checkpoint-v1.npz": lambda path: Checkpoint(path, None).runs[0].latest.parameters.means,
}


@pytest.mark.parametrize("name", CONTENTS)
def test_new_entries_are_passed_over_and_a_new_version_is_refused(name, tmp_path):
    record = archive.read_record(FIXTURES / name)
    grown = replace(
        record, meta=record.meta | {"new": 1}, arrays=record.arrays | {"new": np.ones(2)}
    )
    archive.write_record(tmp_path / "grown", grown)
    assert np.array_equal(CONTENTS[name](tmp_path / "grown"), CONTENTS[name](FIXTURES / name))
    archive.write_record(tmp_path / "future", replace(record, version=99))
    with pytest.raises(sg.FormatError, match="Upgrade scalegmrf"):
        CONTENTS[name](tmp_path / "future")


def test_a_patch_store_may_gain_attributes(tmp_path):
    shutil.copytree(FIXTURES / "patches-v1.zarr", tmp_path / "p")
    attributes = zarr.open_array(tmp_path / "p").attrs
    attributes["scalegmrf"] = attributes["scalegmrf"] | {"new": 1}
    assert read_geometry(open_array(tmp_path / "p")).patch_shape == (4, 4, 3)


def test_a_saved_drop_in_of_version_1_scores_as_scikit_learns_fit_does():
    X = load_iris().data
    expected = GaussianMixture(2, covariance_type="tied", random_state=0).fit(X)
    found = sg.load(FIXTURES / "gaussian-mixture-v1.npz")
    np.testing.assert_allclose(found.score_samples(X), expected.score_samples(X), rtol=1e-6)


def test_a_denoised_store_of_version_1_is_read_and_known_as_ours(tmp_path):
    store = shutil.copytree(FIXTURES / "image-v1.zarr", tmp_path / "image.zarr")
    image = open_array(store)[:]
    assert (image.shape, image.sum()) == ((24, 24), 27659)
    assert sg.denoise(image[:16], sigma=1, out=store, overwrite=True).shape == (16, 24)
