"""OME-TIFF's references to files: to the file itself, to the rest of its set, and to a companion.

Readers follow them by name, so a copy that kept them all could lead back to the unrestored pixels.
A copy that keeps its name stays a member of its set. Any other describes its own planes alone.
"""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.sax.saxutils import quoteattr

import tifffile

_FILE_NAME = re.compile(r"""(<(?:\w+:)?UUID\s[^>]*?\bFileName\s*=\s*)(?:"[^"]*"|'[^']*')""")
_LINK = re.compile(r"<(?:\w+:)?UUID\b[^>]*?(?:/>|>[^<]*</[^>]*>)")
_ENCODING = re.compile(r"""(?<=encoding=["'])[^"']*(?=["'][^<>]*\?>)""")
_AXES = "ZCT"
_Plane = tuple[int, ...]  # its index along each of these axes


@dataclass(frozen=True)
class OmeFile:
    """An OME-TIFF file, and what its XML says of other files."""

    path: Path
    own_xml: str | None
    """Describes this file's planes and names no other file. None if the metadata is missing."""
    n_pages: int = 0
    """How many pages the XML expects this file to have, at least."""
    others: tuple[str, ...] = ()
    """The names of the other files that are needed to read the whole set."""
    companion: str | None = None
    """The one among those that holds nothing but the XML, if it was found."""
    own_names: tuple[str, ...] = ()
    """What the XML calls this file."""

    def stays_in_set(self, target: Path) -> bool:
        """Whether a copy at ``target`` can keep its XML, and finds no unrestored file by it."""
        names = self.others + self.own_names
        if not self.others or any(
            name != target.name for name in (self.path.name, *self.own_names)
        ):
            return False
        if target.parent.samefile(self.path.parent):
            return True  # The set is being restored in place.
        return not any(
            _leaves_folder(name)
            or (target.parent / name).resolve() == (self.path.parent / name).resolve()
            for name in names
        )

    def xml_alone(self, name: str) -> bytes | None:
        """The XML of a copy that is called ``name``, and belongs to no set."""
        if self.own_xml is None:
            return None
        xml = _FILE_NAME.sub(lambda found: found[1] + quoteattr(name), self.own_xml)
        return _ENCODING.sub("UTF-8", xml, count=1).encode(errors="replace")

    def xml_without_links(self) -> str | None:
        """The XML by which a reader finds this file's planes, and opens no other file."""
        return self.own_xml and _LINK.sub("", self.own_xml)


def read_ome(path: Path) -> OmeFile | None:
    """None for a TIFF that has no OME-XML."""
    with tifffile.TiffFile(path) as tiff:
        xml, n_pages = tiff.ome_metadata, len(tiff.pages)
    if xml is None:
        return None
    if (root := _parse(xml)) is None:  # Readers that are more lenient may still follow its names.
        return OmeFile(path, xml)
    uuid, holder, companion = root.get("UUID"), None, None
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        holder = pointer.get("MetadataFile", "")
        xml, is_companion = _read_xml(path.parent / holder)
        if (root := _parse(xml)) is None:
            return OmeFile(path, None, others=(holder,))
        companion = holder if is_companion else None

    links = {_link(data) for data in root.iterfind(".//{*}TiffData")}
    own = _own_links(links, uuid, path.name, is_elsewhere=holder is not None)
    others = {name or other for other, name in links - own} | ({holder} if holder else set())
    own_names = tuple(sorted({name for _, name in own if name}))
    planes = {image: _own_planes(image, own, n_pages) for image in root.findall("{*}Image")}
    n_expected = max((page + 1 for pages in planes.values() for page in pages.values()), default=0)
    if others:
        xml = _cut_down(root, planes)
    own_xml = xml if n_expected or not others else None
    return OmeFile(path, own_xml, n_expected, tuple(sorted(others)), companion, own_names)


def _parse(xml: str) -> Element | None:
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return None
    return root if root.tag.rpartition("}")[2] == "OME" else None


def _read_xml(path: Path) -> tuple[str, bool]:
    """The XML in the first file of a set or in a companion, and whether it is the latter."""
    if not path.is_file():
        return "", False
    try:
        with tifffile.TiffFile(path) as tiff:
            return tiff.ome_metadata or "", False
    except tifffile.TiffFileError:
        return path.read_text("utf-8-sig", errors="replace"), True


