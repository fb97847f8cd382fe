"""The few facts that we need from OME-Zarr's metadata, in versions 0.1 to 0.6."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from scalegmrf.errors import FormatError

_AXES_BEFORE_VERSION_3 = ("t", "c", "z", "y", "x")


@dataclass(frozen=True)
class Multiscale:
    """One image, as a pyramid of arrays."""

    paths: tuple[str, ...]
    """Within the image's group, from the largest level to the smallest."""
    pixel_sizes: tuple[tuple[float, ...] | None, ...]
    """For each level, along each axis, where the metadata gives them."""
    axis_names: tuple[str, ...]
    """The axis of type "channel" is called "c" here, whatever its name."""
    is_labels: bool
    attributes: dict[str, Any]
    """The group's attributes, as they are true of a copy whose smaller levels we rebuilt."""
    n_other_pyramids: int


def read_multiscale(attributes: dict[str, Any], name: str) -> Multiscale | None:
    """None if the group ``name``, which has these attributes, is no OME-Zarr image."""
    attributes = copy.deepcopy(attributes)
    ome = _ome_part(attributes)
    if "multiscales" not in ome:
        return None
    with _interpreting(name):
        pyramid, *others = ome["multiscales"]
        levels = pyramid["datasets"]
        paths = tuple(_inner_path(level["path"]) for level in levels)
        if not paths:
            raise ValueError("it has no levels")
        names = tuple(map(_axis_name, _axes(pyramid)))
        sizes = tuple(_pixel_size(level.get("coordinateTransformations", ())) for level in levels)
    ome["multiscales"] = [pyramid]
    if len(paths) > 1:
        pyramid["type"] = "local mean"
        pyramid.pop("metadata", None)  # It describes how the former levels were made.
    return Multiscale(paths, sizes, names, "image-label" in ome, attributes, len(others))


def named_members(attributes: dict[str, Any], name: str) -> list[str]:
    """The paths that a plate gives of its wells, a well of its images, or a collection of series.

    A web server does not list a folder, so this is the only way to find them there.
    """
    ome = _ome_part(attributes)
    with _interpreting(name):
        entries = [*ome.get("plate", {}).get("wells", ()), *ome.get("well", {}).get("images", ())]
        paths = [entry["path"] for entry in entries] + list(ome.get("series", ()))
        return list(map(_inner_path, paths))


def is_collection(attributes: dict[str, Any]) -> bool:
    """Whether it is the root of bioformats2raw's layout, whose images may just be numbered."""
    return "bioformats2raw.layout" in _ome_part(attributes)


def is_ome(attributes: dict[str, Any]) -> bool:
    """Whether a group is an image, a plate, a well or a collection."""
    ome = _ome_part(attributes)
    return (
        is_collection(attributes)
        or "multiscales" in ome
        or any(
            isinstance(ome.get(key), dict) and members in ome[key]
            for key, members in (("plate", "wells"), ("well", "images"))
        )
    )


def _ome_part(attributes: dict[str, Any]) -> dict[str, Any]:
    ome = attributes.get("ome", attributes)  # Version 0.5 moved everything under one key.
    return ome if isinstance(ome, dict) else {}


@contextmanager
def _interpreting(name: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise FormatError(f"the OME-Zarr metadata of {name} is damaged: {error!r}") from None


def _inner_path(given: object) -> str:
    path = str(given).strip("/")
    if any(part in ("", ".", "..") for part in path.split("/")):
        raise ValueError(f"it names the path {given!r}")
    return path


def _axes(pyramid: dict[str, Any]) -> Any:
    if "coordinateSystems" not in pyramid:
        return pyramid.get("axes", _AXES_BEFORE_VERSION_3)
    # From version 0.6, the arrays' axes are those of the system that the levels are mapped to.
    output = pyramid["datasets"][0]["coordinateTransformations"][0]["output"]
    systems = {system["name"]: system["axes"] for system in pyramid["coordinateSystems"]}
    return systems[output["name"] if isinstance(output, dict) else output]


def _axis_name(axis: Any) -> str:
    if isinstance(axis, str):
        return axis
    return "c" if axis.get("type") == "channel" else str(axis["name"])


def _pixel_size(transformations: Any) -> tuple[float, ...] | None:
    for step in transformations:
        if "transformations" in step:  # a sequence, as version 0.6 joins a scale and a translation
            return _pixel_size(step["transformations"])
        if "scale" in step:
            return tuple(map(float, step["scale"]))
    return None
