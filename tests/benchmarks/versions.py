"""Time jobs in this version, in the released one and in the peers, each in a process of its own, turn by turn."""

import functools
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

RELEASED = "f2e6f215549e4a3f61216dbca789e3d654b037fb"
"""Version 1.0.0."""
ROOT = Path(__file__).resolve().parents[2]
RUNS = 5

_WORKER = """
import sys, time
exec(sys.argv[1])
for line in sys.stdin:
    start = time.perf_counter()
    exec(line)
    print(time.perf_counter() - start, flush=True)
"""


@functools.cache
def released():
    """The environment in which Python imports the released version, unpacked from git."""
    folder = Path(tempfile.gettempdir(), f"mipsview-{RELEASED[:8]}")
    if not folder.exists():
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(["git", "archive", RELEASED], cwd=ROOT))) as tar:
            tar.extractall(folder, filter="data")
        (folder / "resources").rename(folder / "mipsview_resources")
    return {"PYTHONPATH": os.pathsep.join([str(folder), str(folder / "core")])}


@contextmanager
def worker(setup, **environment):
    """A function that runs one line of Python in a new process, after `setup`, and gives its wall time."""
    command = [sys.executable, "-P", "-c", _WORKER, setup]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | environment, text=True, **pipes) as process:

        def run(line):
            print(line, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield run


def alternating(*jobs, runs=RUNS):
    """The median of what each job returns, over several rounds of all of them. One round before those warms them up."""
    rounds = [[job() for job in jobs] for _ in range(runs + 1)]
    return [statistics.median(each) for each in zip(*rounds[1:], strict=True)]
