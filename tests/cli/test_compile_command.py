import subprocess
import sys

import pytest

from scalegmrf import jit
from scalegmrf.cli.compile_command import compile_ahead

# Other sizes, seeds and settings than the command's own.
ORDINARY_JOBS = """
import tempfile
import numpy as np, skimage.data, scalegmrf as sg
from numba.core import event

with event.install_recorder("numba:compile") as recorder, tempfile.TemporaryDirectory() as folder:
    for dtype in ("f4", "f8"):
        X = np.random.default_rng(1).normal(size=(3000, 11)).cumsum(axis=1).astype(dtype)
        sg.GMRFMixture(3, random_state=1).fit(X).predict(X)
        wider = np.random.default_rng(1).normal(size=(600, 40)).cumsum(axis=1).astype(dtype)
        sg.GMRFMixture(2, random_state=1).fit(wider)
        sg.GMRF(sg.DebiasedGlasso(0.2)).fit(X).score(X)
    patches = sg.extract_patches([skimage.data.camera()], f"{folder}/p", 3000, color="gray")
    sg.fit_patch_prior(patches, 5, max_iter=3)
    sg.denoise(skimage.data.coffee()[:70, :90], sigma=15)
print(*{happening.data["dispatcher"].py_func.__qualname__ for _, happening in recorder.buffer})
"""


@pytest.mark.slow
def test_ordinary_jobs_compile_nothing_afterwards():
    compile_ahead(quiet=True)
    result = subprocess.run([sys.executable, "-c", ORDINARY_JOBS], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == []


def test_compiling_for_nothing_is_refused(monkeypatch):
    monkeypatch.setattr(jit, "_writable_cache", lambda _: None)
    with pytest.raises(PermissionError, match="NUMBA_CACHE_DIR"):
        compile_ahead()
