"""The few facts that we need from OME-Zarr's metadata, in versions 0.1 to 0.5."""

import copy
from dataclasses import dataclass
from typing import Any

from scalegmrf.errors import FormatError

_AXES_BEFORE_VERSION_3 = ("t", "c", "z", "y", "x")


@dataclass(frozen=True)
class Multiscale:
    """One image, as a pyramid of arrays."""

    paths: tuple[str, ...]
    """Within the image's group, from the largest level to the smallest."""
    axis_names: tuple[str, ...]
    """The axis of type "channel" is called "c" here, whatever its name."""
    is_labels: bool
    attributes: dict[str, Any]
    """The group's attributes, as they are true of a copy whose smaller levels we rebuilt."""
    n_other_pyramids: int


def read_multiscale(attributes: dict[str, Any], name: str) -> Multiscale | None:
    """None if the group ``name``, which has these attributes, is no OME-Zarr image."""
    attributes = copy.deepcopy(attributes)
    ome = attributes.get("ome", attributes)  # Version 0.5 moved everything under one key.
    if not isinstance(ome, dict) or "multiscales" not in ome:
        return None
    try:
        pyramid, *others = ome["multiscales"]
        paths = tuple(str(level["path"]).strip("/") for level in pyramid["datasets"])
        names = tuple(map(_axis_name, pyramid.get("axes", _AXES_BEFORE_VERSION_3)))
        if not paths or any(part in ("", ".", "..") for p in paths for part in p.split("/")):
            raise ValueError(f"its levels are at {paths}")
    except (KeyError, TypeError, ValueError) as error:
        raise FormatError(f"the OME-Zarr metadata of {name} is damaged: {error!r}") from None
    ome["multiscales"] = [pyramid]
    if len(paths) > 1:
        pyramid["type"] = "local mean"
        pyramid.pop("metadata", None)  # It describes how the former levels were made.
    return Multiscale(paths, names, "image-label" in ome, attributes, len(others))


def _axis_name(axis: Any) -> str:
    if isinstance(axis, str):
        return axis
    return "c" if axis.get("type") == "channel" else str(axis["name"])
