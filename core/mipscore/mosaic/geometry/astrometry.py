"""Move the frames on the sky by an offset that was measured against a catalogue."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from mipscore.instrument.observation import Observation
from mipscore.instrument.pointing import Pointing, sky_angles, tangent_axes
from mipscore.settings import Settings, setting
from mipscore.step import Notify, step


class AstrometrySettings(Settings):
    """Add an offset to the pointing of every frame. `mipsview measure --catalogue` measures it."""

    key: ClassVar[str] = "astrometry"
    title: ClassVar[str] = "Astrometry"

    east: float = setting(0.0, "East", "How far to move the frames east.", unit="arcsec", low=-60.0, high=60.0)
    north: float = setting(0.0, "North", "How far to move the frames north.", unit="arcsec", low=-60.0, high=60.0)


@step(AstrometrySettings, "pointing")
def shift_pointing(observation: Observation, settings: AstrometrySettings, note: Notify) -> Pointing:
    """Move each frame east and north by the settings, in arcsec on the sky.

    Returns
    -------
    Pointing
        The observation's own if there is no offset.
    """
    pointing = observation.pointing
    if not (settings.east or settings.north):
        return pointing
    note(f"moved {settings.east:g}″ east and {settings.north:g}″ north")
    axes = tangent_axes(pointing.crval)
    crval = np.column_stack(sky_angles(np.append(np.radians([settings.east, settings.north]) / 3600, 1) @ axes))
    # North turns along the way, and the frames must not turn with it.
    turn = np.nan_to_num(tangent_axes(crval)[:, :2] @ axes[:, :2].swapaxes(1, 2))
    return replace(pointing, crval=crval, cd=turn @ pointing.cd)
