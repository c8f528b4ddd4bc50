"""The `paper` preset against what Gordon et al. (2005) state, one difference from the defaults at a time."""

from dataclasses import replace

import numpy as np
import pytest

import mipscore
from mipscore.analysis.ramp_detail import inspect_dce
from mipscore.instrument.flags import Flag, ReadFlag
from mipscore.mosaic.coadd import CoaddSettings, coadd
from mipscore.mosaic.outliers import OutlierSettings, find_outliers
from mipscore.pipeline.recipe import plan_for
from mipscore.pipeline.reduction import Reduction
from mipscore.simulate.parameters import IDEAL_SI, ObservingPlan, Sky
from support.frames import dithers, make_overlaps, make_pointing, middle, noisy, star_frames
from support.simulated import simulated, tiny

DEFAULT = mipscore.Recipe()
PAPER = mipscore.Recipe.load("paper")
MJY_PER_DN = 0.0454 / 0.524288
"""For one DN per read."""


def of_paper(model):
    return model(**PAPER.tables["all"].values[model.key])


def sur(seconds, jansky=0.8):
    sky = Sky(kind="blank", stars=0, background=20.0, sources=((0, 0, jansky),))
    plan = ObservingPlan(legs=1, leg_dces=2, dce_seconds=seconds)
    si = replace(IDEAL_SI, nonlinearity=1.75e-6)
    return mipscore.load(simulated(band=24, mode="photometry", readout="sur", sky=sky, plan=plan, si=si))


def frames(observation, recipe):
    plan = plan_for(recipe, observation).changed("droop", enabled=False).changed("latents", enabled=False)
    return Reduction(observation).calibrate(plan).frames


@pytest.mark.parametrize(("seconds", "threshold"), [(30, 1000), (10, 3000), (3, 10000)])
def test_the_saturation_threshold_scales_with_the_exposure_whatever_the_header_says(seconds, threshold):
    observation = sur(seconds)
    dces = observation.dces.copy()
    dces["satthdif"] = 1234
    observation = replace(observation, dces=dces)
    found = [inspect_dce(Reduction(observation), plan_for(each, observation), 1) for each in (DEFAULT, PAPER)]
    assert [each.saturation_threshold for each in found] == [1234, pytest.approx(threshold)]


def test_a_saturated_pixel_gets_its_first_difference_uncorrected_however_early_it_filled():
    observation = sur(30, jansky=8.0)
    ours, papers = (frames(observation, each) for each in (DEFAULT, PAPER))
    difference = observation.reads[1, 1].astype(float) - observation.array.zero
    saturated = difference > 1000
    np.testing.assert_allclose(papers.sci[1][saturated], difference[saturated] * MJY_PER_DN, rtol=1e-4)
    assert np.isfinite(papers.sci[1]).all()
    assert np.nanmin((ours.sci / papers.sci)[1][saturated]) > 1.002
    assert np.isnan(frames(observation, DEFAULT.set("saturation.recover_early", False)).sci[1][saturated]).any()


def test_a_flash_keeps_its_first_two_mips_seconds_but_for_the_first_read():
    observation = mipscore.load(tiny(160))
    flash = np.flatnonzero(observation.dces["stim"])[0]
    (y, x) = np.argwhere(~observation.dead)[0]
    for recipe, first in ((DEFAULT, 5), (PAPER, 2)):
        plan = plan_for(recipe, observation).changed("jumps", enabled=False)
        read_flags = inspect_dce(Reduction(observation), plan, flash).ramp(y, x).read_flags
        assert (np.flatnonzero(read_flags == ReadFlag.USED) + 1).tolist() == list(range(first, 17))


def test_the_first_dce_is_kept():
    ours, papers = (frames(sur(3), each).mask[0, 0, 0] & Flag.LEFT_OUT for each in (DEFAULT, PAPER))
    assert ours and not papers


def test_no_illumination_is_estimated_and_no_aor_is_levelled():
    observation = mipscore.load(tiny(160))
    calibration = {kind: file for kind, file in observation.calibration.items() if kind != "IC"}
    result = mipscore.reduce(replace(observation, calibration=calibration), PAPER)
    assert [result.notes[key].state for key in ("illumination", "level_aors")] == ["skipped", "off"]


def test_the_coadd_weighs_by_plain_inverse_variance():
    overlaps = make_overlaps(make_pointing(np.zeros((2, 2))))
    sci = np.zeros(overlaps.shape, np.float32)
    err = np.ones(overlaps.shape, np.float32)
    sci[:, 12:20, 12:20] = [[[100]], [[200]]]
    err[:, 12:20, 12:20] = [[[2]], [[4]]]
    cubes = sci, err, np.ones(sci.shape, bool)
    ours, papers = (np.nanmax(coadd(overlaps, *cubes, each).sci) for each in (CoaddSettings(), of_paper(CoaddSettings)))
    assert (ours, papers) == pytest.approx((150, (100 / 4 + 200 / 16) / (1 / 4 + 1 / 16)))


def outliers(overlaps, *cubes):
    return [find_outliers(overlaps, *cubes, each) for each in (OutlierSettings(), of_paper(OutlierSettings))]


def blank(count, reach=2.0):
    overlaps = make_overlaps(make_pointing(dithers(count, reach)))
    return overlaps, *noisy(np.full(overlaps.shape, 15.0))


@pytest.mark.parametrize(("count", "found"), [(2, [True, False]), (8, [True, True])])
def test_a_hit_is_an_outlier_only_against_a_majority(count, found):
    overlaps, sci, err, usable = blank(count)
    sci[1, 16, 16] += 50
    assert [each.flagged[1, 16, 16] for each in outliers(overlaps, sci, err, usable)] == found


def test_uncertainties_are_taken_as_stated():
    overlaps, sci, err, usable = blank(5)
    ours, papers = outliers(overlaps, sci, err / 5, usable)
    assert (ours.error_scale, papers.error_scale) == (pytest.approx(5, rel=0.1), 1)
    assert papers.flagged.sum() > 10 * max(ours.flagged.sum(), 1)


def test_a_star_has_no_protection():
    overlaps, sci, err, usable = blank(8)
    star = star_frames(overlaps, *middle(overlaps.grid), 1e4, 1.6)
    sci += star
    peak = np.unravel_index(star.argmax(), star.shape)
    sci[peak] *= 1.9
    assert [each.flagged[peak] for each in outliers(overlaps, sci, err, usable)] == [False, True]


def test_the_majority_is_a_count_of_mosaic_pixels():
    overlaps, sci, err, usable = blank(4)
    hit = np.zeros(sci.shape, bool)
    hit[0, 16, 16] = True
    sci[hit] += 50
    # With the other frames cut away on one side, only some of the hit's stacks can outvote it.
    x = overlaps.centres()[0]
    usable[1:] &= x[1:] < x[hit]
    under = overlaps.accumulate(sci, hit)[1] > 0
    coverage = overlaps.accumulate(sci, usable)[1]
    share = np.mean(coverage[under] >= 2.5)
    assert 0.1 < share < 0.9
    for majority, flagged in ((share - 0.01, True), (share + 0.01, False)):
        settings = of_paper(OutlierSettings).changed(majority=majority)
        assert find_outliers(overlaps, sci, err, usable, settings).flagged[hit] == [flagged]
