import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource
from scalegmrf.engine.runners.heap import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        b"x" * 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

before = faults()
with reusing_memory():
    during = faults()
print(before, during, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_task_reuses_freed_pages_and_leaves_dasks_setting_as_it_was():
    command = [sys.executable, "-c", SCRIPT]
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    before, during, after = map(int, subprocess.check_output(command, env=environment).split())
    assert during < before / 10
    assert after > before / 2
