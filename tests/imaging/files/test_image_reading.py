import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageOps

from scalegmrf.imaging.files.image_reading import find_images, read_picture
from tests.imaging.photographs import color, grey

RGB = color()[:20, :31]
DEEP = RGB.astype(np.uint16) * 256 + np.arange(31, dtype=np.uint16)[:, None]


def test_images_are_found_among_other_files(tmp_path):
    images = ["a b.JPG", "sub/deep/фото.png", "sub/写真.tiff", "z.jpeg"]
    others = ["Thumbs.db", ".DS_Store", "._x.jpg", "notes.txt", ".git/x.png", "__MACOSX/y.png"]
    for name in images + others:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "folder.png").mkdir()
    assert find_images(tmp_path) == [tmp_path / name for name in images]


def test_a_folder_without_images_is_an_error(tmp_path):
    with pytest.raises(ValueError, match="no image files"):
        find_images(tmp_path)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".gif", ".bmp"])
def test_a_palette_is_looked_up(tmp_path, suffix):
    image = Image.fromarray(RGB).quantize(16)
    image.save(tmp_path / f"x{suffix}")
    assert np.array_equal(read_picture(tmp_path / f"x{suffix}").pixels, image.convert("RGB"))


def test_a_transparent_palette_entry_becomes_alpha(tmp_path):
    image = Image.fromarray(RGB).quantize(16)
    image.save(tmp_path / "x.png", transparency=3)
    alpha = read_picture(tmp_path / "x.png").pixels[..., 3]
    assert np.array_equal(alpha == 0, np.asarray(image) == 3)


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk_becomes_rgb(tmp_path, suffix):
    options = {"quality": 100} if suffix == ".jpg" else {}
    Image.fromarray(RGB).convert("CMYK").save(tmp_path / f"x{suffix}", **options)
    assert np.abs(read_picture(tmp_path / f"x{suffix}").pixels - RGB.astype(int)).max() <= 2


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_one_bit_spans_black_to_white(tmp_path, suffix):
    Image.fromarray(grey() > 100).save(tmp_path / f"x{suffix}")
    assert np.array_equal(read_picture(tmp_path / f"x{suffix}").pixels, 255 * (grey() > 100))


@pytest.mark.parametrize("pixels", [DEEP, DEEP[..., 0], DEEP[..., :2], DEEP[..., [0, 1, 2, 0]]])
def test_a_png_keeps_all_sixteen_bits(tmp_path, pixels):
    (tmp_path / "x.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    np.testing.assert_array_equal(read_picture(tmp_path / "x.png").pixels, pixels, strict=True)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (DEEP, {"compression": "lzw", "byteorder": ">"}, DEEP),
        (DEEP.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, DEEP),
        (RGB / np.float32(255), {"photometric": "rgb", "tile": (16, 16)}, RGB / np.float32(255)),
        (~DEEP[..., 0], {"photometric": "miniswhite"}, DEEP[..., 0]),
        (
            np.full((4, 5, 4), [10, 20, 30, 51], np.uint8),
            {"photometric": "rgb", "extrasamples": ["assocalpha"]},
            np.full((4, 5, 4), [50, 100, 150, 51], np.uint8),
        ),
    ],
)
def test_tiff_layouts_are_read_at_the_right_scale(tmp_path, stored, options, expected):
    tifffile.imwrite(tmp_path / "x.tif", stored, **options)
    np.testing.assert_array_equal(read_picture(tmp_path / "x.tif").pixels, expected, strict=True)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_turned_upright(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    for name in ("reference.png", f"x{suffix}"):
        Image.fromarray(RGB).save(tmp_path / name, exif=exif)
    with Image.open(tmp_path / "reference.png") as reference:
        upright = ImageOps.exif_transpose(reference)
    assert np.array_equal(read_picture(tmp_path / f"x{suffix}").pixels, upright)


def test_a_palette_tiff_is_turned_only_once(tmp_path):
    image = Image.fromarray(RGB).quantize(16)
    image.save(tmp_path / "x.tif", tiffinfo={ExifTags.Base.Orientation: 3})
    expected = np.asarray(image.convert("RGB"))[::-1, ::-1]
    assert np.array_equal(read_picture(tmp_path / "x.tif").pixels, expected)


def test_the_content_decides_the_format_and_not_the_name(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "x.jpg", "PNG")
    assert np.array_equal(read_picture(tmp_path / "x.jpg").pixels, RGB)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".bmp"])
