"""`reduce`, `mosaic` and `inspect`, as a user runs them."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from support.command import contents, mipsview, refused, succeeds
from support.shared import DATA, needs_shared
from support.survey import brief

PRODUCTS = {f"mips160_{each}" for each in ("mosaic.fits", "frames.fits", "latent.fits", "recipe.toml")}


def command(name, path, folder):
    return {
        "reduce": ("reduce", path, "-o", folder / "out"),
        "each": ("reduce", "--each", path, "-o", folder / "out"),
        "mosaic": ("mosaic", path, "-o", folder / "out" / "mosaic.fits"),
        "calibrate": ("calibrate", "dark", path, "-o", folder / "out"),
        "inspect": ("inspect", path),
    }[name]


@pytest.fixture(scope="module")
def reduced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reduced")
    return folder, succeeds("reduce", brief(), "-o", folder, "--per-dce", "--set", "jumps.threshold=5")


def test_reduce_writes_the_products_and_says_what_it_did(reduced):
    folder, printed = reduced
    assert {path.name for path in folder.iterdir()} == PRODUCTS | {"mips160_dces"}
    assert "mips160: 10 DCEs, scan" in printed
    assert f"Wrote {folder / 'mips160_mosaic.fits'}" in printed
    assert fits.getheader(folder / "mips160_mosaic.fits")["JUMPS THRESHOLD"] == 5


def test_the_recipe_alone_reproduces_the_products(reduced, tmp_path):
    succeeds("reduce", "--recipe", reduced[0] / "mips160_recipe.toml", "-o", tmp_path)
    assert contents(tmp_path, "mips160_*.fits") == contents(reduced[0], "mips160_*.fits")


@pytest.mark.parametrize("name", sorted(PRODUCTS))
def test_reduce_replaces_nothing_unasked(tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert f"{name}: already exists; use --overwrite" in refused("reduce", brief(), "-o", tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_reduce_overwrites_when_asked(tmp_path):
    (tmp_path / "mips160_mosaic.fits").write_text("old")
    succeeds("reduce", brief(), "-o", tmp_path, "--overwrite")
    assert np.isfinite(fits.getdata(tmp_path / "mips160_mosaic.fits", "SCI")).any()


@pytest.mark.parametrize("name", ["reduce", "each", "mosaic", "calibrate", "inspect"])
@pytest.mark.parametrize("path", ["absent", "empty", "text.fits", "broken.zip", "loop"])
def test_an_unreadable_path_is_named_in_one_line(tmp_path, name, path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "text.fits").write_text("not FITS")
    (tmp_path / "broken.zip").write_bytes(b"PK\3\4")
    (tmp_path / "loop").symlink_to(tmp_path / "loop")
    assert str(tmp_path / path) in refused(*command(name, tmp_path / path, tmp_path))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["reduce", "each", "mosaic", "calibrate", "inspect"])
@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("import.mode", ".NAME=VALUE"),
        ("import.mod=dark", "did you mean import.mode?"),
        ("import.mode=sideways", "import.mode = 'sideways'"),
        ("import.aorkeys=first", "whole numbers"),
        ("two\nlines", ".NAME=VALUE"),
    ],
)
def test_a_bad_setting_is_explained_in_one_line(tmp_path, name, assignment, message):
    assert message in refused(*command(name, brief(), tmp_path), "--set", assignment)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--set", "jump.threshold=5"), "did you mean 'jumps'?"),
        (("--set", "jumps.threshold=-1"), "jumps.threshold = '-1'"),
        (("--set", "jumps.threshold=nan"), "jumps.threshold = 'nan'"),
        (("--set", "threshold=5"), "did you mean jumps.threshold?"),
        (("--recipe", "absent.toml"), "absent.toml: cannot be read"),
        (("--cal", "absent"), "absent: No such file"),
        (("--band", 24), "no 24 µm data, only 160 µm"),
        (("--scheduler", ""), "needs --each"),
    ],
)
def test_reduce_refuses_bad_options(tmp_path, options, message):
    assert message in refused("reduce", brief(), "-o", tmp_path, *options)


def test_reduce_needs_inputs_and_a_folder_to_write_to(tmp_path):
    assert "no PATH was given" in refused("reduce", "-o", tmp_path)
    (tmp_path / "file").write_text("")
    for each in ((), ("--each",)):
        assert "cannot be written" in refused("reduce", *each, brief(), "-o", tmp_path / "file")


def test_mosaic_remakes_the_mosaic_from_exported_frames(reduced, tmp_path):
    frames = reduced[0] / "mips160_dces"
    output = tmp_path / "again.fits"
    succeeds("mosaic", frames, "-o", output, "--set", "redundancy.enabled=false")
    again, first = (fits.getdata(path, "SCI") for path in (output, reduced[0] / "mips160_mosaic.fits"))
    assert np.nanmedian(np.abs(again - first)) < 0.02
    before = contents(tmp_path)
    assert "already exists" in refused("mosaic", frames, "-o", output)
    one = next(frames.glob("*_bcd.fits"))
    assert "is an input" in refused("mosaic", frames, "-o", one, "--overwrite")
    assert "grid.pixel_size" in refused("mosaic", frames, "-o", tmp_path / "new.fits", "--pixel-size", -1)
    assert "raw DCE" in refused("mosaic", brief() / "r1", "-o", tmp_path / "new.fits")
    assert contents(tmp_path) == before


@needs_shared
def test_mosaic_of_real_irac_frames_agrees_with_one_of_them(tmp_path):
    succeeds("mosaic", DATA / "irac", "-o", tmp_path / "irac.fits", "--pixel-size", 1.2)
    with fits.open(tmp_path / "irac.fits", memmap=False) as hdus:
        sci = hdus["SCI"].data
        cov = hdus["COV"].data
        wcs = WCS(hdus["SCI"].header)
        assert hdus["SCI"].header["BUNIT"] == "MJy/sr"
    np.testing.assert_allclose(proj_plane_pixel_scales(wcs) * 3600, 1.2)
    assert cov.max() == pytest.approx(12, abs=0.01)
    frame, header = fits.getdata(min((DATA / "irac").rglob("*bcd.fits*")), header=True, memmap=False)
    header = fits.Header([card for card in header.cards if card.keyword.startswith(("CR", "CD", "CT", "A_", "B_"))])
    y, x = np.nonzero(np.isfinite(frame))
    column, row = np.rint(wcs.all_world2pix(*WCS(header).all_pix2world(x, y, 0), 0)).astype(int)
    pairs = np.array([frame[y, x], sci[row, column]])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    assert np.corrcoef(np.clip(pairs, None, np.percentile(pairs[1], 99.9)))[0, 1] > 0.8


def test_inspect_reports_and_takes_import_settings():
    printed = succeeds("inspect", brief(calibration=False), "--set", " import.distortion = none")
    for text in ("mips160: 160 µm scan", "Setting: import.distortion = none", "MIPS160_DARK.fits"):
        assert text in printed


@pytest.mark.parametrize("name", ["reduce", "mosaic", "inspect", "calibrate", "calibrate flux", "calibrate flat"])
def test_every_command_has_help(name):
    assert f"usage: mipsview {name}" in succeeds(*name.split(), "--help")


def test_an_unknown_kind_of_calibration_lists_the_known_ones():
    outcome = mipsview("calibrate", "bias")
    assert outcome.status == 2
    assert "illumination" in outcome.err


def test_the_process_itself_exits_with_status_2_and_no_traceback(tmp_path):
    arguments = [sys.executable, "-m", "mipsview", "inspect", str(tmp_path / "absent")]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120, check=False)
    assert (done.returncode, done.stderr) == (2, f"mipsview: {tmp_path / 'absent'}: No such file or directory\n")
