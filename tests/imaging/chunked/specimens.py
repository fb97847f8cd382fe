"""Noisy stacks, and OME-Zarr stores of them laid out as the specification says."""

import numpy as np
import zarr
from skimage import data

WINDOW = {"min": 0, "max": 4095, "start": 200, "end": 2750}
AXES = [
    {"name": "stain", "type": "channel"},
    *({"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"),
]


def truth(n_planes, height=48, width=56):
    """A cell, in counts of 200 to 2,750."""
    cell = 200.0 + 10.0 * data.cell()[330:, 400 - width :]
    return np.stack([cell[5 * z :][:height, :width] for z in range(n_planes)])


def noisy(clean, sigma=100):
    return np.random.default_rng(0).normal(clean, sigma).round().clip(0).astype(np.uint16)


def write_ome(store, pixels, version, path=None, **options):
    """(channel, z, y, x) in two levels."""
    datasets = [
        {"path": str(k), "coordinateTransformations": [{"type": "scale", "scale": [1, 2, s, s]}]}
        for k, s in enumerate((0.5, 1.0))
    ]
    pyramid = {"name": "cells", "axes": AXES, "datasets": datasets}
    omero = {
        "channels": [
            {"label": "DAPI", "color": "0000FF", "window": WINDOW},
            {"label": "GFP", "color": "00FF00", "window": WINDOW},
        ]
    }
    if version == "0.4":
        attributes = {"multiscales": [pyramid | {"version": version}], "omero": omero}
        options |= {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    else:
        attributes = {"ome": {"version": version, "multiscales": [pyramid], "omero": omero}}
        options |= {"dimension_names": [axis["name"] for axis in AXES]}
    zarr_format = 2 if version == "0.4" else 3
    group = zarr.create_group(store, path=path, attributes=attributes, zarr_format=zarr_format)
    for name, level in (("0", pixels), ("1", pixels[..., ::2, ::2])):
        group.create_array(name, data=level, chunks=(1, 1, 32, 32), **options)
    return group


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }
