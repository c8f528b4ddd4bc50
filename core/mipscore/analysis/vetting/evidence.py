"""Test fitted ramps for signs that a slope is wrong, and estimate by how much."""

from copy import copy
from dataclasses import replace

import numpy as np

from mipscore.analysis.vetting.candidates import tally_candidates
from mipscore.analysis.vetting.reasons import Reason, blank_rows
from mipscore.compiling import kernel
from mipscore.instrument.flags import Flag, JumpKind, ReadFlag
from mipscore.ramps.fitting import likelihood
from mipscore.ramps.fitting.block import TINY_VARIANCE, VETO, RampBlock, linked
from mipscore.ramps.fitting.fit import upward_threshold
from mipscore.ramps.slopes import FittedDces, RampFitter, Slopes

MARGIN = 0.5
"""σ: a candidate this near the threshold is marginal."""
UNLIKELY = 3.5
"""σ at which a χ², or a difference between segments, is suspect."""
FEW = 0.25
"""A ramp is suspect if it uses at most this fraction of its possible reads."""

_NEVER_USED = np.isin(np.arange(256), (ReadFlag.RESET, ReadFlag.BIAS_BOOST, ReadFlag.STIM_WINDOW, ReadFlag.ABSENT))


class _Findings:
    """Collects the evidence on a block's ramps. `doubt` is the possible error of the slope, in DN per read."""

    def __init__(self) -> None:
        self._parts: list[tuple[Reason, np.ndarray, np.ndarray, np.ndarray | float, np.ndarray | int]] = []

    def add(
        self, reason: Reason, ramps: np.ndarray, doubt: np.ndarray, measure: np.ndarray | float, read: np.ndarray | int
    ) -> None:
        self._parts.append((reason, ramps, np.nan_to_num(np.abs(doubt)), measure, read))

    def rows(self, fitter: RampFitter, dces: np.ndarray) -> np.ndarray:
        suspects = np.unique(np.concatenate([part[1] for part in self._parts]))
        part = fitter.part(dces)
        position, pixel = np.divmod(suspects, len(part.pixels))
        rows = blank_rows(dces[position] * part.dead.size + part.pixels[pixel])
        for reason, ramps, doubt, measure, read in self._parts:
            at = np.searchsorted(suspects, ramps), reason
            rows["doubt"][at], rows["measure"][at], rows["read"][at] = doubt, measure, read
        rows["doubt"] /= fitter.observation.dces["read_time"][dces[position], None]
        rows["stim"] = fitter.observation.dces["stim"][dces[position]]
        return rows


