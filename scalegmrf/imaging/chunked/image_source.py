"""Find the images in a store or a lazy array, and all that a restored copy should repeat."""

import functools
import os
import posixpath
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import fsspec
import numpy as np
import zarr
from zarr.abc.store import Store

from scalegmrf.errors import FormatError, warn
from scalegmrf.imaging.axes import ImageAxes, axis_names
from scalegmrf.imaging.chunked.block_grid import Region
from scalegmrf.imaging.chunked.hierarchy import files_of, walk
from scalegmrf.imaging.chunked.ome_zarr import Multiscale, read_multiscale
from scalegmrf.imaging.pixels import with_gaps_masked
from scalegmrf.storage.locations import StorageOptions, reaching, redact
from scalegmrf.storage.packing import Packing
from scalegmrf.storage.retries import with_retries
from scalegmrf.storage.stored_rows import StoredArray
from scalegmrf.storage.stores import MARK, credentials_of, open_array, open_node

_PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
STORES = (str, os.PathLike, zarr.Array, zarr.Group, Store, zarr.storage.StorePath, fsspec.FSMap)
_CHUNK_SIDE = 1024  # for arrays that have no chunks of their own; one such chunk is a block


@dataclass(frozen=True)
class ArrayForm:
    """All of an array but its values."""

    path: str
    """Within its store. Empty if the store is just this array."""
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    is_sharded: bool = False
    fill_value: Any = 0
    attributes: dict[str, Any] = field(default_factory=dict)
    dimension_names: tuple[str | None, ...] | None = None
    pixel_size: tuple[float, ...] | None = None
    """Along each axis, for a level of a pyramid whose metadata gives it."""


@dataclass(frozen=True)
class LargeImage:
    """One image, of any number of planes and channels."""

    pixels: Any
    """A ``StoredArray``, or an array of NumPy, Dask or the like."""
    axes: ImageAxes
    form: ArrayForm
    smaller_levels: tuple[ArrayForm, ...] = ()

    @property
    def is_stored(self) -> bool:
        """Whether any process can read it for itself."""
        return isinstance(self.pixels, StoredArray)

    @property
    def everything(self) -> Region:
        return tuple(slice(0, length) for length in self.form.shape)

    def read(self, region: Region) -> np.ndarray:
        """The values of a region, here and now. A missing chunk is blank, as in a viewer."""
        return np.asanyarray(self.pixels[region])

    def for_task(self, region: Region) -> tuple["LargeImage", Any]:
        """What to send a task: this image and None, or else its form and the region's values."""
        return (self, None) if self.is_stored else (replace(self, pixels=None), self.pixels[region])

    def planes(self, values: Any) -> list[np.ndarray]:
        """The planes of a region's values, with NaN masked. An error could end hours of work."""
        values = np.asanyarray(values).astype(self.form.dtype, copy=False)
        return self.axes.planes(with_gaps_masked(values))


