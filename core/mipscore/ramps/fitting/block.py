"""A block of ramps as the kernels see it: reads down the first axis, ramps along the second.

A read that averages N frames, δ apart, has 1/N of the white variance of one. It has also collected less variance
than a single read at its mean time, by the correlated variance of a time δ (N² − 1) / 6N. That acts exactly as a
negative white noise, so the same solver serves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mipscore.compiling import inner_kernel, kernel
from mipscore.instrument.flags import ReadFlag
from mipscore.vectors import Vector, load_padded, single, where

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

SWEEP_MATH = {"contract", "nsz"}
"""What the compiler may do in a sweep along the reads: fuse a product with a sum, and ignore the sign of zero."""

_EVEN = 1e-7
"""Intervals that agree to this fraction count as equal."""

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
    averaging: float = 0.0
    """For reads that each average several frames: see `averaging_of`."""
    shared_curvature: np.ndarray | None = None
    """(ramp,) float32: the `Solution.curvature` of the shape that has been taken out of the reads."""

    def take(self, ramps: np.ndarray) -> "RampBlock":
        """A copy of some of the ramps."""
        per_ramp = {name: getattr(self, name) for name in _PER_RAMP if getattr(self, name) is not None}
        return replace(self, **{name: values.take(ramps, axis=-1) for name, values in per_ramp.items()})

    def with_own_flags(self) -> "RampBlock":
        """The same ramps, to be searched without changing this block."""
        return replace(self, read_flags=self.read_flags.copy(), marks=self.marks.copy())

    def correlated_at(self, rates: np.ndarray) -> np.ndarray:
        """(ramp,): the variance that each interval adds at these rates in DN per interval, photon noise included."""
        return self.walk + self.photon * np.maximum(rates, 0)

    def white_at(self, correlated: np.ndarray) -> np.ndarray:
        """(ramp,): the white variance with which single reads would covary as these do. It may be negative."""
        return self.white - np.float32(self.averaging) * correlated if self.averaging else self.white


_PER_RAMP = "reads", "read_flags", "marks", "white", "walk", "photon", "shared_curvature"


def averaging_of(frames: int, frame_time: float, read_time: float) -> float:
    """How much of one interval's correlated variance a read loses by averaging `frames` that are `frame_time` apart.

    The mean of N frames covaries with later reads as one read at their mean time would. Its own variance is that of
    a read earlier by (N² − 1) / 6N frame times, and that difference acts as a negative white noise.
    """
    return (frames**2 - 1) / (6 * frames) * frame_time / read_time


def relative_intervals(times: np.ndarray) -> np.ndarray | None:
    """`RampBlock.intervals` for reads at these rising times."""
    steps = np.diff(times)
    if np.ptp(steps) < _EVEN * steps.mean():
        return None
    return np.append(1, steps / steps.mean()).astype(np.float32)


class Search(NamedTuple):
    """The jump settings in the form that kernels take."""

    threshold: float
    upward: float
    after_hit: int
    """Reads to drop; a value past the ramp's end drops all until the next reset."""
    bend: float
    max_jumps: int
    averaging: float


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
    flags = load_padded(read_flags, read, first) | load_padded(read_flags, read - 1, first)
    breaks = flags | (load_padded(marks, read, first) & BREAK)
    return single(load_padded(reads, read, first) - load_padded(reads, read - 1, first)), breaks == 0


@inner_kernel(fastmath=SWEEP_MATH, forceinline=True)
def factor_step(pivot: Vector, use: Vector, white: Vector, correlated: Vector) -> tuple[Vector, Vector]:
    """One row of C = L D Lᵀ (see `likelihood`): its −L and 1 / D, from the `pivot` 1 / D of the row before.

    `white` is the variance of a read, and `correlated` what this interval adds. A difference not in `use` gets zeros.
    """
    coupling = where(use, white, 0)
    return coupling * pivot, where(use, 1, 0) / (2 * white + correlated - coupling * white * pivot)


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


def sum_down(values: np.ndarray) -> np.ndarray:
    """(ramp,): sums along the reads, always in one order. NumPy's order and rounding differ for a lone ramp."""
    total = np.zeros(values.shape[1:])
    for row in values:
        total += row
    return total


def linked(block: RampBlock) -> np.ndarray:
    """(read − 1, ramp): true for each difference that lies within a segment."""
    return (block.read_flags[1:] | block.read_flags[:-1] | (block.marks[1:] & BREAK)) == 0
