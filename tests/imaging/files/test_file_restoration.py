"""What stands in the way of an output is found before the work, and what a kill left is cleared."""

import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

from scalegmrf.imaging.files.file_restoration import restore_file, restore_folder
from scalegmrf.imaging.files.picture_restoration import Restoration
from tests.imaging.photographs import color

COPY = Restoration(lambda pixels, **_: pixels, {}, {})
NEVER = Restoration(lambda *_, **__: pytest.fail("the work was started"), {}, {})
KILLED_WRITER = """
import os, sys
from scalegmrf.storage.atomic import atomic_write
with atomic_write(sys.argv[1]) as file:
    os._exit(9)
"""


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in").mkdir()
    Image.fromarray(color(16)).save(tmp_path / "in" / "a.png")
    return tmp_path / "in" / "a.png"


@pytest.mark.parametrize("name", ["missing/b.png", "in/a.png/b.png", "in", "b" * 300 + ".png"])
def test_an_output_that_cannot_be_written_is_named_before_the_work(tmp_path, source, name):
    with pytest.raises(OSError, match=name):
        restore_file(source, tmp_path / name, NEVER, overwrite=True)


@pytest.mark.skipif(os.name != "posix" or os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_named_once(tmp_path, source):
    (tmp_path / "out").mkdir(0o500)
    with pytest.raises(PermissionError, match="out"):
        restore_folder(source.parent, tmp_path / "out", NEVER, overwrite=False, verbose=False)


@pytest.mark.slow
@pytest.mark.parametrize("is_folder", [False, True])
def test_the_next_run_clears_what_a_kill_left(tmp_path, source, is_folder):
    out = tmp_path / "out"
    out.mkdir()
    subprocess.run([sys.executable, "-c", KILLED_WRITER, out / "a.png"], check=False)
    assert [path.suffix for path in out.iterdir()] == [".partial"]
    (out / "a.png.mine.partial").touch()
    if is_folder:
        restore_folder(source.parent, out, COPY, overwrite=False, verbose=False)
    else:
        restore_file(source, out / "a.png", COPY, overwrite=False)
    assert sorted(path.name for path in out.iterdir()) == ["a.png", "a.png.mine.partial"]


@pytest.mark.parametrize("layout", [{"imagej": True}, {"photometric": "rgb", "planarconfig": 2}])
def test_a_mask_may_have_the_shape_of_the_file(tmp_path, layout):
    mask = np.random.default_rng(0).random((3, 8, 9)) < 0.5
    np.save(tmp_path / "mask.npy", mask)
    tifffile.imwrite(tmp_path / "a.tif", np.ones(mask.shape, "u1"), **layout)
    erase = Restoration(lambda x, mask, **_: x * ~mask, {}, {"mask": str(tmp_path / "mask.npy")})
    restore_file(tmp_path / "a.tif", tmp_path / "b.tif", erase, overwrite=True)
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), ~mask)
