"""Programs written against a release keep working: the code blocks of its manual run.

The fixtures are verbatim copies. If one fails, mend the package and leave the fixture alone.
"""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from distributed import LocalCluster
from PIL import Image

import scalegmrf as sg
from tests import test_documentation as todays_manual
from tests.imaging.photographs import color
from tests.servers import KEY, SECRET, s3_server

pytestmark = pytest.mark.slow

PAGES = sorted((Path(__file__).parent / "fixtures").glob("manual-*/*.txt"), reverse=True)
# The manual's commands train a full prior. The last value of an option counts, so these shrink it.
SHELL_PRELUDE = f"""
scalegmrf() {{
  case $1 in
    patches) set -- "$@" --n-patches 3000 ;;
    fit) set -- "$@" --components 2 ;;
  esac
  "{sys.executable}" -m scalegmrf "$@"
}}
"""


def joined_blocks(page, opening):
    pattern = rf"^```{opening}(.*?)^```"
    return "\n".join(re.findall(pattern, page.read_text("utf-8"), re.MULTILINE | re.DOTALL))


def program(page):
    return joined_blocks(page, r"python\n")


def commands(page):
    lines = joined_blocks(page, r"(?:ba)?sh\n(?=scalegmrf)").splitlines()
    return [line for line in lines if line.startswith("scalegmrf")]


def pages_with_a_program_of_their_own():
    """Leaves out what, comments aside, runs already: in a later manual or in today's."""
    seen = {ast.dump(ast.parse(todays_manual.code_of(page))) for page in todays_manual.PAGES}
    for page in filter(program, PAGES):
        if (tree := ast.dump(ast.parse(program(page)))) not in seen:
            seen.add(tree)
            yield page


def pages_with_commands_of_their_own():
    seen = []
    for page in filter(commands, PAGES):
        if not any(set(commands(page)) <= later for later in seen):
            seen.append(set(commands(page)))
            yield page


def name_of(page):
    return f"{page.parent.name}/{page.stem}"


def assert_runs(command, folder, **variables):
    result = subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_no_page_is_passed_over():
    assert [bool(program(page) or commands(page)) for page in PAGES] == [True] * (10 + 18)


@pytest.mark.parametrize("page", [*pages_with_a_program_of_their_own()], ids=name_of)
def test_the_python_blocks_run(page, tmp_path):
    (tmp_path / "page.py").write_text(program(page), "utf-8")
    assert_runs([sys.executable, "page.py"], tmp_path)


@pytest.fixture
def inputs(tmp_path):
    """A folder with the files that the manuals' commands name."""
    picture = color(64)
    planes = np.moveaxis(picture[:32, :32, [0, 1, 2, 1]], -1, 0)
    for name in ["photos/a", "bsds500/train/a", "noisy/a", "noisy", "scratched", "blurred"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(tmp_path / f"{name}.png")
    Image.fromarray(np.eye(64, dtype=bool)).save(tmp_path / "mask.png")
    np.save(tmp_path / "kernel.npy", np.ones((1, 3)) / 3)
    tifffile.imwrite(tmp_path / "stack.ome.tif", planes[:2], metadata={"axes": "ZYX"})
    tifffile.imwrite(tmp_path / "four-planes.tif", planes, photometric="minisblack")
    bands = np.moveaxis(planes, 0, -1)
    tifffile.imwrite(tmp_path / "rgb-nir.tif", bands, photometric="rgb", extrasamples=[0])
    zarr.create_array(tmp_path / "cells.zarr", data=planes[0])
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1.0, 1.0]}]}
    image = {"axes": [{"name": name, "type": "space"} for name in "yx"], "datasets": [level]}
    ome = {"ome": {"version": "0.5", "multiscales": [image]}}
    group = zarr.create_group(tmp_path / "cells.ome.zarr", attributes=ome)
    group.create_array("0", data=planes[0], dimension_names=["y", "x"])
    return tmp_path


@pytest.fixture
def bucket_and_cluster(inputs, monkeypatch):
    """s3://bucket and the cluster of scheduler.json, both on loopback."""
    with s3_server() as server:
        server.files.put(str(inputs / "cells.zarr"), "bucket/stack.zarr", recursive=True)
        for name, value in {
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": server.options["endpoint_url"],
            "FSSPEC_S3_ENDPOINT_URL": server.options["endpoint_url"],
        }.items():
            monkeypatch.setenv(name, value)
        with LocalCluster(
            n_workers=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"scheduler_file": str(inputs / "scheduler.json")},
        ):
            yield


@pytest.mark.parametrize("page", [*pages_with_commands_of_their_own()], ids=name_of)
def test_the_commands_run(page, inputs, request):
    lines = commands(page)
    if any("s3://" in line for line in lines):
        request.getfixturevalue("bucket_and_cluster")
    if lines[0].startswith("scalegmrf fit"):
        sg.extract_patches(inputs / "photos", inputs / "patches.zarr", 3000, random_state=0)
    if page.stem == "image-files":  # its two commands are alternatives, with one output
        lines.insert(1, "rm clean.tif")
    script = SHELL_PRELUDE + "\n".join(lines)
    assert_runs(["bash", "-ec", script], inputs, SCALEGMRF_DATA=str(inputs))
