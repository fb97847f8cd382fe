"""Kernels run wherever they are installed, and say when they compile."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import scalegmrf

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses a pseudo-terminal and limits")

KERNELS = """
from scalegmrf.jit import kernel

@kernel
def double(x):
    return 2 * x
"""
PROGRAM = """
import gc, kernels
print(kernels.double(21), "loaded" if kernels.double.stats.cache_hits else "compiled")
assert gc.isenabled()
"""
# Permissions do not bind root, so this refuses the file by which Numba tries a folder.
READ_ONLY = """
import tempfile
def refuse(*_, **__):
    raise PermissionError("Read-only file system")
tempfile.TemporaryFile = refuse
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    environment = {key: item for key, item in os.environ.items() if not key.startswith("NUMBA")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "kernels.py" / "no folder"), "TERM": "xterm"}
    environment |= {"HOME": environment["XDG_CACHE_HOME"]}

    def run(prelude="", stderr=subprocess.PIPE):
        command = [sys.executable, "-B", "-c", prelude + PROGRAM]
        streams = {"stdout": subprocess.PIPE, "stderr": stderr, "text": True}
        return subprocess.run(command, cwd=tmp_path, env=environment, check=True, **streams)

    return run


def test_a_kernel_runs_with_nowhere_to_keep_it(run, tmp_path):
    (tmp_path / "__pycache__").touch()  # so that not even root can make this folder
    result = run()
    assert result.stdout == "42 compiled\n"
    assert "Set NUMBA_CACHE_DIR" in result.stderr


@pytest.mark.slow
def test_a_kernel_runs_on_a_full_disk_and_older_code_is_not_taken_for_it(run, tmp_path):
    first = run()
    assert (first.stdout, first.stderr) == ("42 compiled\n", "")  # which is not a terminal
    (tmp_path / "kernels.py").write_text(KERNELS.replace("2 * x", "10 * x"))
    assert run(FULL_DISK).stdout == "210 compiled\n"
    assert run().stdout == "210 compiled\n"


def test_compiling_is_announced_on_a_terminal_and_then_serves_a_read_only_install(run):
    reading, writing = os.openpty()
    with open(reading) as screen, open(writing, "w") as terminal:
        assert run(stderr=terminal).stdout == "42 compiled\n"
        assert run(READ_ONLY, stderr=terminal).stdout == "42 loaded\n"
        print("end", file=terminal, flush=True)
        (line,) = iter(screen.readline, "end\n")
    assert "compiling" in line


PACKAGE = {
    "__init__.py": "from kernels.outer import double",
    "outer.py": "from scalegmrf.jit import kernel\nfrom kernels.parts import (\n    inner,\n)\n"
    "@kernel\ndef double(x):\n    return inner.scale(x)",
    "parts/__init__.py": "",
    "parts/inner.py": "from scalegmrf.jit import kernel\nfrom ..constants import FACTOR\n"
    "@kernel\ndef scale(x):\n    return FACTOR * x",
    "constants.py": "FACTOR = 2",
    "unrelated.py": "",
}


@pytest.fixture
def package(run, tmp_path):
    for name, source in PACKAGE.items():  # a package takes precedence over kernels.py
        (tmp_path / "kernels" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "kernels" / name).write_text(source)
    return tmp_path / "kernels"


@pytest.mark.slow
def test_a_change_to_any_source_of_a_kernel_compiles_it_again_and_no_other_does(run, package):
    assert run().stdout == "42 compiled\n"
    n_files = len([*package.rglob("*.nb?")])
    (package / "unrelated.py").write_text("FACTOR = 5")
    assert run().stdout == "42 loaded\n"
    (package / "parts/inner.py").write_text(PACKAGE["parts/inner.py"] + " + 1")
    assert run().stdout == "43 compiled\n"
    (package / "constants.py").write_text("FACTOR = 3")
    assert run(READ_ONLY).stdout == "64 compiled\n"
    assert run().stdout == "64 compiled\n"
    assert len([*package.rglob("*.nb?")]) == n_files == 4


def test_an_upgrade_under_a_running_process_does_not_pass_its_code_off_as_new(run, package):
    upgrade = "import kernels, pathlib; pathlib.Path('kernels/constants.py').write_text('FACTOR=3')"
    assert run(upgrade).stdout == "42 compiled\n"
    assert run().stdout == "63 compiled\n"


def test_no_kernel_is_cached_behind_this_modules_back():
    sources = Path(scalegmrf.__file__).parent.rglob("*.py")
    words = ("cache=True", "import caching", "core.caching")
    users = [path.name for path in sources if any(w in path.read_text("utf-8") for w in words)]
    assert users == ["jit.py"]
