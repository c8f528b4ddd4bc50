"""Time and peak memory against size. Each job has a new process.

ROWS="ten survey" in the environment chooses rows by their keys, and ROWS=all gives every one. The simulated files are
kept in the temporary folder for the next run.
"""

import hashlib
import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from common import REFERENCE, heading, row
from turns import RUNS

from mipscore.simulate.parameters import ObservingPlan, Simulation, Sky
from mipscore.simulate.run import simulate
from support.simulated import TINY, raw_files

# Linux only. Unlike getrusage, VmHWM does not count the parent's memory.
JOB = """
import re, sys, tempfile, time
import mipscore
for folder in sys.argv[1:]:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as out:
        mipscore.reduce(mipscore.load(folder)).write(out)
print(time.perf_counter() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
TENFOLD = replace(REFERENCE, plan=ObservingPlan(legs=70, leg_dces=202))
SUR = Simulation(band=24, plan=ObservingPlan(legs=14, leg_dces=101))
# Half an hour each, scanned in five directions.
SURVEY = [
    Simulation(
        aorkey=91000001 + aor,
        sky=Sky(star_field=600.0),
        plan=ObservingPlan(legs=7, leg_dces=51, angle=36.0 * (aor % 5)),
    )
    for aor in range(20)
]
MANY_THREADS = {"MIPSVIEW_THREADS": "16"}
# The title, the AORs, the environment, and the number of runs.
JOBS = {
    "reference": ("Reference job", [REFERENCE], {}, RUNS),
    "reference16": ("The same on 16 threads", [REFERENCE], MANY_THREADS, 1),
    "sur": ("24 µm SUR scan", [SUR], {}, RUNS),
    "sur16": ("The same on 16 threads", [SUR], MANY_THREADS, 1),
    "ten": ("Ten times the reference job", [TENFOLD], {}, 1),
    "ten16": ("The same on 16 threads", [TENFOLD], MANY_THREADS, 1),
    "sur_ten": ("Ten times the SUR scan", [replace(SUR, plan=ObservingPlan(legs=70, leg_dces=202))], {}, 1),
    "survey": ("20 overlapping 70 µm AORs", SURVEY, {}, 1),
}
USUAL_ROWS = "reference reference16 sur sur16"


def kept(*simulations):
    """One folder with all these AORs."""
    name = hashlib.sha256(repr(simulations).encode()).hexdigest()[:16]
    folder = Path(tempfile.gettempdir(), "mipsview-benchmarks", name)
    for simulation in simulations:
        if not (folder / (truth := f"truth_{simulation.aorkey}.fits")).exists():
            simulate(folder, simulation, truth_name=truth, overwrite=True)
    return folder


def run(*folders, **environment):
    """Seconds from the files of the last folder to its export, and the peak MB."""
    output = subprocess.check_output([sys.executable, "-P", "-c", JOB, *folders], env=os.environ | environment)
    seconds, kibibytes = map(float, output.split())
    return seconds, kibibytes * 1024 / 1e6


def measure(title, simulations, environment, runs):
    first = simulations[0]
    # The small job that loads the kernels has as many AORs as it takes to use them all.
    small = kept(*(replace(TINY[first.band], aorkey=each.aorkey) for each in simulations[:2]))
    folder = kept(*simulations)
    run(small, **environment)
    times, peaks = zip(*(run(small, folder, **environment) for _ in range(runs)), strict=True)
    files = raw_files(folder)
    size = sum(path.stat().st_size for path in files) / 1e6
    row(
        title,
        len(files),
        f"{size:.0f}",
        f"{statistics.median(times):.1f}",
        f"{max(peaks):.0f}",
        f"{3 * size + 500:.0f}",
    )


def main():
    wanted = os.environ.get("ROWS", USUAL_ROWS).replace("all", " ".join([*JOBS, "compiling"])).split()
    if unknown := set(wanted) - {*JOBS, "compiling"}:
        sys.exit(f"no such row: {', '.join(unknown)}; choose from {', '.join(JOBS)}, compiling, all")
    heading("Job", "DCEs", "Raw files (MB)", "Time (s)", "Peak memory (MB)", "Target (MB)")
    for key in filter(JOBS.__contains__, wanted):
        measure(*JOBS[key])
    if "compiling" in wanted:
        with tempfile.TemporaryDirectory() as cache:
            first, second = (run(kept(TINY[70]), NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
        print(f"\nCompiling the 70 µm kernels: {first - second:.0f} s")