@pytest.mark.parametrize("share", [0, 0.01, 0.6])
def test_a_truncated_file_is_an_error_that_names_it(tmp_path, suffix, share):
    path = tmp_path / f"cut{suffix}"
    Image.fromarray(color()).save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cut{suffix}"):
        read_picture(path)


def test_a_png_header_of_billions_of_pixels_is_refused(tmp_path):
    png = bytes(imagecodecs.png_encode(DEEP))
    header = b"IHDR" + struct.pack(">II", 90_000, 80_000) + png[24:29]
    (tmp_path / "x.png").write_bytes(
        png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]
    )
    limit_before = Image.MAX_IMAGE_PIXELS
    with pytest.raises(ValueError, match=r"90,000 × 80,000 .* limit of 1,000,000,000"):
        read_picture(tmp_path / "x.png")
    assert limit_before == Image.MAX_IMAGE_PIXELS


def test_a_tiff_header_of_billions_of_pixels_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "x.tif", RGB, metadata=None)
    with tifffile.TiffFile(tmp_path / "x.tif", mode="r+b") as tiff:
        for name in ("ImageWidth", "ImageLength"):
            tiff.pages.first.tags[name].overwrite(60_000)
    with pytest.raises(ValueError, match="limit of 1,000,000,000"):
        read_picture(tmp_path / "x.tif")


def test_one_image_is_never_cut_out_of_a_stack_or_an_animation(tmp_path):
    tifffile.imwrite(tmp_path / "x.tif", np.stack([grey()] * 5))
    Image.fromarray(RGB).save(
        tmp_path / "x.gif", save_all=True, append_images=[Image.fromarray(~RGB)]
    )
    for name in ("x.tif", "x.gif"):
        with pytest.raises(ValueError, match="single images"):
            read_picture(tmp_path / name)


TWELVE_BITS = DEEP >> 4


@pytest.mark.parametrize("pixels", [TWELVE_BITS, TWELVE_BITS[..., 0].copy()], ids=["rgb", "grey"])
@pytest.mark.parametrize("form", ["binary.ppm", "text.ppm", "x.jp2", "x.avif"])
def test_twelve_bits_keep_their_values(tmp_path, pixels, form):
    kind = 3 if pixels.ndim == 3 else 2
    header = b"\n# 7 by 7\n31 20\n4095\n"
    encoders = {
        "binary.ppm": lambda: b"P%d" % (kind + 3) + header + pixels.astype(">u2").tobytes(),
        "text.ppm": lambda: b"P%d" % kind + header + b" ".join(b"%d" % v for v in pixels.flat),
        "x.jp2": lambda: imagecodecs.jpeg2k_encode(pixels, bitspersample=12, reversible=True),
        "x.avif": lambda: imagecodecs.avif_encode(pixels, 100, bitspersample=12, speed=10),
    }
    (tmp_path / form).write_bytes(encoders[form]())
    picture = read_picture(tmp_path / form)
    np.testing.assert_array_equal(picture.pixels, pixels, strict=True)
    assert picture.white == 4095


def test_a_second_image_in_a_pgm_is_not_dropped(tmp_path):
    (tmp_path / "x.pgm").write_bytes(2 * (b"P5 31 20 255\n" + RGB[..., 0].tobytes()))
    with pytest.raises(ValueError, match="several images"):
        read_picture(tmp_path / "x.pgm")


@pytest.mark.parametrize(
    ("depth", "row", "key", "greys"),
    [(2, b"\x1b", 2, [0, 85, 170, 255]), (4, b"\x05\xaf", 10, [0, 85, 170, 255])],
)
def test_the_transparent_value_of_low_depth_grey_becomes_alpha(tmp_path, depth, row, key, greys):
    chunks = [
        b"IHDR" + struct.pack(">IIB4x", 4, 1, depth),
        b"tRNS" + struct.pack(">H", key),
        b"IDAT" + zlib.compress(b"\0" + row),
        b"IEND",
    ]
    body = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    (tmp_path / "x.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(body))
    assert read_picture(tmp_path / "x.png").pixels[0].T.tolist() == [greys, [255, 255, 0, 255]]


def test_float_min_is_white_is_read_as_it_is_shown(tmp_path):
    tifffile.imwrite(tmp_path / "x.tif", np.float32([[0, 0.25, 1]]), photometric="miniswhite")
    assert read_picture(tmp_path / "x.tif").pixels.tolist() == [[1, 0.75, 0]]
