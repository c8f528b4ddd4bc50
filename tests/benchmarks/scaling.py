"""Time and peak memory against size, and the time to compile the kernels. Each job has a new process."""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace

from common import REFERENCE, heading, row

from mipscore.simulate.parameters import ObservingPlan, Simulation
from support.simulated import raw_files, simulated, tiny

# Linux only. Unlike getrusage, VmHWM does not count the parent's memory.
JOB = """
import os, re, sys, tempfile, time
import mipscore
recipe = mipscore.Recipe()
for step in os.environ.get("STEPS_ON", "").split():
    recipe = recipe.set(step + ".enabled", True)
for folder in sys.argv[1:]:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as out:
        mipscore.reduce(mipscore.load(folder), recipe).write(out)
print(time.perf_counter() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
TENFOLD = replace(REFERENCE, plan=ObservingPlan(legs=70, leg_dces=202))
SUR = Simulation(band=24, plan=ObservingPlan(legs=14, leg_dces=101))
JOBS = {
    "Reference job": (REFERENCE, {}),
    "Ten times that": (TENFOLD, {}),
    "Ten times that, on 16 threads": (TENFOLD, {"MIPSVIEW_THREADS": "16"}),
    "24 µm SUR scan": (SUR, {}),
    "The same on 16 threads": (SUR, {"MIPSVIEW_THREADS": "16"}),
    "The same with jailbars and self-calibration": (SUR, {"STEPS_ON": "jailbars self_calibration"}),
}


def run(*folders, **environment):
    """Seconds from the files of the last folder to its export, and the peak MB."""
    output = subprocess.check_output([sys.executable, "-c", JOB, *folders], env=os.environ | environment)
    seconds, kibibytes = map(float, output.split())
    return seconds, kibibytes * 1024 / 1e6


def main():
    heading("Job", "DCEs", "Raw files (MB)", "Read, reduce, export (s)", "Peak memory (MB)", "3 × raw + 500")
    for name, (simulation, environment) in JOBS.items():
        folders = tiny(simulation.band), simulated(simulation)
        run(folders[0], **environment)
        files, (seconds, peak) = raw_files(folders[1]), run(*folders, **environment)
        size = sum(path.stat().st_size for path in files) / 1e6
        row(name, len(files), f"{size:.0f}", f"{seconds:.1f}", f"{peak:.0f}", f"{3 * size + 500:.0f}")
    with tempfile.TemporaryDirectory() as cache:
        first, second = (run(tiny(70), NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
    print(f"\nCompiling the 70 µm kernels: {first - second:.0f} s")
