"""A header that promises more than its file holds is damage, and the whole file is not."""

import io
import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

from scalegmrf.imaging.files.image_reading import read_pictures
from tests.imaging.photographs import color

RGB = color()[:48, :40]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "image"


def encoded(name, **options):
    file = io.BytesIO()
    Image.fromarray(RGB).save(file, name, **options)
    return bytearray(file.getvalue())


def assert_refused(path, content=None):
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(ValueError, match=r"cannot read .*image as an image"):
        read_pictures(path)


def assert_read(path, content):
    path.write_bytes(content)
    assert read_pictures(path)[0].pixels.shape == RGB.shape


@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize("restart_marker_rows", [0, 1])
@pytest.mark.parametrize("height", [49, 33_000])
def test_a_jpeg_with_too_few_rows(path, height, restart_marker_rows, progressive):
    jpeg = encoded("JPEG", progressive=progressive, restart_marker_rows=restart_marker_rows)
    assert_read(path, jpeg)
    struct.pack_into(
        ">H", jpeg, jpeg.index(b"\xff\xc2" if progressive else b"\xff\xc0") + 5, height
    )
    assert_refused(path, jpeg)


def test_a_jpeg_that_was_cut_short_and_closed(path):
    assert_refused(path, encoded("JPEG")[:-200] + b"\xff\xd9")


def test_a_png_with_too_few_rows(path):
    png = encoded("PNG")
    struct.pack_into(">I", png, 20, 49)
    struct.pack_into(">I", png, 29, zlib.crc32(png[12:29]))
    assert_refused(path, png)


@pytest.mark.parametrize(("n_bytes", "is_whole"), [(15, True), (11, False)])
def test_an_interlaced_png_needs_all_its_passes(path, n_bytes, is_whole):
    """3 × 3 pixels come in six rows, each after a byte for its filter."""
    header = b"IHDR" + struct.pack(">IIB3xB", 3, 3, 8, 1)
    chunks = [header, b"IDAT" + zlib.compress(bytes(n_bytes)), b"IEND"]
    body = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(body))
    if is_whole:
        assert read_pictures(path)[0].pixels.shape == (3, 3)
    else:
        assert_refused(path)


def test_a_jpeg_2000_with_too_few_tiles(path):
    content = encoded("JPEG2000", tile_size=(32, 32))
    assert_read(path, content)
    assert_refused(path, content[: content.rindex(b"\xff\x90\0\x0a")] + b"\xff\xd9")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("BMP", struct.pack("<II", 40, 48), struct.pack("<II", 40, 99)),
        ("GIF", struct.pack("<HH", 40, 48), struct.pack("<HH", 40, 99)),
        ("WEBP", struct.pack("<HH", 40, 48), struct.pack("<HH", 40, 999)),
        ("PPM", b"40 48", b"40 99"),
    ],
)
def test_the_other_decoders_refuse_by_themselves(path, name, old, new):
    assert_refused(path, encoded(name).replace(old, new))


@pytest.mark.parametrize("compression", [None, "lzw", "jpeg"])
@pytest.mark.parametrize("layout", [{"rowsperstrip": 16}, {"tile": (16, 16)}], ids=str)
@pytest.mark.parametrize("fault", ["taller", "empty", "short", "nowhere", "past the end", "sparse"])
def test_a_tiff_that_lacks_a_strip_or_tile(path, fault, layout, compression):
    tifffile.imwrite(path, RGB, compression=compression, metadata=None, **layout)
    assert_read(path, path.read_bytes())
    with tifffile.TiffFile(path, mode="r+b") as file:
        page, piece = file.pages[0], "Tile" if "tile" in layout else "Strip"
        (offset, *offsets), (size, *sizes) = page.dataoffsets, page.databytecounts
        first = {
            "taller": (offset, size),
            "empty": (offset, 0),
            "short": (offset, size - 40),
            "nowhere": (0, size),
            "past the end": (60_000, size),
            "sparse": (0, 0),
        }[fault]
        page.tags[f"{piece}Offsets"].overwrite([first[0], *offsets])
        page.tags[f"{piece}ByteCounts"].overwrite([first[1], *sizes])
        page.tags["ImageLength"].overwrite(64 if fault == "taller" else 48)
    assert_refused(path)


def test_an_uncompressed_strip_is_not_filled_up_with_what_follows(path):
    tifffile.imwrite(path, RGB, metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        for name in ("ImageLength", "RowsPerStrip"):
            file.pages[0].tags[name].overwrite(49)
    assert_refused(path, path.read_bytes() + bytes(500))


def test_nor_is_a_stack(path):
    tifffile.imwrite(path, np.ones((5, 9, 8), "u2"))
    assert_refused(path, path.read_bytes().replace(b"[5, 9", b"[6, 9"))


def test_a_map_may_leave_out_its_empty_tiles(path):
    tiles = iter([RGB[:16, :16, 0], None])
    no_data = [(42113, "s", 0, "7", True)]
    tifffile.imwrite(path, tiles, shape=(16, 32), dtype="u1", tile=(16, 16), extratags=no_data)
    assert (read_pictures(path)[0].pixels[:, 16:] == 7).all()
