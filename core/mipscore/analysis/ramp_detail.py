"""One DCE's intermediate values, recomputed on demand by the code that makes the products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mipscore.instrument.flags import Flag, JumpKind, ReadFlag
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.ramps.fitting.block import KEEP, VETO, linked
from mipscore.ramps.fitting.fit import upward_threshold
from mipscore.ramps.fitting.lines import SLOPE, ZERO_POINT, line_variances
from mipscore.ramps.silicon.reads import FULL_RANGE, apply_nonlinearity
from mipscore.ramps.silicon.sur import SurFitter
from mipscore.ramps.slopes import JUMP_DTYPE, RampFitter


@dataclass(frozen=True)
class Segment:
    """A straight line through reads `start` to `stop` − 1 alone, with errors as in Gordon et al. (2005)."""

    start: int
    stop: int
    slope: float
    """DN/s."""
    slope_error: float
    zero_point: float
    """DN, at read `start`."""
    zero_point_error: float


@dataclass(frozen=True, eq=False)
class RampDetail:
    """One pixel in one DCE. Arrays have one value per read; reads count from 0."""

    time: np.ndarray
    """s since the first read."""
    raw: np.ndarray
    """DN before any correction; NaN if missing."""
    corrected: np.ndarray
    read_flags: np.ndarray
    model: np.ndarray
    """The final slope, offset to the mean level of each segment; NaN outside the segments."""
    significance: np.ndarray
    """σ of a jump before each read: the one found there, or else a candidate. NaN where none can be tested."""
    vetoed: np.ndarray
    """True where the user has forbidden a jump before the read."""
    kept: np.ndarray
    """True where the user has unmasked the read."""
    segments: list[Segment]
    jumps: np.ndarray
    """`JUMP_DTYPE` rows."""
    slope: float
    error: float
    mask: int
    implied: bool = False
    """True for SUR data, where the reads are only what the two planes imply."""

    @property
    def residual(self) -> np.ndarray:
        return self.corrected - self.model


class DceDetail:
    """Cubes (read, y, x) and images (y, x) of one DCE. Dead pixels have raw reads only."""

    implied = False
    """True for SUR data; see `SurDetail`."""

    def __init__(self, fitter: RampFitter, dce: int) -> None:
        observation, row = fitter.observation, fitter.observation.dces[dce]
        self._fitter, self._fitted = fitter, fitter.fit(np.array([dce]), explain=True)
        slopes, block, planes = self._fitted.slopes, self._fitted.block, int(row["planes"])
        self.dce = dce
        self.time = np.arange(planes) * row["read_time"]
        stored = observation.reads[dce, :planes]
        self.raw = np.where(stored == 0, np.nan, stored.astype(np.float32) - observation.array.zero)
        self.read_flags = self._fitted.part.images(block.read_flags[:planes], ReadFlag.MISSING)
        self.corrected = np.where(stored == 0, np.nan, self._fitted.part.images(block.reads[:planes]))
        self.slope, self.error, self.mask, self.jumps = slopes.slope[0], slopes.error[0], slopes.mask[0], slopes.jumps
        self.threshold = fitter.jumps.threshold
        """σ, for a downward jump."""
        self.upward_threshold = upward_threshold(fitter.jumps, fitter.slopes)

    @property
    def jump_count(self) -> np.ndarray:
        count = np.where(self._fitted.part.live, 0.0, np.nan)
        jumps = self.jumps[self.jumps["kind"] == JumpKind.JUMP]
        np.add.at(count, (jumps["y"], jumps["x"]), 1)
        return count

    def ramp(self, y: int, x: int) -> RampDetail:
        planes, ramp, block = len(self.time), self._fitted.part.ramp_at(y, x), self._fitted.block
        corrected, slope = self.corrected[:, y, x].astype(float), float(self.slope[y, x])
        jumps = self.jumps[(self.jumps["y"] == y) & (self.jumps["x"] == x)]
        model, significance, marks = np.full(planes, np.nan), np.full(planes, np.nan), np.zeros(planes, np.uint8)
        segments = []
        if ramp is not None:
            significance, marks = self._fitted.fit.significance[:planes, ramp].copy(), block.marks[:planes, ramp]
            significance[jumps["read"]] = jumps["sigma"]
            edges = np.flatnonzero(np.diff(linked(block)[:, ramp], prepend=False, append=False)).reshape(-1, 2)
            segments = [self._segment(corrected, ramp, int(start), int(last) + 1) for start, last in edges]
        for segment in segments:
            reads = slice(segment.start, segment.stop)
            model[reads] = corrected[reads].mean() + slope * (self.time[reads] - self.time[reads].mean())
        per_read = (
            self.raw[:, y, x],
            corrected,
            self.read_flags[:, y, x],
            model,
            significance,
            marks & VETO > 0,
            marks & KEEP > 0,
        )
        return RampDetail(self.time, *per_read, segments, jumps, slope, float(self.error[y, x]), int(self.mask[y, x]))

    def _segment(self, corrected: np.ndarray, ramp: int, start: int, stop: int) -> Segment:
        noise = np.array([self._fitted.block.white[ramp], self._fitted.fit.correlated[ramp]], float)
        table, read_time = line_variances(len(self.time))[:, stop - start], self.time[1]
        slope, zero_point = np.polyfit(np.arange(stop - start), corrected[start:stop], 1)
        slope_error, zero_point_error = (np.sqrt(noise @ table[row : row + 2]) for row in (SLOPE, ZERO_POINT))
        return Segment(start, stop, slope / read_time, slope_error / read_time, zero_point, zero_point_error)


class SurDetail(DceDetail):
    """A SUR frame: its two planes, and the ramps that they imply. Those start from 0, as the pedestal is not known."""

    implied = True

    def __init__(self, fitter: SurFitter, dce: int) -> None:
        self._sur, self._frame = fitter, fitter.fit(dce)
        self.dce = dce
        self.time = np.arange(fitter.intervals(dce) + 1) * fitter.observation.dces["read_time"][dce]
        self.onboard_slope, self.first_difference = fitter.planes(dce)
        """As downlinked, in DN per read. The difference is 0 in faint pixels."""
        self.saturation_threshold = self._frame.threshold
        """DN per read."""
        self.slope, self.error, self.mask = self._frame.slope, self._frame.error, self._frame.mask
        self.jumps = np.empty(0, JUMP_DTYPE)
        self.threshold = self.upward_threshold = np.nan

    @cached_property
    def _cubes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._implied(slice(None), slice(None))

    raw = property(lambda self: self._cubes[0])
    corrected = property(lambda self: self._cubes[1])
    read_flags = property(lambda self: self._cubes[2])

    @property
    def jump_count(self) -> np.ndarray:
        return np.where(self._sur.observation.dead, np.nan, 0.0)

    def ramp(self, y: int, x: int) -> RampDetail:
        raw, corrected, read_flags = (cube[:, 0, 0] for cube in self._implied(slice(y, y + 1), slice(x, x + 1)))
        slope, error, used = (
            float(self.slope[y, x]),
            float(self.error[y, x]),
            np.flatnonzero(read_flags == ReadFlag.USED),
        )
        segments = []
        if len(used):
            segments = [Segment(int(used[0]), int(used[-1]) + 1, slope, error, float(corrected[used[0]]), np.nan)]
        model, untested = np.where(read_flags == ReadFlag.USED, corrected, np.nan), np.full(len(raw), np.nan)
        per_read = raw, corrected, read_flags, model, untested, np.zeros(len(raw), bool), np.zeros(len(raw), bool)
        return RampDetail(self.time, *per_read, segments, self.jumps, slope, error, int(self.mask[y, x]), implied=True)

    def _implied(self, *pixels: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The raw reads, the corrected reads and their read flags."""
        frame, read = self._frame, np.arange(len(self.time), dtype=np.float32)[:, None, None]
        corrected = self.time.astype(np.float32)[:, None, None] * self.slope[pixels]
        raw = (
            apply_nonlinearity(corrected, self._sur.q[pixels])
            + frame.added[pixels] * read
            + (read == 1) * self._sur.read2[pixels]
        )
        saturated = self.mask[pixels] & Flag.SATURATED.value > 0
        first = np.where(saturated, frame.difference.first, frame.fitted.first)
        last = np.where(saturated, frame.difference.last, frame.fitted.last)
        read_flags = np.select(
            [read < first, saturated & ((read > last) | np.isnan(raw)), np.isnan(raw), read > last],
            [ReadFlag.RESET, ReadFlag.SATURATED, ReadFlag.MISSING, ReadFlag.ABSENT],
            ReadFlag.USED,
        )
        return np.minimum(raw, FULL_RANGE), corrected, read_flags.astype(np.uint8)


def inspect_dce(reduction: Reduction, plan: Plan, dce: int) -> DceDetail | None:
    """One DCE under `plan`, in milliseconds; None for BCDs, which have no ramps.

    The noise and the latent fit are those of the latest run, so once `plan` has run this is what was exported.
    """
    if reduction.observation.readout == "bcd":
        return None
    fitter = reduction.preview_fitter(plan, dce)
    return SurDetail(fitter, dce) if isinstance(fitter, SurFitter) else DceDetail(fitter, dce)
