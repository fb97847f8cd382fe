"""Patches from stacks and stores, with any channels, in any units, and with gaps."""

from contextlib import nullcontext
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from PIL import Image

import scalegmrf as sg
from scalegmrf.imaging.chunked import block_grid
from scalegmrf.imaging.patch_store import Geometry, read_geometry
from scalegmrf.imaging.training import patch_sources
from tests.imaging.chunked.specimens import write_ome
from tests.imaging.photographs import color, grey

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

STACK = np.random.default_rng(0).integers(256, size=(3, 2, 12, 14), dtype=np.uint8)  # z, c, y, x


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def extract(images, n_patches, **options):
    options = {"patch_size": 4, "random_state": 0, "overwrite": True} | options
    return sg.extract_patches(images, "p.zarr", n_patches, **options)


def all_patches(planes):
    """Of (planes, height, width, channels), in the order of ``in_order``."""
    windows = np.lib.stride_tricks.sliding_window_view(planes, (1, 4, 4, planes.shape[3]))
    return in_order(windows.reshape(-1, 16 * planes.shape[3]))


def in_order(rows):
    return rows[np.lexsort(rows.T)]


def as_zarr():
    zarr.create_array("in.zarr", data=STACK, chunks=(2, 1, 5, 5))
    return "in.zarr", 1


def as_ome_zarr():
    write_ome("in.zarr", STACK.swapaxes(0, 1), "0.4")
    return Path("in.zarr"), "auto"


def as_imagej_tiff():
    tifffile.imwrite("in.tif", STACK, imagej=True, metadata={"axes": "ZCYX"})
    return "in.tif", "auto"


def as_a_folder_of_bare_tiffs():
    Path("in").mkdir()
    for z, plane in enumerate(STACK):
        tifffile.imwrite(f"in/{z}.tif", plane)
    return "in", 0


@pytest.mark.parametrize(
    "kept",
    [
        as_zarr,
        as_ome_zarr,
        as_imagej_tiff,
        as_a_folder_of_bare_tiffs,
        lambda: (da.from_array(STACK, (2, 1, 5, 5)), 1),
        lambda: (xr.DataArray(STACK, dims=list("zcyx")), "auto"),
        lambda: (list(np.moveaxis(STACK, 1, -1)), -1),
    ],
)
def test_a_stack_gives_the_same_patches_however_it_is_kept(kept):
    expected = extract(STACK, 100, channel_axis=1)[:]
    images, channel_axis = kept()
    found = extract(images, 100, channel_axis=channel_axis)
    assert read_geometry(found) == Geometry((4, 4, 2), 255)
    np.testing.assert_array_equal(found[:], expected, strict=True)


@pytest.mark.parametrize("as_given", [zarr.array, da.from_array])
def test_every_position_is_taken_once_also_across_blocks(as_given, monkeypatch):
    for module in (block_grid, patch_sources):
        monkeypatch.setattr(module, "MOST_VALUES", 200)
    monkeypatch.setattr(block_grid, "_LONGEST_SIDE", 6)
    expected = all_patches(np.moveaxis(STACK[:2], 1, -1))
    found = extract(as_given(STACK[:2], chunks=(2, 1, 6, 6)), len(expected), channel_axis=1)
    assert np.array_equal(in_order(found[:]), expected)


def test_grey_stays_grey_in_a_stack_and_becomes_rgb_in_photographs():
    tifffile.imwrite("stack.tif", STACK[:2, 0])
    assert extract("stack.tif", 5).shape == (5, 16)
    assert extract("stack.tif", 5, color="rgb").shape == (5, 48)
    assert extract(["stack.tif", color(8)], 5).shape == (5, 48)
    assert extract(STACK[:, 0], 5).shape == (5, 48)


def test_other_channels_than_most_have_are_skipped_by_name():
    with pytest.warns(UserWarning, match="skipped image 2: .*in.tif: it has 2 channels"):
        assert extract([color(40), as_imagej_tiff()[0]], 5).shape == (5, 48)
    with pytest.raises(ValueError, match="it has 2 channels, and the patches have 1"):
        extract("in.tif", 5, color="gray")


