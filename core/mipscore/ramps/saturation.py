"""Find saturated reads that the fixed DN limits miss."""

import numpy as np

from mipscore.compiling import inner_kernel, kernel
from mipscore.instrument.flags import ReadFlag
from mipscore.ramps.fitting.block import RESET, USED, elapsed, interval

_SATURATED = int(ReadFlag.SATURATED)
_FLAT = 0.2
"""A difference below this fraction of the earlier rise counts as flat."""
_CLEAR = 8.0
"""The earlier rise must stand this many times above the flat part's largest step."""


@inner_kernel(error_model="numpy")
def _rate(reads: np.ndarray, ramp: int, read: int, intervals: np.ndarray | None) -> float:
    return (reads[read, ramp] - reads[read - 1, ramp]) / interval(intervals, read)


@inner_kernel()
def flag_plateau(
    reads: np.ndarray,
    read_flags: np.ndarray,
    ramp: int,
    start: int,
    stop: int,
    zero: float,
    level: float,
    intervals: np.ndarray | None,
) -> None:
    """Flag the flat end of the run of reads [start, stop), if it follows a steep rise to `level` above `zero`."""
    if stop - start < 4 or reads[stop - 1, ramp] - zero < level:
        return
    # The smaller of two differences, so that one hit does not look like a steep rise.
    rise = min(_rate(reads, ramp, start + 1, intervals), _rate(reads, ramp, start + 2, intervals))
    top = stop - 1
    largest = 0.0
    while top > start + 2 and abs(_rate(reads, ramp, top, intervals)) < _FLAT * rise:
        largest = max(largest, abs(_rate(reads, ramp, top, intervals)))
        top -= 1
    climbed = reads[top, ramp] - reads[start, ramp]
    if (
        top < stop - 1
        and rise > _CLEAR * largest
        and climbed > level / 4
        and rise * elapsed(intervals, start, top) > climbed / 2
    ):
        read_flags[top:stop, ramp] = _SATURATED


@inner_kernel()
def flag_saturated_ramp(
    reads: np.ndarray, read_flags: np.ndarray, ramp: int, zero: float, level: float, intervals: np.ndarray | None
) -> None:
    """Extend one ramp's saturation flags to the next reset, and flag its plateaus."""
    n = len(reads)
    full = False
    start = 0
    for k in range(n + 1):
        if k < n:
            full = read_flags[k, ramp] == _SATURATED or (full and read_flags[k, ramp] != RESET)
            if full and read_flags[k, ramp] == USED:
                read_flags[k, ramp] = _SATURATED
        if k == n or read_flags[k, ramp] != USED:
            if k - start >= 4:
                flag_plateau(reads, read_flags, ramp, start, k, zero, level, intervals)
            start = k + 1


@kernel()
def flag_saturation(reads: np.ndarray, read_flags: np.ndarray, plateau_level: float) -> None:
    """Extend saturation flags to the next reset, and flag plateaus above `plateau_level` DN."""
    n, ramps = reads.shape
    suspect = np.zeros(ramps, np.bool_)
    for k in range(n):
        for ramp in range(ramps):
            suspect[ramp] |= (read_flags[k, ramp] == _SATURATED) | (reads[k, ramp] >= plateau_level)
    for ramp in range(ramps):
        if suspect[ramp]:
            flag_saturated_ramp(reads, read_flags, ramp, 0.0, plateau_level, None)
