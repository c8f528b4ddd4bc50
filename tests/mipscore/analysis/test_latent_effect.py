import numpy as np
import pytest

import mipscore
from mipscore.analysis.latent_effect import source_near, study_latent_effect
from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.vetting.source import ChosenSource
from mipscore.calibration.latents.model import LatentTuning
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate.parameters import ObservingPlan
from support.download import write_download
from support.simulated import simulated, tiny

SCAN = ObservingPlan(legs=3, leg_dces=41, stim_period=20)


@pytest.mark.parametrize("raw", [True, False], ids=["raw", "bcd"])
def test_without_redundancy_the_estimate_is_what_a_rerun_gives(raw, tmp_path):
    folder = simulated(plan=SCAN)
    observation = mipscore.load(folder if raw else write_download(folder, tmp_path, raw=False))
    reduction = Reduction(observation)
    plan = Plan.default(observation).changed("redundancy", enabled=False).changed("outliers", enabled=False)
    first = reduction.run(plan)
    second = reduction.run(plan.with_tuning(LatentTuning(parameter="a1", mode="factor", value=0.3)))
    source = ChosenSource(source_near(first).position, Aperture(120))
    estimator = study_latent_effect(first, source)
    rerun = study_latent_effect(second, source).measured
    start = estimator.measured
    estimate = estimator.estimate(second.calibrated.latents.applied)
    assert estimate.flux - start.flux == pytest.approx(rerun.flux - start.flux, rel=0.1)
    assert estimate.stripes - start.stripes == pytest.approx(rerun.stripes - start.stripes, rel=0.15)
    # The stripes are the rms of what the wrong latent adds to the mosaic.
    assert rerun.stripes - start.stripes == pytest.approx(np.nanstd(second.sci - first.sci), rel=0.25)
    assert abs(start.stripes) < rerun.stripes / 5


def test_a_source_off_the_mosaic_has_no_flux_and_a_latent_that_is_left_in_has_no_estimate():
    result = mipscore.reduce(mipscore.load(tiny()), mipscore.Recipe().set("latents.enabled", False))
    ra, dec = source_near(result).position
    estimator = study_latent_effect(result, ChosenSource((ra + 180, -dec), Aperture(30)))
    assert np.isnan(estimator.measured.flux)
    assert estimator.estimate(result.calibrated.latents.applied) is None
