import shutil
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from skimage.measure import block_reduce

import scalegmrf as sg
from scalegmrf.imaging.chunked import block_grid, sampling
from scalegmrf.imaging.restoration import regions
from tests.imaging.chunked.specimens import contents, noisy, truth, write_ome
from tests.imaging.photographs import color, to_uint8, with_noise

CLEAN = truth(3)
STACK = noisy(CLEAN)
denoise = partial(sg.denoise, quality="fast")


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("in.zarr", data=STACK, chunks=(1, 32, 32), attributes={"stain": "DAPI"})


@pytest.fixture
def planes_done(monkeypatch):
    """Counts the planes that are denoised, and fails at the one that ``limit`` names."""

    class Counter:
        count, limit = 0, None

    def counting(*arguments, **options):
        if Counter.count == Counter.limit:
            Counter.count, Counter.limit = 0, None
            raise KeyboardInterrupt
        Counter.count += 1
        return original(*arguments, **options)

    original = regions.denoise_into
    monkeypatch.setattr(regions, "denoise_into", counting)
    return Counter


def interrupt(planes_done, after, **options):
    planes_done.count, planes_done.limit = 0, after
    with pytest.raises(KeyboardInterrupt):
        denoise("in.zarr", out="out.zarr", **options)


def error(estimate, clean):
    return np.sqrt(np.mean((estimate - clean) ** 2))


@pytest.mark.parametrize(
    "given",
    [
        lambda: Path("in.zarr"),
        lambda: zarr.open("in.zarr", mode="r+"),
        lambda: da.from_zarr("in.zarr").rechunk((2, 20, 30)),
        lambda: STACK.astype(">u2"),
        lambda: xr.DataArray(STACK, dims=["z", "y", "x"]).chunk(z=1),
    ],
    ids=["path", "zarr", "dask", "numpy", "xarray"],
)
def test_any_input_gives_the_result_in_memory_and_is_left_alone(given):
    before = contents(Path("in.zarr"))
    result = denoise(given(), sigma=100, data_range=4095, channel_axis=None, out="out.zarr")
    expected = denoise(STACK, sigma=100, data_range=4095, channel_axis=None)
    np.testing.assert_array_equal(result[:], expected, strict=True)
    assert result.read_only
    assert contents(Path("in.zarr")) == before


@pytest.mark.parametrize("is_correlated", [False, True])
def test_blocks_leave_no_seams(monkeypatch, is_correlated):
    monkeypatch.setattr(block_grid, "_LONGEST_SIDE", 150)
    clean = truth(1, 40, 340)[0]
    grain = np.random.default_rng(0).normal(0, 100, (41, 341))
    grain = (
        (grain[1:, 1:] + grain[:-1, 1:] + grain[1:, :-1] + grain[:-1, :-1]) / 2
        if is_correlated
        else grain[1:, 1:]
    )
    image = (clean + grain).astype(np.float32)
    noise = sg.estimate_noise(image)
    whole = denoise(image, noise=noise, data_range=3000)
    blocks = denoise(da.from_array(image, 50), noise=noise, data_range=3000, out="out.zarr")[:]
    assert error(whole, clean) < 75
    assert np.sqrt(np.mean((blocks - whole) ** 2, axis=0)).max() < 5


