"""The recipes in cluster/, as far as they go with no GPU, Slurm or Kubernetes.

test_dask_cuda.py runs tls.sh.
"""

import os
import shutil
import sys
from importlib import metadata

import pytest
import skimage.data
import yaml

import scalegmrf as sg
from tests.cluster import harness
from tests.cluster.harness import RECIPES

pytestmark = pytest.mark.dask_cuda

# Stand-ins for Slurm's commands, which run a job's script here.
SBATCH = """#!/bin/sh
cp "$1" job.sh
setsid bash job.sh > job.log 2>&1 < /dev/null &
echo "Submitted batch job $!"
"""
SCANCEL = """#!/bin/bash
kill -KILL -- "-$1"
"""


@pytest.mark.parametrize(
    "recipe", [["one_node.py"], ["slurm.py", "--interface", "lo", "--jobs", "1"]], ids=str
)
def test_the_recipe_fits_through_a_real_dask_cuda_worker(recipe, tmp_path):
    patches = sg.extract_patches(
        [skimage.data.camera()], tmp_path / "p.zarr", 2000, patch_size=4, color="gray"
    )
    for name, script in (("sbatch", SBATCH), ("scancel", SCANCEL)):
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    environment = harness.without_real_gpus()
    environment["PATH"] = f"{tmp_path}{os.pathsep}{environment['PATH']}"
    options = ["p.zarr", "prior.npz", "--components", "2"]
    command = [sys.executable, RECIPES / recipe[0], *recipe[1:], *options]
    hosts = set()

    def has_ended():
        hosts.update(harness.listening_hosts([process]))
        return process.poll() is not None

    with harness.running(command, environment, tmp_path) as process:
        harness.wait_until(has_ended, 300)
    log = (tmp_path / "output.log").read_text()
    assert process.returncode == 0, log
    assert "Falling back" not in log  # so small a job does not open the GPU
    assert hosts == {"127.0.0.1"}
    expected = sg.fit_patch_prior(patches, 2, random_state=0, device="cpu")
    harness.assert_identical(sg.load(tmp_path / "prior.npz").mixture, expected.mixture)
    if recipe[0] == "slurm.py":
        script = (tmp_path / "job.sh").read_text()
        assert "#SBATCH --gres=gpu:1" in script
        assert "tls://127.0.0.1" in script
        assert "--nthreads 8" in script


def closed(schema):
    """The schema, refusing unknown fields, which Kubernetes would drop in silence."""
    if not isinstance(schema, dict):
        return schema
    strict = {key: closed(item) for key, item in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        strict["additionalProperties"] = False
    return strict


def test_the_kubernetes_job_suits_the_operators_schema_and_the_real_commands():
    import jsonschema
    import typer.main
    from dask_cuda.cli import worker

    from scalegmrf.cli.commands import app

    job, policy = yaml.safe_load_all((RECIPES / "kubernetes.yaml").read_text())
    (file,) = [f for f in metadata.files("dask-kubernetes") if f.match("crds/daskjob.yaml")]
    (version,) = yaml.load(file.read_text(), yaml.CSafeLoader)["spec"]["versions"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    jsonschema.Draft4Validator(schema).validate(job["spec"])
    assert list(jsonschema.Draft4Validator(schema).iter_errors(job["spec"] | {"typo": 1}))

    cluster = job["spec"]["cluster"]["spec"]
    fit, work = (part["spec"]["containers"][0] for part in (job["spec"]["job"], cluster["worker"]))
    assert shutil.which(work["args"][0], path=harness.without_real_gpus()["PATH"])
    parsed = worker.make_context("worker", work["args"][1:]).params
    assert parsed["scheduler"] is None  # where an unknown flag would land
    assert not parsed["preload_argv"]
    assert str(parsed["nthreads"]) == work["resources"]["limits"]["cpu"]
    command = typer.main.get_command(app).commands[fit["args"][1]]
    assert command.make_context("fit", fit["args"][2:]).params["checkpoint"].startswith("s3://")
    label = {"dask.org/cluster-name": job["metadata"]["name"]}
    assert policy["spec"]["podSelector"]["matchLabels"] == label
    assert label.items() <= cluster["scheduler"]["service"]["selector"].items()
