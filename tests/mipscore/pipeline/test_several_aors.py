"""AORs of one field at different dates, of different fields, and of moving targets."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import mipscore
from mipscore.simulate.parameters import ObservingPlan, SiEffects, Sky
from support.command import refused, succeeds
from support.download import recipe_with, write_download
from support.simulated import compare, raw_files, simulated, tiny


def visit(aorkey, background):
    sky = Sky(kind="blank", stars=10, background=background)
    return simulated(
        band=24, mode="photometry", seed=31, aorkey=aorkey, sky=sky, plan=ObservingPlan(legs=1, leg_dces=6)
    )


@pytest.fixture(scope="module")
def epochs():
    return mipscore.load([visit(1, 20.0), visit(2, 20.0), visit(3, 29.0)])


def test_aors_with_different_zodiacal_light_are_levelled_and_the_offsets_recorded(epochs, tmp_path):
    result = mipscore.reduce(epochs)
    result.write(tmp_path)
    header = fits.getheader(tmp_path / "mips24_mosaic.fits")
    found = compare((result.sci, result.wcs), visit(1, 20.0))
    assert [header[f"OFFSET {aorkey}"] for aorkey in (1, 2, 3)] == pytest.approx([-3, -3, 6], abs=0.03)
    assert found.point_flux == pytest.approx(1, abs=0.01) and found.background_error == pytest.approx(3, abs=0.05)
    assert result.warnings == []


def test_without_levelling_a_warning_says_that_the_frames_differ(epochs):
    (warning,) = mipscore.reduce(epochs, recipe_with(level_aors__enabled=False, redundancy__enabled=False)).warnings
    assert "times their uncertainty, so cosmic rays escape" in warning


def test_an_unusual_share_of_outliers_gives_a_warning():
    (warning,) = mipscore.reduce(mipscore.load(tiny(24, si=SiEffects(hit_rate=0.02)))).warnings
    assert "were rejected as outliers, far more than cosmic rays explain" in warning


@pytest.fixture
def two_targets(tmp_path):
    for aorkey, target, centre in (
        (1, "M 31", (10.7, 41.3)),
        (2, "NGC 7293", (337.4, -20.8)),
        (3, "M 31", (10.75, 41.3)),
    ):
        folder = shutil.copytree(
            tiny(160, aorkey=aorkey, sky=Sky(radius=70.0, stars=2, centre=centre)), tmp_path / f"in/{aorkey}"
        )
        for path in raw_files(folder):
            path.write_bytes(path.read_bytes().replace(b"simulated field", target.encode().ljust(15)))
    return tmp_path / "in"


def test_each_field_gets_its_products_and_a_recipe_that_redoes_it_alone(two_targets, tmp_path):
    succeeds("reduce", two_targets, "-o", tmp_path / "out", "--set", "mips160.jumps.threshold=5")
    headers = {path.name: fits.getheader(path) for path in tmp_path.glob("out/*_mosaic.fits")}
    assert {name: (each["AORKEYS"], each["JUMPS THRESHOLD"]) for name, each in headers.items()} == {
        "mips160_m31_mosaic.fits": ("1 3", 5),
        "mips160_ngc7293_mosaic.fits": ("2", 5),
    }
    succeeds("reduce", "--recipe", tmp_path / "out/mips160_ngc7293_recipe.toml", "-o", tmp_path / "again")
    (again,) = tmp_path.glob("again/*_mosaic.fits")
    assert again.read_bytes() == (tmp_path / "out" / again.name).read_bytes()


def test_a_script_chooses_a_field_by_name_and_is_told_of_the_others(two_targets, tmp_path):
    assert mipscore.load(two_targets, "mips160_ngc7293").target == "NGC 7293"
    largest = mipscore.load(two_targets)
    assert largest.name == "mips160_m31" and "mips160_ngc7293" in largest.report.warnings[-1]
    assert "the frames" in refused("reduce", two_targets, "-o", tmp_path / "out", "--set", "import.fields=together")


def test_an_aor_with_bcds_alone_is_reduced_beside_one_with_raw_files(tmp_path):
    write_download(tiny(24, aorkey=2), tmp_path / "in", raw=False)
    succeeds("reduce", tiny(160), tmp_path / "in", "-o", tmp_path / "out")
    assert sorted(path.name for path in tmp_path.glob("out/*_mosaic.fits")) == [
        "mips160_mosaic.fits",
        "mips24_mosaic.fits",
    ]


RATE = (-300.0, 400.0)
"""Arcsec per hour, east and north."""


def write_asteroid(folder, cards):
    """BCDs of a 50 mJy source that moves 40″. `cards(ra, dec)` gives what the headers say of it."""
    folder.mkdir()
    headers = [fits.getheader(path) for path in raw_files(simulated(band=24, mode="photometry"))]
    y, x = np.indices((128, 128))
    for number, header in enumerate(headers):
        hours = (header["SCLK_OBS"] + header["EXPTIME"] / 2 - headers[15]["SCLK_OBS"]) / 3600
        ra = 83.2 + RATE[0] * hours / 3600 / np.cos(np.radians(12.6))
        dec = -12.6 + RATE[1] * hours / 3600
        header.update(cards(ra, dec), BUNIT="MJy/sr")
        lon, lat = WCS(header, naxis=2, fix=False).all_pix2world(x, y, 0)
        radius = 3600 * np.hypot((lon - ra) * np.cos(np.radians(dec)), lat - dec)
        image = 20 + 0.05 / 2.35044e-5 * np.exp(-(radius**2) / 18) / (18 * np.pi)
        image += np.random.default_rng(number).normal(0, 0.1, image.shape)
        fits.writeto(folder / f"asteroid{number}_bcd.fits", image.astype("f4"), header)
    return folder


def tracked(ra, dec):
    return {"OBJTYPE": "TargetMovingSingle", "RA_REF": ra, "DEC_REF": dec}


@pytest.mark.parametrize(
    ("cards", "settings", "warning"),
    [
        (tracked, {}, ""),
        (lambda *_: {}, {"import__rate_east": RATE[0], "import__rate_north": RATE[1]}, ""),
        (tracked, {"import__follow_target": False}, "does not follow it"),
        (lambda *_: tracked(83.2, -12.6), {}, "give its rate"),
    ],
    ids=["from the header", "from a given rate", "switched off", "no track in the header"],
)
def test_a_moving_target_keeps_its_flux_or_there_is_a_warning(cards, settings, warning, tmp_path):
    result = mipscore.reduce(mipscore.load(write_asteroid(tmp_path / "in", cards), recipe=recipe_with(**settings)))
    x, y = result.wcs.world_to_pixel_values(83.2, -12.6)
    rows, columns = np.indices(result.sci.shape)
    flux = np.nansum(result.sci[np.hypot(columns - x, rows - y) < 6] - 20) * 2.45**2 * 2.35044e-5
    if warning:
        assert flux < 0.04 and warning in result.warnings[0]
    else:
        assert flux == pytest.approx(0.05, rel=0.01) and result.warnings == []
