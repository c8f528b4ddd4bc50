"""What each release wrote must open whole. The zips hold their output for simulated data; never remake them."""

import csv
import shutil
import tomllib
import zipfile
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import mipscore
from mipscore.batch.record import Record
from mipscore.calibration.chopped.spectrum import ResponseTable
from mipscore.calibration.germanium.flux_nonlinearity import FluxTable
from mipscore.instrument.arrays import ARRAYS
from mipscore.instrument.edits import Action
from mipscore.io.calibration_files import parse_calibration_name, read_calibration_file
from mipscore.io.images import read_image
from mipscore.io.regions.files import read_regions
from mipscore.io.regions.shapes import centre_of, name_of, role_of, semi_axes, shape_of
from mipscore.io.tables.positions import read_positions
from mipsview.document.folders import Preferences
from support.chopped import power_folder, sed_folder
from support.command import succeeds

SAMPLES = {"1.0.0": "format_1.zip", "1.1.0": "format_1_release_1.1.0.zip"}
TABLE_SUFFIXES = ("ecsv", "csv", "tsv", "txt", "tbl", "fits", "vot")
MODE_BY_STEP = {"chop": "sed", "dark_position": "total_power"}
FILTERS = ("level_aors", "sources", "redundancy", "median_filter", "match_backgrounds")
NEVER_APPLIED = {"total_power": FILTERS, "sed": (*FILTERS, "astrometry", "grid", "outliers", "coadd")}
"""Steps whose settings were listed for modes that have no such step."""


def written_by(release):
    return pytest.mark.parametrize("release", [release])


@pytest.fixture(params=SAMPLES)
def release(request):
    return request.param


@pytest.fixture
def stored(release, tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name(SAMPLES[release])) as archive:
        archive.extractall(tmp_path / "stored")
    return tmp_path / "stored"


def read_toml(path):
    return tomllib.loads(path.read_text("utf-8"))


def layout(path):
    """The primary keywords, and each extension's unit and columns. Two of the stored units were not valid FITS."""
    respelt = {"DN/s": "adu/s", "1/h": "h-1"}
    with fits.open(path) as hdus:
        found = {("PRIMARY", key) for key in hdus[0].header}
        for hdu in hdus[1:]:
            units = {"": hdu.header.get("BUNIT")} | {column.name: column.unit for column in getattr(hdu, "columns", ())}
            found |= {(hdu.name, name, respelt.get(unit, unit)) for name, unit in units.items()}
    return found


def assert_recipe_kept(old, new, observation):
    assert old["import"].items() <= new["import"].items()
    mode = next((mode for step, mode in MODE_BY_STEP.items() if step in old[observation]), "")
    for key, content in old[observation].items():
        if key in NEVER_APPLIED.get(mode, ()):
            continue
        kept = new[observation][key]
        if key == "latents" and "second_term" in content:
            content["second_term"] = {True: "yes", False: "no", "auto": "auto"}[content["second_term"]]
        assert content == kept if isinstance(content, list) else content.items() <= kept.items()


@written_by("1.0.0")
def test_a_recipe_says_that_the_method_has_changed_until_it_is_saved_again(stored, tmp_path):
    recipe = mipscore.Recipe.load(stored / "export/mips160_recipe.toml")
    assert "redundancy step has a better method" in recipe.notice
    recipe.save(tmp_path / "again.toml")
    assert not mipscore.Recipe.load(tmp_path / "again.toml").notice


@pytest.mark.parametrize("name", ["export/mips160_recipe.toml", "autosave.toml"])
def test_a_recipe_finds_its_data_and_keeps_every_setting_and_edit(stored, tmp_path, name):
    succeeds("reduce", "--recipe", stored / name, "-o", tmp_path / "again")
    old = read_toml(stored / name)
    new = read_toml(tmp_path / "again/mips160_recipe.toml")
    assert {edit["action"] for edit in old["mips160"]["edits"]} == set(get_args(Action))
    assert_recipe_kept(old, new, "mips160")
    for extension in ("SLOPE", "SLOPE_ERR"):
        then, now = (
            fits.getdata(tmp_path / each / "mips160_frames.fits", extension) for each in ("stored/export", "again")
        )
        np.testing.assert_allclose(now, then, rtol=2e-3)


@written_by("1.1.0")
def test_a_converted_recipe_gives_the_frames_and_errors_that_it_gave_and_says_what_changed(stored, tmp_path):
    said = succeeds("reduce", "--recipe", stored / "export/mips160_recipe.toml", "-o", tmp_path / "again")
    assert "sources.roughness = 8.25" in said and "redundancy now keeps more sky" in said

    def unchanged_by_redundancy(folder):
        frames = folder / "mips160_frames.fits"
        calibrated = fits.getdata(frames, "SCI") + fits.getdata(frames, "REMOVED")
        return calibrated, fits.getdata(folder / "mips160_mosaic.fits", "ERR")

    for now, then in zip(*map(unchanged_by_redundancy, (tmp_path / "again", stored / "export")), strict=True):
        np.testing.assert_allclose(now, then, rtol=1e-5)
    new, old = (folder / "mips160_mosaic.fits" for folder in (tmp_path / "again", stored / "export"))
    change = (fits.getdata(new, "SCI") - fits.getdata(old, "SCI")) / fits.getdata(old, "ERR")
    assert np.sqrt(np.nanmean(change**2)) < 0.2


