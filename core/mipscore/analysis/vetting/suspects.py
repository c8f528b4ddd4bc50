"""Rank an observation's doubtful ramps by how much each could move the mosaic or, with no mosaic, its own slope.

A ramp has a possible error of its slope for each reason to possible_error it.

With no mosaic, as for JWST and WFC3/IR, the effect is the largest of these errors over the slope's own uncertainty.
The list keeps about the 20,000 largest, and every ramp that the user has accepted or edited.

On the mosaic, the largest of these errors is converted to MJy/sr and multiplied by the ramp's share of the weight
in the mosaic pixels under it. The effect is that shift over the mosaic's uncertainty there. Where the coverage is
under that of the median measurement, the effect is reduced in proportion, so the edges of the map do not lead the
list.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mipscore.analysis.vetting.candidates import BINS, Candidates
from mipscore.analysis.vetting.evidence import examine, examine_sur
from mipscore.analysis.vetting.leverage import DEVIANT, Leverage, measure_leverage
from mipscore.analysis.vetting.reasons import CLOSE_CALLS, Reason, blank_rows
from mipscore.analysis.vetting.stim_reach import reaches, unscaled_level
from mipscore.analysis.vetting.verdicts import named_ramps, same_settings
from mipscore.instrument.edits import Edit
from mipscore.instrument.flags import Flag
from mipscore.parallel import Progress, map_chunks, no_progress, part_of
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.result import Result
from mipscore.pipeline.slope_result import SlopeResult
from mipscore.ramps.fitting.block import join_rows
from mipscore.ramps.parts import Part, parts_of, rows_per_part
from mipscore.ramps.slopes import RampFitter
from mipscore.robust import divide

MOST_SUSPECTS = 20_000
"""With no mosaic, the list keeps this many, besides the ramps that the user has accepted or edited."""
_PARTS_AT_A_TIME = 8


@dataclass(frozen=True, eq=False)
class _Examined:
    """The evidence from the ramps alone, cached so that a hand edit re-examines only its own DCE, or strip of one."""

    rows: np.ndarray
    tallies: np.ndarray
    """(DCE, strip, BINS)."""
    dces: np.ndarray
    fitter: RampFitter | None

    @property
    def candidates(self) -> Candidates:
        return Candidates(self.tallies.sum(axis=(0, 1), dtype=np.int64))


@dataclass(frozen=True, eq=False)
class Suspects:
    rows: np.ndarray
    """`SUSPECT_DTYPE`, by falling `effect`. Ramps that the user has accepted or edited are always among them."""
    plan: Plan
    examined: _Examined

    @property
    def candidates(self) -> Candidates:
        return self.examined.candidates


def find_suspects(
    result: Result | SlopeResult, earlier: Suspects | None = None, progress: Progress = no_progress
) -> Suspects:
    """The suspects among the DCEs that the result uses, with the stim flashes. `earlier` ones only save time."""
    reusable = earlier.examined if earlier and same_settings(earlier.plan, result.plan) else None
    named = named_ramps(result.observation, result.plan.edits)
    if isinstance(result, SlopeResult):
        examined = _examine_all(result, np.arange(len(result.observation)), reusable, progress)
        rows = _with_slope_effect(result, examined, named)
    else:
        dces = np.flatnonzero(result.sky.overlaps.used | result.observation.dces["stim"])
        examined = _examine_all(result, dces, reusable, part_of(progress, 0, 0.7))
        rows = _with_mosaic_effect(result, examined, named, part_of(progress, 0.7, 0.3))
    listed = np.flatnonzero((rows["reason"] >= 0) | np.isin(rows["ramp"], named))
    return Suspects(rows[listed[np.argsort(-rows["effect"][listed], kind="stable")]], result.plan, examined)


def _not_dropped(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return rows[mask.ravel()[rows["ramp"]] & Flag.HAND_DROPPED.value == 0]


def _with_slope_effect(result: SlopeResult, examined: _Examined, named: np.ndarray) -> np.ndarray:
    found = _not_dropped(examined.rows, result.slopes.mask)
    rows = blank_rows(np.union1d(found["ramp"], named))
    rows[np.searchsorted(rows["ramp"], found["ramp"])] = found
    _discount_marginal_jumps(rows, examined.candidates)
    rows["reason"], rows["shift"] = _main_reason(rows)
    rows["sigma"] = rows["effect"] = _in_errors(result, rows["ramp"], rows["shift"])
    rows["share"] = 1
    rows["coverage"] = np.nan
    return rows


def _main_reason(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reason with the largest possible error, or −1 if there is none, and that error in DN/s."""
    errors = np.nan_to_num(rows["possible_error"], nan=-1.0)
    largest = errors.max(axis=1)
    return np.where(largest < 0, -1, errors.argmax(axis=1)), np.maximum(largest, 0)


