"""Find the nodes and files of a Zarr group, also on a server that lists nothing."""

import itertools
import posixpath
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import zarr

from scalegmrf.imaging.chunked.ome_zarr import (
    is_collection,
    is_ome,
    named_members,
    read_multiscale,
)
from scalegmrf.storage.locations import redact
from scalegmrf.storage.store_names import METADATA_FILES
from scalegmrf.storage.stores import consolidated_members, open_node
from scalegmrf.storage.zarr_internals import keys_under, read_bytes

_CANNOT_LIST = FileNotFoundError, NotImplementedError, PermissionError


def walk(group: zarr.Group, path: str = "", named: tuple[str, ...] = ()) -> dict[str, Any]:
    """Every node by its path. An OME-Zarr image is its ``Multiscale``, and hides its levels.

    A node that the metadata names, but that is not there, is None. ``named`` are the paths within
    ``group`` that a group above it gave, as a plate gives those of the wells in a row.
    """
    attributes, name = dict(group.attrs), redact(group.store_path)
    pyramid = read_multiscale(attributes, name)
    found: dict[str, Any] = {path: pyramid or group}
    members = dict(_listed(group))
    if is_ome(attributes):
        named += tuple(named_members(attributes, name))
        members |= _existing(group, ["labels"] if pyramid else ["OME"])
    elif not (members or named):
        members = consolidated_members(group)
    if is_collection(attributes) and not named:
        if "OME" in members:
            named = tuple(named_members(dict(members["OME"].attrs), name))
        if not named:
            members |= _existing(group, map(str, itertools.count()))
    for inner in named:
        first = inner.partition("/")[0]
        if first not in members:  # The group of a plate's row may have been left implicit.
            members |= _existing(group, [first]) or _existing(group, [inner]) or {inner: None}
    levels = [level.partition("/")[0] for level in pyramid.paths] if pyramid else []
    for member, node in sorted(members.items()):
        inner = posixpath.join(path, member)
        if pyramid is None and isinstance(node, zarr.Group) and member != "OME":
            below = (p.removeprefix(f"{member}/") for p in named if p.startswith(f"{member}/"))
            found |= walk(node, inner, tuple(below))
        elif member not in levels:
            found[inner] = node
    return found


def files_of(node: zarr.Array | zarr.Group) -> dict[str, bytes]:
    """The files of a coordinate array, or of the group with the OME-XML, by their keys in it."""
    keys = {*METADATA_FILES, "METADATA.ome.xml"}
    if isinstance(node, zarr.Array):
        counts = np.ceil(np.divide(node.shape, node.shards or node.chunks)).astype(int)
        keys |= set(map(node.metadata.encode_chunk_key, np.ndindex(*counts)))
    with suppress(*_CANNOT_LIST):
        keys |= set(keys_under(node.store_path))
    contents = {key: read_bytes(node.store_path / key) for key in sorted(keys)}
    return {key: content for key, content in contents.items() if content is not None}


def _listed(group: zarr.Group) -> list[tuple[str, Any]]:
    # Zarr warns of each file that is not a node.
    with suppress(*_CANNOT_LIST), warnings.catch_warnings(action="ignore"):
        return list(group.members())
    return []


def _existing(group: zarr.Group, names: Iterable[str]) -> dict[str, Any]:
    """The members with these names, up to the first that is not there."""
    members = {}
    # A bucket that we may not list answers that a missing key is forbidden.
    with suppress(FileNotFoundError, PermissionError):
        for name in names:
            members[name] = open_node(group.store_path / name)
    return members
