"""Numba does not check indices unless asked to, so a fault in a kernel could pass every other test."""

import os
import subprocess
import sys

import pytest

from support.simulated import tiny

SCRIPT = """
import gc, sys
gc.disable()  # the compiler makes millions of objects
import numba, numpy as np, mipscore

try:
    numba.njit(lambda a: a[1])(np.zeros(1))
    sys.exit("bounds are not checked")
except IndexError:
    pass
rng = np.random.default_rng(0)
for method in ("likelihood", "paper"):
    for n in (2, 3, 4, 5, 33):
        reads = np.cumsum(rng.choice([1, 1, 1, 30, -30, 500], (n, 333)) * rng.uniform(0, 300, 333), axis=0)
        reads[rng.random(reads.shape) < 0.1] = np.nan
        for times in 1.0, rng.uniform(0.1, 9, n).cumsum():
            mipscore.fit_ramps(reads, times, 7.0, 5.0, method=method, saturation=60000, reject_after_hit=3)
        mipscore.fit_ramps(reads.clip(0, 4095), 1.0, 7.0, 5.0, method=method)
for n in (5, 33):
    mipscore.fit_ramps(rng.normal(50, 9, (n, 3333)).cumsum(axis=0), 1.0, 7.0, read_noise=None)
for folder in sys.argv[1:]:
    mipscore.reduce(mipscore.load(folder))
"""


@pytest.mark.first
def test_no_kernel_reads_or_writes_outside_its_arrays(tmp_path):
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    command = [sys.executable, "-c", SCRIPT, tiny(70), tiny(160), tiny(24), tiny(24, readout="raw")]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
