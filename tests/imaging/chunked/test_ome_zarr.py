"""OME-Zarr as it is published: plates, web servers, zipped stores, and each writer's pyramids."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import scalegmrf as sg
from tests.imaging.chunked.specimens import AXES, noisy, truth, write_ome
from tests.servers import web_server

PIXELS = noisy(truth(1, 16, 16)[None])
RAMPS = np.indices((143, 75), "f4") + 0.5  # Each pixel holds the position of its centre.


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copied(source):
    """The store as ``denoise`` writes it when there is no noise to remove."""
    sg.denoise(source, sigma=0, out="out.zarr")
    return zarr.open_group("out.zarr", mode="r")


def write_group(path, ome, version):
    attributes = ome if version == "0.4" else {"ome": ome | {"version": version}}
    zarr_format = 2 if version == "0.4" else 3
    zarr.create_group("in.zarr", path=path, attributes=attributes, zarr_format=zarr_format)


@pytest.mark.parametrize("version", [pytest.param("0.4", marks=pytest.mark.slow), "0.5"])
def test_a_plate_on_a_web_server_is_found_from_its_metadata(version):
    wells = [{"path": path} for path in ("A/1", "B/2", "B/3")]
    write_group("", {"plate": {"wells": wells}}, version)
    for well in ("A/1", "B/2"):
        write_group(well, {"well": {"images": [{"path": "0"}]}}, version)
        write_ome("in.zarr", PIXELS, version, path=f"{well}/0")
    write_group("A/1/0/labels", {"labels": ["nuclei"]}, version)
    with (
        web_server(Path.cwd()) as server,
        pytest.warns(UserWarning, match="does not keep: A/1/0/labels; B/3, which the metadata"),
    ):
        after = copied(f"{server.url}/in.zarr")
    before = zarr.open_group("in.zarr", mode="r")
    for well in ("A/1", "B/2"):
        assert np.array_equal(after[f"{well}/0/0"], PIXELS)
        assert after[well].attrs == before[well].attrs
    assert dict(before.attrs).items() <= dict(after.attrs).items()


@pytest.mark.slow
@pytest.mark.parametrize("series", [["first", "second"], None])
def test_the_series_and_the_xml_of_a_collection_are_found_on_a_web_server(series):
    write_group("", {"bioformats2raw.layout": 3}, "0.4")
    write_group("OME", {"series": series} if series else {}, "0.4")
    Path("in.zarr/OME/METADATA.ome.xml").write_text("<OME/>")
    for path in series or "01":
        write_ome("in.zarr", PIXELS, "0.4", path=path)
    with web_server(Path.cwd()) as server:
        after = copied(f"{server.url}/in.zarr")
    assert sorted(after) == sorted(["OME", *(series or "01")])
    assert Path("out.zarr/OME/METADATA.ome.xml").read_text() == "<OME/>"


@pytest.mark.slow
def test_xarrays_coordinates_are_found_on_a_web_server():
    before = xr.Dataset({"h": (("y", "x"), PIXELS[0, 0])}, {"x": np.arange(16) / 2})
    before.to_zarr("in.zarr", zarr_format=2, encoding={"x": {"chunks": 5}})
    with web_server(Path.cwd()) as server:
        copied(f"{server.url}/in.zarr")
    assert xr.open_zarr("out.zarr").equals(before)


def test_a_path_that_leaves_the_plate_is_damage():
    write_group("", {"plate": {"wells": [{"path": "../other"}]}}, "0.5")
    with pytest.raises(sg.FormatError, match=r"damaged.*\.\./other"):
        copied("in.zarr")


def test_a_zipped_store_is_read():
    write_ome("in.zarr", PIXELS, "0.5")
    Path(shutil.make_archive("in", "zip", "in.zarr")).rename("in.ozx")
    assert np.array_equal(copied("in.ozx")["0"], PIXELS)


def assert_levels_lie_where_declared(after, sizes):
    """The mean of a ramp is its value at the centre. A last pixel may reach beyond the image."""
    for path, size in sizes.items():
        level = after[path][:]
        centres = (np.indices(level.shape[1:]) + 0.5) * np.reshape(size, (2, 1, 1))
        off = (level - centres)[:, :-1, :-1] / np.reshape(size, (2, 1, 1))
        assert np.abs(off).max() < 0.05  # of this level's pixel


@pytest.mark.parametrize("is_whole", [False, True], ids=["true ratio", "whole factor"])
def test_version_6_is_read_and_its_levels_lie_where_their_scales_say(is_whole):
    group, sizes, datasets = zarr.create_group("in.zarr"), {}, []
    for k in range(5):
        level = group.create_array(
            f"s{k}", data=RAMPS[:, : 143 >> k, : 75 >> k], chunks=(1, 64, 64)
        )
        sizes[f"s{k}"] = [2**k] * 2 if is_whole else np.divide((143, 75), level.shape[1:]).tolist()
        scale = {"type": "scale", "scale": [1, *(0.65 * size for size in sizes[f"s{k}"])]}
        ends = {"input": {"path": f"s{k}"}, "output": {"name": "stage"}}
        sequence = {"type": "sequence", "transformations": [scale], **ends}
        datasets.append({"path": f"s{k}", "coordinateTransformations": [sequence]})
    systems = [{"name": "atlas", "axes": AXES}, {"name": "stage", "axes": [AXES[0], *AXES[2:]]}]
    pyramid = {"coordinateSystems": systems, "datasets": datasets}
    group.attrs["ome"] = {"version": "0.6", "multiscales": [pyramid]}
    after = copied("in.zarr")
    assert after.attrs["ome"]["multiscales"] == [pyramid | {"type": "local mean"}]
    assert_levels_lie_where_declared(after, sizes)


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
@pytest.mark.slow
def test_the_reference_library_reads_back_what_it_wrote(version):
    library = pytest.importorskip("ome_zarr.classes", reason="ome-zarr 0.21 needs Python 3.12")
    image = library.OMEZarrImage(RAMPS, list("cyx"), scale={"c": 1, "y": 1, "x": 1})
    with warnings.catch_warnings(action="ignore"):
        library.OMEZarrMultiscale(image).to_ome_zarr("in.zarr", version=version)
    after = copied("in.zarr")
    levels = library.OMEZarrMultiscale.from_ome_zarr("out.zarr").images
    assert np.array_equal(levels[0].data.compute(), RAMPS)
    sizes = {f"s{k}": [level.scale[axis] for axis in "yx"] for k, level in enumerate(levels)}
    assert len(sizes) == 5
    assert_levels_lie_where_declared(after, sizes)
