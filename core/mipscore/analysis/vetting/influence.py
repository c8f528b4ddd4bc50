"""What each measurement does to the flux of the chosen source, without a rerun.

The flux is a weighted sum of mosaic pixels, and each of those a weighted mean of measurements. A new value or
weight for one measurement therefore changes the flux by a known amount. Redundancy and outlier rejection are held
as they are.

On a source, each marginal decision is reversed and the ramp is fitted again. A ramp with any other fault is
dropped, if that does more. An outlier that is already left out has no effect, and is not listed.
"""

import math
from dataclasses import replace

import numpy as np

from mipscore.analysis.vetting.reasons import CLOSE_CALLS, Reason, applies
from mipscore.analysis.vetting.source import ChosenSource, measure_source
from mipscore.analysis.vetting.stim_reach import Reach, reaches, unscaled_level
from mipscore.analysis.vetting.suspects import brightness_per_slope
from mipscore.analysis.vetting.verdicts import overruling, same_settings
from mipscore.calibration.germanium.flashes import Flashes, FlashState, StimSettings, measure_flashes
from mipscore.calibration.germanium.stims import Stims, interpolate_stims
from mipscore.instrument.edits import DROP_ACTIONS, FLASH_ACTIONS, READ_ACTIONS, Edit, located, only
from mipscore.instrument.flags import Flag
from mipscore.mosaic.coadd import coadd_weights
from mipscore.mosaic.geometry.overlaps import Tile
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.result import Result
from mipscore.ramps.parts import dces_per_part
from mipscore.ramps.slopes import RampFitter, Slopes, flag_drops
from mipscore.robust import divide

_TERMS = np.dtype(
    [
        ("ramp", "i8"),
        ("value", "f8"),  # MJy/sr
        ("weight", "f8"),
        ("error", "f8"),  # MJy/sr
        ("flux_gain", "f8"),  # Jy per MJy/sr and per unit of weight
        ("level", "f8"),  # `flux_gain` times the mosaic under the measurement
        ("share", "f8"),  # its fraction of the weight there, per unit of weight
    ]
)