def _link(data: Element) -> tuple[str, str]:
    """The UUID and the name of the file that holds some planes. Both are empty for "this file"."""
    link = data.find("{*}UUID")
    return ("", "") if link is None else ((link.text or "").strip(), link.get("FileName", ""))


def _own_links(
    links: set[tuple[str, str]], uuid: str | None, name: str, *, is_elsewhere: bool
) -> set[tuple[str, str]]:
    """Those that mean this file. It need have no UUID, and may have been renamed."""
    unnamed = set() if is_elsewhere else links & {("", "")}
    by_uuid = {link for link in links if link[0] == uuid}
    by_name = {link for link in links if PureWindowsPath(link[1]).name.lower() == name.lower()}
    return unnamed | (by_uuid or by_name) or (links if len(links) == 1 else set())


def _own_planes(image: Element, own: set[tuple[str, str]], n_pages: int) -> dict[_Plane, int]:
    """The page of this file that holds each of an image's planes, for those that it holds."""
    pages = {}
    for pixels in image.iterfind("{*}Pixels"):
        order = pixels.get("DimensionOrder", "XYZCT")[2:]  # the fastest axis first
        sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in _AXES}
        sizes["C"] = max(sizes["C"] // _samples_per_pixel(pixels), 1)
        strides = {axis: math.prod(sizes[a] for a in order[: order.index(axis)]) for axis in _AXES}
        for data in pixels.iterfind("{*}TiffData"):
            if _link(data) not in own:
                continue
            first = sum(int(data.get(f"First{axis}", 0)) * strides[axis] for axis in _AXES)
            default = data.get("NumPlanes", 1 if "IFD" in data.attrib else n_pages)
            # One plane more than there are pages is enough to show that some are missing.
            count = min(int(data.get("PlaneCount", default)), n_pages + 1)
            planes = range(first, min(first + count, math.prod(sizes.values())))
            for page, plane in zip(itertools.count(int(data.get("IFD", 0))), planes):
                pages[tuple(plane // strides[axis] % sizes[axis] for axis in _AXES)] = page
    return pages


def _samples_per_pixel(pixels: Element) -> int:
    channel = pixels.find("{*}Channel")
    return 1 if channel is None else int(channel.get("SamplesPerPixel", 1))


def _cut_down(root: Element, planes: dict[Element, dict[_Plane, int]]) -> str:
    """The XML of a data set that consists of ``planes`` alone."""
    gone = {image.get("ID") for image, pages in planes.items() if not pages}
    root[:] = [child for child in root if planes.get(child, True)]
    for parent in list(root.iter()):  # A plate's wells refer to images too.
        parent[:] = [e for e in parent if not (e.tag.endswith("ImageRef") and e.get("ID") in gone)]
    for image, pages in planes.items():
        for pixels in image.iterfind("{*}Pixels") if pages else ():
            pixels[:] = list(_renumbered(pixels, pages))
    root.attrib.pop("UUID", None)  # It stands for a member of the set.
    # ElementTree would give the default namespace a prefix, which not every reader expects.
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")


def _renumbered(pixels: Element, pages: dict[_Plane, int]) -> Iterator[Element]:
    """Shrink each axis to the indices that ``pages`` has, and yield the elements that remain."""
    ranks = [
        {index: str(rank) for rank, index in enumerate(sorted(set(indices)))}
        for indices in zip(*pages, strict=True)
    ]

    def place(prefix: str, plane: _Plane) -> dict[str, str]:
        return {prefix + axis: ranks[n][plane[n]] for n, axis in enumerate(_AXES)}

    for axis, kept in zip(_AXES, ranks, strict=True):
        n_samples = _samples_per_pixel(pixels) if axis == "C" else 1
        pixels.set(f"Size{axis}", str(len(kept) * n_samples))
    channels = pixels.findall("{*}Channel")
    yield from (channel for n, channel in enumerate(channels) if n in ranks[_AXES.index("C")])
    for plane, page in pages.items():
        yield Element("TiffData", place("First", plane), IFD=str(page), PlaneCount="1")
    for element in pixels.iterfind("{*}Plane"):
        plane = tuple(int(element.get(f"The{axis}", 0)) for axis in _AXES)
        if plane in pages:
            element.attrib.update(place("The", plane))
            yield element


def _leaves_folder(name: str) -> bool:
    path = PureWindowsPath(name)  # which knows both kinds of slash
    return bool(path.anchor) or ".." in path.parts
