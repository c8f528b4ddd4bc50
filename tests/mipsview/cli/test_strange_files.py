"""`mipsview reduce` and `mosaic` on files as an archive, a download or a user might leave them."""

import shutil
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from astropy.io import fits

from mipscore import load
from support.command import contents, mipsview, refused, succeeds
from support.simulated import raw_files, tiny


def copied(tmp_path, band, name="in"):
    return shutil.copytree(tiny(band), tmp_path / name)


def alter(paths, change=lambda data: data, **cards):
    """Rewrite the primary HDU of each file. A card that is None is removed."""
    for path in paths:
        with fits.open(path, memmap=False) as hdus:
            hdus = fits.HDUList([hdu.copy() for hdu in hdus])
        hdus[0].data = change(hdus[0].data)
        for keyword, value in cards.items():
            if value is None:
                del hdus[0].header[keyword]
            else:
                hdus[0].header[keyword] = value(hdus[0].header.get(keyword, 0)) if callable(value) else value
        hdus.writeto(path, overwrite=True)


def mosaic_of(folder, band, out):
    printed = succeeds("reduce", folder, "-o", out)
    return fits.getdata(out / f"mips{band}_mosaic.fits", memmap=False), printed


def mirror(data):
    return data[..., ::-1]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return {band: mosaic_of(tiny(band), band, tmp_path_factory.mktemp("clean"))[0] for band in (24, 160)}


@pytest.mark.parametrize("mirrored", ["frames", "wcs", "cal", "frames wcs", "frames cal", "wcs cal"])
def test_stars_settle_what_is_mirrored_at_24_um(tmp_path, clean, mirrored):
    folder = copied(tmp_path, 24)
    if "frames" in mirrored:
        alter(raw_files(folder), mirror)
    if "wcs" in mirrored:
        even_in_x = [f"A_{p}_{q}" for p in (0, 2) for q in range(4 - p)] + ["B_1_0", "B_1_1", "B_1_2", "B_3_0"]
        alter(raw_files(folder), **dict.fromkeys(["CD1_1", "CD2_1", *even_in_x], np.negative))
    if "cal" in mirrored:
        alter(folder.rglob("MIPS24_*"), mirror)
    np.testing.assert_allclose(mosaic_of(folder, 24, tmp_path / "out")[0], clean[24], rtol=1e-5)


def test_mirrored_24_um_frames_are_noticed_without_calibration_files(tmp_path):
    folder = copied(tmp_path, 24)
    shutil.rmtree(next(folder.rglob("cal")))
    straight, _ = mosaic_of(folder, 24, tmp_path / "straight")
    alter(raw_files(folder), mirror)
    np.testing.assert_array_equal(mosaic_of(folder, 24, tmp_path / "mirrored")[0], straight)


def test_a_24_um_dce_of_zeros_counts_as_lost(tmp_path, clean):
    folder = copied(tmp_path, 24)
    alter(raw_files(folder)[2:3], np.zeros_like)
    assert np.nanmin(mosaic_of(folder, 24, tmp_path / "out")[0]) > 0.8 * np.nanmin(clean[24])


def test_a_160_um_zip_of_wrapped_28_column_cubes_gives_the_same_mosaic(tmp_path, clean):
    folder = copied(tmp_path, 160)
    alter(raw_files(folder), lambda data: np.pad(data[:, ::2], ((0, 0), (0, 0), (0, 8))).astype("u2").view("i2"))
    alter(folder.rglob("MIPS160_IC.fits"), lambda data: data[None])
    mosaic, printed = mosaic_of(shutil.make_archive(tmp_path / "mes données", "zip", folder), 160, tmp_path / "out")
    np.testing.assert_array_equal(mosaic, clean[160])
    assert "Skipped" not in printed


def test_infinite_calibration_values_count_as_absent(tmp_path):
    mosaics = []
    for name, value in (("infinite", np.inf), ("absent", np.nan)):
        folder = copied(tmp_path, 160, name)
        alter(folder.rglob("*_ENL.fits"), lambda data, value=value: np.where(np.arange(20) == 8, value, data))
        mosaics.append(mosaic_of(folder, 160, folder / "out")[0])
    np.testing.assert_array_equal(*mosaics)


def test_a_dark_sequence_that_outnumbers_the_science_is_skipped_and_named(tmp_path, clean):
    folder = copied(tmp_path, 160)
    for aorkey in (1, 2):
        dark = shutil.copytree(raw_files(tiny(160))[0].parent, folder / f"dark{aorkey}")
        alter(raw_files(dark), EXPTYPE="d3", AORKEY=aorkey, CRVAL1=None, SCLK_OBS=partial(np.add, 1e4 * aorkey))
    mosaic, printed = mosaic_of(folder, 160, tmp_path / "out")
    np.testing.assert_array_equal(mosaic, clean[160])
    assert "mips160dark, 150 DCEs: no science DCE" in printed
    assert "mipsview calibrate dark" in refused("reduce", dark, "-o", tmp_path / "dark")


