from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from mipscore.errors import InputError
from mipscore.mosaic.geometry.grid import Grid, GridSettings, plan_grid, stray_frames
from mipscore.mosaic.geometry.overlaps import Overlaps
from support.frames import CENTRE, dithers, make_pointing, scan, strong_distortion

LIVE = np.ones((32, 32), bool)


def plan(pointing, **settings):
    return plan_grid(pointing, LIVE, np.ones(len(pointing), bool), 4.0, GridSettings(**settings))


def image_file(folder, cards, shape=(120, 100)):
    fits.writeto(folder / "other.fits", np.zeros(shape, np.float32), fits.Header(cards))
    return str(folder / "other.fits")


def cards_for(lon, lat, kind, centre):
    return {
        "CTYPE1": f"{lon}-{kind}",
        "CTYPE2": f"{lat}-{kind}",
        "CRVAL1": centre[0],
        "CRVAL2": centre[1],
        "CRPIX1": 50.0,
        "CRPIX2": 60.0,
        "CDELT1": -6 / 3600,
        "CDELT2": 6 / 3600,
        "CROTA2": 20.0,
    }


@pytest.mark.parametrize("centre", [CENTRE, (0.0, -20.0), (10.0, 90.0), (200.0, -90.0)])
def test_fast_conversions_agree_with_the_header(centre):
    grid = Grid.centred((300, 200), *centre, 4.0, 33.0)
    x, y = np.random.default_rng(0).uniform(0, 200, (2, 50))
    theirs = WCS(fits.Header(grid.cards())).pixel_to_world(x, y)
    assert theirs.separation(SkyCoord(*grid.to_sky(x, y), unit="deg")).arcsec.max() < 1e-6
    np.testing.assert_allclose(grid.to_pixel(theirs.ra.deg, theirs.dec.deg), [x, y], atol=1e-6)


def test_a_mosaic_has_no_sip_cards():
    cards = plan(make_pointing(dithers(3), sip=strong_distortion())).cards()
    assert cards["CTYPE1"] == "RA---TAN"
    assert not [name for name in cards if name.startswith(("A_", "B_"))]


@pytest.mark.parametrize(("orientation", "angle"), [("north", 0), ("frames", 25), ("angle", 310)])
def test_the_y_axis_points_where_asked(orientation, angle):
    grid = plan(make_pointing(scan(2, 5)), orientation=orientation, angle=310, pixel_size=5)
    here, above = (SkyCoord(*grid.to_sky(grid.crpix[0] - 1, grid.crpix[1] + dy), unit="deg") for dy in (-1, 0))
    assert (here.position_angle(above).deg - angle + 180) % 360 - 180 == pytest.approx(0, abs=0.02)
    assert here.separation(above).arcsec == pytest.approx(5)
    assert np.linalg.det(grid.cd) < 0  # east is to the left


def test_a_missing_or_lone_pointing_does_not_enlarge_the_mosaic():
    clean = make_pointing(dithers(16), sip=strong_distortion())
    crval, crpix, cd, sip = (each.copy() for each in (clean.crval, clean.crpix, clean.cd, clean.sip))
    crval[1] = np.nan
    crval[2] = (0, 0)
    crval[3] = (0, 0)
    crval[4] = (np.inf, 10)
    cd[5] = np.eye(2)
    crpix[6] = 1e5
    sip[7, 0, 2, 0] = 1e3
    damaged = replace(clean, crval=crval, crpix=crpix, cd=cd, sip=sip)
    assert np.flatnonzero(stray_frames(damaged)).tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert plan(damaged) == plan(clean.take(~stray_frames(damaged)))
    overlaps = Overlaps(damaged, LIVE, np.ones(16, bool), plan(damaged))
    seen = np.isfinite(overlaps.model(np.ones(overlaps.grid.shape)))
    np.testing.assert_array_equal(seen.sum(axis=(1, 2)), np.where(stray_frames(damaged), 0, 1024))


def test_long_scans_and_second_fields_are_not_stray():
    assert not stray_frames(make_pointing(scan(1, 600))).any()
    assert not stray_frames(make_pointing(np.vstack([dithers(30), dithers(5) + 900]))).any()


def test_too_large_or_empty_mosaics_are_refused():
    with pytest.raises(InputError, match="beyond the limit"):
        plan(make_pointing(dithers(3)), pixel_size=0.01)
    two = make_pointing(dithers(8))
    with pytest.raises(InputError, match="each field by itself"):
        plan(replace(two, crval=np.where(np.arange(8)[:, None] < 4, two.crval, (330.0, -25.0))))
    with pytest.raises(InputError, match="nothing to mosaic"):
        plan(replace(two, crval=two.crval * np.nan))


@pytest.mark.parametrize(
    ("lon", "lat", "kind"), [("RA--", "DEC-", "TAN"), ("RA--", "DEC-", "SIN"), ("GLON", "GLAT", "CAR")]
)
def test_frames_land_in_place_on_a_matched_grid(tmp_path, lon, lat, kind):
    galactic = SkyCoord(*CENTRE, unit="deg").galactic
    cards = cards_for(lon, lat, kind, (galactic.l.deg, galactic.b.deg) if lon == "GLON" else CENTRE)
    pointing = make_pointing(dithers(2), sip=strong_distortion())
    grid = plan(pointing, match=image_file(tmp_path, cards))
    assert grid.shape == (120, 100)
    assert grid.pixel_size == pytest.approx(6, rel=1e-4)
    position = SkyCoord(*pointing.to_sky(1, 7, 20), unit="deg")
    expected = WCS(cards).world_to_pixel(position)
    np.testing.assert_allclose(WCS(fits.Header(grid.cards())).world_to_pixel(position), expected, atol=1e-6)
    spot = np.zeros((2, 32, 32), np.float32)
    spot[1, 20, 7] = 1
    image = Overlaps(pointing, LIVE, np.ones(2, bool), grid).accumulate(spot, spot)[0]
    np.testing.assert_allclose(
        [np.average(at, weights=image) for at in np.indices(grid.shape)[::-1]], expected, atol=0.1
    )


def test_an_image_elsewhere_cannot_be_matched(tmp_path):
    pointing = make_pointing(dithers(2), sip=strong_distortion())
    with pytest.raises(InputError, match=r"other\.fits: no frame falls"):
        plan(pointing, match=image_file(tmp_path, cards_for("RA--", "DEC-", "TAN", (10.0, 10.0))))
