"""A format grows by new entries, which a reader that does not know them passes over."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr

import scalegmrf as sg
from scalegmrf.imaging.training.patch_store import read_geometry
from scalegmrf.storage import archive
from scalegmrf.storage.checkpoints import Checkpoint
from scalegmrf.storage.stores import open_array

FIXTURES = Path(__file__).parents[1] / "fixtures"
CONTENTS = {
    "mixture-v1.npz": lambda path: sg.load(path).means_,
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