def test_products_keep_their_cards_extensions_and_columns(stored, tmp_path):
    recipe = stored / "export/mips160_recipe.toml"
    succeeds("reduce", "--recipe", recipe, "-o", tmp_path / "export", "--per-dce", "--split")
    succeeds("reduce", sed_folder(), "--cal", stored / "cal", "-o", tmp_path / "sed")
    succeeds("reduce", power_folder(160), "-o", tmp_path / "total_power")
    products = [path for folder in ("export", "sed", "total_power") for path in (stored / folder).rglob("*.fits")]
    assert len(products) > 50
    for path in products:
        lost = layout(path) - layout(tmp_path / path.relative_to(stored))
        unused = tuple(f"{step.upper()} " for step in NEVER_APPLIED.get(path.parent.name, ()))
        assert {each for each in lost if not (each[0] == "PRIMARY" and each[1].startswith(unused))} == set(), path.name


def test_a_mosaic_opens_and_its_per_dce_files_make_it_again(stored, tmp_path):
    mosaic = stored / "export/mips160_mosaic.fits"
    same_grid = ("--set", f"grid.match={mosaic}", "redundancy.enabled=false", "outliers.enabled=false")
    weighting = read_toml(stored / "export/mips160_recipe.toml")["mips160"]["coadd"]["weighting"]
    settings = (*same_grid, f"coadd.weighting={weighting}")
    succeeds("mosaic", stored / "export/mips160_dces", "-o", tmp_path / "again.fits", *settings)
    np.testing.assert_allclose(fits.getdata(tmp_path / "again.fits", "SCI"), read_image(mosaic)[0], rtol=1e-3)


def test_a_latent_file_gives_its_parameters(stored, tmp_path):
    latent = stored / "export/mips160_latent.fits"
    recipe = mipscore.Recipe().set("latents.source", "file").set("latents.file", str(latent))
    mipscore.reduce(mipscore.load(stored / "in"), recipe).write(tmp_path / "out")
    for name in ("A1", "TAU1", "A2", "TAU2", "GROWTH"):
        now, then = (fits.getdata(path, name) for path in (tmp_path / "out/mips160_latent.fits", latent))
        np.testing.assert_array_equal(now[np.isfinite(then)], then[np.isfinite(then)])


def test_every_calibration_file_is_read_with_its_values(release, stored):
    files = {}
    for path in stored.glob("cal*/*.fits"):
        band, kind, _ = parse_calibration_name(path.name)
        file = read_calibration_file(path, kind, ARRAYS[band])
        files[path.relative_to(stored).with_suffix("").as_posix()] = file
        with fits.open(path) as hdus:
            if hdus[0].data is not None:
                np.testing.assert_array_equal(file.data, hdus[0].data)
    assert len(files) == {"1.0.0": 10, "1.1.0": 14}[release]
    assert FluxTable.from_file(files["cal/MIPS160_FLUXNL"], ARRAYS[160].shape)
    assert ResponseTable.from_file(files["cal/MIPS70_SEDRESP"])
    observation = mipscore.load(stored / "in", cal=stored / "cal")
    assert {Path(observation.calibration[kind].path).parent.name for kind in ("DARK", "IC", "ENL")} == {"cal"}
    assert f"{files['cal/MIPS160_FLUXCONV'].cards['FLUXCONV']:g}" in mipscore.reduce(observation).notes["flux"].text


def test_a_batch_record_still_vouches_for_its_products(release, stored):
    folder = stored / "batch/r91000001"
    record = Record.read(folder / "mips160_batch.json")
    assert [row.observation for row in record.rows] == ["mips160"]
    assert len(record.own_files(folder)) == {"1.0.0": 4, "1.1.0": 5}[release]
    assert "0 failed" in succeeds("reduce", stored / "in", "--each", "-o", stored / "batch")


def test_a_batch_summary_keeps_its_columns(stored, tmp_path):
    succeeds("reduce", stored / "in", "--each", "-o", tmp_path / "batch")
    (then,) = csv.DictReader((stored / "batch/summary.csv").read_text("utf-8-sig").splitlines())
    (now,) = csv.DictReader((tmp_path / "batch/summary.csv").read_text("utf-8-sig").splitlines())
    assert then.keys() <= now.keys()


