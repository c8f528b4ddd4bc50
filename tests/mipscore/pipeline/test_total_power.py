import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.calibration.chopped.chopping import flash_errors, lamp_scatter, subtract_references
from mipscore.calibration.germanium.flashes import StimSettings
from mipscore.instrument.observation import DCE_DTYPE, Frames
from mipscore.simulate.parameters import GeEffects, ObservingPlan
from mipsview.cli import main
from support.chopped import fitsverify, power_folder
from support.simulated import simulated, truth, truth_header


def reduced(band, recipe=None):
    return mipscore.reduce(mipscore.load(power_folder(band)), recipe)


@pytest.mark.parametrize("band", [24, 70, 160])
def test_the_background_is_recovered_within_three_percent(band):
    result = reduced(band)
    sky = truth_header(power_folder(band))["BACKGRND"]
    assert result.total_power.brightness == pytest.approx(sky, rel=0.03)
    assert np.nanmedian(result.sci) == pytest.approx(sky, rel=0.03)
    assert 0 < result.total_power.error < 0.01 * sky


def test_without_the_dark_position_the_instrument_is_in_the_result():
    result = reduced(70, mipscore.Recipe().set("dark_position.enabled", False))
    header = truth_header(power_folder())
    assert result.total_power.brightness == pytest.approx(header["BACKGRND"] + header["OFFSET"], rel=0.03)
    assert not result.total_power.absolute
    assert result.notes["total_power"].state == "estimated"


def test_a_recipe_cannot_filter_it():
    filtering = mipscore.Recipe().set("median_filter.enabled", True).set("match_backgrounds.enabled", True)
    np.testing.assert_array_equal(reduced(24, filtering.set("self_calibration.enabled", True)).sci, reduced(24).sci)


def test_reduce_prints_it_and_puts_it_in_the_headers(tmp_path, capsys):
    assert main(["reduce", str(power_folder()), "-o", str(tmp_path)]) == 0
    header = fits.getheader(tmp_path / "mips70_mosaic.fits")
    assert header["TPBRIGHT"] == pytest.approx(15, rel=0.03)
    assert f"{header['TPBRIGHT']:.3f} ± {header['TPERR']:.3f}" in capsys.readouterr().out
    dces = fits.getdata(tmp_path / "mips70_frames.fits", "DCES")
    assert dces["LEVEL"][dces["ROLE"] == "dark"].mean() == pytest.approx(5, abs=0.5)
    fitsverify(list(tmp_path.iterdir()))


@pytest.mark.parametrize("interpolation", ["line", "spline", "nearest"])
def test_the_shares_of_the_flashes_predict_what_an_unsteady_lamp_does(interpolation):
    recipe = mipscore.Recipe().set("stims.interpolation", interpolation).set("stims.corrupt", 0)
    # More flashes than the array has pixels.
    plan = ObservingPlan(legs=1, leg_dces=253, stim_period=4, dce_seconds=4)
    ge = GeEffects(lamp_scatter=0.03, latent_a1=0.0)
    folder = simulated(mode="total_power", band=160, plan=plan, ge=ge)
    result = mipscore.reduce(mipscore.load(folder), recipe)
    errors = flash_errors(result.observation, result.calibrated.stims, result.plan[StimSettings])
    assert errors.lamp == pytest.approx(0.03, rel=0.3)
    np.testing.assert_allclose(errors.shares.sum(axis=1), 1, atol=1e-4)
    lamp = errors.shares @ truth(folder, "FLASHES")["AMPLITUDE"]
    residual = result.total_power.differences.value * lamp / truth_header(folder)["BACKGRND"] - 1
    assert np.nanstd(residual) < 0.6 * np.nanstd((residual + 1) / lamp)


@pytest.mark.parametrize("flashes", [3, 6, 14])
def test_the_lamps_error_holds_two_thirds_of_the_cases_however_few_the_flashes(flashes):
    rng = np.random.default_rng(flashes)
    time = 100.0 * np.arange(flashes)
    signals = (1 + 1e-4 * time) * rng.normal(1, 0.01, (1000, flashes))
    errors = [lamp_scatter(time, np.zeros(flashes), signal)[0] for signal in signals]
    assert np.mean(np.abs(rng.normal(0, 0.01, (50, 1000))) < errors) == pytest.approx(0.683, abs=0.025)


def test_too_few_flashes_to_measure_the_lamp_get_a_warning(tmp_path):
    folder = simulated(mode="total_power", band=160, plan=ObservingPlan(legs=1, leg_dces=23))
    result = mipscore.reduce(mipscore.load(folder))
    assert "errors are too small" in result.notes["total_power"].warning
    result.write(tmp_path)
    assert fits.getval(tmp_path / "mips160_mosaic.fits", "TPLAMPDF") == 0


def test_at_24_microns_the_dead_pixels_leave_no_bias():
    power = reduced(24).total_power
    assert power.brightness == pytest.approx(truth_header(power_folder(24))["BACKGRND"], abs=2.5 * power.error)


def chop(sci, pairing):
    dces = np.zeros(len(sci), DCE_DTYPE)
    dces["time"] = 10.0 * np.arange(len(sci))
    frames = Frames(sci, np.ones_like(sci), np.zeros(sci.shape, np.uint16))
    return subtract_references(
        frames, dces, on=np.arange(1, len(sci), 2), references=np.arange(0, len(sci), 2), pairing=pairing
    )


def test_interpolation_removes_a_steady_drift_and_steps_over_a_missing_value():
    sci = np.arange(9.0)[:, None, None] * np.ones((1, 2))
    sci[0, 0, 1] = np.nan
    np.testing.assert_allclose(chop(sci, "interpolate").sci[:, 0], [[0, -1], [0, 0], [0, 0], [0, 0]])
    np.testing.assert_allclose(chop(sci, "nearest").sci[:, 0, 0], 1)


@pytest.mark.parametrize("pairing", ["interpolate", "nearest"])
def test_the_error_of_the_mean_allows_for_shared_references(pairing):
    differences = chop(np.random.default_rng(0).standard_normal((41, 60, 60)), pairing)
    value, error = differences.mean(np.arange(20))
    assert value.std() == pytest.approx(np.median(error), rel=0.06)
