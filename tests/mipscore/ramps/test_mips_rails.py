"""Reads at either end of the converter's range, in the reduction of MIPS data."""

from dataclasses import replace

import numpy as np
import pytest

import mipscore
from mipscore.instrument.flags import Flag
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from support.simulated import tiny


@pytest.mark.parametrize("band", [70, 24])
@pytest.mark.parametrize("start", [-15_000, 40_000])
def test_a_ramp_that_crosses_a_rail_keeps_its_slope_and_is_flagged(band, start):
    observation = mipscore.load(tiny(24, readout="raw") if band == 24 else tiny(70))
    plan = Plan.default(observation).changed("linearise", enabled=False)
    dce = np.flatnonzero(~observation.dces["stim"] & (observation.dces["dcenum"] > 0))[0]
    y, x = np.argwhere(~observation.dead)[200]

    def measured(first):
        reads = observation.reads.copy()
        ramp = reads[dce, :, y, x] - float(reads[dce, 1, y, x]) + np.linspace(0, 40_000, reads.shape[1])
        reads[dce, :, y, x] = np.clip(first + ramp.round(), 0, 65535)
        slopes = Reduction(replace(observation, reads=reads)).calibrate(plan).slopes
        return slopes.slope[dce, y, x], slopes.mask[dce, y, x]

    (slope, mask) = measured(start)
    (unclipped, _) = measured(5000)
    assert slope == pytest.approx(unclipped, rel=0.01)
    assert mask & (Flag.SATURATED | Flag.MISSING)
