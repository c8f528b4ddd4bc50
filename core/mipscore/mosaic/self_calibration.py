"""Self-calibration at 24 µm: the flat field that the frames themselves show."""

from dataclasses import replace

import numpy as np

from mipscore.instrument.observation import Frames
from mipscore.mosaic.geometry.placement import LazyCells, usable_in
from mipscore.mosaic.regions import SkyRegion
from mipscore.mosaic.source_mask import SourceMaskSettings, first_mask
from mipscore.parallel import trim_heap
from mipscore.robust import divide, nanmedian
from mipscore.settings import Switchable, switch
from mipscore.spill import new_cube, over_frames, take_frames
from mipscore.step import Notify, step

_FEWEST_BLANK = 5
"""Measurements of blank sky that a pixel needs."""
_MOST_DCES = 300


class SelfCalibrationSettings(Switchable):
    """Divide by the source-masked median of the DCEs. This removes long-lived latents and errors of the flat."""

    key = "self_calibration"
    title = "Self-calibration"

    enabled: bool = switch(False)


def _residual_flat(blank: np.ndarray) -> np.ndarray:
    """(y, x) with a median of 1, from frames that are NaN on sources. NaN where a pixel saw too little blank sky."""
    levels = nanmedian(blank.reshape(len(blank), -1), axis=1)
    relative = divide(blank, levels[:, None, None])
    flat = nanmedian(relative, axis=0)
    flat[(np.isfinite(relative).sum(axis=0) < _FEWEST_BLANK) | ~(flat > 0)] = np.nan
    return divide(flat, nanmedian(flat))


@step(SelfCalibrationSettings, "frames")
def self_calibrate(
    frames: Frames,
    used: np.ndarray,
    cells: LazyCells,
    masking: SourceMaskSettings,
    regions: tuple[SkyRegion, ...],
    note: Notify,
) -> Frames:
    """Divide each frame by the median of all the frames' blank sky.

    Parameters
    ----------
    frames
        (DCE, y, x), MJy/sr.
    used
        (DCE,): true for those that go into the mosaic.

    Returns
    -------
    Frames
        In MJy/sr; unchanged if there is too little blank sky.
    """
    note(f"needs {_FEWEST_BLANK} DCEs of blank sky in each pixel", "skipped")
    if used.sum() < _FEWEST_BLANK:
        return frames
    sky = cells()
    mask = first_mask(sky, *sky.measurements(frames.sci, frames.err, usable_in(frames)), masking, regions)
    trim_heap()
    some = np.flatnonzero(sky.used)
    some = some[:: len(some) // _MOST_DCES + 1]
    blank = take_frames(frames.sci, some)
    blank[sky.cube(mask.source.take(take_frames(sky.index, some)))] = np.nan
    flat = _residual_flat(blank)
    known = np.isfinite(flat)
    if known.sum() < sky.live.sum() / 2:
        return frames
    note(f"{flat[known].std():.2%} rms, from {mask.blank_fraction:.0%} blank sky")
    flat[~known] = 1
    sci = new_cube(frames.sci.shape, frames.sci.dtype)
    err = new_cube(frames.err.shape, frames.err.dtype)

    def work(part: slice) -> None:
        sci[part], err[part] = frames.sci[part] / flat, frames.err[part] / flat

    over_frames(work, frames.sci, frames.err, sci, err)
    return replace(frames, sci=sci, err=err)
