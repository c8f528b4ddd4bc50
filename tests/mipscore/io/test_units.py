"""Images and uncertainties in other units than MJy/sr."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits

from mipscore.errors import InputError
from mipscore.io.images import read_sky_image
from mipscore.io.units import brightness_factor
from support.command import refused, succeeds
from support.images import CARDS, PIXEL_SR, SIGMA, SKY, image_file, image_hdu
from support.raw_files import load_one, mentions
from support.simulated import tiny

ARCSEC2 = np.radians(1 / 3600) ** 2
BEAM = {"BMAJ": 20 / 3600, "BMIN": 10 / 3600}
BEAM_SR = 1.13309 * 200 * ARCSEC2
ONE_MJY_PER_SR = [
    ("MJY/SR", {}, 1),
    ("MJy sr-1", {}, 1),
    ("MJY/STERADIAN", {}, 1),
    ("mJy/sr", {}, 1e9),
    ("Jy/pixel", {}, 1e6 * PIXEL_SR),
    ("JY/PIXEL", {}, 1e6 * PIXEL_SR),
    ("microJy/pix", {}, 1e12 * PIXEL_SR),
    ("Jy", {}, 1e6 * PIXEL_SR),
    ("nanomaggies", {}, 1e6 * PIXEL_SR / 3.631e-6),
    ("mJy/arcsec^2", {}, 1e9 * ARCSEC2),
    ("JY/BEAM", BEAM, 1e6 * BEAM_SR),
    ("mJy beam-1", BEAM, 1e9 * BEAM_SR),
    ("W m-2 Hz-1 sr-1", {}, 1e-20),
    ("DN/s", {"FLUXCONV": 0.125}, 8),
    ("DN/S", {"PHOTMJSR": 0.5}, 2),
    ("0.5 MJy/sr", {}, 2),
]


@pytest.mark.parametrize(("unit", "cards", "one"), ONE_MJY_PER_SR)
def test_frames_and_comparison_images_are_converted_with_their_uncertainties(tmp_path, unit, cards, one):
    path = image_file(tmp_path / "a_bcd.fits", SKY * one, BUNIT=unit, **cards)
    image_file(tmp_path / "a_bunc.fits", SIGMA * one, BUNIT=unit)
    frames = load_one(path).frames
    image = read_sky_image(path)
    assert image.unit == "MJy/sr"
    np.testing.assert_allclose([frames.sci[0], image.sci], [SKY, SKY], rtol=2e-5)
    np.testing.assert_allclose([frames.err[0], image.err], [SIGMA, SIGMA], rtol=2e-5)


@pytest.mark.parametrize(
    ("unit", "cards"),
    [
        ("Jy/beam", {}),
        ("MJY/BEAM", BEAM),
        ("DN/s", {}),
        ("DN", {"FLUXCONV": 2}),
        ("DN/s", {"INSTRUME": "MIPS", "CHNLNUM": 2, "FLUXCONV": 702}),
        ("K", BEAM),
        ("mag(AB)", {}),
        ("Number of images", {}),
    ],
)
def test_what_is_unknown_or_ambiguous_has_no_factor(unit, cards):
    assert brightness_factor(unit, cards, lambda: PIXEL_SR) is None


@pytest.mark.parametrize(
    ("name", "cards", "values"),
    [
        ("ERR", {"BUNIT": "Jy/sr"}, SIGMA * 1e6),
        ("ERR", {"BUNIT": "MJy2/sr2"}, SIGMA**2),
        ("ERR", {"BUNIT": "pix2 / Jy2"}, (SIGMA * 1e6 * PIXEL_SR) ** -2),
        ("VAR", {"BUNIT": None}, (SIGMA * 1e3) ** 2),
        ("VARIANCE", {"BUNIT": "kJy/sr"}, (SIGMA * 1e3) ** 2),
        ("IVAR", {"BUNIT": "MJy/sr"}, SIGMA**-2),
    ],
)
def test_an_uncertainty_has_a_unit_and_a_power_of_its_own(tmp_path, name, cards, values):
    path = image_file(tmp_path / "a.fits", SKY * 1e3, image_hdu(values, name, **cards), BUNIT="kJy/sr")
    np.testing.assert_allclose(load_one(path).frames.err[0], SIGMA, rtol=1e-5)


def test_an_uncertainty_in_a_unit_of_another_kind_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"a\.fits: its uncertainty is in K"):
        load_one(image_file(tmp_path / "a.fits", SKY, image_hdu(SIGMA, "ERR", BUNIT="K")))


def test_each_file_has_its_own_unit(tmp_path):
    paths = image_file(tmp_path / "a.fits"), image_file(tmp_path / "b.fits", SKY * 1e6 * PIXEL_SR, BUNIT="Jy/pixel")
    np.testing.assert_allclose(load_one(*paths).frames.sci, [SKY, SKY], rtol=1e-5)


def test_flux_per_pixel_is_divided_by_each_pixels_own_area(tmp_path):
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 2e-3}
    areas = PIXEL_SR * (1 + 4e-3 * (np.arange(SKY.shape[1]) + 1 - CARDS["CRPIX1"]))
    path = image_file(tmp_path / "a.fits", SKY * 1e6 * areas, BUNIT="Jy/pixel", **sip)
    np.testing.assert_allclose([load_one(path).frames.sci[0], read_sky_image(path).sci], [SKY, SKY], rtol=1e-5)


def test_an_unknown_unit_is_never_labelled_as_surface_brightness(tmp_path):
    path = image_file(tmp_path / "a.fits", SKY, image_hdu(SIGMA**2, "ERR", BUNIT="K2"), BUNIT="K")
    image = read_sky_image(path)
    assert image.unit == "K"
    np.testing.assert_allclose([image.sci, image.err], [SKY, SIGMA], rtol=1e-6)
    command = "mosaic", path, "-o", tmp_path / "out.fits"
    assert mentions([refused(*command)], "a.fits: BUNIT is K", "import.unit")
    succeeds(*command, "--set", "import.unit=2 MJy/sr")
    assert np.nanmean(fits.getdata(tmp_path / "out.fits")) == pytest.approx(2 * SKY.mean(), rel=0.01)
    assert fits.getval(tmp_path / "out.fits", "IMPORT UNIT") == "2 MJy/sr"


def test_a_missing_unit_is_warned_of(tmp_path):
    path = image_file(tmp_path / "a.fits", BUNIT=None)
    assert mentions(load_one(path).report.warnings, "no BUNIT", "import.unit")
    assert read_sky_image(path).unit == ""


@pytest.mark.parametrize(("factor", "scale"), [(44.7, 41.7 / 44.7), (41.7, 1), (43.0, 1)])
def test_bcds_of_an_older_pipeline_get_the_final_flux_factor(tmp_path, factor, scale):
    path = image_file(tmp_path / "a_bcd.fits", np.full((3, 20), 10.0), INSTRUME="MIPS", CHNLNUM=3, FLUXCONV=factor)
    image_file(tmp_path / "a_bunc.fits", np.ones((3, 20)))
    observation = load_one(path)
    assert (observation.frames.sci[0, 0, 0], observation.frames.err[0, 0, 0]) == pytest.approx((10 * scale, scale))
    assert mentions(observation.report.assumed, "rescaled") == (scale != 1)


def test_every_unit_that_is_written_is_a_fits_unit(tmp_path):
    succeeds("reduce", tiny(160), "-o", tmp_path, "--per-dce")
    written = set()
    for path in [*tmp_path.glob("*.fits"), next(tmp_path.rglob("*_bunc.fits"))]:
        with fits.open(path) as hdus:
            written |= {unit for hdu in hdus for unit in hdu.header["?UNIT*"].values()}
    assert {units.Unit(unit, format="fits") for unit in written} > {units.adu / units.s, units.hour**-1}
