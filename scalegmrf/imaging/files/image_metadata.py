"""What an image file says besides its pixels, in terms that several formats share."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

from PIL import ExifTags, Image

EXIF_DIRECTORIES: tuple[int, ...] = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
_Tag = ExifTags.Base
# PNG's standard keywords, and the tags in which EXIF and TIFF keep the same facts.
_TAGS_OF_KEYWORDS = {
    "Description": _Tag.ImageDescription,
    "Author": _Tag.Artist,
    "Copyright": _Tag.Copyright,
    "Creation Time": _Tag.DateTime,
    "Software": _Tag.Software,
    "Source": _Tag.Model,
    "Title": _Tag.DocumentName,
}
_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))\d")


@dataclass(frozen=True)
class Metadata:
    """Each writer takes from this what its format has a place for, and names the rest."""

    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: dict[int, Any] = field(default_factory=dict)
    """Without the orientation. Directories are nested dicts; text has a character per byte."""
    xmp: bytes | None = None
    photoshop: bytes | None = None
    """Photoshop's resources, which hold the IPTC caption and credits."""
    text: dict[str, str] = field(default_factory=dict)
    """PNG's text by keyword. A JPEG's comment is "Comment"."""
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    """The name and content of the other chunks that stay true, such as gamma."""
    tiff_only: tuple[str, ...] = ()
    """The names of the tags that a picture's TIFF pages carry, and that nothing above covers."""
    lost: tuple[str, ...] = ()
    """The names of what no copy can keep."""

    def with_text_as_exif(self) -> "Metadata":
        """For formats without keywords. Text stays only where it has no tag, or that is taken."""
        exif, text = dict(self.exif), {}
        for keyword, words in self.text.items():
            tag, encoded = _TAGS_OF_KEYWORDS.get(keyword), words.encode().decode("latin-1")
            if tag is None or exif.setdefault(tag, encoded) != encoded:
                text[keyword] = words
        return replace(self, exif=exif, text=text)

    def with_exif_as_text(self) -> "Metadata":
        """For PNG, many of whose readers show text but ignore EXIF."""
        text = {
            keyword: decoded(self.exif[tag].encode("latin-1"))
            for keyword, tag in _TAGS_OF_KEYWORDS.items()
            if isinstance(self.exif.get(tag), str)
        }
        return replace(self, text=text | self.text)


def exif_tags(exif: Image.Exif) -> dict[int, Any] | None:
    """The tags as ``Metadata`` holds them, or None if they could not be written again."""
    try:
        tags = {tag: value for tag, value in exif.items() if tag != _Tag.Orientation}
        for directory in tags.keys() & EXIF_DIRECTORIES:
            tags[directory] = dict(exif.get_ifd(directory))
        if ExifTags.IFD.Interop in tags.get(ExifTags.IFD.Exif, ()):
            tags[ExifTags.IFD.Exif][ExifTags.IFD.Interop] = exif.get_ifd(ExifTags.IFD.Interop)
        exif_bytes(tags)
    except Exception:  # Cameras write tags that Pillow fails on in many ways. The pixels are sound.
        return None
    return tags


def exif_bytes(tags: dict[int, Any]) -> bytes:
    """The bytes that JPEG, PNG and WebP embed. Empty if there are no tags."""
    exif = Image.Exif()
    exif.update(encodable(tags))
    return exif.tobytes() if tags else b""


def encodable(value: Any) -> Any:
    """EXIF values with text such as "©" as bytes, since Pillow would write it as "?"."""
    if isinstance(value, dict):
        return {tag: encodable(item) for tag, item in value.items()}
    return value.encode("latin-1") if isinstance(value, str) and not value.isascii() else value


def decoded(text: bytes) -> str:
    """Text of no declared encoding, which today is UTF-8 and used to be Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def upright_xmp(xmp: bytes) -> bytes:
    """XMP repeats the orientation, and would have some viewers turn upright pixels again."""
    return _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)
