"""The reference job, passing simulations, timing, and Markdown tables."""

import statistics
import tempfile
import time
from contextlib import contextmanager

import numpy as np

from mipscore.simulate.parameters import ObservingPlan, Simulation
from mipscore.simulate.run import simulate

REFERENCE = Simulation(plan=ObservingPlan(legs=14, leg_dces=101))
"""A 70 µm medium scan of 1414 DCEs."""


@contextmanager
def passing(**fields):
    """The folder of a simulation that is deleted after use, as many seeds together would take gigabytes."""
    with tempfile.TemporaryDirectory() as folder:
        yield simulate(folder, Simulation(**fields))


def once(work, *arguments):
    """The wall time of one call."""
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def seconds(work, repeats=5):
    """The median wall time, after one call that is not counted."""
    return statistics.median([once(work) for _ in range(repeats + 1)][1:])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def span(values):
    """The least and the greatest, to two figures."""
    least, greatest = (f"{each:#.2g}".rstrip(".") for each in (np.min(values), np.max(values)))
    return least if least == greatest else f"{least} to {greatest}"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
