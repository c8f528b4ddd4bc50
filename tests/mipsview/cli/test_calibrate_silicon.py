"""Each 24 µm calibration file, built from a simulated sequence and compared with the detector that made it."""

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.simulate.parameters import ObservingPlan, SiEffects, Sky
from support.command import refused, succeeds
from support.simulated import cal, compare, simulated, tiny

STAR = Sky(kind="blank", stars=0, sources=((0, 0, 0.05),))


def dark_ramps():
    return simulated(band=24, mode="dark", readout="raw", plan=ObservingPlan(leg_dces=10, dce_seconds=4))


def flat_sky():
    return simulated(band=24, mode="flat")


def live():
    return cal(tiny(24), "PMASK") == 0


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    succeeds("calibrate", "dark", simulated(band=24, mode="dark"), "-o", folder)
    succeeds("calibrate", "dark", dark_ramps(), "-o", folder)
    succeeds("calibrate", "linearity", simulated(band=24, mode="steady", plan=ObservingPlan(leg_dces=5)), "-o", folder)
    succeeds("calibrate", "flat", flat_sky(), "-o", folder)
    return folder


def test_the_sur_dark_is_right_within_its_stated_error(built):
    error = (cal(built, "DARK") - cal(tiny(24), "DARK"))[live()]
    assert abs(error.mean()) < 0.05
    assert 0.7 < np.std(error / cal(built, "DARK", "ERR")[live()]) < 1.5


def test_the_dark_ramp_is_right_to_the_read_noise_and_holds_no_read_2_offset(built):
    # The reset read is left as measured, signature and all, as no fit uses it.
    error = (cal(built, "DARK_ramp") - cal(dark_ramps(), "DARK"))[1:, live()]
    assert np.abs(error.mean(axis=1)).max() < 0.2
    assert error.std() == pytest.approx(5.4 / np.sqrt(9), rel=0.15)
    assert np.abs(error).max() < 15


def test_each_readout_finds_its_own_dark(built):
    for readout, name in (("sur", "MIPS24_DARK.fits"), ("raw", "MIPS24_DARK_ramp.fits")):
        assert mipscore.load(tiny(24, readout=readout), cal=built).calibration["DARK"].path == str(built / name)


def test_raw_ramps_give_each_pixels_nonlinearity(built):
    ratio = (cal(built, "LIN") / cal(tiny(24), "LIN"))[live()]
    assert ratio.mean() == pytest.approx(1, abs=0.01)
    assert ratio.std() < 0.03  # the pixels differ by 12%


def test_a_linear_array_is_found_to_be_linear(tmp_path):
    steady = simulated(
        band=24, mode="steady", plan=ObservingPlan(leg_dces=5, dce_seconds=4), si=SiEffects(nonlinearity=0.0)
    )
    succeeds("calibrate", "linearity", steady, "-o", tmp_path)
    assert abs(np.nanmedian(cal(tmp_path, "LIN"))) < 2e-8


def test_70_dces_give_a_flat_for_each_mirror_position_to_half_a_percent(built):
    np.testing.assert_allclose(cal(built, "FLAT", "CSM_PRED"), cal(flat_sky(), "FLAT", "CSM_PRED"))
    ratio = (cal(built, "FLAT") / cal(flat_sky(), "FLAT"))[:, live()]
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.005
    assert np.abs(ratio - 1).max() < 0.03  # the dust shadows are up to 18% deep, and the stars brighter still


def test_positions_with_too_few_dces_give_one_plane_or_none(tmp_path):
    arguments = (
        "calibrate",
        "flat",
        simulated(band=24, mode="flat", plan=ObservingPlan(legs=1, leg_dces=15)),
        "-o",
        tmp_path,
    )
    assert "no mirror position with 5 DCEs" in refused(*arguments)
    succeeds(*arguments, "--no-by-mirror")
    ratio = (cal(tmp_path, "FLAT") / np.median(cal(flat_sky(), "FLAT"), axis=0))[live()]
    assert ratio.std() < 0.005


def test_built_files_reduce_a_star_to_its_flux_and_give_the_flux_factor(built, tmp_path):
    star = simulated(band=24, mode="photometry", sky=STAR, plan=ObservingPlan(legs=1, leg_dces=8, dce_seconds=4))
    result = mipscore.reduce(mipscore.load(star, cal=built))
    assert result.notes["flat"].state == "done"
    assert compare((result.sci, result.wcs), star).point_flux == pytest.approx(1, abs=0.01)
    succeeds("calibrate", "flux", star, "--cal", built, "-o", tmp_path, "--flux", 0.1, "--correction", 1)
    assert fits.getheader(tmp_path / "MIPS24_FLUXCONV.fits")["FLUXCONV"] == pytest.approx(2 * 0.0454, rel=0.01)


@pytest.mark.parametrize(("kind", "message"), [("linearity", "needs RAW ramps"), ("dark", "is not a dark sequence")])
def test_unsuitable_data_are_refused(tmp_path, kind, message):
    assert message in refused("calibrate", kind, tiny(24), "-o", tmp_path)