def _in_errors(result: SlopeResult, ramps: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return divide(shift, result.slopes.error.ravel()[ramps], 0.0)


def _weightiest(rows: np.ndarray, result: SlopeResult, candidates: Candidates) -> np.ndarray:
    """A full frame can have a million suspects, which nobody would read."""
    if len(rows) <= MOST_SUSPECTS:
        return rows
    keep = np.isin(rows["ramp"], named_ramps(result.observation, result.plan.edits))
    discounted = rows.copy()
    _discount_marginal_jumps(discounted, candidates)
    sigma = _in_errors(result, rows["ramp"], _main_reason(discounted)[1])
    keep[np.argpartition(-sigma, MOST_SUSPECTS)[:MOST_SUSPECTS]] = True
    return rows[keep]


def _with_mosaic_effect(result: Result, examined: _Examined, named: np.ndarray, progress: Progress) -> np.ndarray:
    found = _not_dropped(examined.rows, result.sky.frames.mask)
    in_use = ~found["stim"]
    for reach in reaches(result, found["ramp"]):
        in_use[reach.rows] = True
    found = found[in_use]
    leverage = measure_leverage(result.sky, np.concatenate([found["ramp"], named]), progress)
    rows = blank_rows(leverage.ramps)
    rows[np.searchsorted(leverage.ramps, found["ramp"])] = found
    _discount_marginal_jumps(rows, examined.candidates)
    _add_mosaic_effect(rows, result, leverage)
    _add_coverage(rows, result)
    return rows


def in_order_of(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The `new` rows in the order of `old`. A ramp only in `old` gets a blank row; one only in `new` goes last."""
    order = np.argsort(old["ramp"])
    known = np.isin(new["ramp"], old["ramp"])
    rows = blank_rows(old["ramp"])
    rows[order[np.searchsorted(old["ramp"][order], new["ramp"][known])]] = new[known]
    return np.concatenate([rows, new[~known]])


def _examine_all(
    result: Result | SlopeResult, dces: np.ndarray, earlier: _Examined | None, progress: Progress
) -> _Examined:
    observation = result.observation
    slopes = result.slopes
    fitter = result.fitter
    height = rows_per_part(observation)
    due = np.zeros((len(observation), -(-observation.shape[0] // height)), bool)
    tallies = np.zeros((*due.shape, BINS), np.int32)
    rows = blank_rows(np.empty(0, int))
    if slopes is None:
        return _Examined(rows, tallies, dces, None)
    due[dces] = True
    if earlier and earlier.fitter and fitter and np.array_equal(earlier.dces, dces):
        due &= _edited_strips(earlier.fitter, fitter, due.shape)
        tallies = earlier.tallies.copy()
        dce, y, _ = np.unravel_index(earlier.rows["ramp"], slopes.slope.shape)
        rows = earlier.rows[~due[dce, y // height]]

    def strip_of(part: Part) -> int:
        return (part.rows.start or 0) // height

    def work(batch: list[Part], chunk: slice) -> np.ndarray:
        part = batch[chunk.start]
        if fitter is None:
            return examine_sur(slopes, part.dces)
        found, tallies[part.dces, strip_of(part)] = examine(fitter, part)
        return found

    parts = parts_of(observation, np.flatnonzero(due.any(axis=1)))
    parts = [part for part in parts if due[part.dces[0], strip_of(part)] and not part.dead[part.rows].all()]
    size = _PARTS_AT_A_TIME if isinstance(result, SlopeResult) else max(len(parts), 1)
    for start in range(0, len(parts), size):
        # A copy of each part, so that its index of pixels is freed with the batch.
        batch = [replace(part) for part in parts[start : start + size]]
        share = part_of(progress, start / len(parts), len(batch) / len(parts))
        rows = join_rows(rows, *map_chunks(partial(work, batch), len(batch), 1, share))
        if isinstance(result, SlopeResult):
            rows = _weightiest(rows, result, Candidates(tallies.sum(axis=(0, 1))))
    return _Examined(rows, tallies, dces, fitter)


def _edited_strips(before: RampFitter, now: RampFitter, shape: tuple[int, ...]) -> np.ndarray:
    """(DCE, strip): true where the two fitters have other hand edits, or the same ones in another order."""
    height = rows_per_part(now.observation)

    def by_strip(fitter: RampFitter) -> dict[tuple[int, int], list[Edit]]:
        grouped = defaultdict(list)
        for dce, edits in fitter.edits.items():
            for edit in edits:
                if edit.pixel:
                    grouped[dce, edit.pixel[0] // height].append(edit)
        return grouped

    old = by_strip(before)
    new = by_strip(now)
    edited = np.zeros(shape, bool)
    for strip in {*old, *new}:
        edited[strip] = old[strip] != new[strip]
    return edited


def _discount_marginal_jumps(rows: np.ndarray, candidates: Candidates) -> None:
    """Most marginal decisions are right, so each slope error is scaled by √(the chance that it is wrong)."""
    for reason in CLOSE_CALLS:
        noise = candidates.noise_fraction(rows["statistic"][:, reason])
        rows["possible_error"][:, reason] *= np.sqrt(noise if reason == Reason.WEAK_JUMP else 1 - noise)


def brightness_per_slope(result: Result, ramps: np.ndarray) -> np.ndarray:
    """MJy/sr per DN/s. The uncertainty went through every factor that the slope did, and through no offset."""
    slopes = result.calibrated.slopes
    stims = result.calibrated.stims
    if slopes is None:
        return np.ones(len(ramps))
    at = np.unravel_index(ramps, slopes.slope.shape)
    error = slopes.error[at]
    if stims is not None:
        error = np.hypot(error, slopes.slope[at] * divide(stims.error[at], stims.signal[at]))
    return np.nan_to_num(divide(result.calibrated.frames.err[at], error))


def _add_mosaic_effect(rows: np.ndarray, result: Result, leverage: Leverage) -> None:
    """Add the outliers' evidence to `rows`, and turn each ramp's largest slope error into its effect on the mosaic."""
    scale = brightness_per_slope(result, rows["ramp"])
    rows["left_out"] = result.sky.frames.mask.ravel()[rows["ramp"]] & Flag.OUTLIER.value > 0
    # In SED mode, pixels that look at the same sky see other wavelengths, so they need not agree.
    deviant = (np.abs(leverage.deviation) > DEVIANT) & (leverage.share > 0) & (result.observation.mode != "sed")
    outlier = rows["left_out"] | deviant
    rows["possible_error"][outlier, Reason.OUTLIER] = divide(np.abs(leverage.difference), scale, 0.0)[outlier]
    rows["statistic"][outlier, Reason.OUTLIER] = leverage.deviation[outlier]
    # A rejected outlier does no harm. Once corrected, it would return with only its usual uncertainty.
    error = np.nan_to_num(divide(result.sky.frames.err.ravel()[rows["ramp"]], scale))
    rows["possible_error"] = np.where(
        rows["left_out"][:, None], np.minimum(rows["possible_error"], error[:, None]), rows["possible_error"]
    )
    reason, largest = _main_reason(rows)
    rows["reason"] = np.where(rows["left_out"], Reason.OUTLIER, reason)
    rows["shift"] = leverage.pull(largest * scale)
    rows["sigma"] = rows["shift"] * divide(leverage.share_per_error, leverage.share, 0.0)
    rows["share"] = leverage.share
    _add_stim_effect(rows, result, largest)


def _add_stim_effect(rows: np.ndarray, result: Result, possible_error: np.ndarray) -> None:
    """A wrong flash scales many measurements. `shift` is that of the brightest, and `sigma` sums all in quadrature."""
    frames = result.sky.frames
    level = unscaled_level(result)
    coverage = _typical_coverage(result)
    for reach in reaches(result, rows["ramp"]):
        y, x = np.unravel_index(reach.pixels, result.observation.shape)
        at = reach.dces, y, x
        moved = np.nan_to_num(np.abs(frames.sci[at] - level)) * reach.gain * possible_error[reach.rows]
        rows["shift"][reach.rows] = moved.max(axis=0) / coverage
        rows["sigma"][reach.rows] = np.sqrt(np.square(divide(moved, frames.err[at], 0.0)).sum(axis=0) / coverage)


def _typical_coverage(result: Result) -> float:
    """The number of frames on the sky that the median measurement sees."""
    coverage = np.sort(result.cov[::2, ::2], axis=None)
    total = np.cumsum(coverage, dtype=float)
    return max(float(coverage[np.searchsorted(total, total[-1] / 2)]), 1.0)


def _add_coverage(rows: np.ndarray, result: Result) -> None:
    """One ramp decides the mosaic at a map's edge, but nobody trusts the edge, so thin coverage lowers the rank."""
    overlaps = result.sky.overlaps
    dce, y, x = np.unravel_index(rows["ramp"], overlaps.shape)
    rows["stim"] = result.observation.dces["stim"][dce]
    placed = np.flatnonzero(overlaps.used[dce])
    column, row = np.rint(overlaps.to_grid(dce[placed], y[placed], x[placed]))
    on_grid = (row >= 0) & (row < result.cov.shape[0]) & (column >= 0) & (column < result.cov.shape[1])
    rows["coverage"] = np.where(rows["stim"], np.nan, 0)
    rows["coverage"][placed[on_grid]] = result.cov[row[on_grid].astype(int), column[on_grid].astype(int)]
    rows["effect"] = rows["sigma"] * np.fmin(rows["coverage"] / _typical_coverage(result), 1)
