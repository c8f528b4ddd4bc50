"""Test fitted ramps for signs that a slope is wrong, and estimate by how much.

A marginal jump's error is scaled by the root of the chance that the search was wrong. That comes from the
observation's histogram: the share of candidates at that significance that noise does or does not account for, held
between 5% and 95%.

A poor fit names the read that ends its worst difference, if that is 3σ off the line. Segments that disagree name
the read where the ramp breaks off, and a ramp with few reads names the first that it lost.
"""

from copy import copy

import numpy as np

from mipscore.analysis.vetting.candidates import tally_candidates
from mipscore.analysis.vetting.reasons import Reason, blank_rows
from mipscore.compiling import kernel
from mipscore.instrument.flags import Flag, JumpKind, ReadFlag
from mipscore.ramps.fitting.block import TINY_VARIANCE, VETO, RampBlock, linked
from mipscore.ramps.fitting.fit import upward_threshold
from mipscore.ramps.parts import Part
from mipscore.ramps.slopes import FittedDces, RampFitter, Slopes

MARGIN = 0.5
"""σ: a candidate this near the threshold is marginal."""
UNLIKELY = 3.5
"""σ at which a χ², or a difference between segments, is suspect."""
FEW = 0.25
"""A ramp is suspect if it uses at most this fraction of its possible reads."""
STANDS_OUT = 3.0
"""σ by which one difference of a poorly fitted ramp must miss the line for its read to be named."""

_NEVER_USED = np.isin(
    np.arange(256),
    (ReadFlag.RESET, ReadFlag.BIAS_BOOST, ReadFlag.STIM_WINDOW, ReadFlag.ABSENT, ReadFlag.OFF_THE_LINE),
)


class _Findings:
    """Collects the evidence on a block's ramps. `possible_error` is that of the slope, in DN per read."""

    def __init__(self) -> None:
        self._parts: list[tuple[Reason, np.ndarray, np.ndarray, np.ndarray | float, np.ndarray | int]] = []

    def add(
        self,
        reason: Reason,
        ramps: np.ndarray,
        *,
        possible_error: np.ndarray,
        statistic: np.ndarray | float,
        read: np.ndarray | int,
    ) -> None:
        self._parts.append((reason, ramps, np.nan_to_num(np.abs(possible_error)), statistic, read))

    def rows(self, fitter: RampFitter, part: Part) -> np.ndarray:
        suspects = np.unique(np.concatenate([each[1] for each in self._parts]))
        dce, y, x = part.locate(suspects)
        rows = blank_rows(np.ravel_multi_index((dce, y, x), (len(fitter.observation), *part.dead.shape)))
        for reason, ramps, possible_error, statistic, read in self._parts:
            at = np.searchsorted(suspects, ramps), reason
            rows["possible_error"][at] = possible_error
            rows["statistic"][at] = statistic
            rows["read"][at] = read
        rows["possible_error"] /= fitter.observation.dces["read_time"][dce, None]
        rows["stim"] = fitter.observation.dces["stim"][dce]
        return rows


def examine(fitter: RampFitter, part: Part) -> tuple[np.ndarray, np.ndarray]:
    """`SUSPECT_DTYPE` rows for a part's ramps, not yet ranked, and each DCE's histogram of candidate jumps."""
    unsearched = fitter.block(part)
    findings = _Findings()
    fitted = fitter.fit(part, explain=True, block=unsearched.with_own_flags())
    if fitter.jumps.enabled:
        _near_misses(findings, fitter, fitted, _slopes_at(fitter, part, unsearched, -MARGIN))
        _weak_jumps(findings, fitter, fitted, _slopes_at(fitter, part, unsearched, MARGIN))
    use = linked(fitted.block)
    # Both tests allow a ramp the curvature that the jump search allows it, as a variance of each difference.
    extra = (np.float32(fitter.jumps.bend / 100) * np.nan_to_num(fitted.fit.slope)) ** 2
    _poor_fits(findings, fitted, use, extra)
    _unequal_segments(findings, fitted, use, extra)
    _few_reads(findings, fitted)
    _readout_jumps(findings, fitter, fitted)
    stim = fitter.observation.dces["stim"][part.dces, None]
    return findings.rows(fitter, part), np.where(stim, 0, tally_candidates(fitted))


def examine_sur(slopes: Slopes, dces: np.ndarray) -> np.ndarray:
    """SUR frames keep no ramps; all that they show is where saturation left two reads, or none."""
    mask = slopes.mask[dces].reshape(len(dces), -1)
    position, pixel = np.nonzero(mask & Flag.SATURATED.value)
    rows = blank_rows(dces[position] * mask.shape[1] + pixel)
    error = slopes.error.ravel()[rows["ramp"]]
    rows["possible_error"][:, Reason.FEW_READS] = np.nan_to_num(error)
    rows["statistic"][:, Reason.FEW_READS] = np.where(np.isfinite(error), 2, 0)
    return rows


