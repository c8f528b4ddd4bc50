import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.instrument.edits import Edit
from mipscore.pipeline.reduction import Reduction
from support.command import contents, refused, succeeds
from support.exposures import write_jwst, write_wfc3

FILES = {
    "uncal": lambda path: write_jwst(path, drift=lambda read: 7.0 * read),
    "grouped": lambda path: write_jwst(path, frames=5, gap=1),
    "ramp": lambda path: write_jwst(path, instrument="MIRI", pixel_dq=0),
    "raw": lambda path: write_wfc3(path, drift=lambda read: 7.0 * read),
    "ima": lambda path: write_wfc3(path, unit="ELECTRONS/S"),
}


@pytest.mark.parametrize("kind", FILES)
def test_the_slopes_file_has_the_true_rates_and_hits(tmp_path, kind):
    truth = FILES[kind](tmp_path / "jw-1.x.fits")
    succeeds("reduce", truth.path, "-o", tmp_path / "out")
    assert sorted(contents(tmp_path / "out")) == ["jw-1.x_recipe.toml", "jw-1.x_slopes.fits"]
    with fits.open(tmp_path / "out" / "jw-1.x_slopes.fits", checksum=True) as hdus:
        assert [hdu.name for hdu in hdus[1:]] == ["SCI", "ERR", "NJUMP", "FLAGS", "CHI2", "JUMPS"]
        assert {hdu.shape[1:] for hdu in hdus[1:6]} == {truth.rate.shape}
        slope, error = (hdus[name].data[:, ~truth.reference] for name in ("SCI", "ERR"))
        assert slope.mean() == pytest.approx(5, rel=0.01)
        assert np.std((slope - 5) / error) == pytest.approx(1, abs=0.15)
        assert np.isnan(hdus["SCI"].data[:, truth.reference]).all()
        assert np.array_equal(hdus["FLAGS"].data[0] == 2**16, truth.reference)
        jumps = hdus["JUMPS"].data
        listed = np.column_stack([jumps[name] for name in ("INTEGRATION", "READ", "Y", "X")])[jumps["DN"] > 200]
        assert sorted(listed.tolist()) == sorted((truth.hits + 1).tolist())
        assert hdus["NJUMP"].data[tuple(truth.hits.T[[0, 2, 3]])].all()
        assert hdus["NJUMP"].data.sum() == np.count_nonzero(jumps["KIND"] == "jump")
        header = hdus[0].header
        assert "no dark, linearity or flat" in str(header["COMMENT"])
        assert ("linearity" in header["INCORR"]) == (kind in ("ramp", "ima"))
        assert header["REFERENCE ENABLED"] is True


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
@pytest.mark.parametrize("kind", ["ramp", "ima"])
def test_the_slopes_file_passes_fitsverify(tmp_path, kind):
    slopes, _ = mipscore.reduce(mipscore.load(FILES[kind](tmp_path / f"{'é' * 40}.fits").path)).write(tmp_path)
    assert "verification OK" in subprocess.run(["fitsverify", "-q", slopes], capture_output=True, text=True).stdout


def test_the_recipe_reproduces_settings_and_hand_edits(tmp_path):
    observation = mipscore.load(write_jwst(tmp_path / "a.fits", cards={"INTSTART": 41}).path)
    place = {"aorkey": 0, "expid": 0, "dcenum": 41, "y": 9}
    edits = Edit(action="add_jump", x=9, read=5, **place), Edit(action="drop_ramp", x=10, **place)
    plan = mipscore.reduce(observation, mipscore.Recipe().set("ramps.jumps.threshold", 5)).plan
    result = Reduction(observation).run(replace(plan, edits=edits))
    slopes, recipe = result.write(tmp_path / "first")
    assert fits.getval(slopes, "JUMPS THRESHOLD") == 5
    assert fits.getdata(slopes, "NJUMP")[1, 8, 8] == 1
    assert np.isnan(result.sci[:, 8, 9]).tolist() == [False, True]
    assert np.array_equal(fits.getdata(slopes, "SCI"), result.sci, equal_nan=True)
    succeeds("reduce", "--recipe", recipe, "-o", tmp_path / "second")
    assert contents(tmp_path / "second", "*.fits") == contents(tmp_path / "first", "*.fits")


def test_a_folder_is_reduced_file_by_file_and_nothing_is_replaced(tmp_path):
    write_jwst(tmp_path / "a.fits")
    write_wfc3(tmp_path / "b.fits")
    assert "--report has no effect" in succeeds("reduce", tmp_path, "-o", tmp_path, "--report")
    written = contents(tmp_path)
    assert {"a_slopes.fits", "b_slopes.fits"} < set(written)
    assert "a_slopes.fits: already exists" in refused("reduce", tmp_path, "-o", tmp_path)
    succeeds("reduce", tmp_path, "-o", tmp_path, "--overwrite")
    assert contents(tmp_path) == written


def test_inspect_describes_the_ramps(tmp_path):
    report = succeeds("inspect", write_wfc3(tmp_path / "a.fits", unit="COUNTS", cards={"SCAN_TYP": "C"}).path)
    for words in ("HST WFC3/IR ramps, 42×42", "1 integration of 10 reads", "in the file: reference", "spatial scan"):
        assert words in report


def test_ramps_that_are_all_saturated_are_refused(tmp_path):
    path = write_jwst(tmp_path / "a.fits", rate=50_000.0).path
    assert "a.fits: no ramp has a slope" in refused("reduce", path, "-o", tmp_path / "out")


@pytest.mark.parametrize("command", [["mosaic"], ["reduce", "--each"], ["reduce", "--band", "70"]])
def test_commands_that_need_mips_data_say_what_these_are(tmp_path, command):
    path = write_jwst(tmp_path / "a.fits").path
    assert "ramps of another instrument" in refused(*command, path, "-o", tmp_path / "out")


def test_a_file_of_reference_pixels_alone_is_refused(tmp_path):
    path = write_jwst(tmp_path / "a.fits", shape=(4, 32), hits=0).path
    assert "is a reference pixel" in refused("reduce", path, "-o", tmp_path / "out")
