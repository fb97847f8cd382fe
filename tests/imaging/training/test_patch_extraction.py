import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import scalegmrf as sg
from scalegmrf.imaging import patch_store
from scalegmrf.imaging.patch_store import Geometry, read_geometry
from scalegmrf.storage.own_store import OwnStore
from scalegmrf.storage.stores import open_array
from tests.imaging.photographs import color, grey

FIXTURES = Path(__file__).parents[2] / "fixtures"


def all_patches(image, size):
    image = np.atleast_3d(image)
    windows = np.lib.stride_tricks.sliding_window_view(image, (size, size, image.shape[2]))
    return windows.reshape(-1, size * size * image.shape[2])


def in_order(rows):
    return rows[np.lexsort(rows.T)]


@pytest.fixture
def photos(tmp_path):
    folder = tmp_path / "photos"
    folder.mkdir()
    Image.fromarray(color(40)).save(folder / "a.png")
    Image.fromarray(grey(30)).save(folder / "b.png")
    return folder


@given(size=st.integers(2, 6), sides=st.lists(st.integers(6, 12), min_size=1, max_size=3))
def test_asking_for_every_position_gives_each_patch_once(tmp_path_factory, size, sides):
    images = [color(20)[:side, side - 6 :] for side in sides]
    expected = np.concatenate([all_patches(image, size) for image in images])
    store = tmp_path_factory.mktemp("store") / "p.zarr"
    found = sg.extract_patches(images, store, len(expected), patch_size=size)[:]
    np.testing.assert_array_equal(in_order(found), in_order(expected), strict=True)


def test_the_seed_fixes_the_store_whatever_the_chunks(photos, tmp_path, monkeypatch):
    first = sg.extract_patches(photos, tmp_path / "1", 3000, random_state=1)
    monkeypatch.setattr(patch_store, "_ROWS_PER_CHUNK", 128)
    second = sg.extract_patches(sorted(photos.iterdir()), tmp_path / "2", 3000, random_state=1)
    other = sg.extract_patches(photos, tmp_path / "3", 3000, random_state=2)
    assert first.chunks != second.chunks
    assert np.array_equal(first[:], second[:])
    assert not np.array_equal(first[:], other[:])


def test_grey_patches_are_the_rounded_luma(tmp_path):
    pixels = color(8)
    found = sg.extract_patches([pixels], tmp_path / "p", 1, color="gray")
    assert read_geometry(found) == Geometry((8, 8, 1), 255)
    assert np.abs(found[0] - (pixels @ [0.2989, 0.587, 0.114]).ravel()).max() <= 0.53


def test_mixed_depths_share_one_sixteen_bit_scale(tmp_path):
    pixels = color(8)
    with_alpha = np.dstack([pixels, pixels[..., 0]])
    tifffile.imwrite(tmp_path / "float.tif", pixels / 255, photometric="rgb")
    images = [pixels, with_alpha, pixels * np.uint16(257), tmp_path / "float.tif"]
    with pytest.warns(UserWarning, match="left out as alpha"):
        found = sg.extract_patches(images, tmp_path / "p", 4)
    assert read_geometry(found).data_range == 65535
    assert (found[:] == pixels.ravel() * np.uint16(257)).all()


@pytest.mark.parametrize(
    ("dtype", "brightest", "advised"),
    [("u2", 4000, 4095), ("u2", 200, 255), ("i2", 900, 1023), ("f4", 0.02, 0.02)],
)
def test_a_faint_collection_is_told_its_range_and_keeps_its_contrasts(
    dtype, brightest, advised, tmp_path
):
    ramp = np.linspace(0, 1, 64).reshape(8, 8)
    images = [(ramp * brightest / dimming).astype(dtype) for dimming in (1, 4)]
    with pytest.warns(UserWarning, match=f"in 2 image.* give data_range={advised}$") as caught:
        sg.extract_patches(images, tmp_path / "faint", 2, color="gray")
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        found = sg.extract_patches(images, tmp_path / "p", 2, color="gray", data_range=advised)
    np.testing.assert_allclose(found[:], np.reshape(images, (2, 64)) / advised * 65535, atol=1)


def test_a_dark_frame_among_bright_ones_is_kept_as_it_is(tmp_path):
    images = [grey(8) * np.uint16(257), grey(8).astype(np.uint16)]
    with warnings.catch_warnings(action="error"):
        found = sg.extract_patches(images, tmp_path / "p", 2, color="gray")
    assert np.array_equal(found[:], np.reshape(images, (2, 64)))


def test_a_file_that_declares_12_bits_has_its_white_at_4095(tmp_path):
    pixels = np.arange(64).reshape(8, 8) * 65
    (tmp_path / "a.pgm").write_bytes(b"P5 8 8 4095\n" + pixels.astype(">u2").tobytes())
    found = sg.extract_patches(tmp_path / "a.pgm", tmp_path / "p", 1, color="gray")
    np.testing.assert_allclose(found[0], pixels.ravel() / 4095 * 65535, atol=0.51)
    assert read_geometry(found).channel_ranges == ((0, 4095),)


