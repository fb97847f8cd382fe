import os

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageCms

from scalegmrf.imaging.files.image_metadata import Metadata
from scalegmrf.imaging.files.image_reading import read_picture
from scalegmrf.imaging.files.image_writing import write_pictures
from scalegmrf.imaging.files.picture import Picture
from tests.imaging.photographs import color

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def pixels_of(dtype, channels):
    values = np.random.default_rng(0).random((9, 13, channels)).squeeze()
    return (values if dtype == "f4" else values * np.iinfo(dtype).max).astype(dtype)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("suffix", "dtype"),
    [(".png", "u1"), (".PNG", "u2"), (".tif", "u1"), (".tiff", "u2"), (".tif", "f4")],
)
def test_pixels_profile_and_resolution_survive(tmp_path, suffix, dtype, channels):
    picture = Picture(pixels_of(dtype, channels), Metadata(PROFILE, dpi=(300, 300)))
    assert write_pictures(tmp_path / f"x{suffix}", [picture]) == []
    again = read_picture(tmp_path / f"x{suffix}")
    np.testing.assert_array_equal(again.pixels, picture.pixels, strict=True)
    assert again.metadata.icc_profile == PROFILE
    assert again.metadata.dpi == pytest.approx((300, 300), abs=0.01)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp"])
def test_a_turned_photograph_is_written_upright_with_its_other_tags(tmp_path, suffix):
    exif = Image.Exif()
    exif.update({ExifTags.Base.Orientation: 6, ExifTags.Base.Model: "camera"})
    Image.fromarray(color()[:20]).save(tmp_path / "in.jpg", exif=exif, icc_profile=PROFILE)
    write_pictures(tmp_path / f"out{suffix}", [read_picture(tmp_path / "in.jpg")])
    with Image.open(tmp_path / f"out{suffix}") as written:
        assert written.size == (20, 64)
        assert dict(written.getexif()) == {ExifTags.Base.Model: "camera"}
        assert written.info["icc_profile"] == PROFILE


@pytest.mark.parametrize(
    ("name", "dtype", "channels", "cause"),
    [
        ("x.jpg", "u2", 3, "uint16"),
        ("x.jpg", "u1", 4, "alpha"),
        ("x.png", "f4", 1, "float32"),
        ("x.pgn", "u1", 1, "must end in"),
    ],
)
def test_a_format_that_would_lose_something_is_refused(tmp_path, name, dtype, channels, cause):
    with pytest.raises(ValueError, match=cause):
        write_pictures(tmp_path / name, [Picture(pixels_of(dtype, channels))])
    assert not list(tmp_path.iterdir())


def test_an_earlier_file_survives_a_refusal_and_a_full_disk(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path = tmp_path / "x.png"
    path.write_bytes(b"earlier")
    with pytest.raises(FileExistsError):
        write_pictures(path, [Picture(color())])
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_pictures(path, [Picture(color())], overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"earlier"
