"""Captions and credits pass between formats, and what cannot pass is named."""

import itertools
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, IptcImagePlugin
from PIL.PngImagePlugin import PngInfo

from tests.imaging.photographs import color

Tag = ExifTags.Base
PHOTO = Image.fromarray(color(16))
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><r dc:rights="ours" tiff:Orientation="%d"/></x:xmpmeta>'
CREDIT = "© 2020 Zoë"
FORMATS = ["jpg", "png", "webp", "tif"]


def save_photograph(name):
    exif = Image.Exif()
    exif[Tag.Copyright], exif[Tag.ImageDescription] = CREDIT.encode(), "A cat"
    exif[Tag.DateTime], exif[Tag.Orientation] = "2020:01:02 03:04:05", 3
    exif[ExifTags.IFD.Exif] = {Tag.DateTimeOriginal: "2019:01:02 03:04:05", Tag.ExposureTime: 0.5}
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitude: (51.0, 28.0, 38.0)}
    text = PngInfo()
    text.add_itxt("XML:com.adobe.xmp", XMP % 3)
    if name.endswith("tif"):
        exif[700] = XMP % 3
    PHOTO.save(name, exif=exif.tobytes(), xmp=XMP % 3, pnginfo=text)
    if name.endswith("tif"):  # Pillow has replaced each byte beyond ASCII.
        Path(name).write_bytes(Path(name).read_bytes().replace(b"?? 2020 Zo??", CREDIT.encode()))


@pytest.mark.parametrize(("source", "target"), list(itertools.product(FORMATS, repeat=2)))
def test_credit_caption_dates_place_and_xmp_pass_between_all_formats(halve, source, target):
    save_photograph(f"in.{source}")
    warning = halve(f"in.{source}", f"out.{target}")
    assert not warning or (target == "webp" and warning.endswith("keep: resolution"))
    with Image.open(f"out.{target}") as image:
        exif = image.getexif()
        assert exif[Tag.Copyright].encode("latin-1").decode() == CREDIT
        assert exif[Tag.ImageDescription] == "A cat"
        assert exif[Tag.DateTime] == "2020:01:02 03:04:05"
        assert exif.get_ifd(ExifTags.IFD.Exif)[Tag.DateTimeOriginal] == "2019:01:02 03:04:05"
        assert exif.get_ifd(ExifTags.IFD.Exif)[Tag.ExposureTime] == 0.5
        assert exif.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitude] == (51, 28, 38)
        assert exif.get(Tag.Orientation, 1) == 1
        assert image.info["xmp"] == XMP % 1


def test_a_bmp_names_all_that_it_has_no_place_for(halve):
    save_photograph("in.png")
    assert halve("in.png", "out.bmp").endswith("does not keep: EXIF; XMP")


@pytest.mark.parametrize("image", [PHOTO, Image.fromarray(color(16)[..., 0] * np.uint16(257))])
def test_a_png_keeps_its_gamma_and_text(halve, image):
    chunks = PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 100_000))
    chunks.add(b"cHRM", struct.pack(">8I", *range(10_000, 90_000, 10_000)))
    chunks.add(b"prVt", b"safe to copy")
    chunks.add(b"prVT", b"depends on the pixels")
    chunks.add_text("Copyright", CREDIT)
    chunks.add_text("Place", "Київ", zip=True)
    image.save("in.png", pnginfo=chunks)
    assert halve("in.png", "out.png").endswith("does not keep: PNG chunk (prVT)")
    with Image.open("in.png") as before, Image.open("out.png") as after:
        assert after.info == before.info
        assert after.info["gamma"] == 1
        assert after.private_chunks == [(b"prVt", b"safe to copy")]
    warning = halve("in.png", "out.tif")
    assert all(name in warning for name in ("gamma", "chromaticities", "'Place'"))
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages[0].tags["Copyright"].value == CREDIT


def test_a_jpeg_keeps_its_comment_and_its_iptc_caption(halve):
    record = b"\x1c\x02\x78\x00\x05A cat"
    segment = b"Photoshop 3.0\x008BIM\x04\x04\0\0" + struct.pack(">I", len(record)) + record
    extra = b"\xff\xed" + struct.pack(">H", len(segment) + 2) + segment
    PHOTO.save("in.jpg", comment="Scanned", extra=extra)
    assert halve("in.jpg", "out.jpg") == ""
    with Image.open("out.jpg") as image:
        assert image.info["comment"] == b"Scanned"
        assert IptcImagePlugin.getiptcinfo(image) == {(2, 120): b"A cat"}
    assert halve("in.jpg", "out.png").endswith("does not keep: IPTC")
    assert Image.open("out.png").text == {"Comment": "Scanned"}


def test_xmp_too_long_for_a_jpeg_costs_a_warning_and_not_the_image(halve):
    PHOTO.save("in.webp", xmp=XMP % 1 + b" " * 70_000)
    assert halve("in.webp", "out.jpg").endswith("does not keep: XMP")


def test_the_parts_of_a_jpeg_that_no_copy_keeps_are_named(halve):
    bodies = {0xE1: b"http://ns.adobe.com/xmp/extension/\0more", 0xE6: b"GoPro\0", 0xEC: b"Ducky"}
    extra = b"".join(struct.pack(">BBH", 0xFF, m, len(b) + 2) + b for m, b in bodies.items())
    PHOTO.save("in.jpg", extra=extra)
    assert halve("in.jpg", "out.jpg").endswith("keep: extended XMP; JPEG segment APP6 GoPro")
    PHOTO.save("in.jpg")
    Path("in.jpg").write_bytes(Path("in.jpg").read_bytes() + b"\0\0\0\x18ftypmp42")
    assert "video" in halve("in.jpg", "out.jpg")


def test_a_jpeg_2000_names_its_coordinates_and_has_alpha_only_if_it_says_so(halve):
    bands = np.dstack([color(16), np.tri(16, dtype="u1") * 255])
    Image.fromarray(bands).save("alpha.jp2")
    assert halve("alpha.jp2", "out.tif").endswith("keep: comment")
    assert np.array_equal(tifffile.imread("out.tif")[..., 3], bands[..., 3])

    content = Path("alpha.jp2").read_bytes().replace(b"cdef", b"free")
    identifier = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
    Path("map.jp2").write_bytes(content + struct.pack(">I4s16s", 24, b"uuid", identifier))
    assert halve("map.jp2", "out.tif").endswith("keep: GeoJP2 coordinates; comment")
    with tifffile.TiffFile("out.tif") as after:
        assert after.pages[0].extrasamples == (tifffile.EXTRASAMPLE.UNSPECIFIED,)
        assert np.array_equal(after.asarray(), bands // 2)


def test_a_pgm_keeps_its_comment(halve):
    Path("in.pgm").write_bytes(b"P5\n# Exposure 2 s\n2 1\n255\n##")
    assert halve("in.pgm", "out.png") == ""
    with Image.open("out.png") as after:
        assert after.text == {"Comment": "Exposure 2 s"}


def test_metadata_in_files_beside_the_image_is_named_until_it_is_copied(halve):
    PHOTO.save("in.tif")
    Path("in.tfw").touch()
    Path("in.tif.aux.xml").touch()
    assert "metadata in in.tfw, in.tif.aux.xml;" in halve("in.tif", "out.png")
    Path("out.pgw").touch()
    Path("out.png.aux.xml").touch()
    assert halve("in.tif", "out.png") == ""
