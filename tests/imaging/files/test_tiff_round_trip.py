"""A TIFF comes back with new values and all else as it was. tifffile and Pillow are the judges."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from tests.imaging.photographs import color

RAMP = np.arange(256, dtype=np.uint8)
FIRE = np.stack([RAMP, RAMP // 2, RAMP // 8])
GEO_TAGS = [
    (33550, "d", 3, (30.0, 30.0, 0.0), True),
    (33922, "d", 6, (0, 0, 0, 440720.0, 3751320.0, 0), True),
    (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32611), True),
]


def values(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(2, 250, shape).astype(dtype)


def opened(name):
    return tifffile.TiffFile(name)


@pytest.mark.parametrize("metadata", [None, {}], ids=["plain", "shaped"])
def test_pages_of_any_size_and_type_keep_their_order_and_their_own_tags(halve, metadata):
    pages = [
        values(9, 8),
        values(5, 7, 3, dtype="u1"),
        values(9, 8) + 1,
        values(18, 16),
        values(9, 8),
    ]
    with tifffile.TiffWriter("in.tif") as file:
        for number, page in enumerate(pages):
            file.write(page, metadata=metadata, extratags=[(285, "s", 0, f"page {number}", True)])
    assert halve() == ""
    with opened("out.tif") as file:
        for number, (page, before) in enumerate(zip(file.pages, pages, strict=True)):
            np.testing.assert_array_equal(page.asarray(), before // 2, strict=True)
            assert page.tags["PageName"].value == f"page {number}"
    with pytest.raises(ValueError, match="5 planes or pages"):
        halve(target="out.png")


@settings(
    max_examples=40,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    stack=st.lists(st.integers(1, 3), max_size=3),
    bands=st.sampled_from([(), (2,), (3,), (4,), (6,)]),
    dtype=st.sampled_from(["u1", "u2", "i2", "f4", "f8"]),
    planar=st.booleans(),
    options=st.fixed_dictionaries(
        {
            "byteorder": st.sampled_from("<>"),
            "bigtiff": st.booleans(),
            "tile": st.sampled_from([None, (16, 16)]),
            "compression": st.sampled_from([None, "lzw"]),
        }
    ),
)
def test_any_array_keeps_its_shape_and_no_band_becomes_alpha(
    halve, stack, bands, dtype, planar, options
):
    array = values(*stack, *((*bands, 9, 20) if planar else (9, 20, *bands)), dtype=dtype)
    if bands:
        n_colors = 3 if bands[0] in (3, 4) else 1
        options = options | {
            "photometric": "rgb" if n_colors == 3 else "minisblack",
            "planarconfig": "separate" if planar else "contig",
            "extrasamples": ["unspecified"] * (bands[0] - n_colors),
        }
    tifffile.imwrite("in.tif", array, **{"photometric": "minisblack"} | options)
    assert halve() == ""
    with opened("in.tif") as before, opened("out.tif") as after:
        np.testing.assert_array_equal(after.asarray(), (array / 2).astype(dtype), strict=True)
        for name in ("photometric", "extrasamples", "planarconfig"):
            assert getattr(after.pages[0], name) == getattr(before.pages[0], name)


@pytest.mark.parametrize("options", [{}, {"truncate": True}, {"compression": "zlib"}])
@pytest.mark.parametrize("byteorder", "<>")
def test_an_imagej_hyperstack_keeps_axes_sizes_and_colour_tables(halve, options, byteorder):
    stack = values(2, 3, 2, 9, 8)
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 0.5, "finterval": 2, "Info": "Zoë's"}
    metadata |= {"LUTs": [FIRE, FIRE[::-1].copy()], "Labels": list("abcdefghijkl")}
    tifffile.imwrite(
        "in.tif",
        stack,
        imagej=True,
        byteorder=byteorder,
        resolution=(8, 4),
        metadata=metadata,
        **options,
    )
    assert halve() == ""
    with opened("in.tif") as before, opened("out.tif") as after:
        assert after.series[0].axes == "TZCYX"
        assert np.array_equal(after.asarray(), stack // 2)
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        assert after.pages[0].resolution == (8, 4)
        assert after.pages[0].resolutionunit == tifffile.RESUNIT.NONE
        # ImageJ takes the planes of an uncompressed file to follow each other.
        assert (after.series[0].dataoffset is None) == ("compression" in options)


def test_grey_values_behind_a_colour_table_stay_grey_values(halve):
    table = FIRE.astype("u2") * 257
    tifffile.imwrite("in.tif", values(9, 8, dtype="u1"), colormap=table)
    assert halve() == halve(target="out.png") == ""
    with opened("out.tif") as file:
        assert np.array_equal(file.asarray(), values(9, 8) // 2)
        assert np.array_equal(file.pages[0].colormap, table)
    assert np.array_equal(Image.open("out.png"), FIRE.T[values(9, 8) // 2])


def test_pages_that_become_rgb_are_all_kept_and_that_is_said(halve):
    first, second = Image.fromarray(color(16)).quantize(16), Image.fromarray(~color(16))
    first.save("in.tif", save_all=True, append_images=[second.convert("CMYK")])
    assert "converted to RGB" in halve()
    with opened("out.tif") as file:
        assert np.array_equal(file.pages[0].asarray(), np.asarray(first.convert("RGB")) // 2)
        assert np.array_equal(file.pages[1].asarray(), np.asarray(second) // 2)


def test_an_ome_file_keeps_its_series_and_loses_its_stale_pyramid(halve):
    stack, other = values(2, 3, 32, 48), values(9, 8, 3, dtype="u1")
    metadata = {"axes": "CZYX", "PhysicalSizeX": 0.25, "Channel": {"Name": ["DAPI", "α-tubulin"]}}
    with tifffile.TiffWriter("in.tif", ome=True) as file:
        file.write(stack, photometric="minisblack", subifds=1, metadata=metadata)
        file.write(stack[..., ::2, ::2], photometric="minisblack", subfiletype=1)
        file.write(other)
    assert "pyramid levels" in halve()
    with opened("in.tif") as before, opened("out.tif") as after:
        assert after.ome_metadata == before.ome_metadata
        assert [(s.axes, len(s.levels)) for s in after.series] == [("CZYX", 1), ("YXS", 1)]
        assert np.array_equal(after.series[0].asarray(), stack // 2)
        assert np.array_equal(after.series[1].asarray(), other // 2)


def test_a_geotiff_keeps_coordinates_gaps_and_mask_but_not_overviews(halve):
    band = values(32, 48)
    band[0, :2] = 100, 200
    statistics = '<GDALMetadata><Item name="STATISTICS_MEAN" sample="0">9</Item></GDALMetadata>'
    tags = [*GEO_TAGS, (42113, "s", 0, "100", True), (42112, "s", 0, statistics, True)]
    with tifffile.TiffWriter("in.tif", shaped=False) as file:
        file.write(band, extratags=tags)
        file.write(band > 50, photometric="mask", subfiletype=4)
        file.write(band[::2, ::2], subfiletype=1)
    assert "pyramid levels" in halve()
    with opened("in.tif") as before, opened("out.tif") as after:
        assert after.geotiff_metadata == before.geotiff_metadata
        image, mask = after.pages
        assert image.nodata == 100
        assert np.array_equal(
            image.asarray(), np.where(np.isin(band, [100, 200, 201]), band, band // 2)
        )
        assert np.array_equal(mask.asarray(), band > 50)
        assert "STATISTICS" not in after.gdal_metadata


def test_coordinates_that_a_png_cannot_hold_are_named(halve):
    tifffile.imwrite("in.tif", values(9, 8), extratags=GEO_TAGS)
    assert "GeoTIFF" in halve(target="out.png")


def test_alpha_is_left_alone_and_a_further_band_is_not(halve):
    pixels = values(9, 8, 5)
    tifffile.imwrite(
        "in.tif", pixels, photometric="rgb", extrasamples=["unassalpha", "unspecified"]
    )
    halve()
    assert np.array_equal(tifffile.imread("out.tif"), pixels // [2, 2, 2, 1, 2])
    tifffile.imwrite("in.tif", pixels[..., :4], photometric="rgb", extrasamples=["unspecified"])
    with pytest.raises(ValueError, match="4 bands"):
        halve(target="out.png")


@pytest.mark.parametrize("dtype", ["f4", "i2", "u1"])
def test_min_is_white_stays_so(halve, dtype):
    tifffile.imwrite("in.tif", 2 * (values(9, 8, dtype=dtype) // 2), photometric="miniswhite")
    halve()
    with opened("out.tif") as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
        assert np.array_equal(file.asarray(), values(9, 8) // 2)


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_packed_values_keep_their_scale(halve, bits):
    pixels = values(9, 8) * 4
    packed = np.packbits(np.unpackbits(pixels.astype(">u2").view("u1")).reshape(-1, 16)[:, -bits:])
    tifffile.imwrite("in.tif", packed.reshape(9, bits), metadata=None)
    with tifffile.TiffFile("in.tif", mode="r+b") as file:
        file.pages[0].tags["ImageWidth"].overwrite(8)
        file.pages[0].tags["BitsPerSample"].overwrite(bits)
    assert f"white of {2**bits - 1}" in halve()
    with opened("out.tif") as file:
        assert np.array_equal(file.asarray(), pixels // 2)
        assert file.pages[0].tags["MaxSampleValue"].value == 2**bits - 1


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photograph_is_turned_upright_but_a_map_keeps_its_grid(halve, orientation):
    pixels, turn = values(9, 8, dtype="u1"), (274, "H", 1, orientation, True)
    tifffile.imwrite("in.tif", pixels, resolution=(1, 2), extratags=[turn])
    halve()
    reference = Image.fromarray(pixels // 2)
    reference.getexif()[274] = orientation
    with opened("out.tif") as file:
        assert np.array_equal(file.asarray(), ImageOps.exif_transpose(reference))
        assert file.pages[0].resolution == ((2, 1) if orientation > 4 else (1, 2))
        assert 274 not in file.pages[0].tags or orientation == 1
    tifffile.imwrite("in.tif", pixels, extratags=[turn, *GEO_TAGS])
    halve()
    with opened("out.tif") as file:
        assert np.array_equal(file.asarray(), pixels // 2)
        assert file.pages[0].tags[274].value == orientation


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"metadata": None}, {}])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_stack_that_was_cut_short_is_refused(halve, options, compression):
    tifffile.imwrite("in.tif", values(6, 19, 18), compression=compression, **options)
    whole = Path("in.tif").read_bytes()
    for share in (0.2, 0.4, 0.6, 0.7):
        Path("in.tif").write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(ValueError, match=r"cannot read .*in\.tif"):
            halve()


def test_a_tag_that_points_into_the_file_is_named_as_lost(halve):
    tifffile.imwrite("in.tif", values(9, 8), extratags=[(50000, 13, 1, 8, True)])
    assert "TIFF tag 50000" in halve()


def test_the_suffix_of_a_bigtiff_gives_one(halve):
    tifffile.imwrite("in.tif", values(9, 20))
    halve("in.tif", "out.ome.btf")
    with opened("out.ome.btf") as after:
        assert after.is_bigtiff
