"""Memory, files and stores agree: where an image is kept does not change its denoising.

The promise is stated once, and run over dtypes, axes, noise, containers and chunks. The quick suite
takes a seeded sample of the cases. The exceptions are in docs/large-images.md: an image larger than
a block is measured on crops and joined from blocks, and so agrees closely, but not exactly.
"""

import functools
import itertools
import random

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from typer.testing import CliRunner

import scalegmrf as sg
from scalegmrf.cli.commands import app
from scalegmrf.imaging.chunked import block_grid, sampling
from tests.imaging.photographs import color

pytestmark = pytest.mark.filterwarnings("ignore:.*(alpha|implausible|taken as blank)")
denoise = functools.partial(sg.denoise, quality="fast")

# The unit and the offset of 8-bit levels in each dtype. All but two need their scale to be found.
UNITS = {"u1": (1, 0), "u2": (12, 100), "i2": (8, -1000), "f4": (1 / 255, 0), "f8": (1e-6, 5)}
# The axes of each layout. "s" is a photograph's RGB, "a" that with alpha, and "g" grey as RGB.
LAYOUTS = ("yx", "yxs", "yxa", "yxg", "zyx", "cyx", "zcyx", "zyxc")
# The deviation in each plane, in 8-bit levels, and whether `denoise` is told it.
NOISES = {
    "given": ([20, 20, 20], True),
    "estimated": ([20, 20, 20], False),
    "differing": ([4, 30, 12], False),
    "one plane blank": ([20, 0, 20], False),
}
CHUNKS = {
    "one chunk": lambda axis, length: length,
    "planes": lambda axis, length: length if axis in "yx" else 1,
    "ragged": lambda axis, length: {"y": 23, "x": 17}.get(axis, 2),
}


def specimen(dtype, layout, noise, side=40):
    scene, sigmas = (
        color(side)[:, : side - 8].astype(float),
        np.reshape(NOISES[noise][0], (3, 1, 1, 1)),
    )
    clean = np.stack([scene, scene[::-1], scene[:, ::-1]]) * (sigmas > 0)
    stack = np.random.default_rng(0).normal(clean, sigmas).round().clip(0, 255)
    alpha = np.tril(np.full(scene.shape[:2], 255))
    levels = {
        "yx": stack[0, ..., 1],
        "yxs": stack[0],
        "yxa": np.dstack([stack[0], alpha]),
        "yxg": stack[0][..., [1, 1, 1]],
        "zyx": stack[..., 1],
        "cyx": np.moveaxis(stack[0, ..., :2], -1, 0),
        "zcyx": np.moveaxis(stack[..., :2], -1, 1),
        "zyxc": stack,
    }[layout]
    unit, offset = UNITS[dtype]
    return (levels * unit + offset).astype(dtype)


def channel_axis(layout):
    if "c" in layout:
        return layout.index("c")
    return None if "z" in layout else "auto"


def names(layout):
    return [f"dim_{at}" if axis in "sag" else axis for at, axis in enumerate(layout)]


def through_out(image, layout, chunks, folder, **options):
    return denoise(image, channel_axis=channel_axis(layout), out=folder / "out", **options)


def from_dask(image, layout, chunks, folder, **options):
    return through_out(da.from_array(image, chunks), layout, chunks, folder, **options)


def from_zarr_2(image, layout, chunks, folder, **options):
    zarr.create_array(folder / "in", data=image, chunks=chunks, zarr_format=2)
    return through_out(folder / "in", layout, chunks, folder, **options)


def from_named_shards(image, layout, chunks, folder, **options):
    shards, named = tuple(2 * side for side in chunks), {"dimension_names": names(layout)}
    zarr.create_array(folder / "in", data=image, chunks=chunks, shards=shards, **named)
    return denoise(folder / "in", out=folder / "out", **options)


def from_xarray_in_memory(image, layout, chunks, folder, **options):
    return denoise(xr.DataArray(image, dims=names(layout)), **options)


def from_tiff(image, layout, chunks, folder, **options):
    if layout[-1] in "sag":
        tifffile.imwrite(folder / "in.tif", image, photometric="rgb")
    else:
        described = {"photometric": "minisblack", "metadata": {"axes": layout.upper()}}
        tifffile.imwrite(folder / "in.tif", image, **described)
    flags = [f"--{name}={value!r}" for name, value in options.items()]
    files = [str(folder / name) for name in ("in.tif", "out.tif")]
    outcome = CliRunner().invoke(app, ["denoise", *files, "--quality=fast", *flags])
    assert outcome.exit_code == 0, outcome.exception
    return tifffile.imread(folder / "out.tif")


ROUTES = (through_out, from_dask, from_zarr_2, from_named_shards, from_xarray_in_memory, from_tiff)


