"""Kernels run wherever they are installed, and say when they compile."""

import os
import subprocess
import sys

import pytest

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
