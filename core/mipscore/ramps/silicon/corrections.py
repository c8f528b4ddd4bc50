"""The corrections of 24 µm reads. Each step adds its part, and all are applied together as the ramps are fitted."""

from dataclasses import replace

import numpy as np

from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import CalibrationFile, Observation
from mipscore.ramps.settings import DarkSettings, LineariseSettings, RejectSettings
from mipscore.ramps.silicon.reads import NO_CORRECTIONS, SiCorrections, SiCorrector
from mipscore.ramps.slopes import Slopes
from mipscore.settings import Switchable, setting, switch
from mipscore.step import Notify, step


class ReadTwoSettings(Switchable):
    """Remove the offset of each ramp's second read, from the READ2 file."""

    key = "read2"
    title = "Read 2"


class RowdroopSettings(Switchable):
    """Subtract the signal that each pixel picks up from its row. It was seen on the ground, but not in flight."""

    key = "rowdroop"
    title = "Rowdroop"

    enabled: bool = switch(False)
    constant: float = setting(7.6e-5, "Constant", "The fraction of the row's sum in each pixel.", low=0.0, high=5e-4)


class DroopSettings(Switchable):
    """Subtract the signal that each pixel picks up from the whole array."""

    key = "droop"
    title = "Droop"

    coupling: float = setting(0.33, "Coupling", "The fraction of the array's mean in each pixel.", low=0.0, high=1.0)
    extrapolate: bool = setting(
        True, "Extrapolate saturated ramps", "Count the charge that a pixel gathers after the ADC has saturated."
    )


def lost_core_warning(lost: int) -> str:
    """For `lost` measurements that saturated too early to have a value."""
    text = "saturated too early to have a value, so any source there reads too low in the mosaic"
    return f"{lost:,} measurements {text}. MASK marks them as saturated, with no slope" if lost else ""


@step(RejectSettings)
def note_rejections(observation: Observation, slopes: Slopes, note: Notify) -> None:
    """`correct_reads` does the rejecting."""
    both = (Flag.SATURATED | Flag.NO_SLOPE).value
    lost = sum(int(np.count_nonzero(mask & both == both)) for mask in slopes.mask)
    text = f"with the bias-boost frames of {(observation.dces['dcenum'] == 0).sum()} first DCEs"
    note(text, warning=lost_core_warning(lost))


@step(DarkSettings, "corrections", needs="DARK")
def subtract_dark(file: CalibrationFile, corrections: SiCorrections = NO_CORRECTIONS) -> SiCorrections:
    """Subtract the dark: an image (y, x) in DN/s for SUR data, or a ramp (read, y, x) in DN for RAW data."""
    return replace(corrections, dark=file.data)


@step(ReadTwoSettings, "corrections", needs="READ2")
def subtract_read2(file: CalibrationFile, corrections: SiCorrections = NO_CORRECTIONS) -> SiCorrections:
    """Subtract the offset of the second read, an image (y, x) in DN."""
    return replace(corrections, read2=file.data)


@step(RowdroopSettings, "corrections")
def subtract_rowdroop(
    settings: RowdroopSettings, note: Notify, corrections: SiCorrections = NO_CORRECTIONS
) -> SiCorrections:
    """Subtract a fraction of each row's sum, in DN, from every pixel of that row."""
    note(f"{settings.constant:.2g} of each row's sum")
    return replace(corrections, rowdroop=settings.constant)


@step(DroopSettings, "corrections")
def subtract_droop(settings: DroopSettings, note: Notify, corrections: SiCorrections = NO_CORRECTIONS) -> SiCorrections:
    """Subtract a fraction of the array's mean, in DN, from every pixel."""
    note(f"{settings.coupling:g} of the array's mean")
    return replace(corrections, droop=settings.coupling, extrapolate=settings.extrapolate)


@step(LineariseSettings, "corrections", needs="LIN")
def correct_nonlinearity(file: CalibrationFile, corrections: SiCorrections = NO_CORRECTIONS) -> SiCorrections:
    """Invert measured = s − q s², with s in DN and the image (y, x) of q per DN."""
    return replace(corrections, nonlinearity=file.data)


@step(None, "corrector")
def correct_reads(
    observation: Observation, reject: RejectSettings, corrections: SiCorrections = NO_CORRECTIONS
) -> SiCorrector:
    """Reject bad reads and apply the corrections, in one pass whenever RAW ramps are fitted.

    Returns
    -------
    SiCorrector
        From the indices of some DCEs to their reads (read, ramp) in DN since the reset, and each read's flag.
    """
    return SiCorrector(observation, reject, corrections)
