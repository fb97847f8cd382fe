"""PNG's metadata chunks, most of which neither Pillow nor imagecodecs passes on."""

import struct
import zlib
from collections.abc import Iterator

import imagecodecs
import numpy as np
from PIL.PngImagePlugin import PngInfo

from scalegmrf.imaging.files.image_metadata import Metadata

XMP_KEYWORD = "XML:com.adobe.xmp"
_SIGNATURE_BYTES = 8
_HEADER_BYTES = 33  # the signature and the IHDR chunk
_PALETTE_TYPE = 3
_INCHES_PER_METRE = 39.3701
_READ_ELSEWHERE = {b"tRNS", b"iCCP", b"eXIf", b"tEXt", b"zTXt", b"iTXt"}
# These depend on how the pixels are encoded, and mean nothing without it.
_OF_THE_ENCODING = {b"hIST", b"sPLT", b"iDOT"}
# These are in the samples' own units, so they hold only if the depth and colour type stay.
_OF_THE_SAMPLES = {b"bKGD": "background colour", b"sBIT": "significant bits"}
_STILL_TRUE = {
    b"gAMA": "gamma",
    b"cHRM": "chromaticities",
    b"sRGB": "sRGB",
    b"cICP": "colour space",
    b"mDCV": "mastering display",
    b"cLLI": "light level",
    b"pCAL": "calibration",
    b"sCAL": "pixel size",
    b"pHYs": "pixel shape",
    b"tIME": "date",
}


def sort_chunks(png: bytes) -> tuple[tuple[tuple[bytes, bytes], ...], list[str]]:
    """The chunks that a restored copy should repeat, and the names of those it cannot."""
    chunks = [chunk for chunk in split_png(png) if chunk[0] != b"IDAT"]
    depth, color_type = chunks[0][1][8:10]
    keeps_samples = depth >= 8 and color_type != _PALETTE_TYPE and b"tRNS" not in dict(chunks)
    kept, lost = [], []
    for name, content in chunks:
        is_dpi = name == b"pHYs" and content.endswith(b"\1")
        is_critical = name[:1].isupper()  # The case of a name's letters says how to treat it.
        if is_critical or name in _READ_ELSEWHERE | _OF_THE_ENCODING or is_dpi:
            continue
        is_safe_to_copy = name[3:].islower()
        if is_safe_to_copy or name in _STILL_TRUE or (keeps_samples and name in _OF_THE_SAMPLES):
            kept.append((name, content))
        else:
            lost.append(_describe(name))
    return tuple(kept), lost


def chunks_lost_elsewhere(metadata: Metadata) -> list[str]:
    """What another format loses. Viewers take a file that names no colour space to be sRGB."""
    names = [name for name, _ in metadata.png_chunks]
    is_overruled = b"sRGB" in names or metadata.icc_profile
    implied = (b"sRGB", b"gAMA", b"cHRM") if is_overruled else ()
    return [_describe(name) for name in names if name not in implied]


def encode_png(pixels: np.ndarray, metadata: Metadata) -> bytes:
    """Pillow cannot write 16-bit colour, and imagecodecs writes no metadata, so we add that."""
    chunks = list(metadata.png_chunks)
    if metadata.icc_profile:
        chunks.append((b"iCCP", b"ICC Profile\0\0" + zlib.compress(metadata.icc_profile)))
    if exif := metadata.exif.to_block():
        chunks.append((b"eXIf", exif))
    if metadata.dpi:
        per_metre = (min(round(dots * _INCHES_PER_METRE), 2**31 - 1) for dots in metadata.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    if metadata.xmp:
        chunks.append((b"iTXt", XMP_KEYWORD.encode() + 5 * b"\0" + metadata.xmp))
    text = PngInfo()
    for keyword, words in metadata.with_exif_as_text().text.items():
        text.add_text(keyword, words)
    chunks += [(name, content) for name, content, _ in text.chunks]
    added = b"".join(
        struct.pack(
            f">I4s{len(content)}sI", len(content), name, content, zlib.crc32(name + content)
        )
        for name, content in chunks
    )
    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels), level=3))
    return encoded[:_HEADER_BYTES] + added + encoded[_HEADER_BYTES:]


def split_png(png: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The name and content of each chunk."""
    start, name = _SIGNATURE_BYTES, b""
    while name != b"IEND" and start + 8 <= len(png):
        length, name = struct.unpack_from(">I4s", png, start)
        yield name, png[start + 8 : start + 8 + length]
        start += length + 12


def _describe(name: bytes) -> str:
    meaning = (_STILL_TRUE | _OF_THE_SAMPLES).get(name, "chunk")
    return f"PNG {meaning} ({name.decode('latin-1')})"
