"""The DCEs that open each 24 µm exposure."""

from dataclasses import replace

import numpy as np

from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames, Observation
from mipscore.settings import Switchable, setting
from mipscore.spill import new_cube, over_frames
from mipscore.step import Notify, step


class FirstDceSettings(Switchable):
    """Leave the first DCE of each exposure out of the mosaic: it follows a bias boost, and reads 10 to 15% low."""

    key = "first_dces"
    title = "Leave out first DCEs"

    count: int = setting(1, "DCEs", "Left out at the start of each exposure.", low=1, high=5)


@step(FirstDceSettings, "frames")
def leave_out_first_dces(observation: Observation, frames: Frames, settings: FirstDceSettings, note: Notify) -> Frames:
    """Flag the first DCEs of each exposure, unless there are no others.

    Parameters
    ----------
    frames
        (DCE, y, x), MJy/sr.

    Returns
    -------
    Frames
        The same values, with `Flag.LEFT_OUT` set in those DCEs.
    """
    first = observation.dces["dcenum"] < settings.count
    if first.all():
        note("there are no others, so they are kept", "skipped")
        return frames
    note(f"{first.sum()} left out")
    flags = np.where(first, np.uint16(Flag.LEFT_OUT), 0)[:, None, None]
    mask = new_cube(frames.mask.shape, np.uint16)
    over_frames(lambda some: np.bitwise_or(frames.mask[some], flags[some], out=mask[some]), frames.mask, mask)
    return replace(frames, mask=mask)
