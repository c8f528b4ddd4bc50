"""Why a read, a ramp or a measurement was treated as it was. The values are part of the export format."""

from enum import IntEnum, IntFlag


class ReadFlag(IntEnum):
    """Whether a read was used in the fit, or why it was rejected."""

    USED = 0
    MISSING = 1
    RESET = 2
    STIM_WINDOW = 3
    LOW = 4
    SATURATED = 5
    AFTER_HIT = 6
    SPIKE = 7
    SHORT_SEGMENT = 8
    HAND_MASKED = 9
    BIAS_BOOST = 10
    ABSENT = 11
    OFF_THE_LINE = 12
    FILE_FLAGGED = 13


READ_FLAG_LABELS = {
    ReadFlag.USED: "used",
    ReadFlag.MISSING: "missing",
    ReadFlag.RESET: "after a reset",
    ReadFlag.STIM_WINDOW: "outside the stim window",
    ReadFlag.LOW: "below the ADC range",
    ReadFlag.SATURATED: "saturated",
    ReadFlag.AFTER_HIT: "after a hit",
    ReadFlag.SPIKE: "noise spike",
    ReadFlag.SHORT_SEGMENT: "segment too short",
    ReadFlag.HAND_MASKED: "masked by hand",
    ReadFlag.BIAS_BOOST: "bias boost",
    ReadFlag.ABSENT: "past the end of the DCE",
    ReadFlag.OFF_THE_LINE: "off the line in every pixel",
    ReadFlag.FILE_FLAGGED: "flagged in the file",
}


class JumpKind(IntEnum):
    """The KIND column of the JUMPS table holds these names in lower case."""

    JUMP = 1
    SPIKE = 2
    READOUT = 3


class Flag(IntFlag):
    """Bits of the MASK cube: one pixel in one DCE."""

    DEAD = 1 << 0
    STIM = 1 << 1
    NO_SLOPE = 1 << 2
    SATURATED = 1 << 3
    JUMP = 1 << 4
    SPIKE = 1 << 5
    READOUT_JUMP = 1 << 6
    MISSING = 1 << 7
    UNCALIBRATED = 1 << 8
    STIM_EXTRAPOLATED = 1 << 9
    OUTLIER = 1 << 10
    HAND_EDITED = 1 << 11
    HAND_DROPPED = 1 << 12
    FIRST_DIFFERENCE = 1 << 13
    LEFT_OUT = 1 << 14
    POOR_FIT = 1 << 15


FLAG_LABELS = {
    Flag.DEAD: "dead pixel",
    Flag.STIM: "stim flash",
    Flag.NO_SLOPE: "too few reads for a slope",
    Flag.SATURATED: "saturated reads",
    Flag.JUMP: "jump",
    Flag.SPIKE: "noise spike",
    Flag.READOUT_JUMP: "readout jump",
    Flag.MISSING: "missing reads",
    Flag.UNCALIBRATED: "no usable stim or calibration value",
    Flag.STIM_EXTRAPOLATED: "stim flashes on one side only",
    Flag.OUTLIER: "mosaic outlier",
    Flag.HAND_EDITED: "edited by hand",
    Flag.HAND_DROPPED: "dropped by hand",
    Flag.FIRST_DIFFERENCE: "first difference in place of the slope",
    Flag.LEFT_OUT: "DCE left out of the mosaic",
    Flag.POOR_FIT: "no line fits the ramp",
}


def describe_flags(mask: int) -> list[str]:
    return [label for flag, label in FLAG_LABELS.items() if mask & flag.value]
