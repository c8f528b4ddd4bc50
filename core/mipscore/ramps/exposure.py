"""The corrections of another instrument's reads: rejection, and the drifts that its reference pixels show."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mipscore.compiling import kernel
from mipscore.instrument.exposure import Exposure
from mipscore.instrument.flags import ReadFlag
from mipscore.instrument.observation import Observation
from mipscore.ramps.exposure_drifts import Drifts, drifts_of
from mipscore.ramps.fitting.block import RESET, USED
from mipscore.ramps.parts import EVERY_ROW
from mipscore.ramps.saturation import flag_saturated_ramp
from mipscore.settings import Switchable, setting
from mipscore.step import Notify, step

_MISSING = int(ReadFlag.MISSING)
_SATURATED = int(ReadFlag.SATURATED)
_PLATEAU_SHARE = 0.6
"""Of the saturation level. A ramp that goes flat below this has more likely lost its light."""
_NO_QUALITY = np.zeros((0, 0), np.uint8)


class BadReadSettings(Switchable):
    """For the ramps of another instrument: reject reads that are saturated, or that the file flags."""

    key = "bad_reads"
    title = "Reject bad reads"

    first_reads: int = setting(
        0, "First reads", "Reads dropped at the start of each integration.", unit="reads", low=0, high=100
    )
    saturation: int = setting(
        0,
        "Saturation",
        "A read at or above this level is saturated, and so are all that follow it.",
        unit="DN",
        low=0,
        high=1_000_000,
        zero_means="the instrument's",
    )
    plateaus: bool = setting(True, "Find plateaus", "Treat a bright ramp that goes flat below that level as saturated.")
    file_flags: bool = setting(
        True, "Use the file's flags", "Reject the reads that the file marks as saturated or not to be used."
    )


class ReferenceSettings(Switchable):
    """For the ramps of another instrument: subtract the drift of each amplifier, as its reference pixels show it."""

    key = "reference"
    title = "Reference pixels"


class _Limits(NamedTuple):
    """In the form that kernels take. Levels are in DN."""

    scale: np.float32
    floor: np.float32
    """A read that is not above this holds no data."""
    saturation: np.float32
    plateau: np.float32
    first_reads: int


@kernel()
def _gather(
    stored: np.ndarray, quality: np.ndarray, pixels: np.ndarray, limits: _Limits, reads: np.ndarray, flags: np.ndarray
) -> None:
    """Fill `reads` and `flags` (read, ramp) from those `pixels` of one integration's `stored` (read, pixel)."""
    for k in range(len(stored)):
        plane = stored[k]
        read = reads[k]
        flag = flags[k]
        for ramp in range(len(pixels)):
            read[ramp] = plane[pixels[ramp]]
        sound = np.uint8(RESET if k < limits.first_reads else USED)
        for ramp in range(len(pixels)):
            value = read[ramp] * limits.scale
            present = (value > limits.floor) & (value < np.inf)
            full = value >= limits.saturation
            flag[ramp] = (np.uint8(_SATURATED) if full else sound) if present else np.uint8(_MISSING)
            read[ramp] = value if present else np.float32(0)
        if len(quality):
            given = quality[k]
            for ramp in range(len(pixels)):
                flag[ramp] = given[pixels[ramp]] if flag[ramp] == USED else flag[ramp]


@kernel()
def _extend_saturation(reads: np.ndarray, flags: np.ndarray, plateau: float, intervals: np.ndarray) -> None:
    suspect = np.zeros(reads.shape[1], np.bool_)
    for k in range(len(reads)):
        read = reads[k]
        flag = flags[k]
        for ramp in range(len(suspect)):
            suspect[ramp] |= (flag[ramp] == _SATURATED) | (read[ramp] >= plateau)
    for ramp in range(len(suspect)):
        if suspect[ramp]:
            flag_saturated_ramp(reads, flags, ramp, 0.0, plateau, intervals)


@kernel()
def _subtract_levels(reads: np.ndarray, levels: np.ndarray, which: np.ndarray) -> None:
    """Subtract levels[read, which[ramp]]."""
    for k in range(len(reads)):
        read = reads[k]
        level = levels[k]
        for ramp in range(len(which)):
            read[ramp] -= level[which[ramp]]