class Influence:
    """The measurements in a source's aperture and annulus. `photometry` is the source's flux in `result`."""

    def __init__(self, result: Result, source: ChosenSource) -> None:
        self.result = result
        self.source = source
        self.photometry = measure_source(result, source)
        sky = result.sky
        self._weights = coadd_weights(sky.frames.sci, sky.frames.err, sky.usable, sky.coadding)
        self._terms = self._find_terms()
        self._scale = brightness_per_slope(result, self._terms["ramp"])
        self._scaled = self._terms["value"] - unscaled_level(result)

    def of_suspects(self, rows: np.ndarray) -> np.ndarray:
        """Jy by which overruling each suspect would change the flux; NaN for one that has no part in it.

        To overrule is to reverse a close call, or to drop a ramp with any other fault: whichever does more.
        """
        ramps = self._terms["ramp"]
        stims = self.result.calibrated.stims
        inside = np.isin(rows["ramp"], ramps)
        (reversal, drop) = np.full((2, len(rows)), np.nan)
        dce, pixel = np.divmod(ramps, self.result.observation.dead.size)
        flashes = list(reaches(self.result, rows["ramp"]))
        wanted = inside.copy()
        for reach in flashes:
            wanted[reach.rows] = np.isin(reach.pixels, pixel[(dce >= reach.dces.start) & (dce < reach.dces.stop)])
        step, variance = self._reverse_close_calls(rows, wanted)
        at = np.searchsorted(ramps, rows["ramp"][inside])
        reversal[inside] = self._change(at, step[inside] * self._scale[at], variance[inside] * self._scale[at] ** 2)
        drop[inside] = self._change(at, np.nan, 0.0)
        for reach in flashes:
            if stims is not None and (own := wanted[reach.rows]).any():
                for changes, steps in ((reversal, step[reach.rows]), (drop, np.full(len(own), np.nan))):
                    changes[reach.rows[own]] = self._of_flash(stims, reach, steps, variance[reach.rows])[own]
        droppable = np.any([applies(rows, each) for each in Reason if each not in CLOSE_CALLS], axis=0)
        drop[~droppable & np.isfinite(drop)] = 0
        np.copyto(drop, reversal, where=np.abs(reversal) >= np.abs(drop))
        return drop

    def _of_flash(self, stims: Stims, reach: Reach, step: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Jy for each stim ramp of one flash, if it moved by `step` DN/s. Pixels do not affect each other."""
        old = stims.flashes
        pixels = self.result.observation.dead.size
        new = replace(old, signal=old.signal.copy(), error=old.error.copy(), pixel_state=old.pixel_state.copy())
        y, x = np.unravel_index(reach.pixels, self.result.observation.shape)
        at = reach.flash, y, x
        new.signal[at] += step
        new.error[at] = np.sqrt(old.error[at] ** 2 + variance)
        new.pixel_state[at] = np.where(np.isnan(step), FlashState.EXCLUDED, FlashState.GOOD)
        moved = self._change(slice(None), *self._recalibrate(stims, new))
        return np.bincount(self._terms["ramp"] % pixels, moved, pixels)[reach.pixels]

    def _recalibrate(self, stims: Stims, flashes: Flashes) -> tuple[np.ndarray, np.ndarray]:
        """What other flashes would add to each measurement in MJy/sr, and to its variance."""
        ramps = self._terms["ramp"]
        again = interpolate_stims(self.result.observation, flashes, self.result.plan[StimSettings])
        signal = stims.signal.ravel()[ramps].astype(float)
        error = stims.error.ravel()[ramps].astype(float)
        new_signal = again.signal.ravel()[ramps].astype(float)
        new_error = again.error.ravel()[ramps].astype(float)
        variance = (new_error / new_signal) ** 2 - (error / signal) ** 2
        sci = self.result.calibrated.frames.sci.ravel()[ramps]
        return self._scaled * (signal / new_signal - 1), sci**2 * variance

    def _reverse_close_calls(self, rows: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of each row's slope in DN/s, and of its variance, when the `wanted` ones are fitted again."""
        result = self.result
        old = self.result.calibrated.slopes
        ramps = rows["ramp"]
        if old is None:
            return np.zeros(len(rows)), np.zeros(len(rows))
        edits = tuple(edit for row in rows[wanted] if (edit := overruling(result.observation, row)))
        return _differences(self._refit(old, result.plan.with_edits(*edits), edits), old, ramps)

    def can_estimate(self, plan: Plan) -> bool:
        """Not for a new setting, nor for a dropped measurement that is restored, since it has left no value."""
        if self.result.calibrated.slopes is None or not same_settings(plan, self.result.plan):
            return False
        changed = self._changed(plan)
        foreseen = only(changed, (*READ_ACTIONS, *DROP_ACTIONS, *FLASH_ACTIONS))
        return len(foreseen) == len(changed) and set(only(changed, DROP_ACTIONS)) <= set(plan.edits)

    def flux_under(self, plan: Plan) -> float:
        """Jy, estimated for a plan with other hand edits. NaN if only a full run can tell."""
        result = self.result
        ramps = self._terms["ramp"]
        known = self._changed(plan)
        observation = result.observation
        old = result.calibrated.slopes
        stims = result.calibrated.stims
        if old is None or not self.can_estimate(plan):
            return math.nan
        new = self._refit(old, plan, known)
        step, variance = _differences(new, old, ramps)
        step = np.where(new.mask.ravel()[ramps] & Flag.HAND_DROPPED.value, np.nan, step) * self._scale
        variance *= self._scale**2
        if stims is not None and self._alters_flashes(known):
            more = self._recalibrate(stims, measure_flashes(observation, new, plan[StimSettings], plan.edits))
            step = step + more[0]
            variance = variance + more[1]
        moved = self._change(slice(None), step, variance)
        return self.photometry.flux + float(moved.sum())

    def _changed(self, plan: Plan) -> tuple[Edit, ...]:
        return tuple(set(plan.effective_edits) ^ set(self.result.plan.effective_edits))

    def _alters_flashes(self, edits: tuple[Edit, ...]) -> bool:
        observation = self.result.observation
        return any(observation.dces["stim"][dce : dce + 2].any() for dce, _ in located(edits, observation))

    def _refit(self, old: Slopes, plan: Plan, changed: tuple[Edit, ...]) -> Slopes:
        observation = self.result.observation
        fitter = self.result.calibrated.fitter
        new = replace(old, mask=flag_drops(old.mask, observation, only(changed, DROP_ACTIONS)))
        dces = np.unique([dce for dce, _ in located(only(changed, READ_ACTIONS), observation)])
        if fitter is not None and len(dces):
            edited = RampFitter(observation, fitter.corrector, fitter.noise, fitter.jumps, fitter.slopes, plan.edits)
            new = replace(new, slope=old.slope.copy(), error=old.error.copy())
            size = dces_per_part(observation)
            for chunk in np.split(dces, range(size, len(dces), size)):
                part = edited.fit(chunk).slopes
                new.slope[chunk] = part.slope
                new.error[chunk] = part.error
        return new

    def _change(self, at: np.ndarray | slice, step: np.ndarray | float, variance: np.ndarray | float) -> np.ndarray:
        """Jy, if measurements moved by `step` MJy/sr and gained `variance`. A step of NaN drops the measurement."""
        terms = self._terms[at]
        weight = terms["weight"]
        error = np.sqrt(np.maximum(terms["error"] ** 2 + variance, terms["error"] ** 2 / 100))
        new_weight = self._weights.if_measured(terms["ramp"], terms["value"] + step, error)
        excess = terms["flux_gain"] * terms["value"] - terms["level"]
        change = new_weight * (excess + terms["flux_gain"] * np.nan_to_num(step)) - weight * excess
        return change / np.maximum(1 + terms["share"] * (new_weight - weight), 0.1)

    def _find_terms(self) -> np.ndarray:
        if self.photometry.terms is None:
            return np.empty(0, _TERMS)
        sky = self.result.sky
        (window, in_window) = self.photometry.terms
        weights = self._weights
        image = np.zeros(sky.mosaic.sci.shape)
        image[window] = in_window

        def work(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
            total = tile.gather(weights.at(tile.samples)[:, 1]).ravel()
            local = image[tile.window].ravel()
            level = sky.mosaic.sci[tile.window].ravel()
            starts, entries, area = tile.stacks((local != 0) & (total > 0))
            pixel = np.repeat(np.arange(len(local)), np.diff(starts.astype(int)))
            flux_gain = local[pixel] * area / total[pixel]
            members, which = np.unique(entries, return_inverse=True)
            columns = flux_gain, flux_gain * level[pixel], np.abs(flux_gain) * area / total[pixel], np.abs(flux_gain)
            return tile.samples[members], np.array([np.bincount(which, each, len(members)) for each in columns])

        samples, sums = zip(*sky.overlaps.sweep(work, within=window), strict=True)
        ramps, which = np.unique(np.concatenate(samples), return_inverse=True)
        flux_gain, level, share, norm = (np.bincount(which, each, len(ramps)) for each in np.hstack(sums))
        terms = np.zeros(len(ramps), _TERMS)
        terms["ramp"] = ramps
        terms["flux_gain"] = flux_gain
        terms["level"] = level
        terms["share"] = divide(share, norm, 0.0)
        terms["value"], terms["weight"], terms["error"] = weights.at(ramps).T
        return terms


def _differences(new: Slopes, old: Slopes, ramps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the slopes of these ramps, and of their variances."""
    slope = new.slope.ravel()[ramps].astype(float)
    error = new.error.ravel()[ramps].astype(float)
    old_slope = old.slope.ravel()[ramps].astype(float)
    old_error = old.error.ravel()[ramps].astype(float)
    return slope - old_slope, error**2 - old_error**2


def possible_change(changes: np.ndarray) -> float:
    """Jy by which overruling some or all of these suspects could change the flux, from what each alone would do.

    It is twice their sum in quadrature, as the changes mostly have either sign; or their plain sum, if that is more.
    """
    return max(2 * math.sqrt(np.nansum(np.square(changes, dtype=float))), abs(float(np.nansum(changes, dtype=float))))
