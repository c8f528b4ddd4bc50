"""How an error in one pixel's stim flash reaches the measurements that the flash calibrates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mipscore.calibration.germanium.flashes import FlashState, StimSettings
from mipscore.pipeline.result import Result
from mipscore.robust import divide, nanmedian


class Reach(NamedTuple):
    """The stim ramps of one flash, and the DCEs whose stim signal rests on it."""

    flash: int
    rows: np.ndarray
    """Indices into the ramps that were asked about."""
    pixels: np.ndarray
    """Theirs, in a flattened image."""
    dces: slice
    gain: np.ndarray
    """Roughly the fraction by which the stim signal of those DCEs rises for each DN/s in the flash."""


def reaches(result: Result, ramps: np.ndarray) -> Iterator[Reach]:
    """For those of the `ramps` that are good flashes. The flashes in an interpolation are taken to count equally."""
    stims = result.calibrated.stims
    settings = result.plan.steps.get(StimSettings.key)
    if stims is None or not isinstance(settings, StimSettings) or not settings.enabled:
        return
    flashes = stims.flashes
    aorkeys = result.observation.dces["aorkey"]
    side = settings.flashes if settings.interpolation == "line" else 1
    dce_of, pixel_of = np.divmod(ramps, result.observation.dead.size)
    used = np.flatnonzero(flashes.state == FlashState.GOOD)
    for flash in used:
        dce = flashes.dce[flash]
        same_aor = aorkeys == aorkeys[dce]
        own = flashes.dce[used][same_aor[flashes.dce[used]]]
        span = np.flatnonzero(same_aor)
        at = int(np.searchsorted(own, dce))
        share = 1 / min(2 * side, len(own))
        # The DCEs beyond the outermost flashes take the line of the interval next to them.
        first = own[at - side] if at > side else span[0]
        last = own[at + side] if at + side < len(own) - 1 else span[-1]
        rows = np.flatnonzero(dce_of == dce)
        rows = rows[flashes.pixel_state[flash].ravel()[pixel_of[rows]] == FlashState.GOOD]
        gain = divide(np.float32(share), stims.signal[dce].ravel()[pixel_of[rows]], 0.0)
        yield Reach(int(flash), rows, pixel_of[rows], slice(first, last + 1), gain)


def unscaled_level(result: Result) -> float:
    """MJy/sr of each measurement that a wrong stim signal does not scale: redundancy restores the background."""
    return float(nanmedian(result.sci[::3, ::3].ravel())) if result.sky.redundancy else 0.0
