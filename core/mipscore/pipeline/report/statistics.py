"""The figures by which a report describes a reduction, and a batch compares several. NaN if one does not apply."""

import numpy as np

from mipscore.instrument.flags import JumpKind
from mipscore.pipeline.reduced import Reduced
from mipscore.robust import divide, nanmedian


def typical_error(result: Reduced) -> float:
    """MJy/sr: the median error of a mosaic pixel, away from the thinly covered edge."""
    mosaic = result.sky.mosaic
    if result.observation.mode == "sed" or not mosaic.cov.any():
        return np.nan
    return float(nanmedian(mosaic.err[mosaic.cov >= nanmedian(mosaic.cov[mosaic.cov > 0]) / 2]))


def science_events(result: Reduced) -> np.ndarray | None:
    """The jumps, spikes and readout jumps in science DCEs; None if there were no ramps to search."""
    observation = result.observation
    slopes = result.calibrated.slopes
    if slopes is None or observation.readout != "raw" or observation.dces["stim"].all():
        return None
    return slopes.jumps[~observation.dces["stim"][slopes.jumps["dce"]]]


def jump_rates(result: Reduced) -> tuple[float, np.ndarray, np.ndarray]:
    """Jumps per live pixel per second: in all, by DCE, and by pixel (y, x)."""
    observation = result.observation
    events = science_events(result)
    if events is None:
        return np.nan, np.full(len(observation), np.nan), np.full(observation.shape, np.nan)
    dces = observation.dces
    jumps = events[events["kind"] == JumpKind.JUMP.value]
    live = ~observation.dead
    seconds = dces["planes"] * dces["read_time"] * ~dces["stim"]
    by_pixel = np.where(live, 0.0, np.nan)
    np.add.at(by_pixel, (jumps["y"], jumps["x"]), 1)
    by_dce = divide(np.bincount(jumps["dce"], minlength=len(dces)) / live.sum(), seconds)
    return len(jumps) / seconds.sum() / live.sum(), by_dce, by_pixel / seconds.sum()
