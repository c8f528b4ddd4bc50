"""The settings of the steps that only 24 µm ramps and on-board slopes go through."""

from typing import Literal

from mipscore.settings import Settings, Switchable, setting, switch


class OnBoardSettings(Settings):
    """How the spacecraft made the two SUR planes. The documents leave these points open."""

    key = "onboard"
    title = "On-board fit"

    first_read: int = setting(
        0,
        "First read fitted",
        "Read 1 is taken at the reset. By default IGN_FRM1 and IGN_FRM2 say how many reads were left out.",
        low=0,
        high=4,
        zero_means="from the header",
    )
    last_reads: int = setting(
        0, "Last reads left out", "Reads at the end of EXPTIME that were not fitted.", unit="reads", low=0, high=4
    )
    rounding: Literal["down", "nearest"] = setting(
        "down", "Rounding", "A slope that was rounded down gets half a DN per read back."
    )
    difference_read: int = setting(
        2, "Difference starts at read", "The first difference is the next read minus this one.", low=1, high=3
    )


class SaturationSettings(Switchable):
    """Where the first difference shows that a SUR ramp saturated, use it in place of the slope."""

    key = "saturation"
    title = "Saturation"

    threshold: float = setting(
        1000.0,
        "Threshold at 30 s",
        "The first difference that marks saturation in a 30 s DCE. It is scaled up for shorter ones.",
        unit="DN/read",
        low=100.0,
        high=2000.0,
    )
    from_header: bool = setting(True, "Prefer SATTHDIF", "Take the threshold from the header where it has one.")
    linearise: bool = setting(
        True, "Linearise the difference", "The paper leaves saturated pixels unlinearised, and so a few percent low."
    )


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
