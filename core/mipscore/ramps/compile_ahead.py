"""Compile the kernels of the first ramp into the cache, by running them on a few flat ramps.

The window compiles the corrections of the reads itself, as it needs them first, and then whatever is left of these.
"""

import gc
import sys

import numpy as np

from mipscore.ramps.fitting import likelihood
from mipscore.ramps.fitting.block import FOUND_DTYPE, RampBlock, Search, drop_short_segments, linked
from mipscore.ramps.fitting.readout_jumps import mark_readout_jumps
from mipscore.ramps.noise import _curvature_sums
from mipscore.ramps.slopes import _tally_flags

_READS, _RAMPS = 8, 32


def _flat_ramps() -> RampBlock:
    read_flags, marks = np.zeros((2, _READS, _RAMPS), np.uint8)
    return RampBlock(np.zeros((_READS, _RAMPS), np.float32), read_flags, marks, *np.ones((3, _RAMPS), np.float32))


def search() -> None:
    """The slowest kernel by far."""
    block, rates = _flat_ramps(), np.zeros(_RAMPS, np.float32)
    ramps = block.reads, block.read_flags, block.marks, block.white, block.walk, block.photon
    found = rates, np.empty(_RAMPS, FOUND_DTYPE), block.reads.copy()
    likelihood.search(*ramps, Search(4.0, 4.0, 0, 0.0, 1), *found, None, *likelihood.workspace(_READS))


def fit() -> None:
    """The other kernels, from the last that a first fit needs, so that this process and the window meet halfway."""
    block = _flat_ramps()
    _tally_flags(block.read_flags)
    drop_short_segments(block.read_flags, block.marks, 2)
    mark_readout_jumps(block, np.zeros(_RAMPS, np.int64), 5.0, 0.0)
    _curvature_sums(block.reads, linked(block), 1)
    likelihood.fit(block.reads, block.read_flags, block.marks, block.white, block.walk, block.photon, None)


if __name__ == "__main__":
    gc.disable()  # the process is short, and the compiler makes millions of objects
    for job in sys.argv[1:]:
        {"search": search, "fit": fit}[job]()
