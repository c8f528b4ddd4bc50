"""A quick look at the sky under a new plan, before the mosaic stage has run."""

from dataclasses import replace

import numpy as np

from mipscore.analysis.vetting.suspects import brightness_per_slope
from mipscore.instrument.flags import Flag
from mipscore.instrument.observation import Frames
from mipscore.mosaic.coadd import coadd
from mipscore.mosaic.geometry.placement import usable_in
from mipscore.parallel import no_progress
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.pipeline.result import Result
from mipscore.pipeline.runner import StepProgress
from mipscore.pipeline.steps import CALIBRATION, MOSAIC, stages_of
from mipscore.ramps.settings import JumpSettings
from mipscore.ramps.slopes import Slopes
from mipscore.robust import divide
from mipscore.spill import new_cube, release

_RAMPS_AT_ONCE = 1 << 20

_Cubes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""(DCE, y, x): the brightness and its uncertainty in MJy/sr, and which measurements are usable."""


def preview_sky(
    reduction: Reduction, plan: Plan, last: Result, progress: StepProgress = no_progress
) -> np.ndarray | None:
    """Calibrate under `plan`, subtract what `last` removed, leave out its outliers, and coadd on its grid.

    If only the jump search has changed, the new slopes take the calibration of `last` too, stim flashes included.
    The image depends on `last`, so it is only to be looked at. What was computed stays cached for the full run.

    Returns
    -------
    numpy.ndarray or None
        (y, x) in MJy/sr. None if the frames are unchanged, if the mosaic stage has changed too, or in a chopped mode.
    """
    observation = reduction.observation
    sky = last.sky
    if last.spectrum or last.total_power or plan.regions != last.plan.regions:
        return None
    stages = stages_of(observation)
    if any(plan[row] != last.plan[row] for row in stages.get(MOSAIC, ())):
        return None
    if _differ_in_jumps_alone(plan, last.plan):
        cubes = _with_slopes(last, reduction.run_up_to(stages[CALIBRATION][0], plan, progress)["slopes"])
    elif (frames := reduction.calibrate(plan, progress).frames) is not last.calibrated.frames:
        cubes = _with_frames(last, frames)
    else:
        return None
    return coadd(sky.overlaps, *cubes, sky.coadding, progress=lambda done: progress(sky.coadding.key, done)).sci


def _differ_in_jumps_alone(plan: Plan, other: Plan) -> bool:
    key = JumpSettings.key
    changed = plan.steps.get(key) != other.steps.get(key)
    return changed and replace(plan, steps=plan.steps | {key: other.steps[key]}) == other


def _with_slopes(last: Result, new: Slopes) -> _Cubes:
    """Few slopes change, and only those are worked on."""
    old = last.calibrated.slopes
    frames = last.sky.frames
    assert old is not None
    sci = new_cube(frames.sci.shape, np.float32)
    err = new_cube(frames.sci.shape, np.float32)
    usable = usable_in(frames)
    for start in range(0, len(sci), size := _RAMPS_AT_ONCE // sci[0].size + 1):
        dces = slice(start, start + size)
        sci[dces] = frames.sci[dces]
        err[dces] = frames.err[dces]
        ramps = start * sci[0].size + np.flatnonzero(usable[dces] & (new.slope[dces] != old.slope[dces]))
        step = new.slope.take(ramps) - old.slope.take(ramps)
        sci.flat[ramps] += step * brightness_per_slope(last, ramps)
        err.flat[ramps] *= divide(new.error.take(ramps), old.error.take(ramps), 1.0)
        usable.flat[ramps] = np.isfinite(step)
        release(sci, err, frames.sci, frames.err)
    return sci, err, usable


def _with_frames(last: Result, new: Frames) -> _Cubes:
    old = last.calibrated.frames
    frames = last.sky.frames
    sci = new_cube(frames.sci.shape, np.float32)
    err = new_cube(frames.sci.shape, np.float32)
    usable = usable_in(frames)
    for start in range(0, len(sci), size := _RAMPS_AT_ONCE // sci[0].size + 1):
        dces = slice(start, start + size)
        sci[dces] = frames.sci[dces] + (new.sci[dces] - old.sci[dces])
        with np.errstate(invalid="ignore", divide="ignore"):
            err[dces] = frames.err[dces] * np.where(old.err[dces] > 0, new.err[dces] / old.err[dces], 1)
        usable[dces] &= np.isfinite(sci[dces]) & (new.mask[dces] & Flag.LEFT_OUT.value == 0)
        release(sci, err, new.mask, *(cube for each in (old, new, frames) for cube in (each.sci, each.err)))
    return sci, err, usable
