"""EXIF's tags, kept as the bytes that the camera wrote.

A maker's note holds offsets from the start of the EXIF block or TIFF file, in that one's byte
order. Libraries that decode the tags and encode them again move the note, and so garble it.
"""

import struct
from dataclasses import dataclass, field, replace
from typing import IO, NamedTuple

from PIL.ExifTags import IFD, Base
from tifffile import DATATYPE, TIFF

from scalegmrf.imaging.files.jpeg_containers import blank_previews

PREFIX = b"Exif\0\0"
"""What precedes the block in a JPEG."""
DIRECTORIES: tuple[int, ...] = (IFD.Exif, IFD.GPSInfo)
_SUBDIRECTORIES: dict[int, tuple[int, ...]] = {0: DIRECTORIES, IFD.Exif: (IFD.Interop,)}
_SIGNATURES = {"<": b"II*\0", ">": b"MM\0*"}
_VALUE_BYTES = {kind: struct.calcsize(f"<{form}") for kind, form in TIFF.DATA_FORMATS.items()}
_ACROSS_AND_DOWN = (
    (Base.ImageWidth, Base.ImageLength),
    (Base.XResolution, Base.YResolution),
    (Base.ExifImageWidth, Base.ExifImageHeight),
    (Base.FocalPlaneXResolution, Base.FocalPlaneYResolution),
)
# A note that lay further in than a JPEG's EXIF can reach is moved, rather than padded to its place.
_FURTHEST_NOTE = 65_500
# Most notes are a directory, after the maker's name: Canon has none, and Sony's has 12 bytes.
_NOTE_HEADER_BYTES = range(0, 20, 2)


class Field(NamedTuple):
    """A tag's type and number of values, and the bytes of those."""

    kind: int
    n_values: int
    content: bytes
    offset: int = 0
    """Where the bytes lay, which matters for a maker's note."""


Directory = dict[int, "Field | Directory"]


@dataclass(frozen=True)
class Exif:
    """The tags of the main image. Those of the preview, which is not restored, are left out."""

    tags: Directory = field(default_factory=dict)
    byteorder: str = "<"
    is_whole: bool = True
    """False if some tags were damaged, and are missing."""

    @classmethod
    def from_block(cls, file: IO[bytes]) -> "Exif":
        """The tags of a block such as JPEG, PNG and WebP embed."""
        header = file.read(8)
        for byteorder, signature in _SIGNATURES.items():
            if len(header) == 8 and header.startswith(signature):
                (offset,) = struct.unpack(f"{byteorder}4xI", header)
                return _Reader(file, _Form(byteorder)).exif(offset)
        return cls(is_whole=not header)

    @classmethod
    def from_tiff(cls, file: IO[bytes], offset: int, byteorder: str, *, is_big: bool) -> "Exif":
        """The EXIF and GPS directories of the page at ``offset``."""
        return _Reader(file, _Form(byteorder, is_big)).exif(offset, only=DIRECTORIES)

    def text(self, code: int) -> bytes | None:
        """The value of a tag, if it is there and is text."""
        value = self.tags.get(code)
        is_text = isinstance(value, Field) and value.kind == DATATYPE.ASCII
        return value.content.rstrip(b"\0") if isinstance(value, Field) and is_text else None

    def with_text(self, code: int, text: bytes) -> "Exif":
        """With a tag of text added."""
        added = Field(DATATYPE.ASCII, len(text) + 1, text + b"\0")
        return replace(self, tags=self.tags | {code: added})

    def upright(self, *, is_sideways: bool) -> "Exif":
        """As it should be once the pixels have been turned upright."""
        tags = _transposed(self.tags) if is_sideways else self.tags
        return replace(self, tags={k: v for k, v in tags.items() if k != Base.Orientation})

    def to_block(self) -> bytes:
        """The block that JPEG, PNG and WebP embed. Empty if there are no tags."""
        if not self.tags:
            return b""
        writer = _Writer(self.tags, _Form(self.byteorder), start=8)
        offset = struct.pack(f"{self.byteorder}I", writer.add_directory(self.tags))
        return _SIGNATURES[self.byteorder] + offset + writer.content

    def to_tiff(self, start: int, *, is_big: bool) -> tuple[bytes, dict[int, int]]:
        """The bytes to write at ``start`` in a TIFF, and where each directory then lies."""
        writer = _Writer(self.tags, _Form(self.byteorder, is_big), start)
        offsets = {k: writer.add_directory(v) for k, v in self.tags.items() if isinstance(v, dict)}
        return bytes(writer.content), offsets


class _Form:
    """How the directories of a classic TIFF, or of a BigTIFF, spell their parts."""

    def __init__(self, byteorder: str, is_big: bool = False) -> None:
        self.byteorder = byteorder
        self.count = struct.Struct(byteorder + ("Q" if is_big else "H"))
        self.entry = struct.Struct(byteorder + ("HHQ8s" if is_big else "HHI4s"))
        self.offset = struct.Struct(byteorder + ("Q" if is_big else "I"))
        self.offset_kind = DATATYPE.LONG8 if is_big else DATATYPE.LONG