def _slopes_at(fitter: RampFitter, part: Part, unsearched: RampBlock, change: float) -> np.ndarray:
    """The slopes under another threshold, which may lie outside the range that the setting allows."""
    other = copy(fitter)
    other.jumps = fitter.jumps.model_copy(update={"threshold": fitter.jumps.threshold + change})
    return other.fit(part, block=unsearched.with_own_flags()).fit.slope


def _past_threshold(fitter: RampFitter, sigma: np.ndarray) -> np.ndarray:
    return np.where(sigma > 0, sigma - upward_threshold(fitter.jumps, fitter.slopes), -sigma - fitter.jumps.threshold)


def _near_misses(findings: _Findings, fitter: RampFitter, fitted: FittedDces, lenient_slopes: np.ndarray) -> None:
    moved = np.flatnonzero(np.isfinite(fitted.fit.slope) & (lenient_slopes != fitted.fit.slope))
    sigma = fitted.fit.significance[:, moved]
    past = np.where(
        np.isnan(sigma) | (fitted.block.marks[:, moved] & VETO > 0), -np.inf, _past_threshold(fitter, sigma)
    )
    # A candidate can be past the threshold and unflagged, if the search stopped at `max_jumps`.
    close = np.flatnonzero(past.max(axis=0) > -MARGIN)
    ramps = moved[close]
    reads = past[:, close].argmax(axis=0)
    findings.add(
        Reason.NEAR_MISS,
        ramps,
        possible_error=lenient_slopes[ramps] - fitted.fit.slope[ramps],
        statistic=sigma[reads, close],
        read=reads,
    )


def _weak_jumps(findings: _Findings, fitter: RampFitter, fitted: FittedDces, strict_slopes: np.ndarray) -> None:
    found = fitted.fit.found
    found = found[(found["kind"] == JumpKind.JUMP) & (_past_threshold(fitter, found["sigma"]) < MARGIN)]
    found = found[np.unique(found["ramp"], return_index=True)[1]]
    ramps = found["ramp"]
    findings.add(
        Reason.WEAK_JUMP,
        ramps,
        possible_error=strict_slopes[ramps] - fitted.fit.slope[ramps],
        statistic=found["sigma"],
        read=found["read"],
    )


def _intervals(block: RampBlock) -> np.ndarray:
    """(read − 1,): the length of each difference, in mean intervals."""
    return np.ones(len(block.reads) - 1, np.float32) if block.intervals is None else block.intervals[1:]


def _poor_fits(findings: _Findings, fitted: FittedDces, use: np.ndarray, extra: np.ndarray) -> None:
    fit = fitted.fit
    ramps = np.flatnonzero((fit.chi2 > 1) | fit.poor)
    dof = np.maximum(use.sum(axis=0, dtype=np.int16)[ramps] - 1, 1).astype(np.float32)
    white = fitted.fit.white[ramps]
    # `extra` adds to the reduced χ² in proportion to the mean inverse eigenvalue of the differences' covariance.
    lowest = fit.correlated[ramps] + white * (np.pi / (dof + 2)) ** 2 + TINY_VARIANCE
    excess = fit.chi2[ramps] / (1 + extra[ramps] / np.sqrt(lowest * (lowest + 4 * white)))
    spread = 2 / (9 * dof)
    unlikely = np.cbrt(excess) - 1 + spread > UNLIKELY * np.sqrt(spread)  # Wilson and Hilferty's normal approximation
    # Where the fit itself found that no line fits, its variance has been widened already.
    possible_error = np.sqrt(fit.variance[ramps] * np.where(fit.poor[ramps], 1, excess))
    suspect = unlikely | fit.poor[ramps]
    ramps = ramps[suspect]
    findings.add(
        Reason.POOR_FIT,
        ramps,
        possible_error=possible_error[suspect],
        statistic=fit.chi2[ramps],
        read=_worst_reads(fitted, use, ramps),
    )


def _worst_reads(fitted: FittedDces, use: np.ndarray, ramps: np.ndarray) -> np.ndarray:
    """For each ramp, the read that ends the difference furthest from its slope; −1 if none stands out."""
    interval = _intervals(fitted.block)[:, None]
    miss = np.diff(fitted.block.reads[:, ramps], axis=0) - interval * fitted.fit.slope[ramps]
    variance = 2 * fitted.fit.white[ramps] + interval * fitted.fit.correlated[ramps] + TINY_VARIANCE
    sigma = np.where(use[:, ramps], np.abs(miss) / np.sqrt(variance), 0)
    return np.where(sigma.max(axis=0) > STANDS_OUT, sigma.argmax(axis=0) + 1, -1)


