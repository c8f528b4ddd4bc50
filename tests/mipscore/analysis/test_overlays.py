"""Contours, the fluxes in regions, and SAMP, on images whose answers are known."""

import math
import socket

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from mipscore.analysis.sky import contours, samp
from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.contours import parse_levels, trace_contours
from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.region_fluxes import aperture_regions, measure_regions, write_fluxes
from mipscore.errors import InputError
from mipscore.instrument.arrays import ARRAYS
from mipscore.io.regions.shapes import icrs, labelled, make_region
from mipscore.io.tables.positions import read_positions
from mipscore.mosaic.geometry.grid import Grid
from support.samp import isolate, listener, running_hub
from support.star_field import FWHM, SKY, STAR, solid_angle, write_star_image

USUAL = Aperture(35, 39, 65)
AT_STAR = SkyCoord(*STAR, unit="deg")


@pytest.fixture(scope="module")
def star(tmp_path_factory):
    return SkyMap.read(write_star_image(tmp_path_factory.mktemp("star") / "star.fits", 2.0))


def measure(sky, *regions):
    return measure_regions(sky, regions, USUAL, ARRAYS[70])


def drawn(shape, place, *size, name="", role="source", **options):
    return labelled(make_region(shape, icrs(*place), *size, **options), name, role=role)


def shifted(east, north):
    return tuple(map(float, Grid.centred((1, 1), *STAR, 1.0).to_sky(-east, north)))


def radii_of(found, grid):
    known = np.isfinite(found.x)
    return AT_STAR.separation(grid.wcs.pixel_to_world(found.x[known], found.y[known])).arcsec


@pytest.mark.parametrize(("side", "smoothing"), [(2048, 0), (80, 0), (2048, 24)])
def test_a_galactic_image_gives_its_half_peak_contour_at_half_the_width(tmp_path, monkeypatch, side, smoothing):
    centre = AT_STAR.galactic
    cards = {"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN", "CRVAL1": centre.l.deg, "CRVAL2": centre.b.deg}
    header = fits.Header(cards | {"CRPIX1": 700.3, "CRPIX2": 91, "CDELT1": -1 / 3600, "CDELT2": 1 / 3600})
    away = AT_STAR.separation(WCS(header).pixel_to_world(*np.indices((200, 800))[::-1])).arcsec
    fits.writeto(tmp_path / "other.fits", np.exp(-4 * np.log(2) * (away / FWHM) ** 2), header)
    monkeypatch.setattr(contours, "LARGEST_SIDE", side)
    grid = Grid.centred((25, 25), *shifted(5, -3), 4.0, 30)
    width = math.hypot(FWHM, smoothing)
    found = trace_contours(SkyMap.read(tmp_path / "other.fits"), grid, (0.5 * (FWHM / width) ** 2,), smoothing)
    assert found.block == (2 if side == 80 else 1) and len(found.x) > 20
    np.testing.assert_allclose(radii_of(found, grid), width / 2, atol=0.1)


def test_usual_levels_lie_between_the_sky_and_the_peak_and_other_sky_has_no_lines(star):
    levels = trace_contours(star, star.grid).levels
    assert len(levels) == 5 and min(levels) > SKY and max(levels) < star.mosaic.sci.max()
    assert not len(trace_contours(star, Grid.centred((50, 50), STAR[0] + 180, -STAR[1], 4.0)).x)


def test_levels_are_numbers_and_a_decimal_comma_is_not_taken_for_two():
    assert parse_levels(" 2, −1  1e1;2") == (-1, 2, 10)
    for text in ("1,5", "nan", "low"):
        with pytest.raises(InputError, match="numbers with spaces"):
            parse_levels(text)


@pytest.mark.parametrize(
    ("region", "area"),
    [
        (drawn("circle", STAR, (50, 50)), math.pi * 2500),
        (drawn("ellipse", STAR, (80, 45), angle=115), math.pi * 3600),
        (drawn("box", STAR, (70, 40), angle=20), 11200),
        (drawn("polygon", np.transpose([shifted(-90, -50), shifted(90, -50), shifted(0, 110)])), 14400),
    ],
)
def test_a_shape_holds_the_star_and_its_area_of_sky_until_that_is_subtracted(star, region, area):
    (row,) = measure(star, region)
    assert (row.area, row.found.flux) == pytest.approx((area, 2 + SKY * 1e6 * area * solid_angle(1)), rel=3e-4)
    assert (row.sky_from, row.warning) == ("none", "nonlinear")
    (row,) = measure(star, region, drawn("box", shifted(150, 0), (20, 20), role="background"))
    assert (row.found.flux, row.found.sky, row.sky_from) == (
        pytest.approx(2, rel=1e-4),
        pytest.approx(SKY),
        "background",
    )


