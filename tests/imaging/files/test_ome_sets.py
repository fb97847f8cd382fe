"""No copy of an OME-TIFF leads back to the original. tifffile, which follows the names, judges."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from scalegmrf.imaging.files.file_restoration import restore_folder
from scalegmrf.imaging.files.image_reading import read_pictures
from scalegmrf.imaging.files.picture_restoration import Restoration

STACK = np.random.default_rng(0).integers(2, 250, (3, 2, 9, 8)).astype("u2")  # T, C, Y, X
HALVE = Restoration(lambda pixels, **_: pixels // 2, {}, {})
NAMES = ["t0.ome.tif", "t1.ome.tif", "t2.ome.tif"]
COMPANION = "set.companion.ome"


def ome(body, uuid=None):
    root = f' UUID="urn:uuid:{uuid}"' if uuid else ""
    return (
        '<?xml version="1.0" encoding="UTF-8"?>'
        f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"{root}>{body}</OME>'
    )


def image(names, number=0):
    """``names`` holds the file of each time point."""
    data = "".join(
        f'<TiffData FirstT="{t}" IFD="{2 * names[:t].count(name)}" PlaneCount="2">'
        f'<UUID FileName="{name}">urn:uuid:{Path(name).name}</UUID></TiffData>'
        for t, name in enumerate(names)
    )
    times = "".join(f'<Plane TheZ="0" TheC="1" TheT="{t}" DeltaT="{5 * t}"/>' for t in range(3))
    return (
        f'<Image ID="Image:{number}"><Pixels ID="Pixels:{number}" DimensionOrder="XYCZT" '
        'Type="uint16" SizeX="8" SizeY="9" SizeZ="1" SizeC="2" SizeT="3" PhysicalSizeX="0.25">'
        f'<Channel ID="Channel:0" Name="DAPI"/><Channel ID="Channel:1" Name="α"/>{data}{times}'
        "</Pixels></Image>"
    )


def write(name, planes, xml):
    Path(name).parent.mkdir(exist_ok=True)
    tifffile.imwrite(
        name, planes, description=xml.encode(), metadata=None, photometric="minisblack"
    )


def write_set(kind, names=NAMES):
    """A file for each time point, in the folder "in"."""
    holder = {"companion": COMPANION, "first file": NAMES[0]}.get(kind)
    for name, planes in zip(NAMES, STACK, strict=True):
        is_pointer = holder not in (None, name)
        body = f'<BinaryOnly MetadataFile="{holder}" UUID="x"/>' if is_pointer else image(names)
        write(f"in/{name}", planes, ome(body, None if kind == "no UUIDs" else name))
    if kind == "companion":
        Path("in", COMPANION).write_text(ome(image(names), "x"), "utf-8")


KINDS = pytest.mark.parametrize("kind", ["UUIDs", "no UUIDs", "companion", "first file"])


@pytest.mark.parametrize("uuid", ["run.tif", None, "unrelated"])
@pytest.mark.parametrize("source", ["run.tif", "renamed.tif"])
def test_a_single_file_names_itself_and_not_the_original(halve, source, uuid):
    for name in ("run.tif", source):
        write(name, STACK, ome(image(["run.tif"] * 3), uuid))
    assert halve(source, "a&b.tif") == ""
    with tifffile.TiffFile("a&b.tif") as file:
        assert file.ome_metadata == ome(image(["run.tif"] * 3), uuid).replace('"run.', '"a&amp;b.')
        assert np.array_equal(file.asarray(), STACK // 2)


@KINDS
def test_a_renamed_file_of_a_set_stands_alone_and_names_the_rest(halve, kind):
    write_set(kind)
    assert read_pictures(Path("in", NAMES[1]))[0].stack_axes == "C"
    warning = halve(f"in/{NAMES[1]}", "in/clean.ome.tif")
    assert "t0.ome.tif, t2.ome.tif" in warning
    with tifffile.TiffFile("in/clean.ome.tif") as file:
        assert np.array_equal(file.asarray(), STACK[1] // 2)
        assert ".ome" not in file.ome_metadata
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert pixels["PhysicalSizeX"] == 0.25
    assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI", "α"]
    assert pixels["Plane"] == {"TheZ": 0, "TheC": 1, "TheT": 0, "DeltaT": 5}


def test_one_position_of_several_keeps_its_own_image_alone(halve):
    wells = "".join(f'<WellSample><ImageRef ID="Image:{n}"/></WellSample>' for n in range(2))
    body = f"<Plate><Well>{wells}</Well></Plate>" + image(["a.tif"] * 3) + image(["b.tif"] * 3, 1)
    write("a.tif", STACK + 1, ome(body))
    write("b.tif", STACK, ome(body))
    assert "a.tif" in halve("b.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert "Image:0" not in file.ome_metadata
        assert [np.array_equal(series.asarray(), STACK // 2) for series in file.series] == [True]


@KINDS
@pytest.mark.usefixtures("halve")
def test_a_folder_keeps_its_set_whole(kind):
    write_set(kind)
    report = restore_folder(Path("in"), Path("out"), HALVE, overwrite=False, verbose=False)
    assert (report.n_written, report.warnings) == (3, ())
    xml = Path("out", COMPANION).read_text("utf-8") if kind == "companion" else None
    assert np.array_equal(tifffile.imread(f"out/{NAMES[0]}", omexml=xml), STACK // 2)


@KINDS
def test_a_file_that_keeps_its_name_says_which_files_it_needs(halve, kind):
    write_set(kind)
    Path("out").mkdir()
    assert "needs t0.ome.tif, t2.ome.tif restored" in halve(f"in/{NAMES[1]}", f"out/{NAMES[1]}")
    assert Path("out", COMPANION).exists() == (kind == "companion")


def test_names_that_lead_out_of_the_folder_are_not_kept(halve):
    write_set("UUIDs", [NAMES[0], f"../in/{NAMES[1]}", str(Path("in", NAMES[2]).resolve())])
    Path("out").mkdir()
    assert "no longer belongs" in halve(f"in/{NAMES[0]}", f"out/{NAMES[0]}")
    assert np.array_equal(tifffile.imread(f"out/{NAMES[0]}"), STACK[0] // 2)


@pytest.mark.parametrize("target", ["in/clean.tif", f"out/{NAMES[0]}"])
def test_a_companion_that_is_not_there_is_named(halve, target):
    write_set("companion")
    Path("in", COMPANION).unlink()
    Path("out").mkdir()
    assert COMPANION in halve(f"in/{NAMES[0]}", target)
    assert np.array_equal(tifffile.imread(target), STACK[0] // 2)


def test_another_companion_in_the_output_folder_is_not_replaced_unasked(halve):
    write_set("companion")
    Path("out").mkdir()
    Path("out", COMPANION).write_text("edited")
    report = restore_folder(Path("in"), Path("out"), HALVE, overwrite=False, verbose=False)
    assert all(f"{COMPANION} already exists" in failure for failure in report.failures)
    assert (report.n_written, Path("out", COMPANION).read_text()) == (0, "edited")


def test_planes_that_the_file_lacks_are_damage(halve):
    write("in.tif", STACK[:2], ome(image(["in.tif"] * 3)))
    with pytest.raises(ValueError, match="lacks some of the planes"):
        halve()
