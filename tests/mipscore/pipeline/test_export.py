import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import mipscore
from mipscore.instrument.edits import Edit
from mipscore.instrument.flags import Flag
from mipscore.pipeline.plan import Plan
from mipscore.pipeline.reduction import Reduction
from support.simulated import tiny


@pytest.fixture(scope="module")
def result():
    observation = mipscore.load(tiny())
    edit = Edit.at("add_jump", observation, 5, (20, 3), (12, 12))
    return Reduction(observation).run(Plan.default(observation).changed("jumps", threshold=4.5).with_edits(edit))


@pytest.fixture(scope="module")
def out(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    result.write(folder, per_dce=True, split=True)
    return folder


def test_each_file_has_its_extensions(out):
    wanted = {
        "mosaic": {"SCI", "ERR", "COV"},
        "frames": {"SCI", "ERR", "MASK", "SLOPE", "SLOPE_ERR", "DCES", "STIMS", "JUMPS"},
        "latent": {"A1", "A2", "TAU1", "TAU2"},
    }
    for product, names in wanted.items():
        assert names <= {row[1] for row in fits.info(out / f"mips70_{product}.fits", output=False)}


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
def test_the_files_pass_fitsverify(out):
    files = [*out.glob("*.fits"), *sorted(out.glob("*/*.fits"))[:3]]
    report = subprocess.run(["fitsverify", "-q", *files], capture_output=True, text=True).stdout
    assert report.count("verification OK") == len(files) == 9, report


def test_the_mosaic_reopens_on_the_same_sky_with_no_sip(result, out):
    for name, image in {"SCI": result.sci, "ERR": result.err, "COV": result.cov}.items():
        data, header = fits.getdata(out / "mips70_mosaic.fits", name, header=True)
        np.testing.assert_array_equal(data, image)
        np.testing.assert_allclose(WCS(header).all_pix2world(3, 50, 0), result.wcs.all_pix2world(3, 50, 0), atol=1e-9)
        assert "A_ORDER" not in header and header["CTYPE1"] == "RA---TAN"


def test_the_header_records_version_settings_and_calibration_files(out):
    header = fits.getheader(out / "mips70_mosaic.fits")
    assert header["JUMPS THRESHOLD"] == 4.5
    assert mipscore.__version__ in str(header) and "MIPS70_DARK.fits" in str(header)


def test_a_hand_edit_is_flagged_and_listed_counting_from_1(out):
    with fits.open(out / "mips70_frames.fits", memmap=False) as hdus:
        assert np.argwhere(hdus["MASK"].data & Flag.HAND_EDITED).tolist() == [[5, 20, 3]]
        (row,) = hdus["JUMPS"].data[hdus["JUMPS"].data["HAND"]]
    assert [row[name] for name in ("EXPID", "DCENUM", "X", "Y", "READ", "KIND")] == [0, 5, 4, 21, 13, "jump"]


def test_the_files_of_each_dce_keep_their_sip_and_make_the_same_mosaic(result, out):
    frames = mipscore.load(out / "mips70_dces")
    first = np.argmin(result.observation.dces["stim"])
    np.testing.assert_allclose(
        frames.pointing.to_sky(0, 0, 31), result.observation.pointing.to_sky(first, 0, 31), atol=1e-9
    )
    again = mipscore.reduce(frames, mipscore.Recipe().set("redundancy.enabled", False).set("outliers.enabled", False))
    np.testing.assert_allclose(again.sci, result.sci, rtol=2e-3)


def test_the_recipe_reproduces_the_files_bit_for_bit(out, tmp_path):
    mipscore.reduce(mipscore.load(tiny()), out / "mips70_recipe.toml").write(tmp_path, split=True)
    for path in out.glob("*.fits"):
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()


def test_one_file_in_the_way_stops_the_whole_export(result, tmp_path):
    (tmp_path / "mips70_latent.fits").write_text("mine")
    with pytest.raises(mipscore.InputError, match=r"mips70_latent\.fits"):
        result.write(tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("mips70_latent.fits", "mine")]


def test_an_export_can_replace_a_file_that_is_open(result, tmp_path):
    result.write(tmp_path)
    other = mipscore.reduce(result.observation)
    with fits.open(tmp_path / "mips70_mosaic.fits") as hdus:
        other.write(tmp_path, overwrite=True)
        np.testing.assert_array_equal(hdus["SCI"].data, result.sci)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "mips70_mosaic.fits"), other.sci)


def test_a_file_that_the_reduction_read_is_never_replaced(result, tmp_path):
    result.write(tmp_path)
    recipe = mipscore.Recipe().set("latents.file", str(tmp_path / "mips70_latent.fits"))
    with pytest.raises(mipscore.InputError, match="is an input"):
        mipscore.reduce(result.observation, recipe).write(tmp_path, overwrite=True)
