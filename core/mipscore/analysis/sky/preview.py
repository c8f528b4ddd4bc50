"""A quick look at the sky under a new plan, before the mosaic stage has run."""

import numpy as np

from mipscore.instrument.flags import Flag
from mipscore.mosaic.coadd import coadd
from mipscore.mosaic.geometry.placement import usable_in
from mipscore.parallel import no_progress
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.pipeline.result import Result
from mipscore.pipeline.runner import StepProgress
from mipscore.pipeline.steps import MOSAIC, stages_of
from mipscore.spill import new_cube, release

_DCES_AT_ONCE = 64


def preview_sky(
    reduction: Reduction, plan: Plan, last: Result, progress: StepProgress = no_progress
) -> np.ndarray | None:
    """Calibrate under `plan`, subtract what `last` removed, leave out its outliers, and coadd on its grid.

    The image depends on `last`, so it is only to be looked at. The calibrated frames stay cached for the full run.

    Returns
    -------
    numpy.ndarray or None
        (y, x) in MJy/sr. None if the frames are unchanged, if the mosaic stage has changed too, or in a chopped mode.
    """
    observation, sky = reduction.observation, last.sky
    if last.spectrum or last.total_power or plan.regions != last.plan.regions:
        return None
    if any(plan[row] != last.plan[row] for row in stages_of(observation).get(MOSAIC, ())):
        return None
    old, new = last.calibrated.frames, reduction.calibrate(plan, progress).frames
    if new is old:
        return None
    sci, err = (new_cube(new.sci.shape, np.float32) for _ in range(2))
    usable = usable_in(sky.frames)
    for start in range(0, len(sci), _DCES_AT_ONCE):
        dces = slice(start, start + _DCES_AT_ONCE)
        sci[dces] = sky.frames.sci[dces] + (new.sci[dces] - old.sci[dces])
        with np.errstate(invalid="ignore", divide="ignore"):
            err[dces] = sky.frames.err[dces] * np.where(old.err[dces] > 0, new.err[dces] / old.err[dces], 1)
        usable[dces] &= np.isfinite(sci[dces]) & (new.mask[dces] & Flag.LEFT_OUT.value == 0)
        release(sci, err, new.mask, *(cube for each in (old, new, sky.frames) for cube in (each.sci, each.err)))
    return coadd(sky.overlaps, sci, err, usable, sky.coadding, lambda done: progress(sky.coadding.key, done)).sci
