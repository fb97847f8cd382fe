"""What JPEG and JPEG 2000 files hold besides the pixels and the metadata that Pillow reads."""

import itertools
import re
import struct
from collections.abc import Iterator

# Segments that are read elsewhere, or that only describe the encoding, by how they start.
_KNOWN_SEGMENT = re.compile(
    rb"JFIF|JFXX|Exif|http://ns.adobe.com/xap/|ICC_PROFILE|MPF|Photoshop|Adobe|Ducky|AVI1"
)
_SEGMENT_NAMES = {b"http://ns.adobe.com/xmp/extension/": "extended XMP", b"JP": "C2PA credentials"}
END_OF_JPEG = b"\xff\xd9"
# Minolta and Olympus overwrite the first byte of a preview.
_START_OF_PREVIEW = re.compile(rb"(?s).\xd8\xff[\xc0\xc4\xdb\xe0-\xef\xfe]")
_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")  # Restart markers belong to a scan's data.
_START_OF_SCAN, _END_OF_IMAGE = 0xDA, 0xD9
_HUFFMAN_FRAMES = (0xC0, 0xC1, 0xC2)

JPEG2000_START = b"\xff\x4f\xff\x51"
_JP2_SIGNATURE = b"\0\0\0\x0cjP  "
# Boxes by their type, and those of type "uuid" by the first bytes of their identifier.
_BOX_NAMES = {
    b"uuid\xb1\x4b\xf8\xbd": "GeoJP2 coordinates",
    b"uuid\xbe\x7a\xcf\xcb": "XMP",
    b"uuid": "JPEG 2000 makers' metadata",
    b"asoc": "JPEG 2000 XML, such as GML coordinates",
    b"xml ": "JPEG 2000 XML, such as GML coordinates",
    b"colr\2": "colour profile",
    b"colr\3": "colour profile",
}
_GREY_COLOR_SPACE = b"\0\0\0\x11"
_OPACITY_TYPES = (1, 2)


def jpeg_losses(segments: list[tuple[str, bytes]], content: bytes) -> list[str]:
    """The names of a JPEG's parts that no copy keeps."""
    lost = []
    for marker, body in segments:
        if marker != "COM" and not _KNOWN_SEGMENT.match(body):
            owner = re.split(rb"[^ -~]", body[:40])[0]
            names = (name for start, name in _SEGMENT_NAMES.items() if owner.startswith(start))
            lost.append(next(names, f"JPEG segment {marker} {owner.decode()}".rstrip()))
    if not content.rstrip(b"\0\xff\r\n ").endswith(END_OF_JPEG):
        lost.append("data after the JPEG's end, such as a motion photo's video")
    return list(dict.fromkeys(lost))


def end_of_first_scan(jpeg: bytes) -> int | None:
    """Where its coded data ends. None for the rare JPEGs that are lossless or arithmetic."""
    is_huffman = False
    for (marker, _), (_, end) in itertools.pairwise(_markers(jpeg, 0)):
        is_huffman |= marker in _HUFFMAN_FRAMES
        if marker == _START_OF_SCAN:
            return len(jpeg[:end].rstrip(b"\xff")) if is_huffman else None
    return None


def blank_previews(content: bytes) -> bytes:
    """With zeros in place of each JPEG within it, so that all else keeps its position."""
    blanked = bytearray(content)
    for found in _START_OF_PREVIEW.finditer(content):
        markers = dict(_markers(content, found.start()))
        if _START_OF_SCAN in markers and _END_OF_IMAGE in markers:
            end = markers[_END_OF_IMAGE] + 2
            blanked[found.start() : end] = bytes(end - found.start())
    return bytes(blanked)


def jpeg2000_losses(content: bytes) -> list[str]:
    """The names of a JPEG 2000 file's metadata that no copy keeps."""
    lost = []
    for kind, body in _boxes(content):
        names = (name for start, name in _BOX_NAMES.items() if (kind + body[:4]).startswith(start))
        lost += list(names)[:1]
    return list(dict.fromkeys(lost))


def jpeg2000_extra_samples(content: bytes, n_samples: int) -> tuple[str, ...]:
    """As ``Picture.extra_samples``. Pillow would call any second or fourth band alpha."""
    boxes = dict(_boxes(content))
    n_colors = 1 if n_samples < 3 or boxes.get(b"colr", b"")[3:] == _GREY_COLOR_SPACE else 3
    channels = struct.iter_unpack(">3H", boxes.get(b"cdef", b"")[2:])
    alphas = {index for index, kind, _ in channels if kind in _OPACITY_TYPES}
    return tuple("alpha" if index in alphas else "data" for index in range(n_colors, n_samples))


def _markers(content: bytes, start: int) -> Iterator[tuple[int, int]]:
    """The code and position of each marker of the JPEG at ``start``."""
    at = start + 2
    while found := _MARKER.search(content, at):
        yield found[0][1], found.start()
        if found[0] == END_OF_JPEG:
            return
        at = found.end() + int.from_bytes(content[found.end() : found.end() + 2])


def _boxes(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The type and body of each box but the pixels', with the header's boxes in its place."""
    start = 0 if content.startswith(_JP2_SIGNATURE) else len(content)  # else a bare code stream
    while start + 8 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, start)
        body = start + 8
        if length == 1:
            length, body = int.from_bytes(content[body : body + 8]), body + 8
        if kind == b"jp2h":
            start = body
            continue
        end = max(start + length, body) if length else len(content)
        if kind != b"jp2c":
            yield kind, content[body:end]
        start = end