@pytest.mark.parametrize(
    ("version", "options"), [("0.4", {}), ("0.5", {}), ("0.5", {"shards": (1, 2, 64, 64)})]
)
def test_ome_zarr_keeps_its_metadata_and_each_channel_has_its_own_noise(version, options):
    clean = np.stack([CLEAN, CLEAN[:, ::-1]])
    pixels = noisy(clean, np.reshape([20, 200], (2, 1, 1, 1)))
    before = write_ome("cells.zarr", pixels, version, **options)
    before.create_group("labels")
    with pytest.warns(UserWarning, match="does not keep: labels"):
        result = denoise("cells.zarr", out="out.zarr")
    assert error(result[0], clean[0]) < 20
    assert error(result[1], clean[1]) < 100

    after = zarr.open_group("out.zarr", mode="r")
    assert after.metadata.zarr_format == before.metadata.zarr_format
    old, new = (group.attrs.get("ome", group.attrs) for group in (before, after))
    assert new["multiscales"] == [old["multiscales"][0] | {"type": "local mean"}]
    assert new["omero"] == old["omero"]
    assert np.array_equal(after["1"], block_reduce(result[:], (1, 1, 2, 2), np.mean).round())
    assert result.chunks == (1, 1, 32, 32)
    if version == "0.4":
        assert Path("out.zarr/0/1/2/0/0").is_file()
    else:
        assert result.metadata.dimension_names == ("stain", "z", "y", "x")
        assert (result.shards is None) == (not options)
    with pytest.warns(UserWarning, match="does not keep: the coordinates or pixel sizes"):
        level = denoise("cells.zarr/0", sigma=0, channel_axis=0, out="out.zarr", overwrite=True)
    assert np.array_equal(level, pixels)


@pytest.mark.slow
def test_every_image_of_a_bioformats_store_is_denoised():
    zarr.create_group("scan.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    zarr.create_group("scan.zarr", path="OME", zarr_format=2, attributes={"series": ["0", "1"]})
    Path("scan.zarr/OME/METADATA.ome.xml").write_text("<OME/>")
    for series, sigma in enumerate((30, 150)):
        write_ome("scan.zarr", noisy(CLEAN[None, :1], sigma), "0.4", path=str(series))
    for overwrite in (False, True):
        denoise("scan.zarr", out="out.zarr", overwrite=overwrite)
    after = zarr.open_group("out.zarr", mode="r")
    assert error(after["0/0"][:], CLEAN[:1]) < 27
    assert error(after["1/0"][:], CLEAN[:1]) < 90
    assert after.attrs["bioformats2raw.layout"] == 3
    assert after["OME"].attrs["series"] == ["0", "1"]
    assert Path("out.zarr/OME/METADATA.ome.xml").read_text() == "<OME/>"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.slow
def test_xarrays_store_keeps_its_coordinates_units_and_gaps(zarr_format):
    heights = STACK.transpose(1, 2, 0) / 100
    heights[5:9, 5:9], heights[..., 2] = np.nan, np.nan
    variable = ("y", "x", "time"), heights, {"units": "m"}
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}
    before = xr.Dataset({"h": variable}, {"x": np.arange(56) / 2})
    before.to_zarr("map.zarr", encoding={"h": packing}, zarr_format=zarr_format)
    denoise("map.zarr", sigma=0, out="out.zarr")
    denoise("map.zarr", out="out.zarr", overwrite=True)
    after = xr.open_zarr("out.zarr", consolidated=True)
    assert after.x.equals(before.x)
    assert after.h.units == "m"
    assert np.array_equal(np.isnan(after.h), np.isnan(heights))
    assert np.nanstd(after.h - CLEAN.transpose(1, 2, 0) / 100) < 0.7


@pytest.mark.parametrize(
    "variable",
    [
        lambda: "map.zarr/red",
        lambda: zarr.open_group("map.zarr", mode="r")["red"],
        lambda: xr.open_zarr("map.zarr", consolidated=False).red,
    ],
    ids=["path", "zarr", "xarray"],
)
def test_coordinates_that_one_variable_leaves_behind_are_named(variable):
    bands = dict.fromkeys(("red", "green"), (("y", "x"), STACK[0]))
    xr.Dataset(bands, {"x": np.arange(56)}).to_zarr("map.zarr", consolidated=False)
    with pytest.warns(UserWarning, match="does not keep: .*coordinate"):
        denoise(variable(), sigma=0, out="out.zarr")