@dataclass
class ImageSource:
    """The images of one input, and the structure around them."""

    place: zarr.storage.StorePath | None = None
    """None unless the input is a store."""
    zarr_format: int = 3
    images: list[LargeImage] = field(default_factory=list)
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The attributes of each group, by its path."""
    files: dict[str, bytes] = field(default_factory=dict)
    """Small things to copy as they are, such as coordinates, by their keys."""
    left_out: list[str] = field(default_factory=list)
    """The names of what the copy will lack."""
    is_dataset: bool = False
    """Whether it is a group of one variable and its coordinates, as xarray writes."""


def open_images(image: Any, channel_axis: object, storage_options: StorageOptions) -> ImageSource:
    """``image`` is a store, however it is named, or an array that can be sliced."""
    if not isinstance(image, STORES):
        coordinates = [f"coordinate {name}" for name in getattr(image, "coords", ())]
        return ImageSource(images=[_of_array(image, channel_axis)], left_out=coordinates)
    node = open_node(image, storage_options)
    source = ImageSource(node.store_path, node.metadata.zarr_format)
    if isinstance(node, zarr.Array):
        source.images.append(_of_zarr(open_array(node), "", channel_axis))
        if _is_described_by_its_group(node, source.images[0].form):
            source.left_out.append("the coordinates or pixel sizes in the group around the input")
        return source
    with reaching(redact(node.store_path), credentials_of(node.store)):
        found = with_retries(functools.partial(walk, node))
    if any(isinstance(item, Multiscale) for item in found.values()):
        _add_ome_images(source, node, found, channel_axis)
    else:
        array = open_array(node)
        path = array.path.removeprefix(node.path).strip("/")
        source.images.append(_of_zarr(array, path, channel_axis))
        source.is_dataset = bool(_axis_names(source.images[0].form))
    _add_the_rest(source, found)
    return source


def _is_described_by_its_group(array: zarr.Array, form: ArrayForm) -> bool:
    """Whether it is a level of an OME-Zarr image, or a variable that has coordinates beside it."""
    around: Any = zarr.storage.StorePath(array.store, posixpath.dirname(array.path))
    if not array.path:
        if not isinstance(array.store, zarr.storage.LocalStore):
            return False  # What lies above a URL may not be ours to read.
        around = array.store.root.parent
    with suppress(OSError, ValueError):
        group = open_node(around)
        if isinstance(group, zarr.Group):
            is_pyramid = read_multiscale(dict(group.attrs), "") is not None
            return is_pyramid or any(name in group for name in _axis_names(form) or () if name)
    return False


def _add_ome_images(
    source: ImageSource, root: zarr.Group, found: dict[str, Any], channel_axis: object
) -> None:
    for path, pyramid in found.items():
        if not isinstance(pyramid, Multiscale) or pyramid.is_labels:
            continue
        paths = [posixpath.join(path, level) for level in pyramid.paths]
        full, *smaller = (open_array(root.store_path / level) for level in paths)
        if any(level.ndim != len(pyramid.axis_names) for level in (full, *smaller)):
            raise FormatError(
                f"{redact(full.store_path)} has shape {full.shape}, but its OME-Zarr metadata "
                f"names the axes {pyramid.axis_names}; correct the metadata"
            )
        image = _of_zarr(full, paths[0], channel_axis, pyramid.axis_names)
        form, *levels = (
            replace(_form(level, at), dtype=image.form.dtype, pixel_size=size)
            for level, at, size in zip((full, *smaller), paths, pyramid.pixel_sizes, strict=True)
        )
        source.images.append(replace(image, form=form, smaller_levels=tuple(levels)))
        source.groups[path] = pyramid.attributes
        if pyramid.n_other_pyramids:
            source.left_out.append(f"the further pyramids of {path or 'the image'}")
    if not source.images:
        raise ValueError(f"{redact(root.store_path)} holds labels, which have no noise to remove")


def _add_the_rest(source: ImageSource, found: dict[str, Any]) -> None:
    restored = [image.form.path for image in source.images]
    for path, node in found.items():
        if path in restored or path in source.groups:
            continue
        is_coordinate = isinstance(node, zarr.Array) and node.ndim <= 1
        if node is None:
            source.left_out.append(f"{path}, which the metadata names but which is not there")
        elif path == "" or any(inner.startswith(f"{path}/") for inner in restored):
            source.groups[path] = dict(node.attrs)
        elif is_coordinate or posixpath.basename(path) == "OME":
            with reaching(redact(node.store_path), credentials_of(node.store)):
                files = with_retries(functools.partial(files_of, node))
            source.files |= {f"{path}/{key}": content for key, content in files.items()}
        else:
            source.left_out.append(path)


def _of_zarr(array: zarr.Array, path: str, channel_axis: object, names: Any = None) -> LargeImage:
    form = _form(array, path)
    axes = _axes(form, names or _axis_names(form), channel_axis)
    return LargeImage(StoredArray(array, allow_missing=True), axes, form)


def _axis_names(form: ArrayForm) -> Any:
    """Zarr 2 has no place for them, so xarray keeps them in an attribute."""
    return form.dimension_names or form.attributes.get("_ARRAY_DIMENSIONS")


def _form(array: zarr.Array, path: str) -> ArrayForm:
    packing, fill_value = Packing.of(array), array.fill_value
    outdated: tuple[str, ...] = (MARK,)
    if packing != Packing(array.dtype):  # The copy holds the unpacked values.
        outdated += _PACKING_ATTRIBUTES
        fill_value = np.nan if packing.dtype.kind == "f" else None
    return ArrayForm(
        path,
        array.shape,
        packing.dtype.newbyteorder("="),
        array.chunks,
        array.shards is not None,
        fill_value,
        {name: value for name, value in array.attrs.items() if name not in outdated},
        getattr(array.metadata, "dimension_names", None),
    )


def _of_array(array: Any, channel_axis: object) -> LargeImage:
    if (names := axis_names(array)) is not None:
        array = array.data
    if not isinstance(getattr(array, "dtype", None), np.dtype):
        array = np.asarray(array)
    if np.isnan(array.shape).any():
        raise ValueError("the Dask array's shape is unknown; call its compute_chunk_sizes() first")
    form = ArrayForm("", array.shape, array.dtype.newbyteorder("="), (), dimension_names=names)
    axes = _axes(form, names, channel_axis)
    sides = {axes.rows: _CHUNK_SIDE, axes.columns: _CHUNK_SIDE}
    if axes.channels == (last := int(array.ndim) - 1):
        sides[last] = array.shape[-1]
    chunks = getattr(array, "chunksize", [sides.get(axis, 1) for axis in range(array.ndim)])
    return LargeImage(array, axes, replace(form, chunks=tuple(chunks)))


def _axes(form: ArrayForm, names: Any, channel_axis: object) -> ImageAxes:
    if form.dtype.kind not in "uif":
        raise ValueError(f"an image holds integers or floats, not {form.dtype}")
    axes = ImageAxes.of(form.shape, names, channel_axis)
    doubt = None
    if axes.is_photograph and form.shape[-1] in (2, 4):
        doubt = "its last channel is taken as alpha, and copied"
    elif channel_axis == "auto" and axes.channels is None and len(form.shape) > 3 and not names:
        doubt = "it is taken to have one channel"
    if doubt:
        warn(
            f"the image of shape {form.shape} does not name its channels, so {doubt}; "
            "give channel_axis (--channel-axis) to say otherwise"
        )
    return axes
