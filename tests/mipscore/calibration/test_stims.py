"""Flashes and their interpolation, on slopes with known stim signals."""

from dataclasses import replace

import numpy as np
import pytest

import mipscore
from mipscore.calibration.germanium.flashes import FlashState, StimSettings, measure_flashes
from mipscore.calibration.germanium.stims import interpolate_stims, typical_repeatability
from mipscore.instrument.edits import Edit
from mipscore.ramps.slopes import JUMP_DTYPE, Slopes
from mipscore.simulate.parameters import IDEAL_GE, GeEffects, ObservingPlan, Sky
from support.simulated import TINY, simulated, tiny

PIXEL = (20, 3)


@pytest.fixture(scope="module")
def scan():
    return mipscore.load(simulated(TINY[70], plan=ObservingPlan(legs=2, leg_dces=41, stim_period=5), ge=IDEAL_GE))


def stims_of(observation, flash, edits=(), **settings):
    """`flash` gives the stim signal of each DCE, which lies on a background of 300 DN/s."""
    shape = (len(observation), *observation.shape)
    settings = StimSettings(**settings)
    slope = np.float32(300 + (flash * observation.dces["stim"])[:, None, None] + np.zeros(shape))
    slopes = Slopes(slope, np.full_like(slope, 10), np.zeros(shape, np.uint16), np.empty(0, JUMP_DTYPE), None)
    return interpolate_stims(observation, measure_flashes(observation, slopes, settings, edits), settings)


def middles(observation):
    dces = observation.dces
    return dces["time"] + ~dces["stim"] * dces["planes"] * dces["read_time"] / 2


@pytest.mark.parametrize("side", [1, 2, 3])
def test_the_line_is_the_weighted_fit_to_the_flashes_on_each_side(scan, side):
    flash = np.random.default_rng(0).normal(10_000, 50, len(scan))
    time = middles(scan)
    stims = stims_of(scan, flash, flashes=side)
    dce = 22
    good = stims.flashes.dce[stims.flashes.state == FlashState.GOOD]
    near = np.concatenate([good[good < dce][-side:], good[good > dce][:side]])
    design = np.vander(time[near] - time[dce], 2) / np.hypot(10, 10)
    assert stims.signal[dce][PIXEL] == pytest.approx(np.polyfit(time[near] - time[dce], flash[near], 1)[1], rel=1e-6)
    assert stims.error[dce][PIXEL] == pytest.approx(np.linalg.inv(design.T @ design)[1, 1] ** 0.5, rel=1e-5)


def test_the_spline_follows_a_curve_and_nearest_takes_one_flash(scan):
    flash = 10_000 + 300 * np.sin(middles(scan) / 50)
    np.testing.assert_allclose(
        stims_of(scan, flash, interpolation="spline").signal[15:30, *PIXEL], flash[15:30], atol=1
    )
    assert stims_of(scan, flash, interpolation="nearest").signal[21][PIXEL] == pytest.approx(flash[20])


def test_a_flash_is_not_used_without_a_background_on_the_same_sky(scan):
    crval = scan.pointing.crval.copy()
    crval[10, 1] += 10 / 3600
    dces = scan.dces.copy()
    dces["dcenum"][19] -= 1
    stims = stims_of(replace(scan, pointing=replace(scan.pointing, crval=crval), dces=dces), np.full(len(scan), 1e4))
    bad = {int(dce): state for dce, state in zip(stims.flashes.dce, stims.flashes.state, strict=True) if state}
    assert bad.keys() == {0, 10, 20, 41}
    assert (bad[10], bad[20]) == (FlashState.BACKGROUND_ELSEWHERE, FlashState.NO_BACKGROUND)
    assert stims.extrapolated[1:5].all() and not stims.extrapolated[6:40].any()


@pytest.mark.parametrize("interpolation", ["line", "spline", "nearest"])
def test_nothing_is_interpolated_across_aors(scan, interpolation):
    dces = scan.dces.copy()
    dces["aorkey"] += dces["expid"]
    flash = 10_000.0 + 500 * dces["expid"]
    np.testing.assert_allclose(
        stims_of(replace(scan, dces=dces), flash, interpolation=interpolation).signal[:, *PIXEL], flash, rtol=1e-6
    )


def test_a_corrupt_flash_is_found_and_the_user_has_the_last_word(scan):
    flash = np.where(np.arange(len(scan)) == 20, 5000.0, 10_000.0)
    found = stims_of(scan, flash)
    assert found.flashes.dce[found.flashes.state == FlashState.CORRUPT].tolist() == [20]
    np.testing.assert_allclose(found.signal[:, *PIXEL], 10_000)
    assert stims_of(scan, flash, [Edit.at("keep_flash", scan, 20)]).signal[21][PIXEL] < 9000
    excluded = stims_of(scan, flash, [Edit.at("exclude_flash", scan, 20)], corrupt=0)
    np.testing.assert_allclose(excluded.signal[:, *PIXEL], 10_000)


def test_repeatability_is_the_scatter_of_one_flash_whatever_the_drift(scan):
    rng = np.random.default_rng(1)
    flashes = [(10_000 + 3 * scan.dces["time"]) * rng.normal(1, 0.01, len(scan)) for _ in range(15)]
    figures = [typical_repeatability(scan, stims_of(scan, flash)) for flash in flashes]
    assert np.sqrt(np.mean(np.square(figures))) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("band", [70, 160])
def test_stims_dark_and_illumination_give_back_a_flat_sky(band):
    ge = replace(IDEAL_GE, stim_gradient=3.0, illumination_gradient=0.2, response_spread=0.1, dark=0.02)
    frames = mipscore.reduce(mipscore.load(tiny(band, ge=ge, sky=Sky("blank", background=30.0, stars=0)))).sky.before
    assert np.nanmax(np.abs(frames.sci / 30 - 1)) < 0.003


def test_frame_errors_include_the_noise_of_the_stims():
    ge = replace(IDEAL_GE, stim=1500.0, read_noise=18.0, walk_noise=13.0, photon_noise=1.0)
    observation = mipscore.load(simulated(ge=ge, sky=Sky("blank", background=1500.0, stars=0)))
    calibrated = mipscore.reduce(observation, mipscore.Recipe().set("latents.enabled", False)).calibrated
    frames = calibrated.frames
    slopes = calibrated.slopes
    assert np.nanmedian(frames.err / frames.sci * slopes.slope / slopes.error) > 1.5
    assert np.nanstd((frames.sci - 1500) / frames.err) == pytest.approx(1, abs=0.1)


def test_an_observation_without_flashes_is_refused_by_name():
    folder = simulated(TINY[70], plan=ObservingPlan(legs=1, leg_dces=6, stim_period=0), ge=GeEffects())
    with pytest.raises(mipscore.InputError, match=f"{folder}.*no stim flashes"):
        mipscore.reduce(mipscore.load(folder))
