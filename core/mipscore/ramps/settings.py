"""The settings of the steps that every array's ramps go through."""

from typing import Literal

from mipscore.settings import Settings, Switchable, setting

GE = (70, 160)


class RejectSettings(Switchable):
    """Reject reads that follow a reset or are saturated. A stim flash keeps only its steady part even with this off."""

    key = "reject"
    title = "Reject reads"

    first_reads: int = setting(1, "First reads", "Reads dropped at the start of a DCE.", unit="reads", low=0, high=10)
    after_reset: int = setting(
        4, "After a reset", "Reads dropped after a mid-DCE reset.", unit="reads", low=0, high=12, bands=GE
    )
    stim_first: int = setting(
        5, "First stim read", "The first read of a flash after the lamp has warmed up.", low=1, high=16, bands=GE
    )
    stim_last: int = setting(16, "Last stim read", "The last read with the lamp on.", low=4, high=80, bands=GE)
    low: int = setting(
        10,
        "Low limit",
        "Reads below this are outside the ADC's range.",
        unit="DN",
        low=-32768,
        high=65535,
        by_band={24: -32760},
    )
    high: int = setting(
        65500,
        "High limit",
        "Reads above this, or above the pixel's level in the SAT file, are saturated.",
        unit="DN",
        low=-32768,
        high=65535,
        by_band={24: 32700},
    )
    plateaus: bool = setting(True, "Find plateaus", "Treat a bright ramp that goes flat below the limit as saturated.")
    keep_reset: bool = setting(
        True,
        "Keep a needed reset read",
        "Use the first read after all in a ramp that is saturated from its third read on. Its offset is then small "
        "beside the signal.",
        bands=(24,),
    )


class DarkSettings(Switchable):
    """Subtract the DARK file."""

    key = "dark"
    title = "Dark"


class LineariseSettings(Switchable):
    """Correct the electronic nonlinearity, from the ENL table (70 and 160 µm) or the LIN file (24 µm)."""

    key = "linearise"
    title = "Linearise"


class NoiseSettings(Settings):
    """The noise of each pixel's ramps, which sets the significance of a jump and the error of a slope."""

    key = "noise"
    title = "Noise"

    source: Literal["measured", "given"] = setting(
        "measured", "Source", "Measure each pixel's noise from its ramps, or use the two values below."
    )
    white: float = setting(
        14.1,
        "White",
        "The read noise of one frame, if given. For JWST and WFC3, 0 takes the instrument's usual value.",
        unit="DN",
        low=0.0,
        high=200.0,
        by_band={0: 0.0, 24: 5.4},
    )
    correlated: float = setting(
        0.0,
        "Correlated",
        "Random walk per read beyond photon noise, if given.",
        unit="DN",
        low=0.0,
        high=200.0,
    )
    gain: float = setting(
        7.1,
        "Gain",
        "Sets the photon noise.",
        unit="e⁻/DN",
        low=0.0,
        high=50.0,
        by_band={0: 0.0, 24: 5.0},
        zero_means="usual",
    )
    shared_shape: bool = setting(
        True,
        "Shared shape",
        "If the noise is measured, take out the shape that all ramps share, and reject first or last reads that are "
        "off the line in every pixel.",
    )


class JumpSettings(Switchable):
    """Find cosmic-ray hits, noise spikes and readout jumps."""

    key = "jumps"
    title = "Jumps"

    threshold: float = setting(4.0, "Threshold", "The significance that makes a jump.", unit="σ", low=2.0, high=20.0)
    upward_bonus: float = setting(
        0.7,
        "Upward bonus",
        "Hits are frequent and positive, so the likelihood method lowers the threshold by this much for them.",
        unit="σ",
        low=0.0,
        high=1.5,
        by_band={0: 0.4, 24: 0.0},
    )
    after_hit: int = setting(
        3,
        "Drop after a hit",
        "Reads dropped after an upward jump, while the detector settles.",
        unit="reads",
        low=0,
        high=20,
        by_band={0: 0, 24: 0, 160: 0},
    )
    until_reset: bool = setting(
        False,
        "Drop until the reset",
        "Drop every read from a hit to the next reset.",
        by_band={160: True},
        bands=(24, *GE),
    )
    reset_level: bool = setting(
        True,
        "Check the reset level",
        "A ramp that starts too high was hit in the reads rejected after its reset. Drop it until the next one.",
        bands=(160,),
    )
    bend: float = setting(
        1.5,
        "Bend allowance",
        "The search lets each difference stray by this much of the signal, and does not take a curved ramp for a "
        "run of jumps. With 0 it does neither.",
        unit="%",
        low=0.0,
        high=10.0,
    )
    max_jumps: int = setting(12, "Most jumps", "The search of a ramp stops at this many.", low=1, high=40)
    readout_threshold: float = setting(
        6.0,
        "Readout threshold",
        "The significance at which a whole 4×8 readout is taken to have jumped.",
        unit="σ",
        low=0.0,
        high=12.0,
        zero_means="off",
        bands=(70,),
    )


class SlopeSettings(Settings):
    """Fit one slope to what is left of each ramp."""

    key = "slopes"
    title = "Fit slopes"

    method: Literal["likelihood", "paper"] = setting(
        "likelihood",
        "Method",
        "For both the jump search and the fit. Likelihood: generalised least squares on read differences. "
        "Paper: clipped differences, a two-line search, and a line per segment.",
    )
    min_reads: int = setting(2, "Shortest segment", "Shorter segments are dropped.", unit="reads", low=2, high=10)
    cover_poor_fits: bool = setting(
        True,
        "Cover poor fits",
        "Flag a ramp that no line fits, and raise its error to cover its scatter and the change in its rate.",
    )
