import numpy as np
import pytest
import typer

import scalegmrf as sg
from scalegmrf.cli.fit_command import Precision, fit
from tests.imaging.photographs import grey


@pytest.fixture
def store(tmp_path):
    path = str(tmp_path / "patches.zarr")
    sg.extract_patches([grey(64)], path, 2000, patch_size=4, random_state=0)
    return path


@pytest.mark.slow
def test_a_shared_graph_is_the_same_for_every_component_and_within_its_bound(store, tmp_path):
    output = str(tmp_path / "prior.npz")
    fit(store, output, 3, Precision.shared, max_edges=30, quiet=True)
    masks = sg.load(output).mixture.precisions_ != 0
    assert (masks == masks[0]).all()
    assert np.triu(masks[0], 1).sum() == 30


def test_the_bound_is_refused_for_another_model(store, tmp_path):
    with pytest.raises(typer.BadParameter, match="does not take"):
        fit(store, str(tmp_path / "prior.npz"), 3, Precision.adaptive, max_edges=30)


def test_the_held_out_score_is_that_of_the_written_prior(store, tmp_path, capsys):
    output = str(tmp_path / "prior.npz")
    fit(store, output, 1, Precision.dense, quiet=True, held_out=store)
    assert f"Held out: {sg.load(output).score(store):.3f}" in "".join(capsys.readouterr())
