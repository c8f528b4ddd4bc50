"""Time jobs turn by turn, so that a busy machine slows them all alike."""

import statistics
import subprocess
import sys
from contextlib import contextmanager

RUNS = 5

_WORKER = """
import sys, time
exec(sys.argv[1])
for line in sys.stdin:
    start = time.perf_counter()
    exec(line)
    print(time.perf_counter() - start, flush=True)
"""


@contextmanager
def worker(setup):
    """A function that runs one line of Python in a new process, after `setup`, and gives its wall time."""
    command = [sys.executable, "-P", "-c", _WORKER, setup]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:

        def run(line):
            print(line, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield run


def alternating(*jobs, runs=RUNS):
    """The median of what each job returns, over several rounds of all of them. One round before those warms them up."""
    rounds = [[job() for job in jobs] for _ in range(runs + 1)]
    return [statistics.median(each) for each in zip(*rounds[1:], strict=True)]