@kernel()
def _live_pixels(dead: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their indices in the flattened array, their rows and their columns. Unsigned indices need no check of sign."""
    width = dead.shape[1]
    pixels = np.empty(len(rows) * width, np.uint32)
    ys = np.empty(len(pixels), np.uint16)
    xs = np.empty(len(pixels), np.uint16)
    count = 0
    for y in rows:
        for x in range(width):
            if not dead[y, x]:
                pixels[count] = y * width + x
                ys[count] = y
                xs[count] = x
                count += 1
    return pixels[:count], ys[:count], xs[:count]


@dataclass(frozen=True, eq=False)
class ExposureCorrector:
    """A `Corrector`. What it gives for a ramp does not depend on which others are asked for."""

    observation: Observation
    exposure: Exposure
    limits: _Limits
    quality: np.ndarray | None
    drifts: Drifts | None = None

    def __call__(self, dces: np.ndarray, rows: slice = EVERY_ROW) -> tuple[np.ndarray, np.ndarray]:
        dead = self.observation.dead
        pixels, y, x = _live_pixels(dead, np.arange(len(dead))[rows])
        each = [self._correct(dce, pixels, y, x) for dce in dces]
        if len(each) == 1:
            return each[0]
        return np.hstack([reads for reads, _ in each]), np.hstack([flags for _, flags in each])

    def _correct(self, dce: int, pixels: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = self.exposure.times
        stored = self.observation.reads[dce].reshape(len(times), -1)
        quality = _NO_QUALITY if self.quality is None else self.quality[dce].reshape(stored.shape)
        reads = np.empty((len(times), len(pixels)), np.float32)
        flags = np.empty(reads.shape, np.uint8)
        _gather(stored, quality, pixels, self.limits, reads, flags)
        intervals = np.diff(times, prepend=times[0]).astype(np.float32)
        _extend_saturation(reads, flags, self.limits.plateau, intervals)
        amplifiers = self.exposure.amplifiers
        if self.drifts and amplifiers:
            _subtract_levels(reads, self.drifts.of_channels[dce], amplifiers.channel.take(pixels))
            if amplifiers.side_pixels:
                _subtract_levels(reads, self.drifts.of_lines[dce], y if amplifiers.lines_are_rows else x)
        return reads, flags


@step(BadReadSettings, "corrector", even_if_off=True)
def reject_bad_reads(observation: Observation, settings: BadReadSettings, note: Notify) -> ExposureCorrector:
    """Flag the reads that are missing, saturated, or marked in the file. With the step off, only the missing ones.

    Returns
    -------
    ExposureCorrector
        Gives reads (read, ramp) in DN, and their flags.
    """
    exposure = observation.exposure
    assert exposure is not None
    saturation = (settings.saturation or exposure.saturation) if settings.enabled else math.inf
    limits = _Limits(
        scale=np.float32(exposure.scale),
        floor=np.float32(-math.inf if observation.reads.dtype.kind == "f" else 0),
        saturation=np.float32(saturation),
        plateau=np.float32(_PLATEAU_SHARE * saturation if settings.plateaus else math.inf),
        first_reads=settings.first_reads if settings.enabled else 0,
    )
    quality = exposure.quality if settings.enabled and settings.file_flags else None
    clauses = [f"saturated from {saturation:,.0f} DN"] if saturation < math.inf else []
    if quality is not None:
        clauses.append("the file's flags")
    note("; ".join(clauses))
    return ExposureCorrector(observation, exposure, limits, quality)


@step(ReferenceSettings, "corrector")
def subtract_reference_levels(corrector: ExposureCorrector, note: Notify) -> ExposureCorrector:
    """Subtract from each read the drift that the reference pixels of its amplifier show since the first read.

    Returns
    -------
    ExposureCorrector
        Gives reads (read, ramp) in DN, and their flags.
    """
    if corrector.exposure.amplifiers is None:
        note(corrector.exposure.no_reference_because, "skipped")
        return corrector
    drifts = drifts_of(corrector.observation)
    largest = sum(np.abs(levels).max(initial=0) for levels in (drifts.of_channels, drifts.of_lines))
    note(f"drifts of up to {largest:.1f} DN")
    return replace(corrector, drifts=drifts)
