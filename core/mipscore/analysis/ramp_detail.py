"""One DCE's intermediate values, recomputed on demand by the code that makes the products."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mipscore.analysis.rough_slopes import rough_slopes
from mipscore.instrument.flags import Flag, JumpKind, ReadFlag
from mipscore.instrument.observation import Observation
from mipscore.pipeline.outcome import Outcome
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.ramps.fitting.block import KEEP, VETO, linked
from mipscore.ramps.fitting.fit import upward_threshold
from mipscore.ramps.parts import EVERY_ROW, Part, rows_per_part
from mipscore.ramps.silicon.reads import FULL_RANGE, apply_nonlinearity
from mipscore.ramps.silicon.sur import SurFitter
from mipscore.ramps.slopes import JUMP_DTYPE, FittedDces, RampFitter, Slopes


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
    chi2: float = np.nan
    """Reduced; NaN if there are too few reads."""
    implied: bool = False
    """True for SUR data, where the reads are only what the two planes imply."""

    @property
    def residual(self) -> np.ndarray:
        return self.corrected - self.model


def unfitted_ramp(observation: Observation, dce: int, y: int, x: int) -> RampDetail:
    """A pixel's raw reads, for looking at before any kernel has compiled."""
    raw = observation.raw_reads(dce, slice(y, y + 1))[:, 0, x]
    read_flags = np.where(np.isnan(raw), ReadFlag.MISSING, ReadFlag.USED)
    return _without_fit(observation.read_times(dce), raw, raw, read_flags, mask=0)


def _without_fit(
    time: np.ndarray, raw: np.ndarray, corrected: np.ndarray, read_flags: np.ndarray, *, mask: int
) -> RampDetail:
    unknown = np.full(len(time), np.nan)
    unmarked = np.zeros(len(time), bool)
    per_read = raw, corrected, read_flags, unknown, unknown, unmarked, unmarked
    return RampDetail(time, *per_read, [], np.empty(0, JUMP_DTYPE), np.nan, np.nan, mask)


def fit_segment(time: np.ndarray, reads: np.ndarray, span: slice, *, white: float, correlated: float) -> Segment:
    """The least-squares line through the `reads` in `span`, at any spacing in `time`.

    `white` is the variance of one read in DN², and `correlated` the variance that each second adds.
    """
    time = time[span] - time[span.start]
    centred = time - time.mean()
    of_slope = centred / (centred @ centred)
    of_zero_point = 1 / len(time) - time.mean() * of_slope

    def estimate(by_read: np.ndarray) -> tuple[float, float]:
        # The charge gathered in an interval is in every later read.
        by_interval = np.cumsum(by_read[::-1])[::-1][1:]
        variance = white * (by_read @ by_read) + correlated * (np.diff(time) @ by_interval**2)
        return float(by_read @ reads[span]), float(np.sqrt(variance))

    return Segment(span.start, span.stop, *estimate(of_slope), *estimate(of_zero_point))


class _Images(NamedTuple):
    slope: np.ndarray
    error: np.ndarray
    mask: np.ndarray
    chi2: np.ndarray
    jumps: np.ndarray


