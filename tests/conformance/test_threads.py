"""One seed gives one model, whatever was imported first and however many threads there are."""

import os
import subprocess
import sys

import pytest

FITS = """
import hashlib, numpy as np, scalegmrf as sg
X = np.random.default_rng(0).normal(size=(6000, 6)).cumsum(axis=1)
for model in sg.GMRFMixture(5, max_iter=2), sg.GaussianMixture(5, max_iter=2):
    print(hashlib.sha256(model.set_params(random_state=0).fit(X).means_.tobytes()).hexdigest())
"""
# As restoring an image does, before scikit-learn has brought its OpenMP.
LIMITING_BLAS = """
from scalegmrf.engine.runners.blas import one_blas_thread
with one_blas_thread():
    pass
"""


def printed(program, n_threads):
    names = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"
    environment = os.environ | dict.fromkeys(names, str(n_threads)) | {"OMP_WAIT_POLICY": "passive"}
    return subprocess.check_output([sys.executable, "-Wignore", "-c", program], env=environment)


@pytest.mark.slow
def test_threads_and_imports_change_nothing():
    expected = printed(FITS, 1)
    assert len(expected.split()) == 2
    assert printed(LIMITING_BLAS + FITS, 4) == expected
