"""Mosaics, apertures and cuts on grids whose pixels are not square, or not in RA and Dec."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import FK4, SkyCoord
from astropy.io import fits

import mipscore
from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.graticule import grid_lines
from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sky.photometry import cut
from mipscore.analysis.sky.profiles import radial_profile
from mipscore.instrument.arrays import MIPS70
from mipscore.instrument.flags import Flag
from mipscore.mosaic.geometry.grid import Grid
from support.star_field import FLUX, FWHM, SKY, STAR, solid_angle, star_field, write_star_image
from support.wcs_headers import astropy_sky, write_image

STEP = 3 / 3600
SIDE = 100
WIDE = Aperture(35, 39, 65)
HERE = SkyCoord(*STAR, unit="deg")
Y, X = np.indices((SIDE, SIDE))


def cards(first, second, crval, offset=0.0, **more):
    """With the reference point `offset` degrees below the centre, on the plane of the projection."""
    place = {"CRVAL1": crval[0], "CRVAL2": crval[1], "CRPIX1": 50.0, "CRPIX2": 50 - offset / STEP}
    return {"CTYPE1": first, "CTYPE2": second, "CDELT1": -STEP, "CDELT2": STEP} | place | more


_B1950 = HERE.transform_to(FK4())
_GALACTIC = HERE.galactic
GRIDS = {
    "Galactic CAR": cards("GLON-CAR", "GLAT-CAR", (_GALACTIC.l.deg, 0), _GALACTIC.b.deg),
    "far TAN": cards("RA---TAN", "DEC--TAN", (STAR[0], STAR[1] - 8), np.degrees(np.tan(np.radians(8)))),
    "FK4": cards("RA---SIN", "DEC--SIN", (_B1950.ra.deg, _B1950.dec.deg), RADESYS="FK4"),
    "swapped": cards("DEC--TAN", "RA---TAN", STAR[::-1]),
    "SIP": cards("RA---TAN-SIP", "DEC--TAN-SIP", STAR, 0.01, A_ORDER=2, B_ORDER=2, B_0_2=1e-3, A_1_1=1e-3),
    "TPV": cards("RA---TPV", "DEC--TPV", STAR, 0.01, PV1_1=1.0, PV2_1=1.0, PV2_4=1.0, PV1_5=1.0)
    | {"CD1_1": -STEP, "CD2_2": STEP},
}
CAR_60 = cards("RA---CAR", "DEC--CAR", (40, 0), 60)


def star_on(header):
    """A star of `FLUX` at the centre, in MJy/sr, and its position."""
    centre = astropy_sky(header, 49.3, 49.6)
    distance = astropy_sky(header, X, Y).separation(centre).arcsec
    peak = FLUX / 1e6 / solid_angle(FWHM) * 4 * np.log(2) / np.pi
    return SKY + peak * 0.5 ** (2 * distance / FWHM) ** 2, (centre.ra.deg, centre.dec.deg)


@pytest.mark.parametrize("header", [CAR_60, *GRIDS.values()], ids=["CAR at 60", *GRIDS])
def test_apertures_profiles_and_cuts_use_the_local_shape_of_the_pixels(tmp_path, header):
    image, position = star_on(header)
    found = SkyMap.read(write_image(tmp_path / "a.fits", header, image))
    whole, half = (found.measure(position, Aperture(radius, 39, 65), MIPS70) for radius in (35, FWHM / 2))
    assert whole.flux == pytest.approx(FLUX, rel=1e-3)
    assert whole.covered == pytest.approx(1, abs=1e-3) and not whole.core_missing
    assert half.flux == pytest.approx(FLUX / 2, rel=0.02)  # square pixels blur it a little
    radius, value = radial_profile(found.mosaic, *found.pixel_of(position), 30)
    assert np.interp(FWHM / 2, radius, value - SKY) == pytest.approx((image.max() - SKY) / 2, rel=0.04)
    length = astropy_sky(header, 10, 20).separation(astropy_sky(header, 90, 30)).arcsec
    assert cut(image, found.grid, (10, 20), (90, 30))[0][-1] == pytest.approx(length, rel=1e-4)


def test_a_flux_per_pixel_sums_to_itself_whatever_the_pixels_area(tmp_path):
    image = np.where((X == 50) & (Y == 50), FLUX, 0)
    found = SkyMap.read(write_image(tmp_path / "a.fits", GRIDS["far TAN"], image, "Jy/pixel"))
    assert found.measure(STAR, WIDE, MIPS70).flux == pytest.approx(FLUX, rel=1e-5)


@pytest.mark.parametrize("name", GRIDS)
def test_a_mosaic_on_another_grid_has_its_star_in_place_and_its_flux(tmp_path, name):
    match = write_image(tmp_path / "match.fits", GRIDS[name], np.zeros((SIDE, SIDE)))
    recipe = mipscore.Recipe().set("grid.match", str(match)).set("redundancy.enabled", False)
    result = mipscore.reduce(star_field(), recipe)
    result.write(tmp_path)
    image, header = fits.getdata(tmp_path / "mips70_mosaic.fits", "SCI", header=True, memmap=False)
    positions = astropy_sky(header, X, Y)
    assert positions.separation(astropy_sky(GRIDS[name], X, Y)).arcsec.max() < 0.01
    light = np.where(positions.separation(HERE).arcsec < 35, image - SKY, 0)
    centre = astropy_sky(header, np.average(X, weights=light), np.average(Y, weights=light))
    assert centre.separation(HERE).arcsec < 0.3
    for each in (SkyMap.of(result), SkyMap.read(tmp_path / "mips70_mosaic.fits")):
        assert each.measure(STAR, WIDE, MIPS70).flux == pytest.approx(FLUX, rel=0.01)
    compared = SkyMap.read(tmp_path / "mips70_mosaic.fits").layer_on("image", Grid.centred((21, 21), *STAR, 4.0))
    assert np.unravel_index(np.nanargmax(compared), compared.shape) == (10, 10)
    assert np.nansum(compared - SKY) * 1e6 * solid_angle(4) == pytest.approx(FLUX, rel=0.02)
    lines = grid_lines(result.sky.mosaic.grid)
    assert {line.axis for line in lines} == {"ra", "dec"}
    for line in lines:
        assert getattr(astropy_sky(header, *line.anchor), line.axis).deg == pytest.approx(line.value, abs=1e-6)


def test_an_empty_core_is_flagged_but_an_empty_pixel_of_sky_is_not(tmp_path):
    found = SkyMap.read(write_star_image(tmp_path / "a.fits", FLUX))
    found.mosaic.sci[80, 80] = np.nan
    assert not found.measure(STAR, WIDE, MIPS70).core_missing
    found.mosaic.sci[80, 70] = np.nan
    assert found.measure(STAR, WIDE, MIPS70).core_missing


def test_a_core_that_saturates_in_some_frames_is_flagged_though_it_leaves_no_hole():
    observation = star_field()
    frames = observation.frames
    saturated = frames.sci > np.median(frames.sci.max(axis=(1, 2)))
    sci = np.where(saturated, np.nan, frames.sci)
    mask = saturated * np.uint16(Flag.SATURATED)
    observation = replace(observation, frames=replace(frames, sci=sci, mask=mask))
    shown = SkyMap.of(mipscore.reduce(observation, mipscore.Recipe().set("redundancy.enabled", False)))
    found = shown.measure(STAR, WIDE, MIPS70)
    assert found.covered > 0.999 and found.core_missing
    assert not shown.measure((STAR[0], STAR[1] - 0.015), Aperture(20), MIPS70).core_missing
