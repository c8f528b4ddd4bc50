"""Find saturated reads that the fixed DN limits miss."""

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.flags import ReadFlag
from mipscore.ramps.fitting.block import RESET, USED

_SATURATED = int(ReadFlag.SATURATED)
_FLAT = 0.2
"""A difference below this fraction of the earlier rise counts as flat."""
_CLEAR = 8.0
"""The earlier rise must stand this many times above the flat part's largest step."""


@kernel()
def _flag_run(reads: np.ndarray, read_flags: np.ndarray, ramp: int, start: int, stop: int, level: float) -> None:
    """Flag the flat end of the run of reads [start, stop), if it follows a steep rise."""
    if stop - start < 4 or reads[stop - 1, ramp] < level:
        return
    first, second = reads[start + 1, ramp] - reads[start, ramp], reads[start + 2, ramp] - reads[start + 1, ramp]
    # The smaller of two differences, so that one hit does not look like a steep rise.
    rise = min(first, second)
    top, largest = stop - 1, 0.0
    while top > start + 2 and abs(reads[top, ramp] - reads[top - 1, ramp]) < _FLAT * rise:
        largest = max(largest, abs(reads[top, ramp] - reads[top - 1, ramp]))
        top -= 1
    climbed = reads[top, ramp] - reads[start, ramp]
    if top < stop - 1 and rise > _CLEAR * largest and climbed > level / 4 and rise * (top - start) > climbed / 2:
        read_flags[top:stop, ramp] = _SATURATED


@kernel()
def flag_saturation(reads: np.ndarray, read_flags: np.ndarray, plateau_level: float) -> None:
    """Extend saturation flags to the next reset, and flag plateaus above `plateau_level` DN."""
    n, ramps = reads.shape
    suspect = np.zeros(ramps, np.bool_)
    for k in range(n):
        for ramp in range(ramps):
            suspect[ramp] |= (read_flags[k, ramp] == _SATURATED) | (reads[k, ramp] >= plateau_level)
    for ramp in range(ramps):
        if not suspect[ramp]:
            continue
        full, start = False, 0
        for k in range(n + 1):
            if k < n:
                full = read_flags[k, ramp] == _SATURATED or (full and read_flags[k, ramp] != RESET)
                if full and read_flags[k, ramp] == USED:
                    read_flags[k, ramp] = _SATURATED
            if k == n or read_flags[k, ramp] != USED:
                _flag_run(reads, read_flags, ramp, start, k, plateau_level)
                start = k + 1
