"""Compile the kernels of the first ramp into the cache, by running them on a few flat ramps.

Meanwhile the window compiles whichever of them it needs next, unless this process has finished it.
"""

import gc
import sys

import numpy as np

from mipscore.ramps.fitting import likelihood
from mipscore.ramps.fitting.block import FOUND_DTYPE, RampBlock, Search, drop_short_segments, linked

_READS = 8
_RAMPS = 32


def _flat_ramps() -> RampBlock:
    read_flags, marks = np.zeros((2, _READS, _RAMPS), np.uint8)
    return RampBlock(np.zeros((_READS, _RAMPS), np.float32), read_flags, marks, *np.ones((3, _RAMPS), np.float32))


def search() -> None:
    """The slowest kernel by far."""
    block = _flat_ramps()
    rates = np.zeros(_RAMPS, np.float32)
    ramps = block.reads, block.read_flags, block.marks, block.white, block.walk, block.photon
    found = rates, np.empty(_RAMPS, FOUND_DTYPE), block.reads.copy()
    likelihood.search(*ramps, Search(4.0, 4.0, 0, 0.0, 1, 0.0), *found, None, *likelihood.workspace(_READS))


def fit() -> None:
    """The other kernels, from the last that a first fit needs, so that this process and the window meet halfway.

    Each is imported in its turn, as the window may be waiting for the one before.
    """
    from mipscore.ramps.fitting.readout_jumps import mark_readout_jumps

    block = _flat_ramps()
    mark_readout_jumps(block, np.zeros(_RAMPS, np.int64), 5.0, 0.0)
    drop_short_segments(block.read_flags, block.marks, 2)

    from mipscore.ramps import germanium, noise, saturation, slopes
    from mipscore.ramps.fitting import bends, curves, solution

    slopes._tally_flags(block.read_flags, block.white, np.zeros(_RAMPS, bool))
    noise._curvature_sums(block.reads, linked(block), 1)
    curves.without_curves(block, curves.find_runs(block, block, block.walk).smooth, block.walk)
    curves.find_doubtful(block, np.empty(0, FOUND_DTYPE), block.walk)
    bends.remove_curvature(block, block.walk)
    solution.solve(block, block.walk, block.photon)
    # The window gets to these first, unless it is simulating the demo.
    saturation.flag_saturation(block.reads, block.read_flags, np.inf)
    raw = np.zeros((1, 1, 1), np.uint16)
    pixel = np.zeros(1, np.uint32)
    raw.flags.writeable = False
    table = np.zeros(1, np.uint16), np.zeros((1, 1, 2), np.float32)
    germanium._convert(raw, np.zeros(1, np.int64), pixel, np.zeros((1, 1), np.uint8), 0, np.zeros(1, np.int32), *table)


if __name__ == "__main__":
    gc.disable()  # the process is short, and the compiler makes millions of objects
    for job in sys.argv[1:]:
        {"search": search, "fit": fit}[job]()