def test_a_photograph_keeps_its_alpha_and_is_told_so():
    photograph = np.dstack([to_uint8(with_noise(color(32), 20)), np.eye(32, dtype=np.uint8) * 255])
    with pytest.warns(UserWarning, match="taken as alpha"):
        result = denoise(photograph, sigma=20, out="out.zarr")
    assert np.array_equal(result, denoise(photograph, sigma=20))


def test_a_mostly_blank_mosaic_is_denoised_and_its_unwritten_chunks_are_named(
    planes_done, monkeypatch
):
    monkeypatch.setattr(sampling, "_ENOUGH_CROPS", 1)
    mosaic = zarr.create_array("mosaic.zarr", shape=(9, 48, 56), dtype="u2", chunks=(1, 48, 56))
    mosaic[4] = STACK[0]
    with pytest.warns(UserWarning, match=r"c/0/0/0 .*is missing, and"):
        result = denoise("mosaic.zarr", out="out.zarr")[:]
    assert error(result[4], CLEAN[0]) < 70
    assert not np.delete(result, 4, axis=0).any()
    assert planes_done.count == 1


def test_a_corrupt_chunk_is_an_error_that_names_it():
    Path("in.zarr/c/1/0/0").write_bytes(b"damaged")
    with pytest.raises(sg.FormatError, match="c/1/0/0"):
        denoise("in.zarr", out="out.zarr")


def test_a_job_resumes_with_only_the_blocks_that_are_left(planes_done, monkeypatch):
    unbroken = denoise("in.zarr", out="unbroken.zarr")
    interrupt(planes_done, after=2)
    with pytest.raises(sg.FormatError, match="interrupted"):
        denoise("out.zarr", out="twice.zarr")
    with pytest.raises(FileExistsError, match="other settings"):
        denoise("in.zarr", out="out.zarr", strength=2)
    Path(f"out.zarr/c/1/0/0.{32 * 'f'}.partial").touch()
    monkeypatch.setattr(sg, "__version__", "99.0")  # an upgrade loses no work
    result = denoise("in.zarr", out="out.zarr")
    assert planes_done.count == 1
    assert np.array_equal(result, unbroken)
    assert contents(Path("out.zarr")).keys() == contents(Path("unbroken.zarr")).keys()
    assert result.attrs["stain"] == "DAPI"


def test_a_job_does_not_resume_under_another_prior(planes_done):
    def prior(variance, **options):
        covariances = variance * np.eye(16)[None]
        mixture = sg.GMRFMixture.from_parameters([1], np.zeros((1, 16)), covariances=covariances)
        return sg.PatchPrior(mixture, (4, 4, 1), **options)

    interrupt(planes_done, after=2, prior=prior(100), data_range=4095)
    for other in (prior(400), prior(100, data_range=1), prior(100, remove_mean=False)):
        with pytest.raises(FileExistsError, match="another prior"):
            denoise("in.zarr", other, data_range=4095, out="out.zarr")
    denoise("in.zarr", prior(100), data_range=4095, out="out.zarr")
    assert planes_done.count == 1


@pytest.mark.parametrize("as_given", [zarr.array, da.from_array], ids=["zarr", "dask"])
def test_planes_larger_than_a_block_keep_their_own_noise_through_a_resume(
    as_given, planes_done, monkeypatch
):
    for module in (block_grid, sampling):
        monkeypatch.setattr(module, "MOST_VALUES", 2000)
    stack = noisy(CLEAN, np.reshape([20, 200, 60], (3, 1, 1)))
    image = as_given(stack)
    planes_done.limit = 1
    with pytest.raises(KeyboardInterrupt):
        denoise(image, out="out.zarr")
    monkeypatch.setattr(sampling, "each_plane", lambda *_: pytest.fail("measured twice"))
    result = denoise(image, out="out.zarr")
    assert planes_done.count == 2
    assert np.array_equal(result, [denoise(plane) for plane in stack])


