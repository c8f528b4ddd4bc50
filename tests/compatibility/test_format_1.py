"""What mipsview 1.0.0 wrote must open whole. `format_1.zip` holds its output for simulated data; never remake it."""

import tomllib
import zipfile
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.batch.record import Record
from mipscore.calibration.chopped.spectrum import ResponseTable
from mipscore.calibration.germanium.flux_nonlinearity import FluxTable
from mipscore.instrument.arrays import ARRAYS
from mipscore.instrument.edits import Action
from mipscore.io.calibration_files import parse_calibration_name, read_calibration_file
from mipscore.io.images import read_image
from support.chopped import power_folder, sed_folder
from support.command import succeeds

SAMPLES = Path(__file__).with_name("format_1.zip")


@pytest.fixture
def stored(tmp_path):
    with zipfile.ZipFile(SAMPLES) as archive:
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


def test_a_recipe_says_that_the_method_has_changed_until_it_is_saved_again(stored, tmp_path):
    recipe = mipscore.Recipe.load(stored / "export/mips160_recipe.toml")
    assert "redundancy step has a better method" in recipe.notice
    recipe.save(tmp_path / "again.toml")
    assert not mipscore.Recipe.load(tmp_path / "again.toml").notice


@pytest.mark.parametrize("name", ["export/mips160_recipe.toml", "autosave.toml"])
def test_a_recipe_finds_its_data_and_keeps_every_setting_and_edit(stored, tmp_path, name):
    succeeds("reduce", "--recipe", stored / name, "-o", tmp_path / "again")
    old, new = read_toml(stored / name), read_toml(tmp_path / "again/mips160_recipe.toml")
    assert {edit["action"] for edit in old["mips160"]["edits"]} == set(get_args(Action))
    assert old["import"].items() <= new["import"].items()
    for key, content in old["mips160"].items():
        kept = new["mips160"][key]
        assert content == kept if isinstance(content, list) else content.items() <= kept.items()
    for extension in ("SLOPE", "SLOPE_ERR"):
        then, now = (
            fits.getdata(tmp_path / each / "mips160_frames.fits", extension) for each in ("stored/export", "again")
        )
        np.testing.assert_allclose(now, then, rtol=2e-3)


def test_products_keep_their_cards_extensions_and_columns(stored, tmp_path):
    succeeds("reduce", "--recipe", stored / "export/mips160_recipe.toml", "-o", tmp_path / "export", "--per-dce")
    succeeds("reduce", sed_folder(), "--cal", stored / "cal", "-o", tmp_path / "sed")
    succeeds("reduce", power_folder(160), "-o", tmp_path / "total_power")
    products = [path for folder in ("export", "sed", "total_power") for path in (stored / folder).rglob("*.fits")]
    assert len(products) > 50
    for path in products:
        assert layout(path) - layout(tmp_path / path.relative_to(stored)) == set(), path.name


def test_a_mosaic_opens_and_its_per_dce_files_make_it_again(stored, tmp_path):
    mosaic = stored / "export/mips160_mosaic.fits"
    same_grid = ("--set", f"grid.match={mosaic}", "redundancy.enabled=false", "outliers.enabled=false")
    succeeds("mosaic", stored / "export/mips160_dces", "-o", tmp_path / "again.fits", *same_grid)
    np.testing.assert_allclose(fits.getdata(tmp_path / "again.fits", "SCI"), read_image(mosaic)[0], rtol=1e-3)


def test_a_latent_file_gives_its_parameters(stored, tmp_path):
    latent = stored / "export/mips160_latent.fits"
    recipe = mipscore.Recipe().set("latents.source", "file").set("latents.file", str(latent))
    mipscore.reduce(mipscore.load(stored / "in"), recipe).write(tmp_path / "out")
    for name in ("A1", "TAU1", "A2", "TAU2", "GROWTH"):
        now, then = (fits.getdata(path, name) for path in (tmp_path / "out/mips160_latent.fits", latent))
        np.testing.assert_array_equal(now[np.isfinite(then)], then[np.isfinite(then)])


def test_every_calibration_file_is_read_with_its_values(stored):
    files = {}
    for path in (stored / "cal").iterdir():
        band, kind, _ = parse_calibration_name(path.name)
        file = files[path.stem] = read_calibration_file(path, kind, ARRAYS[band])
        with fits.open(path) as hdus:
            if hdus[0].data is not None:
                np.testing.assert_array_equal(file.data, hdus[0].data)
    assert len(files) == 10
    assert FluxTable.from_file(files["MIPS160_FLUXNL"], ARRAYS[160].shape)
    assert ResponseTable.from_file(files["MIPS70_SEDRESP"])
    observation = mipscore.load(stored / "in", cal=stored / "cal")
    assert {Path(observation.calibration[kind].path).parent.name for kind in ("DARK", "IC", "ENL")} == {"cal"}
    assert f"{files['MIPS160_FLUXCONV'].cards['FLUXCONV']:g}" in mipscore.reduce(observation).notes["flux"].text


def test_a_batch_record_still_vouches_for_its_products(stored):
    folder = stored / "batch/r91000001"
    record = Record.read(folder / "mips160_batch.json")
    assert [row.observation for row in record.rows] == ["mips160"] and len(record.own_files(folder)) == 4
    assert "0 failed" in succeeds("reduce", stored / "in", "--each", "-o", stored / "batch")