class DceDetail:
    """The ramps and the images (y, x) of one DCE. Dead pixels have raw reads only.

    A small frame is fitted whole. Of a large one, `ramp` fits one row, and the images are taken from `latest`.
    Without that, `slope` is rough and the other images are blank.
    """

    implied = False
    """True for SUR data; see `SurDetail`."""
    whole = True
    """Whether the whole frame was fitted, so that the images follow the plan as the ramps do."""
    rough = False
    """Whether the images come from no fit at all."""

    def __init__(self, fitter: RampFitter, dce: int, latest: Slopes | None = None) -> None:
        self._observation = observation = fitter.observation
        self._fitter = fitter
        self._latest = latest
        self.dce = dce
        self.time = observation.read_times(dce)
        self.threshold = fitter.jumps.threshold
        """σ, for a downward jump."""
        self.upward_threshold = upward_threshold(fitter.jumps, fitter.slopes)
        self.whole = rows_per_part(observation) == observation.shape[0]
        self.rough = not self.whole and latest is None
        # Even a large frame fits a row now, so that the kernels compile in the thread that asked for the detail.
        middle = observation.shape[0] // 2
        self._fitted = self._fit(EVERY_ROW if self.whole else slice(middle, middle + 1))

    def _fit(self, rows: slice) -> FittedDces:
        return self._fitter.fit(Part.of(self._observation, np.array([self.dce]), rows), explain=True)

    @cached_property
    def _images(self) -> _Images:
        slopes = self._fitted.slopes if self.whole else self._latest
        if slopes is None:
            blank = np.broadcast_to(np.float32(np.nan), self._observation.shape)
            mask = np.where(self._observation.dead, np.uint16(Flag.DEAD), 0)
            return _Images(rough_slopes(self._observation, self.dce), blank, mask, blank, np.empty(0, JUMP_DTYPE))
        assert slopes.chi2 is not None
        at = 0 if self.whole else self.dce
        first, last = np.searchsorted(slopes.jumps["dce"], [self.dce, self.dce + 1])
        return _Images(slopes.slope[at], slopes.error[at], slopes.mask[at], slopes.chi2[at], slopes.jumps[first:last])

    @property
    def slope(self) -> np.ndarray:
        """DN/s."""
        return self._images.slope

    @property
    def error(self) -> np.ndarray:
        return self._images.error

    @property
    def mask(self) -> np.ndarray:
        return self._images.mask

    @property
    def chi2(self) -> np.ndarray:
        """Reduced."""
        return self._images.chi2

    @property
    def jumps(self) -> np.ndarray:
        """`JUMP_DTYPE` rows."""
        return self._images.jumps

    @cached_property
    def jump_count(self) -> np.ndarray:
        count = np.zeros(self._observation.shape, np.float32)
        count[self._observation.dead] = np.nan
        jumps = self.jumps[self.jumps["kind"] == JumpKind.JUMP]
        np.add.at(count, (jumps["y"], jumps["x"]), np.float32(1))
        return count

    def raw_image(self, read: int) -> np.ndarray:
        """(y, x) in DN, before any correction; NaN where missing."""
        return self._observation.raw_reads(self.dce, reads=slice(read, read + 1))[0]

    def difference_image(self, read: int) -> np.ndarray:
        """(y, x) in DN: `read` less the one before it. They are corrected reads if `whole`, and otherwise raw."""
        pair = slice(read - 1, read + 1)
        reads = self._observation.raw_reads(self.dce, reads=pair)
        if self.whole:
            reads = np.where(np.isnan(reads), np.nan, self._fitted.part.images(self._fitted.block.reads[pair]))
        return np.where(self._observation.dead, np.nan, reads[1] - reads[0])

    def ramp(self, y: int, x: int) -> RampDetail:
        planes = len(self.time)
        raw = self._observation.raw_reads(self.dce, slice(y, y + 1))[:, 0, x]
        fitted = self._fitted
        if fitted.part.ramp_at(y, x) is None and not self._observation.dead[y, x]:
            self._fitted = fitted = self._fit(slice(y, y + 1))
        if (ramp := fitted.part.ramp_at(y, x)) is None:
            read_flags = np.full(planes, ReadFlag.MISSING, np.uint8)
            stim = Flag.STIM.value if self._observation.dces["stim"][self.dce] else 0
            return _without_fit(self.time, raw, np.full(planes, np.nan), read_flags, mask=Flag.DEAD.value | stim)

        block = fitted.block.take(np.array([ramp]))
        slopes = fitted.slopes
        at = 0, y - (fitted.part.rows.start or 0), x
        slope = float(slopes.slope[at])
        corrected = np.where(np.isnan(raw), np.nan, block.reads[:planes, 0].astype(float))
        jumps = slopes.jumps[(slopes.jumps["y"] == y) & (slopes.jumps["x"] == x)]
        significance = fitted.fit.significance[:planes, ramp].copy()
        significance[jumps["read"]] = jumps["sigma"]
        white = float(fitted.fit.white[ramp])
        correlated = float(fitted.fit.correlated[ramp] / self._observation.dces["read_time"][self.dce])
        segments = []
        model = np.full(planes, np.nan)
        for start, last in np.flatnonzero(np.diff(linked(block)[:, 0], prepend=False, append=False)).reshape(-1, 2):
            span = slice(int(start), int(last) + 1)
            segments.append(fit_segment(self.time, corrected, span, white=white, correlated=correlated))
            model[span] = corrected[span].mean() + slope * (self.time[span] - self.time[span].mean())
        return RampDetail(
            time=self.time,
            raw=raw,
            corrected=corrected,
            read_flags=block.read_flags[:planes, 0],
            model=model,
            significance=significance,
            vetoed=block.marks[:planes, 0] & VETO > 0,
            kept=block.marks[:planes, 0] & KEEP > 0,
            segments=segments,
            jumps=jumps,
            slope=slope,
            error=float(slopes.error[at]),
            mask=int(slopes.mask[at]),
            chi2=float(fitted.fit.chi2[ramp]),
        )