def examine(fitter: RampFitter, dces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`SUSPECT_DTYPE` rows for these DCEs, without their effect on the mosaic, and a histogram of candidate jumps."""
    unsearched, findings = fitter.block(dces), _Findings()
    fitted = fitter.fit(dces, explain=True, block=_copy_flags(unsearched))
    if fitter.jumps.enabled:
        _near_misses(findings, fitter, fitted, _slopes_at(fitter, dces, unsearched, -MARGIN))
        _weak_jumps(findings, fitter, fitted, _slopes_at(fitter, dces, unsearched, MARGIN))
    _poor_fits(findings, fitted, fitter.jumps.bend / 100)
    _few_reads(findings, fitted)
    _readout_jumps(findings, fitter, fitted, dces)
    return findings.rows(fitter, dces), tally_candidates(fitted) * ~fitter.observation.dces["stim"][dces, None]


def examine_sur(slopes: Slopes, dces: np.ndarray) -> np.ndarray:
    """SUR frames keep no ramps; all that they show is where saturation left two reads, or none."""
    mask = slopes.mask[dces].reshape(len(dces), -1)
    position, pixel = np.nonzero(mask & Flag.SATURATED.value)
    rows = blank_rows(dces[position] * mask.shape[1] + pixel)
    error = slopes.error.ravel()[rows["ramp"]]
    rows["doubt"][:, Reason.FEW_READS] = np.nan_to_num(error)
    rows["measure"][:, Reason.FEW_READS] = 2 * np.isfinite(error)
    return rows


def _copy_flags(block: RampBlock) -> RampBlock:
    return replace(block, read_flags=block.read_flags.copy(), marks=block.marks.copy())


def _slopes_at(fitter: RampFitter, dces: np.ndarray, unsearched: RampBlock, change: float) -> np.ndarray:
    """The slopes under another threshold, which may lie outside the range that the setting allows."""
    other = copy(fitter)
    other.jumps = fitter.jumps.model_copy(update={"threshold": fitter.jumps.threshold + change})
    return other.fit(dces, block=_copy_flags(unsearched)).fit.slope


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
    ramps, reads = moved[close], past[:, close].argmax(axis=0)
    findings.add(Reason.NEAR_MISS, ramps, lenient_slopes[ramps] - fitted.fit.slope[ramps], sigma[reads, close], reads)


def _weak_jumps(findings: _Findings, fitter: RampFitter, fitted: FittedDces, strict_slopes: np.ndarray) -> None:
    found = fitted.fit.found
    found = found[(found["kind"] == JumpKind.JUMP) & (_past_threshold(fitter, found["sigma"]) < MARGIN)]
    found = found[np.unique(found["ramp"], return_index=True)[1]]
    ramps = found["ramp"]
    findings.add(Reason.WEAK_JUMP, ramps, strict_slopes[ramps] - fitted.fit.slope[ramps], found["sigma"], found["read"])


def _poor_fits(findings: _Findings, fitted: FittedDces, curvature: float) -> None:
    """Both tests allow a ramp the curvature that the jump search allows it."""
    block, use, rate = fitted.block, linked(fitted.block), np.nan_to_num(fitted.fit.slope)
    extra = (np.float32(curvature) * rate) ** 2  # variance
    chi2 = likelihood.fit(block.reads, block.read_flags, block.marks, block.white, fitted.fit.correlated + extra, rate)[
        2
    ]
    dof = use.sum(axis=0) - 1
    tested = np.flatnonzero(dof > 0)
    reduced, spread = np.maximum(chi2[tested], 0) / dof[tested], 2 / (9 * dof[tested])
    poor = np.cbrt(reduced) - 1 + spread > UNLIKELY * np.sqrt(spread)  # Wilson and Hilferty's normal approximation
    ramps, reduced = tested[poor], reduced[poor]
    findings.add(Reason.POOR_FIT, ramps, np.sqrt(fitted.fit.variance[ramps] * reduced), reduced, -1)

    broken = np.flatnonzero((use[1:] & ~use[:-1]).sum(axis=0) + use[0] > 1)
    sigma, doubt = _deviant_segments(block.reads, use, broken, block.white, fitted.fit.correlated, extra)
    deviant = sigma > UNLIKELY
    findings.add(Reason.SEGMENTS, broken[deviant], doubt[deviant], sigma[deviant], -1)


@kernel(error_model="numpy")
def _deviant_segments(
    reads: np.ndarray, use: np.ndarray, ramps: np.ndarray, white: np.ndarray, correlated: np.ndarray, extra: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Per ramp: the σ of its most deviant segment, and the slope's change without the lower-weight side."""
    sigmas, doubts = np.zeros(len(ramps)), np.zeros(len(ramps))
    weights, sums = np.zeros(len(reads)), np.zeros(len(reads))
    for row, ramp in enumerate(ramps):
        count, pivot, ones, data = 0, 0.0, 0.0, 0.0
        for i in range(len(use)):  # the sweep of `likelihood.fit`, summed by segment
            if not use[i, ramp]:
                pivot = 0.0
                continue
            if pivot == 0:
                weights[count] = sums[count] = 0
                count += 1
            lower = white[ramp] * pivot
            pivot = 1 / ((2 - lower) * white[ramp] + correlated[ramp] + TINY_VARIANCE)
            ones, data = 1 + lower * ones, reads[i + 1, ramp] - reads[i, ramp] + lower * data
            weights[count - 1] += ones * ones * pivot
            sums[count - 1] += ones * data * pivot
        weight, total = weights[:count].sum(), sums[:count].sum()
        for k in range(count):
            rest = weight - weights[k]
            gap = abs(sums[k] / weights[k] - (total - sums[k]) / rest)
            sigma = gap / np.sqrt(1 / weights[k] + 1 / rest + extra[ramp])
            if sigma > sigmas[row]:
                sigmas[row], doubts[row] = sigma, gap * min(weights[k], rest) / weight
    return sigmas, doubts


def _few_reads(findings: _Findings, fitted: FittedDces) -> None:
    read_flags = fitted.block.read_flags
    used = (read_flags == 0).sum(axis=0)
    ramps = np.flatnonzero(used <= max(FEW * len(read_flags), 2))
    possible = (~_NEVER_USED[read_flags[:, ramps]]).sum(axis=0)
    ramps = ramps[(used[ramps] <= np.maximum(FEW * possible, 2)) & (used[ramps] < possible)]
    findings.add(Reason.FEW_READS, ramps, np.sqrt(fitted.fit.variance[ramps]), used[ramps], -1)


def _readout_jumps(findings: _Findings, fitter: RampFitter, fitted: FittedDces, dces: np.ndarray) -> None:
    jumps = fitted.slopes.jumps[fitted.slopes.jumps["kind"] == JumpKind.READOUT]
    pixels = fitted.part.pixels
    pixel = np.ravel_multi_index((jumps["y"], jumps["x"]), fitter.observation.shape)
    ramps = np.searchsorted(dces, jumps["dce"]) * len(pixels) + np.searchsorted(pixels, pixel)
    ramps, first = np.unique(ramps, return_index=True)
    findings.add(Reason.READOUT, ramps, np.sqrt(fitted.fit.variance[ramps]), 0.0, jumps["read"][first])
