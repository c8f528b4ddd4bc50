"""A block of ramps as the kernels see it: reads down the first axis, ramps along the second."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mipscore.compiling import inner_kernel, kernel
from mipscore.instrument.flags import ReadFlag
from mipscore.ramps.fitting.lanes import load, single
from mipscore.vectors import Vector

# Bits of `RampBlock.marks`. A jump is marked at the first read after it.
BREAK = 1
VETO = 2
KEEP = 4

# Plain integers, because kernels compare them in their inner loops.
USED = int(ReadFlag.USED)
RESET = int(ReadFlag.RESET)
AFTER_HIT = int(ReadFlag.AFTER_HIT)
SPIKE = int(ReadFlag.SPIKE)
SHORT_SEGMENT = int(ReadFlag.SHORT_SEGMENT)

TINY_VARIANCE = 1e-6
"""DN²: keeps the covariance of a noiseless ramp invertible."""

FOUND_DTYPE = np.dtype([("ramp", "i4"), ("read", "i2"), ("kind", "u1"), ("dn", "f4"), ("sigma", "f4")], align=True)

Corrector = Callable[..., tuple[np.ndarray, np.ndarray]]
"""From DCE indices to fresh `reads` and `read_flags` of a block: every live pixel of one DCE after another.

That of an `Exposure`, whose frames may be large, also takes a slice of rows.
"""


def join_rows(*tables: np.ndarray) -> np.ndarray:
    """`np.concatenate` for structured arrays of one dtype, which NumPy would copy field by field, far more slowly."""
    return np.concatenate([table.view(np.uint8) for table in tables]).view(tables[0].dtype)


@dataclass(frozen=True, eq=False)
class RampBlock:
    """Corrected ramps and their noise. The jump search fills in `read_flags` and `marks`, so a block is used once."""

    reads: np.ndarray
    """(read, ramp) float32 or float64, DN."""
    read_flags: np.ndarray
    """(read, ramp) uint8."""
    marks: np.ndarray
    """(read, ramp) uint8."""
    white: np.ndarray
    """(ramp,) float32: variance of one read, DN²."""
    walk: np.ndarray
    """(ramp,) float32: variance that each read interval adds beyond photon noise, DN²."""
    photon: np.ndarray
    """(ramp,) float32: photon variance per DN of signal, which is 1 / gain."""
    intervals: np.ndarray | None = None
    """(read,) float32: the time before each read, in mean intervals. None if the reads are evenly spaced.

    Rates and `walk` are then per mean interval. Numba compiles kernels apart for None, so even reads pay nothing.
    """

    def take(self, ramps: np.ndarray) -> "RampBlock":
        """A copy of some of the ramps."""
        per_ramp = self.reads, self.read_flags, self.marks, self.white, self.walk, self.photon
        reads, read_flags, marks, white, walk, photon = (each.take(ramps, axis=-1) for each in per_ramp)
        return RampBlock(reads, read_flags, marks, white, walk, photon, self.intervals)


class Search(NamedTuple):
    """The jump settings in the form that kernels take."""

    threshold: float
    upward: float
    after_hit: int
    """Reads to drop; a value past the ramp's end drops all until the next reset."""
    bend: float
    max_jumps: int


@inner_kernel()
def interval(intervals: np.ndarray | None, read: int) -> np.float32:
    """The time between `read` and the one before it."""
    if intervals is None:
        return np.float32(1)
    return intervals[read]


@inner_kernel()
def elapsed(intervals: np.ndarray | None, first: int, last: int) -> float:
    """The time from read `first` to read `last`."""
    if intervals is None:
        return float(last - first)
    total = 0.0
    for read in range(first + 1, last + 1):
        total += intervals[read]
    return total


@kernel()
def drop_after_hit(read_flags: np.ndarray, marks: np.ndarray, ramp: int, read: int, count: int) -> None:
    for k in range(read, min(read + count, read_flags.shape[0])):
        if read_flags[k, ramp] == RESET:
            break
        if read_flags[k, ramp] == USED and not marks[k, ramp] & KEEP:
            read_flags[k, ramp] = AFTER_HIT


@kernel(inline="always")
def is_linked(read_flags: np.ndarray, marks: np.ndarray, ramp: int, read: int) -> bool:
    """Whether `read` and the one before it belong to one segment."""
    return (read_flags[read, ramp] | read_flags[read - 1, ramp] | (marks[read, ramp] & BREAK)) == 0


@inner_kernel(forceinline=True)
def differences(reads: np.ndarray, read_flags: np.ndarray, marks: np.ndarray, first: int, read: int) -> Vector:
    """For the ramps from `first` on: `read` less the one before it, and whether the two belong to one segment."""
    breaks = load(read_flags, read, first) | load(read_flags, read - 1, first) | (load(marks, read, first) & BREAK)
    return single(load(reads, read, first) - load(reads, read - 1, first)), breaks == 0


@kernel(inline="always")
def record(found: np.ndarray, row: int, ramp: int, read: int, kind: int, dn: float, sigma: float) -> None:
    found[row]["ramp"] = ramp
    found[row]["read"] = read
    found[row]["kind"] = kind
    found[row]["dn"] = dn
    found[row]["sigma"] = sigma


@kernel()
def drop_short_segments(read_flags: np.ndarray, marks: np.ndarray, min_reads: int) -> None:
    n, ramps = read_flags.shape
    for ramp in range(ramps):
        start = 0
        for read in range(1, n + 1):
            if read == n or not is_linked(read_flags, marks, ramp, read):
                if read - start < min_reads and read_flags[start, ramp] == USED:
                    read_flags[start:read, ramp] = SHORT_SEGMENT
                start = read


def linked(block: RampBlock) -> np.ndarray:
    """(read − 1, ramp): true for each difference that lies within a segment."""
    return (block.read_flags[1:] | block.read_flags[:-1] | (block.marks[1:] & BREAK)) == 0
