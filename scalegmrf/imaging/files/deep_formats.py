"""Decode the files whose values Pillow would rescale, or cut down to 8 bits."""

import re

import imagecodecs
import numpy as np
from PIL import Image

from scalegmrf.imaging.files.jpeg_containers import JPEG2000_START

_PNG_DEPTH_OFFSET = 24
_PNM_HEADER = re.compile(rb"P([2356])" + 3 * rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" + rb"\s")
_JPEG2000_DEPTH_OFFSET = 42
_AVIF_FLAGS_OFFSET, _AVIF_IS_DEEP, _AVIF_HAS_12_BITS = 6, 0x40, 0x20


def decode_exactly(image: Image.Image, content: bytes) -> tuple[np.ndarray, int | None] | None:
    """The values as stored, and their white if that is declared. None where Pillow is exact."""
    match image.format:
        case "PNG":
            # Pillow also overlooks the transparent value of 2- and 4-bit grey.
            is_keyed_grey = image.mode == "L" and image.has_transparency_data
            if content[_PNG_DEPTH_OFFSET] == 16 or is_keyed_grey:
                return imagecodecs.png_decode(content), None
        case "PPM":
            return _decode_pnm(content)
        case "JPEG2000":
            depth = content[content.index(JPEG2000_START) + _JPEG2000_DEPTH_OFFSET]
            bits, is_signed = depth % 128 + 1, depth >= 128
            if bits > 8:
                return imagecodecs.jpeg2k_decode(content), None if is_signed else 2**bits - 1
        case "AVIF":
            flags = content[content.index(b"av1C") + _AVIF_FLAGS_OFFSET]
            if flags & _AVIF_IS_DEEP:
                return imagecodecs.avif_decode(content), 4095 if flags & _AVIF_HAS_12_BITS else 1023
    return None


def pnm_comment(content: bytes) -> bytes:
    """The lines of comment in a PNM file's header."""
    header = _PNM_HEADER.match(content)
    return b"\n".join(re.findall(rb"# ?([^\r\n]*)", header[0])) if header else b""


def _decode_pnm(content: bytes) -> tuple[np.ndarray, int] | None:
    header = _PNM_HEADER.match(content)
    if header is None:
        return None
    kind, width, height, white = map(int, header.groups())
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    count, body = int(np.prod(shape)), content[header.end() :]
    is_binary, is_deep = kind >= 5, white > 255
    if is_binary and re.match(rb"\s*P\d\s", body[count * (1 + is_deep) :]):
        raise ValueError("it holds several images; save them singly, or as a TIFF")
    if not is_deep:
        return None
    if is_binary:
        values = np.frombuffer(body, ">u2", count)
    else:
        values = np.array(re.sub(rb"#[^\r\n]*", b"", body).split(), int)
    return values.astype(np.uint16).reshape(shape), white
