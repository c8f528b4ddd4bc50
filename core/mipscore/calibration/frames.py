"""Start the frames from slopes or BCDs, and take out what the user has dropped."""

from dataclasses import replace

import numpy as np

from mipscore.calibration.flux import Flats
from mipscore.instrument.edits import Edit
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.ramps.slopes import JUMP_DTYPE, Slopes, flag_drops
from mipscore.spill import new_cube, release
from mipscore.step import step


@step(None, "frames")
def frames_from_slopes(slopes: Slopes) -> Frames:
    """Frames (DCE, y, x) in DN/s."""
    return Frames(slopes.slope, slopes.error, slopes.mask)


@step(None, "frames", "unedited", "flats")
def frames_from_bcds(observation: Observation) -> tuple[Frames, Slopes, Flats]:
    """Frames (DCE, y, x) in MJy/sr. They also stand for the slopes, under a flat of 1."""
    frames = observation.frames
    assert frames is not None
    slopes = Slopes(frames.sci, frames.err, frames.mask, np.empty(0, JUMP_DTYPE), np.zeros(len(observation), int))
    return frames, slopes, Flats.same(np.ones(observation.shape, np.float32), len(observation))


@step(None, "frames")
def blank_dropped(frames: Frames, drop_edits: tuple[Edit, ...]) -> Frames:
    """Make the dropped measurements NaN. Until now they were only flagged, since they still leave a latent."""
    if not drop_edits:
        return frames
    sci = new_cube(frames.sci.shape, np.float32)
    for blanked, image, mask in zip(sci, frames.sci, frames.mask, strict=True):
        blanked[:] = np.where(mask & Flag.HAND_DROPPED.value, np.nan, image)
    release(sci, frames.sci, frames.mask)
    return replace(frames, sci=sci)


@step(None, "frames")
def drop_by_hand(observation: Observation, frames: Frames, drop_edits: tuple[Edit, ...]) -> Frames:
    """Flag the dropped measurements of BCDs, and make them NaN."""
    if not drop_edits:
        return frames
    mask = flag_drops(frames.mask, observation, drop_edits)
    sci = np.where(mask & Flag.HAND_DROPPED.value, np.nan, frames.sci)
    err = np.where(mask & Flag.HAND_DROPPED.value, np.nan, frames.err)
    return Frames(sci, err, mask)
