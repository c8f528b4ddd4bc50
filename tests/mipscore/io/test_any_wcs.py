"""Frames and grids with any celestial WCS, against astropy."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS, DistortionLookupTable
from hypothesis import HealthCheck, given, settings

import mipscore
from mipscore.analysis.sky.maps import SkyMap
from mipscore.errors import InputError
from mipscore.io.frames import wcs_cards
from support.raw_files import load_one, make_dces, mentions
from support.wcs_headers import SHAPE, astropy_sky, celestial_cards, write_image

X, Y = (each.ravel() for each in np.meshgrid([-0.5, 3.3, 17.0, SHAPE[1] - 0.5], [-0.5, 9.7, SHAPE[0] - 0.5]))
PLACE = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 30.0, "CRPIX1": 9.0, "CRPIX2": 7.0}
PLAIN = PLACE | {"CDELT1": -1e-3, "CDELT2": 1e-3}


def check_against_astropy(path, expected, tolerance=0.002):
    """As a frame, as an image, and as the header of a mosaic on its grid. The tolerance is in pixels."""
    pointing = load_one(path).pointing
    grid = SkyMap.read(path).grid
    found = [SkyCoord(*each, unit="deg") for each in (pointing.to_sky(0, X, Y), grid.to_sky(X, Y))]
    for positions in (*found, astropy_sky(grid.cards(), X, Y)):
        assert positions.separation(expected).arcsec.max() < tolerance * grid.pixel_size
    np.testing.assert_allclose(grid.to_pixel(expected.ra.deg, expected.dec.deg), (X, Y), 0, 2 * tolerance)


@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(cards=celestial_cards())
def test_every_pixel_lies_where_astropy_puts_it(tmp_path, cards):
    check_against_astropy(write_image(tmp_path / "a.fits", cards), astropy_sky(cards, X, Y))


@pytest.mark.parametrize(("pixel", "tolerance"), [(0.05, 0.002), (0.6, 0.06)])
def test_fk5_is_told_from_icrs_where_the_pixels_are_fine_enough(tmp_path, pixel, tolerance):
    cards = PLACE | {"CDELT1": -pixel / 3600, "CDELT2": pixel / 3600, "EQUINOX": 2000.0}
    check_against_astropy(write_image(tmp_path / "a.fits", cards), astropy_sky(cards, X, Y), tolerance)


def test_a_lookup_table_is_applied(tmp_path):
    wcs = WCS(PLAIN)
    table = np.fromfunction(lambda y, x: 0.05 * x + 0.002 * y**2, (16, 20), dtype="f4")
    wcs.cpdis1 = DistortionLookupTable(table, (1, 1), (-2, -2), (2, 2))
    wcs.cpdis2 = DistortionLookupTable(-table, (1, 1), (-2, -2), (2, 2))
    hdus = wcs.to_fits()
    hdus[0].data = np.ones(SHAPE, "f4")
    hdus[0].header["BUNIT"] = "MJy/sr"
    hdus.writeto(tmp_path / "a.fits")
    expected = wcs.pixel_to_world(X, Y)
    assert expected.separation(astropy_sky(PLAIN, X, Y)).deg.max() > 1e-3
    check_against_astropy(tmp_path / "a.fits", expected, 0.01)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ({"EQUINOX": "B1950"}, {"EQUINOX": 1950.0}),
        ({"CROTA2": "30.0", "RADESYS": "fk4"}, {"CROTA2": 30, "EPOCH": 1950}),
    ],
)
def test_values_that_astropy_would_ignore_are_read(tmp_path, written, meant):
    check_against_astropy(write_image(tmp_path / "a.fits", PLAIN | written), astropy_sky(PLAIN | meant, X, Y))


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        (PLAIN | {"CD1_1": -1e-3, "CD2_2": 1e-3, "PC1_2": 0.5}, "CD and PC cards that disagree"),
        (PLAIN | {"PV1_1": 1.0, "PV2_1": 1.0}, "end each CTYPE in -TPV"),
        (PLAIN | {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_5": 1.0}, "TPV distortion with CDELT"),
        (PLAIN | {"A_2_0": 1e-3}, "no A_ORDER"),
        (PLAIN | {"CROTA2": "unknown"}, "CROTA2 is 'unknown'"),
        (PLAIN | {"RADESYS": "GAPPT"}, "cannot be converted to ICRS"),
        (PLAIN | {"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN"}, "cannot be converted to ICRS"),
        (PLAIN | {"CTYPE1": "LINEAR", "CTYPE2": "LINEAR"}, "no celestial WCS"),
        (PLAIN | {"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, "WCS is invalid"),
        (PLACE, "no pixel scale"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, cards, cause):
    path = write_image(tmp_path / "a.fits", cards)
    observation = load_one(path)
    assert np.isnan(observation.pointing.crval).all()
    assert mentions(observation.report.missing, "a.fits", cause)
    with pytest.raises(InputError, match=rf"a\.fits.*{cause}"):
        SkyMap.read(path)


def test_an_all_sky_image_is_a_grid_but_no_frame(tmp_path):
    cards = {"CTYPE1": "GLON-AIT", "CTYPE2": "GLAT-AIT", "CRVAL1": 0.0, "CRVAL2": 0.0, "CRPIX1": 200.5, "CRPIX2": 100.5}
    path = write_image(tmp_path / "a.fits", cards | {"CDELT1": -0.9, "CDELT2": 0.9}, np.ones((200, 400)))
    areas = SkyMap.read(path).grid.pixel_areas()
    assert np.nansum(areas) / 3600**2 == pytest.approx(41253, rel=0.01)
    with pytest.raises(mipscore.InputError, match=r"a\.fits.*cut it into smaller images"):
        mipscore.reduce(load_one(path))


def test_spitzers_headers_do_not_go_through_astropy(tmp_path, monkeypatch):
    monkeypatch.setattr(wcs_cards, "fitted_pointing", None)
    (dce,) = make_dces(count=1, RADESYS="ICRS", EQUINOX=2000.0, PXSCAL1=-9.8, PXSCAL2=9.8, PA=3.0, AP_0_2=1e-5)
    assert load_one(dce.write(tmp_path)).pointing.sip.any()


def test_distortion_none_leaves_out_scamps_terms(tmp_path):
    scamp = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 2.0}
    pointing = load_one(
        write_image(tmp_path / "a.fits", PLACE | {"CD1_1": -1e-3, "CD2_2": 1e-3} | scamp), distortion="none"
    ).pointing
    assert SkyCoord(*pointing.to_sky(0, X, Y), unit="deg").separation(astropy_sky(PLAIN, X, Y)).arcsec.max() < 0.01


def test_aors_in_two_coordinate_systems_are_one_field(tmp_path):
    galactic = SkyCoord(150, 30, unit="deg").galactic
    other = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "CRVAL1": galactic.l.deg, "CRVAL2": galactic.b.deg}
    for aorkey, cards in enumerate([PLAIN, PLAIN | other], 1):
        write_image(tmp_path / f"f{aorkey}_bcd.fits", cards | {"AORKEY": aorkey})
    assert len(load_one(tmp_path)) == 2