def test_a_point_and_a_circle_in_its_annulus_are_the_standard_aperture(star):
    circle, annulus = aperture_regions(STAR, USUAL)
    rows = measure(star, drawn("point", STAR, name="a"), circle, annulus, drawn("text", STAR))
    assert [(row.name, row.sky_from) for row in rows] == [("a", "annulus"), ("2", "annulus")]
    assert rows[0].found.corrected[0] == rows[1].found.corrected[0] == pytest.approx(2 * 1.198, rel=1e-3)


def test_an_excluded_region_and_a_hole_are_left_out(star):
    sky = SKY * 1e6 * solid_angle(1) * math.pi * (90**2 - 45**2)
    cut = drawn("circle", STAR, (90, 90)), drawn("circle", STAR, (45, 45), role="excluded")
    for regions in (cut, [drawn("circle", STAR, (90, 90), hole=(45, 45))]):
        (row,) = measure(star, *regions)
        assert (row.found.flux, row.warning) == (pytest.approx(sky, rel=3e-4), "")


def test_a_shape_that_leaves_the_image_says_so(star):
    edge = star.position_of(-0.5, 80)
    far = (STAR[0] + 180, -STAR[1])
    rows = measure(star, *(drawn("ellipse", at, (30, 20)) for at in (edge, shifted(3000, 0), far)))
    assert rows[0].found.covered == pytest.approx(0.5, abs=1e-3) and "% has data" in rows[0].warning
    assert [(math.isnan(row.found.flux), row.warning) for row in rows[1:]] == [(True, "no data")] * 2


def test_a_shape_far_larger_than_the_image_holds_just_the_image(star):
    (row,) = measure(star, drawn("box", STAR, (20_000, 30_000), angle=30))
    assert row.found.covered == pytest.approx(star.grid.pixel_areas().sum() / row.area, rel=1e-3)


def test_an_image_in_counts_gives_no_fluxes(tmp_path):
    with pytest.raises(InputError, match="its BUNIT is counts"):
        measure(SkyMap.read(write_star_image(tmp_path / "a.fits", 2, "counts")), drawn("point", STAR))


@pytest.mark.parametrize("suffix", ["ecsv", "csv", "fits", "vot"])
def test_a_saved_table_reads_back(star, tmp_path, suffix):
    write_fluxes(tmp_path / f"t.{suffix}", measure(star, drawn("point", STAR, name="α Boo")))
    found = read_positions(tmp_path / f"t.{suffix}")
    assert (found.ra[0], found.tables[0].numbers(("FLUX",), "mJy")[0]) == pytest.approx((STAR[0], 2000), rel=1e-3)


def test_samp_sends_an_image_and_a_table_or_says_what_is_missing(star, tmp_path, monkeypatch):
    hosts = isolate(monkeypatch, tmp_path)
    rows = measure(star, drawn("point", STAR))
    with pytest.raises(InputError, match="No SAMP hub is running"):
        samp.send_map(star, "star")
    with running_hub() as hub, listener(hub, "image.load.fits", "DS9") as images:
        assert samp.send_map(star, "my star") == "Sent my star to DS9."
        with pytest.raises(InputError, match="No program on the SAMP hub takes tables"):
            samp.send_fluxes(rows, "t")
        with (
            listener(hub, "table.load.votable", "topcat", "no memory") as tables,
            pytest.raises(InputError, match="topcat could not load it: no memory"),
        ):
            samp.send_fluxes(rows, "t")
    sent = SkyMap.read(images[0])
    np.testing.assert_array_equal(sent.mosaic.sci, star.mosaic.sci)
    assert sent.pixel_of(STAR) == pytest.approx((70, 80))
    assert Table.read(tables[0])["FLUX"][0] == pytest.approx(2, rel=1e-3)
    assert set(hosts) == {"127.0.0.1"}


def test_a_hub_that_hangs_or_has_died_is_reported(star, tmp_path, monkeypatch):
    isolate(monkeypatch, tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as silent, monkeypatch.context() as patch:
        lock = f"samp.secret=a\nsamp.hub.xmlrpc.url=http://127.0.0.1:{silent.getsockname()[1]}\n"
        (tmp_path / "hub.lock").write_text(lock)
        patch.setattr(samp, "PATIENCE", 0.05)
        with pytest.raises(InputError, match="does not answer"):
            samp.send_map(star, "star")
    with pytest.raises(InputError, match="No SAMP hub is running"):
        samp.send_map(star, "star")
