"""A DCE's slopes from its raw reads, for looking at before the first fit."""

from weakref import WeakKeyDictionary

import numpy as np

from mipscore.instrument.observation import Observation
from mipscore.ramps.parts import rows_per_part
from mipscore.robust import nanmedian

# The window asks again at each redraw.
_latest: WeakKeyDictionary[Observation, tuple[int, np.ndarray]] = WeakKeyDictionary()


def rough_slopes(observation: Observation, dce: int) -> np.ndarray:
    """(y, x) in DN/s: the median rate between raw reads, which a hit or a reset hardly moves."""
    known = _latest.get(observation)
    if known is None or known[0] != dce:
        large = rows_per_part(observation) < observation.shape[0]
        rate = _from_four_reads(observation, dce) if large else _from_every_read(observation, dce)
        known = _latest[observation] = dce, np.where(observation.dead, np.nan, rate)
    return known[1]


def _from_every_read(observation: Observation, dce: int) -> np.ndarray:
    intervals = np.diff(observation.read_times(dce))[:, None, None]
    return nanmedian(np.diff(observation.raw_reads(dce), axis=0) / intervals, axis=0)


def _from_four_reads(observation: Observation, dce: int) -> np.ndarray:
    time = observation.read_times(dce)

    def rate(third: int) -> np.ndarray:
        first = third * (len(time) - 1) // 3
        last = max((third + 1) * (len(time) - 1) // 3, first + 1)
        before, after = observation.raw_reads(dce, reads=slice(first, last + 1, last - first))
        return (after - before) / np.float32(time[last] - time[first])

    early, middle, late = map(rate, range(3))
    # The median of three, without the cost of a sort.
    return np.fmax(np.fmin(early, middle), np.fmin(np.fmax(early, middle), late))
