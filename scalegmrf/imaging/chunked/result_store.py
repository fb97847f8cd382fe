"""The structure of the store that a restored image is written to: that of the input."""

from typing import Any

import zarr

from scalegmrf.imaging.chunked.block_grid import BlockGrid
from scalegmrf.imaging.chunked.image_source import ImageSource
from scalegmrf.storage.own_store import Mark, OwnStore
from scalegmrf.storage.stores import MARK

# Every reader of OME-Zarr 0.4 has Blosc. Not all have Zarr's present default.
_FORMAT_2_OPTIONS = {
    "chunk_key_encoding": {"name": "v2", "separator": "/"},  # as OME-Zarr 0.4 demands
    "compressors": {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1},
}


def create_result(
    store: OwnStore, source: ImageSource, grids: dict[str, BlockGrid], facts: Mark
) -> None:
    """Write all of the result but its pixels. ``facts`` go into the root's mark."""
    blueprint: dict[str, Any] = {}
    zarr_format: Any = source.zarr_format
    for path, given in sorted(source.groups.items()):
        attributes = {name: value for name, value in given.items() if name != MARK}
        zarr.create_group(blueprint, path=path, attributes=attributes, zarr_format=zarr_format)
    forms = [form for image in source.images for form in (image.form, *image.smaller_levels)]
    for form in forms:
        options: Any = {"dimension_names": form.dimension_names}
        zarr.create_array(
            blueprint,
            name=form.path,
            shape=form.shape,
            dtype=form.dtype,
            chunks=grids[form.path].chunks,
            shards=grids[form.path].block if form.is_sharded else None,
            fill_value=form.fill_value,
            attributes=form.attributes,
            zarr_format=zarr_format,
            **(_FORMAT_2_OPTIONS if zarr_format == 2 else options),
        )
    contents = {"arrays": [form.path for form in forms], "files": list(source.files)}
    store.create(blueprint | source.files, facts | {"contents": contents})
