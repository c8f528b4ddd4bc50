"""The shape that all the ramps of an integration share, and the end reads that are off the line in all of them.

- Each integration of JWST or WFC3 has its own shape. A MIPS frame may have too few pixels, so the science DCEs with
  the same timing share one.
- A step that a single ramp would show at 4σ is left in the data, to be found as a jump.
- A shape that adds less than 0.5 to a ramp's χ² is ignored.

End reads are rejected in all pixels if they are off the line: if the step to them, and the kink that they make,
both have an rms 25% above that of the other reads. At most a quarter of the ramp goes at each end.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mipscore.instrument.flags import ReadFlag
from mipscore.ramps.fitting.block import USED, RampBlock, linked
from mipscore.ramps.fitting.solution import Solution, solve
from mipscore.robust import MAD_TO_SIGMA, divide, nanmedian

FEWEST_RAMPS = 30
"""With fewer, one ramp's hit or noise would pass for a shape."""
_CLIP = 4.0
_TREND_WINDOW = 5
_STEP = 0.5
"""Of the noise of one difference: a smaller step is left in the smooth part of the shape."""
_FINDABLE = 4.0
"""σ at which a single ramp shows a step."""
_MATTERS = 0.5
"""The least χ² that a shape must add to a typical ramp for it to be taken out."""
_WIDER = 1.25
"""The ratio of scatters at which a read is off the line, or the ramps are seen to disagree."""