@written_by("1.1.0")
def test_a_24_micron_recipe_finds_its_data_and_keeps_every_setting_and_edit(stored, tmp_path):
    old = stored / "export24"
    new = tmp_path / "again"
    succeeds("reduce", "--recipe", old / "mips24_recipe.toml", "-o", new)
    assert_recipe_kept(read_toml(old / "mips24_recipe.toml"), read_toml(new / "mips24_recipe.toml"), "mips24")
    for name in ("mips24_frames.fits", "mips24_latent.fits", "mips24_mosaic.fits"):
        assert layout(old / name) <= layout(new / name)
    then, now = (fits.getdata(folder / "mips24_frames.fits", "SLOPE") for folder in (old, new))
    np.testing.assert_allclose(now, then, rtol=2e-3)


@written_by("1.1.0")
@pytest.mark.parametrize(("folder", "observation"), [("sed", "mips70"), ("total_power", "mips160")])
def test_a_chopped_recipe_keeps_every_setting(stored, tmp_path, folder, observation):
    name = f"{observation}_recipe.toml"
    data = sed_folder() if folder == "sed" else power_folder(160)
    succeeds("reduce", data, "--recipe", stored / folder / name, "-o", tmp_path / "again")
    assert_recipe_kept(read_toml(stored / folder / name), read_toml(tmp_path / "again" / name), observation)


@written_by("1.1.0")
def test_a_frames_file_makes_its_mosaic_again(stored, tmp_path):
    mosaic = stored / "mosaic/again.fits"
    settings = ("--set", f"grid.match={mosaic}")
    succeeds("mosaic", stored / "export/mips160_frames.fits", "-o", tmp_path / "again.fits", *settings)
    assert layout(mosaic) <= layout(tmp_path / "again.fits")
    np.testing.assert_allclose(read_image(tmp_path / "again.fits")[0], read_image(mosaic)[0], rtol=1e-3)


@written_by("1.1.0")
def test_every_step_of_a_continued_applied_card_is_known_to_be_done(stored):
    path = stored / "export24/mips24_frames.fits"
    card = fits.getheader(path).cards["APPLIED"]
    assert "CONTINUE" in card.image
    corrected = mipscore.load(path).corrected
    assert set(card.value.split()) <= {key for key, frames in corrected.items() if frames.all()}


@written_by("1.1.0")
@pytest.mark.parametrize(("name", "extension"), [("sci", "SCI"), ("err", "ERR"), ("cov", "COV")])
def test_a_split_file_opens_as_its_extension_of_the_mosaic(stored, name, extension):
    image = read_image(stored / f"export/mips160_{name}.fits")[0]
    np.testing.assert_array_equal(image, fits.getdata(stored / "export/mips160_mosaic.fits", extension))


@written_by("1.1.0")
@pytest.mark.parametrize("name", ["measured", "region_fluxes"])
def test_a_flux_table_gives_its_positions_in_every_format(stored, name):
    table = Table.read(stored / f"tables/{name}.ecsv")
    for suffix in TABLE_SUFFIXES:
        found = read_positions(stored / f"tables/{name}.{suffix}")
        np.testing.assert_allclose([found.ra, found.dec], [table["RA"], table["DEC"]], atol=1e-7, err_msg=suffix)
        assert found.names == list(table["NAME"]), suffix


@written_by("1.1.0")
@pytest.mark.parametrize(
    ("name", "options"), [("measured", ["--at", 83.2, -12.6, "--temperature", 30]), ("measured_psf", ["--psf"])]
)
def test_a_stored_mosaic_is_measured_again_with_the_same_columns(stored, tmp_path, name, options):
    mosaic = stored / "export/mips160_mosaic.fits"
    succeeds("measure", mosaic, "--at", 83.20443, -12.61071, "-o", tmp_path / "again.ecsv", *options)
    then = Table.read(stored / f"tables/{name}.ecsv")
    now = Table.read(tmp_path / "again.ecsv")
    assert {(each.name, each.unit) for each in then.itercols()} <= {(each.name, each.unit) for each in now.itercols()}
    assert then.meta.keys() <= now.meta.keys()
    np.testing.assert_allclose(now["FLUX"], then["FLUX"], rtol=1e-3)


@written_by("1.1.0")
def test_saved_marks_keep_their_shapes_and_roles(stored):
    regions, notes = read_regions(stored / "tables/marks.reg")
    assert not notes
    assert [shape_of(each) for each in regions] == ["circle", "circle", "line", "circle", "circle"]
    assert [role_of(each) for each in regions] == ["source", "background", "source", "source", "background"]
    assert [name_of(each) for each in regions] == ["aperture", "", "cut", "", ""]
    np.testing.assert_allclose([semi_axes(each)[0] for each in regions], [24, 128, 0, 60, 30], atol=1e-3)
    np.testing.assert_allclose(centre_of(regions[3]), [83.2, -12.6], atol=1e-7)


@written_by("1.1.0")
def test_the_windows_preferences_are_read(stored, tmp_path, monkeypatch):
    shutil.copytree(stored / "config", tmp_path / "home/config")
    monkeypatch.setenv("MIPSVIEW_HOME", str(tmp_path / "home"))
    preferences = Preferences()
    assert preferences.get("theme", "") == "dark"
    assert "mips160_recipe.toml" in preferences.get("recent", "")