def test_colour_that_the_samples_missed_is_kept(monkeypatch):
    batch = to_uint8(with_noise(np.stack([color(32), color(32)]), 10))
    batch[0] = batch[0, ..., :1]
    monkeypatch.setattr(sampling, "whole_if_small", lambda image: [batch[0]])
    result = denoise(batch, sigma=10, out="out.zarr")[:]
    assert np.array_equal(result[0], denoise(batch[0], sigma=10))
    assert error(result[1], color(32).astype(float)) < 8


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"cut")])
@pytest.mark.slow
def test_a_chunk_that_a_crash_lost_is_made_again(planes_done, harm):
    unbroken = denoise("in.zarr", out="unbroken.zarr")
    interrupt(planes_done, after=2)
    harm(Path("out.zarr/c/0/1/1"))
    assert np.array_equal(denoise("in.zarr", out="out.zarr"), unbroken)
    assert planes_done.count == 2


def test_input_that_changed_outside_the_samples_is_denoised_again(planes_done, monkeypatch):
    monkeypatch.setattr(sampling, "crops", lambda image: [STACK[2][..., None]])
    interrupt(planes_done, after=2)
    zarr.open("in.zarr", mode="r+")[0] = STACK[1]
    result = denoise("in.zarr", out="out.zarr")
    assert np.array_equal(result[0], result[1])


def test_a_finished_result_stays_until_its_replacement_is_whole(planes_done):
    first = denoise("in.zarr", sigma=10, out="out.zarr")[:]
    with pytest.raises(FileExistsError, match="overwrite=True"):
        denoise("in.zarr", sigma=10, out="out.zarr")
    interrupt(planes_done, after=2, overwrite=True)
    assert np.array_equal(zarr.open("out.zarr", mode="r"), first)
    second = denoise("in.zarr", out="out.zarr", overwrite=True)[:]
    assert planes_done.count == 1
    assert error(second, CLEAN) < 0.7 * error(first, CLEAN)
    third = denoise(da.from_zarr("out.zarr") + 1, sigma=0, out="out.zarr", overwrite=True)
    assert np.array_equal(third, second + 1)
    assert sorted(path.name for path in Path().iterdir()) == ["in.zarr", "out.zarr"]


@pytest.mark.parametrize(
    ("image", "out", "cause"),
    [
        ("in.zarr", "in.zarr", "input"),
        ("in.zarr", "in.zarr/clean", "input"),
        ("in.zarr", ".", "input"),
        ("ours.zarr", "link.zarr", "input"),
        ("in.zarr", "theirs.zarr", "never replaced"),
        ("in.zarr", "notes", "never replaced"),
        ("in.zarr", "notes/a.txt", "never replaced"),
        ("in.zarr", "ours.zarr", "also holds labels/a.txt"),
        ("in.zarr", "typo/out.zarr", "no folder"),
        ("typo.zarr", "out.zarr", "typo.zarr"),
    ],
)
def test_nothing_but_our_own_result_is_ever_replaced(tmp_path, image, out, cause):
    shutil.copytree("in.zarr", "theirs.zarr")
    Path("notes").mkdir()
    Path("notes/a.txt").write_text("a day's work")
    denoise("in.zarr", sigma=0, out="ours.zarr")
    shutil.copytree("notes", "ours.zarr/labels")
    Path("link.zarr").symlink_to("ours.zarr")
    before = contents(tmp_path), set(tmp_path.iterdir())
    with pytest.raises((OSError, ValueError), match=cause):
        denoise(image, out=out, overwrite=True)
    assert (contents(tmp_path), set(tmp_path.iterdir())) == before


@pytest.mark.parametrize(
    "mistake", [{"sigma": -1}, {"quality": "good"}, {"channel_axis": 3}, {"prior": "prior.npz"}]
)
def test_a_bad_argument_creates_nothing(mistake):
    with pytest.raises((TypeError, ValueError), match=next(iter(mistake))):
        denoise("in.zarr", out="out.zarr", **mistake)
    assert not Path("out.zarr").exists()