@dataclass(frozen=True, eq=False)
class Shapes:
    """A shape for each of several groups of ramps. A least-squares line through one has no slope."""

    reads: np.ndarray
    """(read, group) float32, DN."""
    curvature: np.ndarray
    """(group,) float32, as `Solution.curvature`."""

    @classmethod
    def flat(cls, reads: int, groups: int) -> "Shapes":
        return cls(np.zeros((reads, groups), np.float32), np.zeros(groups, np.float32))

    @classmethod
    def join(cls, parts: list["Shapes"]) -> "Shapes":
        return cls(np.hstack([each.reads for each in parts]), np.hstack([each.curvature for each in parts]))

    def take(self, groups: np.ndarray) -> "Shapes":
        return Shapes(self.reads[:, groups], self.curvature[groups])

    def subtract(self, block: RampBlock) -> RampBlock:
        """Changes the reads of the block, whose ramps are those of one group after another."""
        if not self.reads.any():
            return block
        n, groups = self.reads.shape
        block.reads.reshape(n, groups, -1)[:] -= self.reads[:, :, None]
        return replace(block, shared_curvature=np.repeat(self.curvature, block.reads.shape[1] // groups))


@dataclass(frozen=True, eq=False)
class _Residuals:
    """The differences of the fainter ramps less their mean rates, as (difference, group, ramp); NaN where unused."""

    values: np.ndarray
    spans: np.ndarray
    """(difference,): in mean intervals."""
    white: float
    correlated: float
    """The variances of a typical one of those ramps."""

    @property
    def noise(self) -> np.ndarray:
        """(difference,), DN. Taking out a ramp's mean rate takes most from its longest interval."""
        share = self.spans / self.spans.sum()
        variance = 2 * self.white * (1 + share**2) + self.correlated * self.spans * (1 - share)
        variance[[0, -1]] -= 2 * self.white * share[[0, -1]]
        return np.sqrt(variance.clip(1e-12))


def faint_ramps(block: RampBlock, rates: np.ndarray) -> np.ndarray:
    """True for those at most twice as noisy, in variance, as the faintest tenth. `rates` is (..., ramp).

    Brighter ramps say little of the detector, and may curve for their own reasons.
    """
    variance = (2 * block.white + block.correlated_at(rates.ravel())).reshape(rates.shape)
    ordered = np.sort(variance, axis=-1)
    tenth = np.isfinite(variance).sum(axis=-1, keepdims=True) // 10
    return variance <= 2 * np.take_along_axis(ordered, tenth, axis=-1)


def _residuals(block: RampBlock, groups: int) -> _Residuals:
    spans = np.ones(len(block.reads) - 1) if block.intervals is None else block.intervals[1:].astype(float)
    usable = linked(block)
    diffs = np.where(usable, np.diff(block.reads, axis=0), 0).astype(np.float32)
    rates = divide(diffs.sum(axis=0), (spans @ usable).astype(np.float32))
    faint = faint_ramps(block, rates.reshape(groups, -1)).ravel()
    values = np.where(usable & faint, diffs - spans.astype(np.float32)[:, None] * rates, np.nan)
    correlated = block.correlated_at(rates)
    typical = (float(np.nan_to_num(nanmedian(each[faint]))) for each in (block.white_at(correlated), correlated))
    return _Residuals(values.reshape(len(spans), groups, -1), spans, *typical)


def _clipped_moments(values: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the standard deviation and the number of the values along the last axis that lie near their median."""
    centre = nanmedian(values, axis=-1)
    deviations = values - centre[..., None]
    width = np.fmax(MAD_TO_SIGMA * nanmedian(np.abs(deviations), axis=-1), noise)
    near = np.abs(deviations) < _CLIP * width[..., None]
    deviations = np.where(near, deviations, 0)
    count = near.sum(axis=-1)
    shift = divide(deviations.sum(axis=-1), count)
    return centre + shift, np.sqrt(np.maximum(divide((deviations**2).sum(axis=-1), count) - shift**2, 0)), count


def _running_median(rates: np.ndarray) -> np.ndarray:
    """Down the first axis. It follows any monotonic curve exactly, and the ends go by Tukey's rule."""
    if len(rates) < _TREND_WINDOW:
        return rates
    trend = rates.copy()
    trend[2:-2] = np.median(sliding_window_view(rates, _TREND_WINDOW, axis=0), axis=-1)
    for end, inward in ((1, 1), (-2, -1), (0, 1), (-1, -1)):
        near = trend[end + inward]
        extrapolated = 3 * near - 2 * trend[end + 2 * inward]
        trend[end] = np.median([rates[end], near, extrapolated], axis=0)
    return trend


def _as_ramps(steps: np.ndarray, known: np.ndarray, like: RampBlock, white: float, correlated: float) -> Solution:
    """Fit each column of `steps` (difference, group) as the differences of one ramp with this noise."""
    reads = np.cumsum(np.pad(steps, ((1, 0), (0, 0))), axis=0).astype(np.float32)
    marks = np.ascontiguousarray(np.pad(~known, ((1, 0), (0, 0))), np.uint8)
    none = np.zeros(reads.shape[1], np.float32)
    block = RampBlock(
        np.ascontiguousarray(reads), np.zeros_like(marks), marks, none + white, none, none, like.intervals
    )
    return solve(block, none + correlated, none)


def measure_shapes(block: RampBlock, *, groups: int = 1, whole: bool = False) -> Shapes:
    """From a sample of each group's ramps, one group after another, that has not been searched.

    A step that each ramp would show by itself is a jump, and stays out of the shape. A shape too small to matter to
    one ramp is returned as zero. `whole` keeps both in, for measuring the noise.
    """
    residuals = _residuals(block, groups)
    noise = residuals.noise[:, None]
    mean, scatter, count = _clipped_moments(residuals.values, noise)
    known = (count >= FEWEST_RAMPS) & (count >= count.max(axis=0) / 2)
    tested = np.flatnonzero(known.any(axis=1))
    mean = np.where(known, mean, 0)
    spans = residuals.spans[:, None]
    trend = np.zeros(mean.shape)
    trend[tested] = _running_median(mean[tested] / spans[tested]) * spans[tested]
    step = np.abs(mean - trend)
    jitter = MAD_TO_SIGMA * np.nan_to_num(nanmedian(np.abs(np.diff(mean[tested], axis=0)), axis=0)) / np.sqrt(2)
    white = max(residuals.white, 0)
    # The error of a step in the middle of a ramp: its limit for correlated noise, and that for white noise.
    step_noise = np.sqrt(np.sqrt(residuals.correlated * (residuals.correlated + 4 * white)) + 16 * white / len(mean))
    disagree = scatter / noise > _WIDER * nanmedian(np.where(known, scatter / noise, np.nan), axis=0)
    is_step = known & (step > _STEP * noise) & (disagree | (step > 5 * jitter))
    findable = step > _FINDABLE * np.minimum(step_noise, noise)
    is_jump = is_step & (disagree if whole else disagree | findable)
    shape = np.where(is_jump, trend, mean)
    line = _as_ramps(np.where(is_step, trend, mean), known, block, white=1, correlated=0)
    shape = np.where(known, shape - np.nan_to_num(line.slope) * spans, 0)
    # The sample's own noise adds about 1 / count to χ² for each difference.
    freedom = known.sum(axis=0) - 1
    chi2 = _as_ramps(shape, known, block, residuals.white, residuals.correlated).chi2
    matters = (chi2 - 3 / count.max(axis=0).clip(1)) * freedom > (0 if whole else _MATTERS)
    reads = np.cumsum(np.pad(np.where(matters, shape, 0), ((1, 0), (0, 0))), axis=0)
    return Shapes(reads.astype(np.float32), np.where(matters, line.curvature, 0).astype(np.float32))


def _off_the_line(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(difference,): true where the rms of `values` (difference, ramp) stands out from that of the others."""
    mean, scatter, count = _clipped_moments(values, noise)
    ratio = np.hypot(mean, scatter) / noise
    return ratio > (_WIDER + _CLIP / np.sqrt(2 * count.clip(1))) * nanmedian(ratio)


def find_off_line_ends(block: RampBlock, *, groups: int = 1) -> np.ndarray:
    """(read,): true for the first and last reads that are off the line, up to a quarter of the ramp at each end.

    Such a read makes a step in all ramps, or one that varies from ramp to ramp. It must also kink the ramp, or the
    ends of ramps that merely curve would be lost.
    """
    off = np.zeros(len(block.reads), bool)
    most = int(np.count_nonzero((block.read_flags == USED).mean(axis=1) > 0.5)) // 4
    reach = min(most // 2 + 1, 3)
    for _ in range(most):
        trial = replace(block, reads=block.reads.copy(), read_flags=block.read_flags.copy())
        reject_ends(trial, off)
        residuals = _residuals(measure_shapes(trial, groups=groups).subtract(trial), groups)
        values = residuals.values.reshape(len(residuals.spans), -1)
        count = np.isfinite(values).sum(axis=1)
        tested = np.flatnonzero(count >= max(count.max() / 2, FEWEST_RAMPS))
        if len(tested) < 4:
            break
        noise = residuals.noise[tested]
        scaled = values[tested] / noise[:, None].astype(np.float32)
        stepped = _off_the_line(scaled, np.ones(len(tested)))
        kinked = _off_the_line(np.diff(scaled, axis=0), np.ones(len(tested) - 1))
        first = (stepped[:reach] & kinked[:reach]).any()
        last = (stepped[-reach:] & kinked[-reach:]).any()
        if not (first or last):
            break
        off[tested[0]] |= first
        off[tested[-1] + 1] |= last
    return off


def reject_ends(block: RampBlock, off: np.ndarray) -> None:
    """Flag the reads that are `off` the line: (read,), or (read, group) for one group of ramps after another."""
    by_group = off.reshape(len(off), -1)
    read_flags = block.read_flags.reshape(*by_group.shape, -1)
    for read in np.flatnonzero(by_group.any(axis=1)):
        read_flags[read][by_group[read, :, None] & (read_flags[read] == USED)] = ReadFlag.OFF_THE_LINE