def cases():
    """Each layout with each noise and route, in a seeded choice of dtype and chunks.

    The quick suite has one case of each layout, and planes that differ in every stack.
    """
    rng, found = random.Random(0), []
    for layout, quick_route in zip(LAYOUTS, itertools.cycle(reversed(ROUTES))):
        noises = list(NOISES) if "z" in layout else ["given", "estimated"]
        quick = "differing" if "z" in layout else rng.choice(noises), quick_route
        for noise in noises:
            dtype = list(UNITS)[len(found) // len(ROUTES) % len(UNITS)]
            for route in ROUTES:
                marks = () if (noise, route) == quick else pytest.mark.slow
                case = dtype, layout, noise, route, rng.choice(list(CHUNKS))
                found.append(pytest.param(*case, marks=marks))
    return found


@pytest.mark.parametrize(("dtype", "layout", "noise", "route", "chunking"), cases())
def test_memory_files_and_stores_agree(dtype, layout, noise, route, chunking, tmp_path):
    image = specimen(dtype, layout, noise)
    chunks = tuple(map(CHUNKS[chunking], layout, image.shape))
    expected, options = in_memory(dtype, layout, noise)
    found = route(image, layout, chunks, tmp_path, **options)[:]
    assert not np.array_equal(expected, image)
    np.testing.assert_array_equal(found, expected, strict=True)


def each_route(quick):
    """Each of ``quick`` through every route. The quick suite takes only the one that it names."""
    return [
        pytest.param(*case, route, marks=() if route is own else pytest.mark.slow)
        for case, own in quick.items()
        for route in ROUTES
    ]


@pytest.mark.parametrize(
    ("layout", "value", "route"),
    each_route(
        {
            ("yx", np.nan): through_out,
            ("yxs", -np.inf): from_xarray_in_memory,
            ("yx", 1e7): from_tiff,
            ("yxs", -3.4e38): from_zarr_2,
            ("zyx", 1e20): from_xarray_in_memory,
        }
    ),
)
def test_a_missing_or_wild_pixel_stays_and_harms_no_other(layout, value, route, tmp_path):
    image = specimen("f4", layout, "estimated")
    at = tuple(side // 2 for side in image.shape)
    image[at] = value
    found = route(image, layout, image.shape, tmp_path)[:]
    np.testing.assert_array_equal(found, denoise(image, channel_axis=channel_axis(layout)))
    np.testing.assert_array_equal(found[at], image[at])
    differences = found - in_memory("f4", layout, "estimated")[0]
    differences[at] = 0
    assert 255 * np.sqrt(np.mean(differences**2)) < 0.05 * NOISES["estimated"][0][0]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_packed_array_stays_packed_in_memory_and_agrees_once_unpacked(zarr_format, tmp_path):
    image = 50 + 2 * specimen("u1", "yx", "estimated").astype(float)
    image[::7, ::5] = np.nan
    packing = {"dtype": "i2", "scale_factor": 0.1, "add_offset": 50, "_FillValue": -99}
    xr.Dataset({"v": (("y", "x"), image)}).to_zarr(
        tmp_path / "in", encoding={"v": packing}, zarr_format=zarr_format, consolidated=False
    )
    stored = zarr.open_array(tmp_path / "in" / "v")
    packed = denoise(stored)
    assert packed.dtype == stored.dtype
    unpacked = np.where(packed == -99, np.nan, 0.1 * packed + 50)
    np.testing.assert_allclose(unpacked, denoise(stored, out=tmp_path / "out")[:], atol=0.1)


@functools.cache
def in_memory(dtype, layout, noise):
    sigmas, is_given = NOISES[noise]
    options = {"sigma": sigmas[0] * UNITS[dtype][0]} if is_given else {}
    image = specimen(dtype, layout, noise)
    return denoise(image, channel_axis=channel_axis(layout), **options), options


@pytest.mark.parametrize("noise", ["given", "estimated", "differing"])
@pytest.mark.slow
def test_an_image_of_many_blocks_agrees_to_a_small_part_of_its_noise(noise, tmp_path, monkeypatch):
    for module in (block_grid, sampling):
        monkeypatch.setattr(module, "MOST_VALUES", 20_000)
    for name, side in (("_LONGEST_SIDE", 80), ("_SHORTEST_SIDE", 80), ("_SAMPLE_SIDE", 40)):
        monkeypatch.setattr(block_grid, name, side)
    image, (sigmas, is_given) = specimen("f4", "zyx", noise, side=160), NOISES[noise]
    options = {"sigma": sigmas[0] / 255} if is_given else {}
    found = from_zarr_2(image, "zyx", (2, 40, 40), tmp_path, **options)[:]
    differences = 255 * (found - denoise(image, channel_axis=None, **options))
    assert (np.sqrt(np.mean(differences**2, axis=(1, 2))) <= 0.1 * np.array(sigmas)).all()
