"""A DCE's raw reads, for looking at before any kernel has compiled."""

import numpy as np

from mipscore.analysis.ramp_detail import RampDetail
from mipscore.instrument.flags import ReadFlag
from mipscore.instrument.observation import Observation
from mipscore.ramps.slopes import JUMP_DTYPE
from mipscore.robust import nanmedian


def raw_reads(observation: Observation, dce: int) -> np.ndarray:
    """(read, y, x) in DN; NaN where missing."""
    stored = observation.reads[dce, : observation.dces["planes"][dce]]
    return np.where(stored == 0, np.nan, stored.astype(np.float32) - observation.array.zero)


def rough_slopes(observation: Observation, dce: int) -> np.ndarray:
    """(y, x) in DN/s: the median step between raw reads, which a hit or a reset hardly moves."""
    steps = nanmedian(np.diff(raw_reads(observation, dce), axis=0), axis=0)
    return np.where(observation.dead, np.nan, steps / observation.dces["read_time"][dce])


def unfitted_ramp(observation: Observation, dce: int, y: int, x: int) -> RampDetail:
    raw = raw_reads(observation, dce)[:, y, x]
    time, read_flags = (
        np.arange(len(raw)) * observation.dces["read_time"][dce],
        np.where(np.isnan(raw), ReadFlag.MISSING, ReadFlag.USED),
    )
    nans, unmarked = np.full(len(raw), np.nan), np.zeros(len(raw), bool)
    return RampDetail(
        time, raw, raw, read_flags, nans, nans, unmarked, unmarked, [], np.empty(0, JUMP_DTYPE), np.nan, np.nan, 0
    )
