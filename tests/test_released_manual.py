"""Programs written against release 0.1.0 keep working: the code blocks of its manual run.

The fixtures are verbatim copies. If one fails, mend the package and leave the fixture alone.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.imaging.photographs import color

pytestmark = pytest.mark.slow

PAGES = sorted((Path(__file__).parent / "fixtures" / "manual-0.1.0").iterdir())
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
    return joined_blocks(page, r"(?:ba)?sh\n(?=scalegmrf)")


def assert_runs(command, folder, **variables):
    result = subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_no_page_is_passed_over():
    assert [bool(program(page)) + bool(commands(page)) for page in PAGES] == [1] * 10


@pytest.mark.parametrize("page", [*filter(program, PAGES)], ids=lambda page: page.stem)
def test_the_python_blocks_run(page, tmp_path):
    (tmp_path / "page.py").write_text(program(page), "utf-8")
    assert_runs([sys.executable, "page.py"], tmp_path)


@pytest.mark.parametrize("page", [*filter(commands, PAGES)], ids=lambda page: page.stem)
def test_the_commands_run(page, tmp_path):
    names = ["photos/a", "bsds500/train/a", "noisy/a", "noisy", "scratched", "blurred"]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(color(64)).save(tmp_path / f"{name}.png")
    Image.fromarray(np.eye(64, dtype=bool)).save(tmp_path / "mask.png")
    np.save(tmp_path / "kernel.npy", np.ones((1, 3)) / 3)
    script = SHELL_PRELUDE + commands(page)
    assert_runs(["bash", "-ec", script], tmp_path, SCALEGMRF_DATA=str(tmp_path))