def test_a_band_that_cannot_be_reduced_stops_the_run(tmp_path):
    folder = copied(tmp_path, 160)
    alter(raw_files(folder), STMFL160=0.0)
    line = refused("reduce", folder, tiny(24), "-o", tmp_path / "out")
    assert "STMFL160 is never above 0" in line
    assert "--band" in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("band", "pattern", "change", "cause"),
    [
        (160, "*_raw.fits", lambda data: np.full_like(data, 65535), "no slope"),
        (160, "*_raw.fits", np.zeros_like, "is dead"),
        (160, "*_IC.fits", np.zeros_like, "MIPS160_IC.fits: holds no positive value"),
        (24, "*_FLAT.fits", np.zeros_like, "MIPS24_FLAT.fits: holds no positive value"),
        (160, "*_DARK.fits", lambda data: np.where(np.arange(3)[:, None] == 1, data * 0 + 1, np.nan), "is empty"),
    ],
)
def test_nothing_usable_is_refused_with_its_cause(tmp_path, band, pattern, change, cause):
    folder = copied(tmp_path, band)
    alter(folder.rglob(pattern), lambda data: change(np.nan_to_num(data)))
    assert cause in refused("reduce", *folder.rglob("MIPS*.fits"), folder, "-o", tmp_path / "out")


@pytest.mark.parametrize(("name", "advice"), [("a.7z", "unpack"), ("a.tgz", "complete tar"), ("a.toml", "--recipe")])
def test_files_of_other_kinds_say_what_to_do(tmp_path, name, advice):
    (tmp_path / name).write_text("format = 1")
    assert advice in refused("reduce", tmp_path / name, "-o", tmp_path / "out")


def test_a_recipe_in_a_legacy_code_page_is_read(tmp_path):
    (tmp_path / "recipe.toml").write_text('format = 1\ninputs = ["données"]', "cp1252")
    assert "données" in refused("reduce", "--recipe", tmp_path / "recipe.toml", "-o", tmp_path)


def test_an_export_among_the_raw_files_does_not_feed_the_next(tmp_path):
    raw = raw_files(copied(tmp_path, 160))[0].parent
    succeeds("reduce", raw, "-o", raw)
    first = contents(raw)
    assert "exported by mipsview" in succeeds("reduce", raw, "-o", raw, "--overwrite")
    assert contents(raw) == first


def test_impossible_outputs_are_refused(tmp_path):
    (tmp_path / "file").touch()
    assert "is a file, not a folder" in refused("reduce", tiny(160), "-o", tmp_path / "file")
    assert "cannot be written" in refused("reduce", tiny(160), "-o", tmp_path / ("x" * 300))
    assert "beyond the limit" in refused("reduce", tiny(160), "-o", tmp_path, "--set", "grid.pixel_size=1e-320")


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits and SIGKILL")
def test_a_full_disk_or_a_kill_leaves_the_last_export_whole(tmp_path):
    import resource

    command = ["reduce", str(tiny(160)), "-o", str(tmp_path), "--overwrite"]
    succeeds(*command, "--set", "flux.factor=1")
    before = contents(tmp_path)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before["mips160_frames.fits"]) // 2, usual[1]))
    try:
        outcome = mipsview(*command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (outcome.status, "cannot be written" in outcome.err) == (2, True)
    assert contents(tmp_path) == before

    kill_at_first_table = (
        "import os, sys; from mipscore.io import products; from mipsview.cli import main;"
        "products.table = lambda *_: os.kill(os.getpid(), 9); main(sys.argv[1:])"
    )
    assert subprocess.run([sys.executable, "-c", kill_at_first_table, *command]).returncode == -signal.SIGKILL
    assert contents(tmp_path, "mips*") == before


def write_frames(folder, image, **cards):
    header = fits.Header({"CRVAL1": 10.0, "CRVAL2": 5.0, "CDELT1": -5e-4, "CDELT2": 5e-4, "BUNIT": "MJy/sr", **cards})
    for number in range(2):
        fits.writeto(folder / f"f{number}_bcd.fits", image.astype("f4"), header)


def test_the_largest_float_marks_a_blank_pixel(tmp_path):
    write_frames(tmp_path, np.where(np.eye(9), -3.4e38, 2))
    succeeds("mosaic", tmp_path, "-o", tmp_path / "mosaic.fits")
    assert np.nanmin(fits.getdata(tmp_path / "mosaic.fits", memmap=False)) == 2


def test_coordinates_that_cannot_be_converted_are_refused_with_the_cause(tmp_path):
    write_frames(tmp_path, np.ones((9, 9)), RADESYS="GAPPT")
    message = refused("mosaic", tmp_path, "-o", tmp_path / "mosaic.fits")
    assert "f0_bcd.fits" in message and "GAPPT coordinates, which cannot be converted" in message


def test_products_of_a_newer_format_are_refused(tmp_path):
    succeeds("reduce", tiny(160), "-o", tmp_path)
    alter(tmp_path.glob("*.fits"), FORMATV=2)
    for setting, product in (("latents.file", "latent"), ("grid.match", "mosaic")):
        assignment = f"{setting}={tmp_path}/mips160_{product}.fits"
        assert "newer mipsview" in refused("reduce", tiny(160), "-o", tmp_path / "out", "--set", assignment)


def test_data_kept_under_a_folder_called_cal_do_not_borrow_a_neighbours_files(tmp_path):
    shutil.copytree(tiny(70, calibration=False), tmp_path / "cal" / "first")
    shutil.copytree(tiny(70), tmp_path / "cal" / "second", ignore=shutil.ignore_patterns("raw"))
    assert not load(tmp_path).calibration