def _unequal_segments(findings: _Findings, fitted: FittedDces, use: np.ndarray, extra: np.ndarray) -> None:
    block = fitted.block
    broken = np.flatnonzero((use[1:] & ~use[:-1]).sum(axis=0, dtype=np.int16) + use[0] > 1)
    noise = fitted.fit.white, fitted.fit.correlated, extra
    sigma, possible_error, read = _deviant_segments(block.reads, use, _intervals(block), broken, *noise)
    deviant = sigma > UNLIKELY
    findings.add(
        Reason.SEGMENTS,
        broken[deviant],
        possible_error=possible_error[deviant],
        statistic=sigma[deviant],
        read=read[deviant],
    )


@kernel(error_model="numpy")
def _deviant_segments(
    reads: np.ndarray,
    use: np.ndarray,
    intervals: np.ndarray,
    ramps: np.ndarray,
    white: np.ndarray,
    correlated: np.ndarray,
    extra: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per ramp: the σ of its most deviant segment, the slope's change without the lower-weight side, and a read.

    That read is where the ramp breaks off before the deviant segment, or after it if it is the first.
    """
    sigmas = np.zeros(len(ramps))
    possible_errors = np.zeros(len(ramps))
    named = np.zeros(len(ramps), np.int64)
    weights = np.zeros(len(reads))
    sums = np.zeros(len(reads))
    stops = np.zeros(len(reads), np.int64)
    for row, ramp in enumerate(ramps):
        count = 0
        pivot = times = data = 0.0
        for i in range(len(use)):  # the sweep of `likelihood.fit`, summed by segment
            if not use[i, ramp]:
                pivot = 0.0
                continue
            if pivot == 0:
                weights[count] = sums[count] = 0
                count += 1
            lower = white[ramp] * pivot
            pivot = 1 / ((2 - lower) * white[ramp] + intervals[i] * correlated[ramp] + TINY_VARIANCE)
            times = intervals[i] + lower * times
            data = reads[i + 1, ramp] - reads[i, ramp] + lower * data
            weights[count - 1] += times * times * pivot
            sums[count - 1] += times * data * pivot
            stops[count - 1] = i + 2
        weight = weights[:count].sum()
        total = sums[:count].sum()
        for k in range(count):
            rest = weight - weights[k]
            gap = abs(sums[k] / weights[k] - (total - sums[k]) / rest)
            sigma = gap / np.sqrt(1 / weights[k] + 1 / rest + extra[ramp])
            if sigma > sigmas[row]:
                sigmas[row] = sigma
                possible_errors[row] = gap * min(weights[k], rest) / weight
                named[row] = stops[max(k - 1, 0)]
    return sigmas, possible_errors, named


def _few_reads(findings: _Findings, fitted: FittedDces) -> None:
    """The read that is named is the first to be lost."""
    read_flags = fitted.block.read_flags
    used = (read_flags == 0).sum(axis=0, dtype=np.int16)
    ramps = np.flatnonzero(used <= max(FEW * len(read_flags), 2))
    lost = ~_NEVER_USED[read_flags[:, ramps]] & (read_flags[:, ramps] != 0)
    possible = used[ramps] + lost.sum(axis=0)
    few = (used[ramps] <= np.maximum(FEW * possible, 2)) & (used[ramps] < possible)
    ramps = ramps[few]
    findings.add(
        Reason.FEW_READS,
        ramps,
        possible_error=np.sqrt(fitted.fit.variance[ramps]),
        statistic=used[ramps],
        read=lost.argmax(axis=0)[few],
    )


def _readout_jumps(findings: _Findings, fitter: RampFitter, fitted: FittedDces) -> None:
    jumps = fitted.slopes.jumps[fitted.slopes.jumps["kind"] == JumpKind.READOUT]
    pixels = fitted.part.pixels
    pixel = np.ravel_multi_index((jumps["y"], jumps["x"]), fitter.observation.shape)
    ramps = np.searchsorted(fitted.part.dces, jumps["dce"]) * len(pixels) + np.searchsorted(pixels, pixel)
    ramps, first = np.unique(ramps, return_index=True)
    findings.add(
        Reason.READOUT,
        ramps,
        possible_error=np.sqrt(fitted.fit.variance[ramps]),
        statistic=0.0,
        read=jumps["read"][first],
    )
