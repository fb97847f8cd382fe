import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from distributed import Client
from PIL import ExifTags, Image
from scipy import ndimage

import scalegmrf as sg
from scalegmrf.cli import main
from scalegmrf.imaging.files.image_reading import read_picture
from tests.imaging.photographs import color, grey, to_uint8, with_noise

NOISY = to_uint8(with_noise(color(40), 20))
COMMANDS = ["demo", "patches", "fit", "denoise", "inpaint", "deblur", "info", "doctor", "compile"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds photos/noisy.png, and returns all its output."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "photos").mkdir()
    Image.fromarray(NOISY).save("photos/noisy.png")

    def run_command(line, status=0):
        monkeypatch.setattr(sys, "argv", ["scalegmrf", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        output = "".join(capsys.readouterr())
        assert stopped.value.code == status, output
        return output

    return run_command


def pixels(path):
    return np.asarray(Image.open(path))


def test_help_loads_no_numerical_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "scalegmrf", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert all(command in result.stdout for command in COMMANDS)
    assert not re.search(r"\b(numpy|numba|dask|sklearn|zarr)\b", result.stderr)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(run, command):
    assert f"Usage: scalegmrf {command}" in run(f"{command} --help")


def test_patches_come_from_a_store_with_its_channels_and_units(run):
    zarr.create_array("scan.zarr", data=np.moveaxis(NOISY[..., :2], -1, 0) * np.float32(100))
    run("patches scan.zarr p.zarr -n 90 --patch-size 4 --channel-axis 0")
    assert re.search(r"patch shape: +\(4, 4, 2\)\nimages' range: .* to .*, ", run("info p.zarr"))


def test_photographs_become_a_prior_that_denoises_as_the_library_does(run):
    run("patches photos p.zarr -n 900 --patch-size 4")
    run("fit p.zarr prior.npz -k 2 --window 3 --checkpoint fit.ckpt")
    run("denoise photos/noisy.png out.png --prior prior.npz --sigma 20 --quality fast")
    model = sg.KnownSupport(sg.grid_support((4, 4, 3), 3))
    prior = sg.fit_patch_prior("p.zarr", 2, precision=model, random_state=0)
    assert np.array_equal(pixels("out.png"), sg.denoise(NOISY, prior, 20, quality="fast"))
    assert re.search(r"patch store\nshape: +\(900, 48\)", run("info p.zarr"))
    assert re.search(r"patch prior\n(.*\n)*components: +2\n", run("info prior.npz"))
    assert re.search(r"checkpoint\n(.*\n)*rows: +900\n", run("info fit.ckpt"))
    assert "store: readable" in run("doctor p.zarr")


def test_info_describes_mixtures_and_single_gaussians(run):
    rows = np.random.default_rng(0).normal(size=(50, 3))
    sg.GMRFMixture(precision=sg.Dense()).fit(rows).save("mixture.npz")
    sg.GMRF(precision=sg.Dense()).fit(rows).save("single.npz")
    assert re.search(r"mean edges: +3.0", run("info mixture.npz"))
    assert re.search(r"edges: +3", run("info single.npz"))
    sg.GMRFMixture(degrees_of_freedom=4).fit(rows).save("student.npz")
    assert re.search(r"degrees of freedom: +4 to 4", run("info student.npz"))
    sg.GaussianMixture(covariance_type="diag").fit(rows).save("drop-in.npz")
    assert re.search(r"covariance type: +diag", run("info drop-in.npz"))
    assert "not a patch prior" in run("denoise photos out --prior mixture.npz", status=1)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_info_describes_a_checkpoint_of_any_version(run, version):
    shutil.copy(Path(__file__).parents[1] / f"fixtures/checkpoint-v{version}.npz", "fit.ckpt")
    assert re.search(r"checkpoint\n(.*\n)*iterations: +[1-9]", run("info fit.ckpt"))


def test_the_demo_improves_a_photograph_and_draws_it(run):
    before, after = map(float, re.findall(r"([\d.]+) dB", run("demo -n 3000 -k 2")))
    assert after > before + 8
    assert pixels("scalegmrf-demo/comparison.png").shape == (512, 3 * 512, 3)
    assert "--overwrite" in run("demo", status=1)


def test_denoising_keeps_depth_and_alpha(run, tmp_path):
    deep = np.dstack([NOISY, grey(40)]) * np.uint16(257)
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(deep))
    run("denoise deep.png out.png")
    result = read_picture(tmp_path / "out.png").pixels
    expected = np.dstack([sg.denoise(deep[..., :3]), deep[..., 3]])
    np.testing.assert_array_equal(result, expected, strict=True)


def test_denoising_reports_the_noise_and_takes_a_strength(run):
    assert f"Noise: {sg.estimate_noise(NOISY)}" in run(
        "denoise photos/noisy.png out.png --strength 0.5"
    )
    assert np.array_equal(pixels("out.png"), sg.denoise(NOISY, strength=0.5))
    assert "Noise" not in run("denoise photos/noisy.png given.png --sigma 20")
    assert "noisy.png: Noise: " in run("denoise photos out")


@pytest.mark.slow
def test_denoising_with_a_bundled_prior_loads_neither_scikit_learn_nor_zarr(run):
    run("denoise photos/noisy.png first.png")
    command = ["-X", "importtime", "-m", "scalegmrf", "denoise", "photos/noisy.png", "out.png"]
    result = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True)
    assert not re.search(r"\b(sklearn|zarr|distributed|pandas)\b", result.stderr)
    assert np.array_equal(pixels("out.png"), pixels("first.png"))


@pytest.mark.slow
def test_a_hyperstack_is_restored_as_the_library_does_it(run):
    levels = np.reshape([10, 60], (2, 1, 1))
    stack = (
        np.random.default_rng(0).normal(500 + 4.0 * grey(32), levels, (3, 2, 32, 32)).astype("u2")
    )
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    assert "channel 1" in run("denoise in.tif out.tif --quality fast")
    expected = sg.denoise(stack, channel_axis=1, quality="fast")
    assert np.array_equal(tifffile.imread("out.tif"), expected)
    np.save("mask.npy", np.eye(32))
    run("inpaint in.tif mask.npy mended.tif --quality fast")
    expected = sg.inpaint(stack, np.eye(32), channel_axis=1, quality="fast")
    assert np.array_equal(tifffile.imread("mended.tif"), expected)


@pytest.mark.filterwarnings("ignore:.*stored as RGB:DeprecationWarning")
@pytest.mark.parametrize(
    ("n_channels", "axis", "axes", "option", "channel_axis"),
    [
        (2, 2, None, "", 2),
        (6, 2, None, "", 2),
        (4, 2, "YXC", "", 2),
        (25, 2, "YXC", "", 2),
        (4, 0, "CYX", "", 0),
        (3, 0, "ZYX", "", None),
        (4, 0, None, "--channel-axis none", None),
        (4, 2, None, "--channel-axis -1", 2),
    ],
)
def test_an_array_that_tifffile_saved_is_restored_as_that_array(
    run, n_channels, axis, axes, option, channel_axis
):
    planes = np.stack([np.roll(grey(24), shift, 0) for shift in range(n_channels)], axis)
    array = np.random.default_rng(0).normal(500 + 4.0 * planes, 40).astype("u2")
    tifffile.imwrite("in.tif", array, metadata={"axes": axes} if axes else {})
    assert "warning" not in run(f"denoise in.tif out.tif --quality fast --sigma 40 {option}")
    expected = sg.denoise(array, sigma=40, channel_axis=channel_axis, quality="fast")
    assert np.array_equal(tifffile.imread("out.tif"), expected)


@pytest.mark.parametrize(("planarconfig", "axis"), [("contig", -1), ("separate", -3)])
def test_alpha_that_looks_like_data_is_reported_with_the_remedy(run, planarconfig, axis):
    bands = np.moveaxis(np.dstack([NOISY, NOISY[::-1, :, 0]]), -1, axis)
    tifffile.imwrite("in.tif", bands, photometric="rgb", planarconfig=planarconfig)
    assert f"--channel-axis {axis}" in run("denoise in.tif out.tif --sigma 0")
    Image.fromarray(np.dstack([NOISY, np.tri(40, dtype="u1") * 255])).save("cut.png")
    assert "warning" not in run("denoise cut.png out.png --sigma 0")


@pytest.mark.parametrize(
    ("mark", "is_declared"), [(-3.4028234663852886e38, True), (np.nan, True), (np.nan, False)]
)
def test_a_maps_gaps_are_neither_smeared_nor_filled_unless_asked(run, mark, is_declared):
    heights = np.random.default_rng(0).normal(800, 5, (32, 32)).astype("f4")
    gaps = np.eye(32, dtype=bool)
    heights[gaps] = mark
    tifffile.imwrite("in.tif", heights, extratags=[(42113, "s", 0, str(mark), True)] * is_declared)
    run("denoise in.tif out.tif --quality fast")
    np.testing.assert_array_equal(tifffile.imread("out.tif")[gaps], heights[gaps])
    assert np.mean((tifffile.imread("out.tif")[~gaps] - 800) ** 2) < 5**2 / 4
    np.save("mask.npy", gaps & (np.arange(32) < 9))
    run("inpaint in.tif mask.npy mended.tif --quality fast")
    mended = tifffile.imread("mended.tif").diagonal()
    assert np.abs(mended[:9] - 800).max() < 20
    np.testing.assert_array_equal(mended[9:], np.float32(mark))


def test_a_store_is_denoised_into_a_store(run):
    zarr.create_array("in.zarr", data=np.moveaxis(NOISY, 2, 0), chunks=(1, 16, 16))
    output = run("denoise in.zarr out.zarr --channel-axis 0 --strength 0.9 --quality fast")
    assert re.search(r"Noise: .*σ", output)
    assert "Denoising 1/1" in output
    expected = sg.denoise(NOISY, channel_axis=2, strength=0.9, quality="fast")
    assert np.array_equal(np.moveaxis(zarr.open("out.zarr")[:], 0, 2), expected)
    assert "Zarr array" in run("info out.zarr")
    assert "--overwrite" in run("denoise in.zarr out.zarr", status=1)
    assert "out.zarr" in run("denoise in.zarr out.tif", status=2)
    assert "'none'" in run("denoise in.zarr x.zarr --channel-axis c", status=2)
    assert "only 'denoise'" in run("deblur in.zarr photos/noisy.png x.zarr", status=2)


def test_a_mask_refers_to_the_upright_picture(run):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.fromarray(NOISY[:20]).save("turned.png", exif=exif)
    missing = np.eye(40, 20, dtype=bool)
    Image.fromarray(missing).save("mask.png")
    run("inpaint turned.png mask.png out.png")
    assert np.array_equal(pixels("out.png"), sg.inpaint(np.rot90(NOISY[:20], -1), missing))


def test_a_mask_may_have_a_plane_for_each_channel(run):
    missing = np.random.default_rng(0).random(NOISY.shape) < 0.5
    np.save("mask.npy", missing)
    run("inpaint photos/noisy.png mask.npy out.png --quality fast")
    assert np.array_equal(pixels("out.png"), sg.inpaint(NOISY, missing, quality="fast"))


def test_deblurring_takes_a_noise_model_and_periodic_borders(run):
    noise, kernel = sg.NoiseModel([[0, 255]], [[5, 25]], np.ones((1, 8))), np.ones((1, 3))
    np.save("kernel.npy", kernel)
    Path("noise.json").write_text(json.dumps(noise.to_dict()))
    run("deblur photos/noisy.png kernel.npy out.png --noise noise.json --periodic --quality fast")
    expected = sg.deblur(NOISY, kernel, noise=noise, periodic=True, quality="fast")
    assert np.array_equal(pixels("out.png"), expected)
    assert "JSON" in run("deblur photos/noisy.png kernel.npy x.png --noise kernel.npy", status=2)


def test_a_kernel_is_an_image_or_an_array(run):
    kernel = np.array([[50, 100, 250]], np.uint8)
    blurred = to_uint8(ndimage.convolve(grey(32) / 400, kernel))
    Image.fromarray(blurred).save("blurred.png")
    Image.fromarray(kernel).save("kernel.png")
    np.save("kernel.npy", kernel)
    for suffix in ("png", "npy"):
        run(f"deblur blurred.png kernel.{suffix} out.png --sigma 1 --overwrite")
        assert np.array_equal(pixels("out.png"), sg.deblur(blurred, kernel, sigma=1))


def test_a_folder_goes_on_past_a_bad_file_and_can_be_resumed(run, tmp_path):
    (tmp_path / "photos/sub").mkdir()
    Image.fromarray(NOISY[..., 0]).save("photos/sub/é grey.pgm")
    (tmp_path / "photos/bad\x1b[2J[red].jpg").write_text("no image")
    (tmp_path / "photos/Thumbs.db").touch()
    output = run("denoise photos photos/out", status=1)
    assert "bad\\x1b[2J[red].jpg" in output
    assert "Wrote 2 images" in output
    assert np.array_equal(pixels("photos/out/sub/é grey.pgm.png"), sg.denoise(NOISY[..., 0]))
    assert "kept 2 results" in run("denoise photos photos/out", status=1)


@pytest.mark.slow
def test_a_cluster_gives_the_same_patches_and_images(run, tmp_path):
    Image.fromarray(NOISY[::-1]).save("photos/other.png")
    run("patches photos here.zarr -n 70000 --patch-size 4")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        remote = f"--scheduler {client.scheduler.address}"
        run(f"patches photos there.zarr -n 70000 --patch-size 4 {remote}")
        run(f"fit there.zarr prior.npz -k 2 {remote}")
        run(f"denoise photos out --prior prior.npz {remote}")
        assert run(f"doctor there.zarr {remote}").count("store: readable") == 2
    for chunk in range(5):
        here, there = (tmp_path / f"{name}.zarr/c/{chunk}/0" for name in ("here", "there"))
        assert here.read_bytes() == there.read_bytes()
    assert np.array_equal(pixels("out/noisy.png"), sg.denoise(NOISY, sg.load("prior.npz")))


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("denoise typo.png out.png", 2, "typo.png"),
        ("denoise photos/noisy.png out.png --quality good", 2, "good"),
        ("denoise photos/noisy.png out.png --channel-axis 3", 1, "(40, 40, 3)"),
        ("denoise photos/noisy.png out.png --sigma inf", 1, "sigma"),
        ("denoise photos/noisy.png photos/noisy.png", 1, "--overwrite"),
        ("denoise photos/noisy.png typo/out.png", 1, "does not exist"),
        ("denoise photos/noisy.png out.pgn", 1, ".png"),
        ("denoise photos/noisy.png out.png --prior photos/noisy.png", 1, "not a scalegmrf file"),
        ("denoise photos out --prior typo.npz", 1, "typo.npz"),
        ("denoise photos photos --overwrite", 1, "input folder"),
        ("denoise photos out --scheduler typo.json", 1, "typo.json"),
        ("patches typo p.zarr", 2, "typo"),
        ("patches photos photos --overwrite", 1, "never replaced"),
        ("fit typo.zarr prior.npz", 1, "typo.zarr"),
        ("fit typo.zarr photos/noisy.png", 1, "exists"),
        ("fit p.zarr prior.npz --rank 3", 2, "does not take"),
        ("fit p.zarr prior.npz --precision glasso", 2, "needs"),
        ("fit p.zarr prior.npz --checkpoint ./prior.npz", 2, "differ"),
        ("info typo.npz", 1, "typo.npz"),
        ("info photos", 1, "no Zarr array"),
        ("doctor typo.zarr", 1, "cannot read the store"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(run, tmp_path, line, status, cause):
    assert cause in run(line, status)
    assert [path.name for path in tmp_path.rglob("*")] == ["photos", "noisy.png"]
    assert np.array_equal(pixels("photos/noisy.png"), NOISY)
