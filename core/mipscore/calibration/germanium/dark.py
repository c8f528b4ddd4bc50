"""The dark at 70 and 160 µm."""

from dataclasses import replace

import numpy as np

from mipscore.instrument.observation import CalibrationFile, Frames
from mipscore.ramps.settings import DarkSettings
from mipscore.spill import new_cube, release
from mipscore.step import step


@step(DarkSettings, "frames", needs="DARK")
def subtract_dark(frames: Frames, file: CalibrationFile) -> Frames:
    """Subtract the dark from every frame.

    Parameters
    ----------
    frames
        (DCE, y, x), in stim units.
    file
        The dark (y, x), in stim units.

    Returns
    -------
    Frames
        In stim units.
    """
    sci = np.subtract(frames.sci, file.data.astype(np.float32), out=new_cube(frames.sci.shape, np.float32))
    release(frames.sci, sci)
    return replace(frames, sci=sci)
