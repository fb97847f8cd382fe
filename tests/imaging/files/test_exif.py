"""A maker's note stays readable wherever it goes. Pillow, and offsets followed by hand, judge."""

import io
import itertools
import struct
from pathlib import Path

import pytest
import tifffile
from PIL import Image
from PIL.ExifTags import IFD, Base

from tests.imaging.photographs import color

PHOTO = Image.fromarray(color(32)[:16])
LENS = b"EF-S 18-55mm\0\0"
FORMATS = ["jpg", "png", "webp", "tif"]


def preview():
    file = io.BytesIO()
    PHOTO.save(file, "JPEG")
    return file.getvalue()


def directory(order, *entries, following=0):
    packed = b"".join(
        struct.pack(order + ("HHIH2x" if entry[1] == 3 else "HHII"), *entry) for entry in entries
    )
    return struct.pack(order + "H", len(entries)) + packed + struct.pack(order + "I", following)


def details(order, at, *, maker=b"", base=0, declared=None):
    """An EXIF directory for offset ``at``, and then a note that holds a lens and a preview."""
    note_at = at + 54
    lens_at = note_at + len(maker) + 30
    values = (0x95, 2, len(LENS), lens_at - base), (0x96, 7, len(preview()), lens_at - base + 14)
    note = maker + directory(order, *values) + LENS + preview()
    size = (Base.ExifImageWidth, 3, 1, 32), (Base.ExifImageHeight, 3, 1, 16)
    head = directory(order, (Base.MakerNote, 7, declared or len(note), note_at), *size)
    return head.ljust(54, b"\0") + note


def save(name, order="<", *, at=900, **note):
    """A photograph taken sideways. Outside a TIFF, its EXIF has a thumbnail."""
    turn, pointer = (Base.Orientation, 3, 1, 6), (IFD.Exif, 4, 1, at)
    if name.endswith("tif"):
        tags = [(*turn, True), ("ExifTag", *pointer[1:], True)]
        with tifffile.TiffWriter(name, byteorder=order) as file:
            file.filehandle.write(bytes(at - 8) + details(order, at, **note))
            file.write(color(32)[:16], extratags=tags, metadata=None)
        return
    block = (b"II*\0" if order == "<" else b"MM\0*") + struct.pack(order + "I", 8)
    block += directory(order, turn, pointer, following=38)
    block += directory(order, (513, 4, 1, 68), (514, 4, 1, len(preview()))) + preview()
    PHOTO.save(name, exif=b"Exif\0\0" + block.ljust(at, b"\0") + details(order, at, **note))


def read(name):
    """The bytes that offsets count in, and the tags of the EXIF directory."""
    with Image.open(name) as image:
        assert image.size == (16, 32)
        assert Base.Orientation not in image.getexif()
        block = Path(name).read_bytes() if image.format == "TIFF" else image.info["exif"]
        return block.removeprefix(b"Exif\0\0"), image.getexif().get_ifd(IFD.Exif)


def lens(name, maker=b""):
    block, tags = read(name)
    order = "<" if block.startswith(b"II") else ">"
    length, at = struct.unpack_from(order + "II", tags[Base.MakerNote], len(maker) + 6)
    return block[at : at + length]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("source", "target"), list(itertools.product(FORMATS, repeat=2)))
def test_a_note_keeps_its_place_and_no_preview_stays(halve, source, target, order):
    save(f"in.{source}", order)
    assert "EXIF" not in halve(f"in.{source}", f"out.{target}")
    block, tags = read(f"out.{target}")
    assert lens(f"out.{target}") == LENS
    assert block.index(LENS) == 984
    assert (tags[Base.ExifImageWidth], tags[Base.ExifImageHeight]) == (16, 32)
    assert preview()[-60:] not in Path(f"out.{target}").read_bytes()


@pytest.mark.parametrize("order", "<>")
def test_a_note_passes_through_a_bigtiff(halve, order):
    save("in.jpg", order)
    halve("in.jpg", "big.btf")
    halve("big.btf", "out.jpg")
    assert lens("out.jpg") == LENS


@pytest.mark.parametrize("maker", [b"", b"SONY DSC \0\0\0"])
@pytest.mark.parametrize("target", ["out.jpg", "out.tif"])
def test_a_note_from_deep_in_a_tiff_is_moved_with_its_offsets(halve, target, maker):
    save("in.tif", ">", at=100_000, maker=maker)
    halve("in.tif", target)
    assert lens(target, maker) == LENS
    assert Path(target).stat().st_size < 10_000


def test_a_note_that_counts_from_its_own_start_is_moved_as_it_is(halve):
    save("in.tif", at=100_000, maker=b"OLYMPUS\0II\3\0", base=100_054)
    halve("in.tif", "out.jpg")
    note = read("out.jpg")[1][Base.MakerNote]
    assert note[struct.unpack_from("<I", note, 22)[0] :].startswith(LENS)


def test_values_beyond_the_declared_end_of_a_note_stay(halve):
    save("in.jpg", declared=30)
    halve("in.jpg", "out.jpg")
    assert lens("out.jpg") == LENS


def test_a_damaged_tag_is_named_and_costs_no_other(halve):
    tags = directory("<", (Base.Make, 2, 4, int.from_bytes(b"abc", "little")), (272, 2, 9, 5000))
    PHOTO.save("in.png", exif=b"II*\0\x08\0\0\0" + tags)
    with pytest.warns(UserWarning, match="Truncated"):  # Pillow's, as it seeks the orientation
        assert halve("in.png", "out.jpg").endswith("keep: unreadable EXIF tags")
    with Image.open("out.jpg") as image:
        assert dict(image.getexif()) == {Base.Make: "abc"}


@pytest.mark.parametrize("target", ["out.jpg", "out.tif"])
def test_the_previews_in_xmp_and_photoshops_resources_are_left_out(halve, target):
    xmp = b"<r><xmp:Thumbnails>\n<xmpGImg:image>NOISY</xmpGImg:image></xmp:Thumbnails>ours</r>"
    resources = b"8BIM\x04\x0c\2ab\0\0\0\0\5NOISY\0" + b"8BIM\x04\x04\0\0\0\0\0\6credit"
    tags = [(700, 1, len(xmp), xmp, True), (34377, 1, len(resources), resources, True)]
    tifffile.imwrite("in.tif", color(16), extratags=tags, metadata=None)
    assert halve("in.tif", target) == ""
    written = Path(target).read_bytes()
    assert b"NOISY" not in written
    assert b"<r>ours</r>" in written
    assert resources[-18:] in written
