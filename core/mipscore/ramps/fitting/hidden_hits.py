"""Hits that fall in the reads rejected after a reset.

They leave no step to find, yet at 160 µm they change the slope until the next reset like any other. They do raise the
level from which the ramp starts, which is otherwise the same after each of a pixel's resets.
"""

from dataclasses import dataclass

import numpy as np

from mipscore.compiling import inner_kernel, kernel
from mipscore.ramps.fitting.block import RESET, USED, VETO, RampBlock, drop_after_hit
from mipscore.robust import nanmedian, robust_std

_RATE_READS = 15
_FEWEST_DCES = 10
_SIGNAL_SHARE = 0.05
"""Of the signal since the reset: how far a bright ramp may depart from a line in its first reads."""


@inner_kernel()
def _insert_in_order(ordered: np.ndarray, count: int, value: float) -> None:
    """Keep the first `count` + 1 values in order. Numba takes seconds to compile its own median."""
    while count and ordered[count - 1] > value:
        ordered[count] = ordered[count - 1]
        count -= 1
    ordered[count] = value


@inner_kernel()
def _median_of_ordered(ordered: np.ndarray, count: int) -> float:
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2


@kernel()
def _starts(reads: np.ndarray, read_flags: np.ndarray) -> np.ndarray:
    """(3, reset, ramp), for the opening and the mid-DCE reset: the first read used, the level, and the signal since."""
    n, ramps = reads.shape
    found = np.full((3, 2, ramps), np.nan, np.float32)
    ordered = np.zeros(_RATE_READS, np.float32)
    for ramp in range(ramps):
        rejected = 0
        for k in range(n):
            if rejected and read_flags[k, ramp] == USED:
                count = 0
                while count < _RATE_READS and k + count + 1 < n and read_flags[k + count + 1, ramp] == USED:
                    _insert_in_order(ordered, count, reads[k + count + 1, ramp] - reads[k + count, ramp])
                    count += 1
                if count >= 3:
                    signal = (rejected + 1) * _median_of_ordered(ordered, count)
                    row = found[:, int(k > rejected), ramp]
                    row[0], row[1], row[2] = k, reads[k, ramp] - signal, signal
            rejected = rejected + 1 if read_flags[k, ramp] == RESET else 0
    return found


@dataclass(frozen=True, eq=False)
class ResetLevels:
    """(reset, live pixel), DN; NaN where too few ramps were seen."""

    level: np.ndarray
    scatter: np.ndarray

    @classmethod
    def measure(cls, reads: np.ndarray, read_flags: np.ndarray, pixels: int) -> "ResetLevels":
        levels = _starts(reads, read_flags)[1].reshape(2, -1, pixels)
        scatter = robust_std(levels, axis=1)
        scatter = np.fmax(scatter, nanmedian(scatter, axis=1)[:, None]).clip(1)
        return cls(np.where(np.isfinite(levels).sum(axis=1) >= _FEWEST_DCES, nanmedian(levels, 1), np.nan), scatter)

    def drop_hit_ramps(self, block: RampBlock, threshold: float) -> tuple[np.ndarray, ...]:
        """Drop the reads of ramps that start too high, until the next reset. Returns read, ramp, DN and σ of each."""
        first, level, signal = _starts(block.reads, block.read_flags)
        usual = np.tile(self.level, level.shape[1] // self.level.shape[1])
        scatter = np.tile(self.scatter, level.shape[1] // self.scatter.shape[1])
        sigma = (level - usual) / np.hypot(scatter, _SIGNAL_SHARE * signal)
        resets, ramps = np.nonzero(sigma > threshold)
        allowed = block.marks[first[resets, ramps].astype(int), ramps] & VETO == 0
        hit = resets[allowed], ramps[allowed]
        reads = first[hit].astype(int)
        for read, ramp in zip(reads, hit[1], strict=True):
            drop_after_hit(block.read_flags, block.marks, ramp, read, len(block.reads))
        return reads, hit[1], (level - usual)[hit], sigma[hit]