@pytest.mark.parametrize(
    ("image", "data_range"),
    [(grey(12) / 200 - 0.5, None), (grey(12).astype("i2") * 8 - 1000, 2040), (grey(12), 100)],
)
def test_values_beyond_the_range_are_not_clipped(image, data_range):
    expected = all_patches(image[None, ..., None])
    found = extract([image], len(expected), color="gray", data_range=data_range)
    assert read_geometry(found).data_range == 1
    np.testing.assert_allclose(in_order(found[:]), expected / (data_range or 1), atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "unit", "black"), [("i2", 8, -1000), ("f8", 1e-9, 5), ("f4", 100, 0), ("i8", 1, 0)]
)
def test_other_units_are_kept_and_each_channel_has_its_range(dtype, unit, black):
    stack = (STACK // np.reshape([1, 16], (2, 1, 1)) * float(unit) + black).astype(dtype)
    expected = all_patches(np.moveaxis(stack, 1, -1))
    with pytest.warns(UserWarning, match="scaled to fill") if dtype[0] == "i" else nullcontext():
        found = extract(stack, len(expected), channel_axis=1)
    np.testing.assert_array_equal(in_order(found[:]), expected, strict=True)
    assert found.attrs["scalegmrf"]["version"] == 2
    ranges = (np.array(read_geometry(found).channel_ranges) - black) / unit
    np.testing.assert_allclose(ranges, [[0, 255], [0, 15]], atol=1)


def test_blank_images_say_nothing_of_their_units():
    assert read_geometry(extract([np.zeros((9, 9), "u2")], 5)) == Geometry((4, 4, 3), 65535)


@pytest.mark.parametrize("mark", ["nan", "mask", "fill value", "no-data tag"])
def test_patches_with_gaps_are_passed_over_and_counted(mark):
    image = (100.0 * grey(40)).astype("f4")
    gaps = np.zeros(image.shape, bool)
    gaps[20, 7] = True
    expected = all_patches(np.where(gaps, np.nan, image)[None, ..., None])
    expected = expected[np.isfinite(expected).all(axis=1)]
    given = np.where(gaps, {"nan": np.nan, "fill value": 1e20}.get(mark, 7), image)
    if mark == "mask":
        given = np.ma.array(given, mask=gaps)
    elif mark == "no-data tag":
        tifffile.imwrite("in.tif", given, extratags=[(42113, "s", 0, "7", True)])
        given = "in.tif"
    with pytest.warns(UserWarning, match="passed over 1.17% of the positions"):  # 16 of 37²
        found = extract([given], len(expected), color="gray")
    assert np.array_equal(in_order(found[:]), expected)


def test_data_in_the_place_of_alpha_are_named():
    Image.fromarray(np.dstack([*STACK[0], *STACK[1]])).save("in.png")
    with pytest.warns(UserWarning, match="in.png was left out as alpha"):
        extract("in.png", 5)
    assert extract("in.png", 5, channel_axis=-1).shape == (5, 64)


def test_a_missing_chunk_is_named_and_a_corrupt_one_is_an_error():
    as_zarr()
    Path("in.zarr/c/0/0/0/0").unlink()
    with pytest.warns(UserWarning, match="c/0/0/0/0 .* is missing"):
        extract("in.zarr", 5, channel_axis=1)
    Path("in.zarr/c/0/0/0/0").write_bytes(b"damaged")
    with pytest.raises(sg.FormatError, match="c/0/0/0/0"):
        extract("in.zarr", 5, channel_axis=1)


def test_a_store_in_a_folder_is_not_passed_over_in_silence():
    Image.fromarray(color(8)).save("a.png")
    for _ in range(2):  # Its own patch store is none to speak of.
        extract(".", 5)
    as_zarr()
    with pytest.warns(UserWarning, match="holds the stores in.zarr, which"):
        extract(".", 5)


def test_the_store_is_not_written_into_the_input():
    with pytest.raises(ValueError, match="within the input"):
        sg.extract_patches(as_zarr()[0], "in.zarr/patches", 5, channel_axis=1)
