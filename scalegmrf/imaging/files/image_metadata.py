"""What an image file says besides its pixels, in terms that several formats share."""

import re
import struct
from dataclasses import dataclass, field, replace

from PIL import ExifTags

from scalegmrf.imaging.files.exif import Exif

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
_XMP_PREVIEW = re.compile(rb"(?s)<(xmp|xap):Thumbnails>.*?</\1:Thumbnails>")
# Photoshop's resources 1033 and 1036 are previews, and its copies of EXIF and XMP hold others.
_PHOTOSHOP_PREVIEWS = (1033, 1036, 1058, 1059, 1060)


@dataclass(frozen=True)
class Metadata:
    """Each writer takes from this what its format has a place for, and names the rest."""

    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: Exif = field(default_factory=Exif)
    """Without the orientation."""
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
        exif, text = self.exif, {}
        for keyword, words in self.text.items():
            tag = _TAGS_OF_KEYWORDS.get(keyword)
            if tag is not None and tag not in exif.tags:
                exif = exif.with_text(tag, words.encode())
            elif tag is None or exif.text(tag) != words.encode():
                text[keyword] = words
        return replace(self, exif=exif, text=text)

    def with_exif_as_text(self) -> "Metadata":
        """For PNG, many of whose readers show text but ignore EXIF."""
        text = {
            keyword: decoded(words)
            for keyword, tag in _TAGS_OF_KEYWORDS.items()
            if (words := self.exif.text(tag)) is not None
        }
        return replace(self, text=text | self.text)


def decoded(text: bytes) -> str:
    """Text of no declared encoding, which today is UTF-8 and used to be Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def upright_xmp(xmp: bytes) -> bytes:
    """XMP repeats the orientation, and would have some viewers turn upright pixels again."""
    return _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)


def xmp_without_previews(xmp: bytes) -> bytes:
    """They would show the unrestored image."""
    return _XMP_PREVIEW.sub(b"", xmp)


def photoshop_without_previews(resources: bytes) -> bytes:
    """They would show the unrestored image. Each resource has a code, a name and a content."""
    kept, start = [], 0
    while resources.startswith(b"8BIM", start) and start + 12 <= len(resources):
        code, name_length = struct.unpack_from(">HB", resources, start + 4)
        body = start + 12 + name_length // 2 * 2  # Names and contents are padded to even lengths.
        length = int.from_bytes(resources[body - 4 : body])
        end = body + length + length % 2
        if code not in _PHOTOSHOP_PREVIEWS:
            kept.append(resources[start:end])
        start = end
    return b"".join(kept) + resources[start:]