class SurDetail(DceDetail):
    """A SUR frame: its two planes, and the ramps that they imply. Those start from 0, as the pedestal is not known."""

    implied = True

    def __init__(self, fitter: SurFitter, dce: int) -> None:
        self._sur = fitter
        self._frame = fitter.fit(dce)
        self.dce = dce
        self.time = np.arange(fitter.intervals(dce) + 1) * fitter.observation.dces["read_time"][dce]
        self.onboard_slope, self.first_difference = fitter.planes(dce)
        """As downlinked, in DN per read. The difference is 0 in faint pixels."""
        self.saturation_threshold = self._frame.threshold
        """DN per read."""
        self.threshold = self.upward_threshold = np.nan
        self._observation = fitter.observation

    @cached_property
    def _images(self) -> _Images:
        frame = self._frame
        return _Images(frame.slope, frame.error, frame.mask, np.full_like(frame.slope, np.nan), np.empty(0, JUMP_DTYPE))

    def raw_image(self, read: int) -> np.ndarray:
        return self._implied(EVERY_ROW, slice(None))[0][read]

    def difference_image(self, read: int) -> np.ndarray:
        return self.slope * (self.time[read] - self.time[read - 1])

    def ramp(self, y: int, x: int) -> RampDetail:
        raw, corrected, read_flags = (cube[:, 0, 0] for cube in self._implied(slice(y, y + 1), slice(x, x + 1)))
        slope = float(self.slope[y, x])
        error = float(self.error[y, x])
        used = np.flatnonzero(read_flags == ReadFlag.USED)
        segments = []
        if len(used):
            segments = [Segment(int(used[0]), int(used[-1]) + 1, slope, error, float(corrected[used[0]]), np.nan)]
        model = np.where(read_flags == ReadFlag.USED, corrected, np.nan)
        untested = np.full(len(raw), np.nan)
        per_read = raw, corrected, read_flags, model, untested, np.zeros(len(raw), bool), np.zeros(len(raw), bool)
        return RampDetail(self.time, *per_read, segments, self.jumps, slope, error, int(self.mask[y, x]), implied=True)

    def _implied(self, *pixels: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The raw reads, the corrected reads and their read flags."""
        frame = self._frame
        read = np.arange(len(self.time), dtype=np.float32)[:, None, None]
        corrected = self.time.astype(np.float32)[:, None, None] * self.slope[pixels]
        raw = (
            apply_nonlinearity(corrected, self._sur.q[pixels])
            + frame.added[pixels] * read
            + np.where(read == 1, self._sur.read2[pixels], 0)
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


def inspect_dce(reduction: Reduction, plan: Plan, dce: int, *, latest: Outcome | None = None) -> DceDetail | None:
    """One DCE under `plan`, in milliseconds; None for BCDs, which have no ramps.

    The noise and the latent fit are those of the latest run, so once `plan` has run this is what was exported.
    A frame that is too large to fit at once takes its images from the `latest` result.
    """
    if reduction.observation.readout == "bcd":
        return None
    fitter = reduction.preview_fitter(plan, dce)
    if isinstance(fitter, SurFitter):
        return SurDetail(fitter, dce)
    return DceDetail(fitter, dce, latest.slopes if latest else None)
