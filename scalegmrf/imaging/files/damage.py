"""Notice a header that promises more pixels than its file holds.

Decoders make up the rest, in black or grey and without an error. Those of the formats that are not
checked here raise one themselves.
"""

import io
import math
import struct
import zlib

import tifffile
from PIL import Image, JpegImagePlugin

from scalegmrf.imaging.files import jpeg_containers
from scalegmrf.imaging.files.png_chunks import split_png
from scalegmrf.imaging.files.tiff_tags import NO_DATA

_PNG_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
# The first column and row of each pass over an interlaced PNG, and its steps across and down.
_ADAM7 = (
    (0, 0, 8, 8),
    (4, 0, 8, 8),
    (0, 4, 4, 8),
    (2, 0, 4, 4),
    (0, 2, 2, 4),
    (1, 0, 2, 2),
    (0, 1, 1, 2),
)
_PIECE_BYTES = 2**14
# Arbitrary coded data, after each of the restart markers that a decoder may be waiting for.
_JPEG_FILLER = b"".join(bytes([*range(1, 255), 0xFF, 0xD0 + n % 8]) for n in range(9))


def check_image(image: Image.Image, content: bytes) -> None:
    """Raise ValueError if a JPEG, PNG or JPEG 2000 file lacks some of its pixels."""
    if isinstance(image, JpegImagePlugin.JpegImageFile):
        is_whole = _jpeg_is_whole(content)
    elif image.format == "PNG":
        is_whole = _png_is_whole(content)
    else:
        is_whole = image.format != "JPEG2000" or _jpeg2000_is_whole(content)
    if not is_whole:
        raise _too_few(image.height, image.width)


def check_tiff_page(page: tifffile.TiffPage) -> None:
    """Raise ValueError unless each strip or tile of the page is in the file."""
    file, n_promised = page.parent.filehandle, math.prod(page.chunked)
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=False))[:n_promised]
    # GDAL may leave out the blocks of a map that hold no data, and marks them with two zeros.
    first = page.parent.pages.first
    may_be_sparse = first.is_geotiff or NO_DATA in first.tags
    stored = [piece for piece in pieces if any(piece) or not may_be_sparse]
    if any(offset + size > file.size for offset, size in stored):
        raise ValueError("the file is truncated")
    is_whole = len(pieces) == n_promised and all(offset and size for offset, size in stored)
    if page.compression == tifffile.COMPRESSION.NONE and len(stored) == n_promised:
        is_whole &= sum(size for _, size in stored) >= _least_bytes(page)
    elif page.compression == tifffile.COMPRESSION.JPEG:
        for offset, size in stored:
            file.seek(offset)
            is_whole &= jpeg_containers.END_OF_JPEG in file.read(size)
    if not is_whole:
        raise _too_few(page.imagelength, page.imagewidth)


def _too_few(height: int, width: int) -> ValueError:
    return ValueError(
        f"it is damaged: its header promises {width:,} × {height:,} pixels, and it holds fewer"
    )


def _least_bytes(page: tifffile.TiffPage) -> int:
    bits = page.bitspersample
    n_samples = 1 if page.is_subsampled else page.samplesperpixel
    pixel_bits = bits * n_samples if isinstance(bits, int) else sum(bits)
    return page.imagelength * math.ceil(page.imagewidth * pixel_bits / 8)


def _jpeg_is_whole(content: bytes) -> bool:
    """A decoder that has all its data ignores any more, while one that ran out decodes it."""
    end = jpeg_containers.end_of_first_scan(content)
    if end is None:
        return True
    return _miniature(content) == _miniature(content[:end] + _JPEG_FILLER + content[end:])


def _miniature(jpeg: bytes) -> bytes:
    """The mean of each block, which is far quicker to decode than the pixels."""
    with JpegImagePlugin.JpegImageFile(io.BytesIO(jpeg)) as image:
        image.draft(None, (1, 1))
        return image.tobytes()


def _png_is_whole(content: bytes) -> bool:
    chunks = list(split_png(content))
    width, height, depth, color_type, is_interlaced = struct.unpack(">IIBB2xB", chunks[0][1])
    missing = 0
    for left, top, across, down in _ADAM7 if is_interlaced else [(0, 0, 1, 1)]:
        if row_bits := len(range(left, width, across)) * depth * _PNG_SAMPLES[color_type]:
            missing += len(range(top, height, down)) * (1 + math.ceil(row_bits / 8))
    stream = io.BytesIO(b"".join(body for name, body in chunks if name == b"IDAT"))
    inflater = zlib.decompressobj()
    while missing > 0 and (piece := stream.read(_PIECE_BYTES)):
        missing -= len(inflater.decompress(piece, missing))
    return missing == 0


def _jpeg2000_is_whole(content: bytes) -> bool:
    """Whether it has every tile. A tile may rightly end early, since that is how it is lossy."""
    at = content.index(jpeg_containers.JPEG2000_START) + 2
    right, bottom, width, height, left, top = struct.unpack_from(">2I8x4I", content, at + 6)
    tiles = set()
    while content[at : at + 1] == b"\xff" and at + 10 <= len(content):
        marker, length, tile, tile_bytes = struct.unpack_from(">3HI", content, at)
        if marker == 0xFF90:
            tiles.add(tile)
            at += tile_bytes or len(content)
        else:
            at += 2 + length
    return len(tiles) >= math.ceil((right - left) / width) * math.ceil((bottom - top) / height)