def test_unusable_images_are_skipped_by_name(photos, tmp_path):
    expected = sg.extract_patches(photos, tmp_path / "1", 500, random_state=0)[:]
    (photos / "cut.png").write_bytes((photos / "a.png").read_bytes()[:900])
    Image.fromarray(grey(7)).save(photos / "small.png")
    tifffile.imwrite(photos / "nan.tif", np.full((9, 9), np.nan))
    tifffile.imwrite(photos / "wide.tif", grey().astype("f4"))
    with pytest.warns(UserWarning, match="skipped") as caught:
        found = sg.extract_patches(photos, tmp_path / "2", 500, random_state=0)[:]
    for name, warning in zip(["cut.png", "nan.tif", "small.png", "wide.tif"], caught, strict=True):
        assert name in str(warning.message)
    assert np.array_equal(found, expected)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"images": "typo"}, FileNotFoundError, "typo"),
        ({"images": []}, ValueError, "empty"),
        ({"patch_size": 50}, ValueError, "none of the 2 images"),
        ({"patch_size": 65}, ValueError, "limit of 64"),
        ({"n_patches": 0}, ValueError, "n_patches"),
        ({"color": "cmyk"}, ValueError, "'rgb' or 'gray'"),
        ({"data_range": -1}, ValueError, "data_range"),
    ],
)
def test_a_mistake_creates_nothing(photos, tmp_path, options, error, cause):
    with pytest.raises(error, match=cause):
        sg.extract_patches(**{"images": photos, "store": tmp_path / "p", **options})
    assert list(tmp_path.iterdir()) == [photos]


def test_a_store_is_replaced_only_when_asked(photos, tmp_path):
    sg.extract_patches(photos, tmp_path / "p", 10)
    with pytest.raises(FileExistsError, match="overwrite"):
        sg.extract_patches(photos, tmp_path / "p", 20)
    assert sg.extract_patches(photos, tmp_path / "p", 20, overwrite=True).shape == (20, 192)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["p", "photos"]


def test_what_is_not_just_our_store_is_never_replaced(photos, tmp_path):
    zarr.create_array(tmp_path / "theirs", data=np.ones((3, 3)))
    sg.extract_patches(photos, tmp_path / "annotated", 10)
    (tmp_path / "annotated" / "notes.txt").touch()
    before = sorted(tmp_path.rglob("*"))
    for target in (photos, photos / "a.png", tmp_path / "theirs", tmp_path / "annotated"):
        with pytest.raises(FileExistsError, match="never replaced"):
            sg.extract_patches(photos, target, 10, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_file_added_while_the_successor_is_written_is_spared(photos, tmp_path, monkeypatch):
    sg.extract_patches(photos, tmp_path / "p", 10)
    monkeypatch.setattr(OwnStore, "write", lambda *_: (tmp_path / "p/notes.txt").touch())
    with pytest.raises(FileExistsError, match="never replaced"):
        sg.extract_patches(photos, tmp_path / "p", 20, overwrite=True)
    assert (tmp_path / "p/notes.txt").exists()
    assert len(open_array(tmp_path / "p")[:]) == 10


def test_an_interrupted_write_is_refused_and_spares_the_earlier_store(
    photos, tmp_path, monkeypatch
):
    def full(*_):
        raise OSError("No space left on device")

    earlier = sg.extract_patches(photos, tmp_path / "earlier", 10)[:]
    monkeypatch.setattr(OwnStore, "write", full)
    for name in ("earlier", "new"):
        with pytest.raises(OSError, match="No space"):
            sg.extract_patches(photos, tmp_path / name, 20, overwrite=True)
    assert np.array_equal(open_array(tmp_path / "earlier")[:], earlier)
    with pytest.raises(sg.FormatError, match="interrupted"):
        sg.fit_patch_prior(tmp_path / "new", 1)


def test_chunks_of_zeros_are_written_too(tmp_path):
    sg.extract_patches([np.zeros((9, 9), np.uint8)], tmp_path / "p", 4)
    assert (tmp_path / "p" / "c" / "0" / "0").exists()


def test_a_changed_byte_is_an_error_that_names_the_chunk(tmp_path):
    shutil.copytree(FIXTURES / "patches-v1.zarr", tmp_path / "p")
    chunk = tmp_path / "p" / "c" / "0" / "0"
    damaged = bytearray(chunk.read_bytes())
    damaged[100] ^= 1
    chunk.write_bytes(damaged)
    with pytest.raises(sg.FormatError, match="c/0/0"):
        sg.fit_patch_prior(tmp_path / "p", 1)


def test_the_version_1_fixture_holds_every_patch_of_its_image():
    store = open_array(FIXTURES / "patches-v1.zarr")
    assert read_geometry(store) == Geometry((4, 4, 3), 255)
    image = np.arange(8 * 9 * 3, dtype=np.uint8).reshape(8, 9, 3)
    np.testing.assert_array_equal(in_order(store[:]), all_patches(image, 4), strict=True)