class _Reader:
    """Reads what it can. Damaged tags are no reason to lose the others, or the pixels."""

    def __init__(self, file: IO[bytes], form: _Form) -> None:
        self._file, self._form, self._size = file, form, file.seek(0, 2)
        self._is_whole = True

    def exif(self, offset: int, only: tuple[int, ...] | None = None) -> Exif:
        tags = self._directory(offset, 0, only)
        return Exif(tags, self._form.byteorder, self._is_whole)

    def _directory(self, offset: int, name: int, only: tuple[int, ...] | None = None) -> Directory:
        form, tags = self._form, Directory()
        try:
            (n_entries,) = form.count.unpack(self._read(offset, form.count.size))
            entries = self._read(offset + form.count.size, n_entries * form.entry.size)
        except EOFError:
            self._is_whole = False
            return tags
        for code, kind, n_values, slot in form.entry.iter_unpack(entries):
            if only is not None and code not in only:
                continue
            try:
                value = self._field(code, kind, n_values, slot)
            except (EOFError, KeyError):
                self._is_whole &= kind == 0  # Some cameras pad a directory with empty entries.
                continue
            if code not in _SUBDIRECTORIES.get(name, ()):
                tags[code] = value
            elif at := int.from_bytes(value.content, "little" if form.byteorder == "<" else "big"):
                tags[code] = self._directory(at, code)
        return tags

    def _field(self, code: int, kind: int, n_values: int, slot: bytes) -> Field:
        size = n_values * _VALUE_BYTES[kind]
        if size <= len(slot):
            return Field(kind, n_values, slot[:size])
        (offset,) = self._form.offset.unpack(slot)
        content = self._read(offset, size)
        if code == Base.MakerNote:
            # Some notes declare too short a length, and keep values beyond it.
            spans = _spans_in_note(content, offset, self._form.byteorder).values()
            reach = min(self._size, offset + size + _FURTHEST_NOTE)
            end = max([offset + size, *(span.stop for span in spans if span.stop <= reach)])
            content = blank_previews(self._read(offset, end - offset))
        return Field(kind, n_values, content, offset)

    def _read(self, offset: int, size: int) -> bytes:
        if offset + size > self._size:
            raise EOFError
        self._file.seek(offset)
        return self._file.read(size)


class _Writer:
    """Lays out directories from ``start`` on, around a maker's note that keeps its place."""

    def __init__(self, tags: Directory, form: _Form, start: int) -> None:
        self.content = bytearray()
        self._form, self._start = form, start
        self._gap = range(0)  # the room that is left before the note
        self._note_offset = None
        details = tags.get(IFD.Exif)
        note = details.get(Base.MakerNote) if isinstance(details, dict) else None
        if isinstance(note, Field) and start <= note.offset <= _FURTHEST_NOTE - len(note.content):
            self._gap, self._note_offset = range(start + start % 2, note.offset), note.offset
            self.content += bytes(note.offset - start) + note.content

    def add_directory(self, tags: Directory) -> int:
        form = self._form
        offset = self._reserve(form.count.size + len(tags) * form.entry.size + form.offset.size)
        entries = [form.entry.pack(code, *self._entry(code, tags[code])) for code in sorted(tags)]
        self._put(offset, form.count.pack(len(tags)) + b"".join(entries))
        return offset

    def _entry(self, code: int, value: Field | Directory) -> tuple[int, int, bytes]:
        form = self._form
        if isinstance(value, dict):
            return form.offset_kind, 1, form.offset.pack(self.add_directory(value))
        if len(value.content) <= form.offset.size:
            return value.kind, value.n_values, value.content
        is_note = code == Base.MakerNote
        offset = value.offset
        if not (is_note and offset == self._note_offset):
            offset = self._reserve(len(value.content))
            self._put(offset, _moved(value, offset, form.byteorder) if is_note else value.content)
        return value.kind, value.n_values, form.offset.pack(offset)

    def _reserve(self, size: int) -> int:
        size += size % 2  # Offsets must be even.
        if size <= len(self._gap):
            offset, self._gap = self._gap.start, self._gap[size:]
            return offset
        end = self._start + len(self.content)
        self.content += bytes(end % 2 + size)
        return end + end % 2

    def _put(self, offset: int, content: bytes) -> None:
        at = offset - self._start
        self.content[at : at + len(content)] = content


def _spans_in_note(note: bytes, offset: int, byteorder: str) -> dict[int, range]:
    """For each offset in a note's directory, its position in the note and the bytes it refers to.

    Empty if the note counts from its own start, and so can lie anywhere, or is not understood.
    """
    for header in _NOTE_HEADER_BYTES:
        first = header + 2
        n_entries = int.from_bytes(note[header:first], "little" if byteorder == "<" else "big")
        end = first + 12 * n_entries
        if n_entries == 0 or end > len(note):
            continue
        entries = list(struct.iter_unpack(f"{byteorder}2xHII", note[first:end]))
        if any(kind not in _VALUE_BYTES for kind, _, _ in entries if kind) or not entries[0][0]:
            continue
        spans = {
            first + 12 * number + 8: range(at, at + size)
            for number, (kind, n_values, at) in enumerate(entries)
            if (size := n_values * _VALUE_BYTES.get(kind, 0)) > 4
        }
        return spans if all(span.start >= offset + end for span in spans.values()) else {}
    return {}


def _moved(note: Field, offset: int, byteorder: str) -> bytes:
    """A maker's note that has to lie at another offset, with its own offsets corrected."""
    content = bytearray(note.content)
    for position, span in _spans_in_note(note.content, note.offset, byteorder).items():
        struct.pack_into(f"{byteorder}I", content, position, span.start - note.offset + offset)
    # Canon's ends with the offset that it was written for, by which readers would shift it again.
    if content.endswith(_SIGNATURES[byteorder] + struct.pack(f"{byteorder}I", note.offset)):
        content[-4:] = struct.pack(f"{byteorder}I", offset)
    return bytes(content)


def _transposed(tags: Directory) -> Directory:
    partners: dict[int, int] = {a: b for pair in _ACROSS_AND_DOWN for a, b in (pair, pair[::-1])}
    return {
        partners.get(code, code): _transposed(value) if isinstance(value, dict) else value
        for code, value in tags.items()
    }
