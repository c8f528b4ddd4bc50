import math

import numpy as np
import pytest
from astropy.io import fits

import mipscore
from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.maps import SkyMap, plan_changes
from mipscore.analysis.sky.profiles import brightest, centroid, radial_profile
from mipscore.analysis.sky.trace import difference_history, stack_at
from mipscore.instrument.arrays import MIPS70
from support.shared import DATA, needs_shared
from support.star_field import FLUX, FWHM, HIT, SKY, STAR, star_field, write_star_image

APERTURE = Aperture(35, 39, 65)


@pytest.fixture(scope="module")
def result():
    return mipscore.reduce(star_field())


def test_an_image_in_an_unknown_unit_has_no_flux(tmp_path):
    found = SkyMap.read(write_star_image(tmp_path / "a.fits", FLUX, "DN"))
    assert found.unit == "DN"
    assert math.isnan(found.measure(STAR, APERTURE, MIPS70).flux)


def test_an_exported_mosaic_reads_back_with_its_flux_and_error(result, tmp_path):
    result.write(tmp_path)
    exact = SkyMap.of(result).measure(STAR, APERTURE, MIPS70)
    read = SkyMap.read(tmp_path / "mips70_mosaic.fits").measure(STAR, APERTURE, MIPS70)
    assert exact.exact and not read.exact
    assert read.flux == pytest.approx(exact.flux, rel=1e-5)
    assert read.error == pytest.approx(exact.error, rel=0.2)


def test_a_distorted_image_has_its_star_where_its_wcs_says(tmp_path):
    from astropy.wcs import WCS

    path = write_star_image(tmp_path / "a.fits", FLUX)
    with fits.open(path, "update") as hdus:
        header = hdus[0].header
        header.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", CRPIX1=21, A_ORDER=2, B_ORDER=2, A_2_0=2e-3)
        star = WCS(header).pixel_to_world_values(70, 80)
    found = SkyMap.read(path)
    assert centroid(found.mosaic, *brightest(found.mosaic), 30) == pytest.approx(found.pixel_of(star), abs=0.1)
    assert found.pixel_of(star) == pytest.approx((70, 80), abs=0.01)


def test_the_radial_profile_of_a_gaussian_falls_to_half_at_half_its_width(tmp_path):
    found = SkyMap.read(write_star_image(tmp_path / "a.fits", FLUX, pixel=1.0))
    radius, value = radial_profile(found.mosaic, 70, 80, 50)
    assert np.interp(FWHM / 2, radius, value - SKY) == pytest.approx((value[0] - SKY) / 2, rel=0.01)


@needs_shared
@pytest.mark.parametrize(("kind", "low", "high"), [("maic", 140, 170), ("mfilt", -10, 15)])
def test_the_archives_mosaics_hold_the_known_flux_of_the_helix(kind, low, high):
    found = SkyMap.read(next((DATA / "helix").glob(f"*M2*{kind}.fits")))
    assert low < found.measure((337.4106, -20.8371), Aperture(620, 620, 760), MIPS70).flux < high


def test_a_stack_averages_to_its_sky_pixel_without_the_outlier(result):
    x, y = (round(float(each[0])) for each in result.sky.overlaps.to_grid(*HIT))
    stack = stack_at(result.sky, y, x)
    assert [*zip(stack.dce[stack.outlier], stack.y[stack.outlier], stack.x[stack.outlier], strict=True)] == [HIT]
    assert np.average(stack.value[stack.used], weights=stack.area[stack.used]) == pytest.approx(result.sci[y, x])
    assert difference_history(result.sky, *HIT[1:]).difference[HIT[0]] == pytest.approx(50, abs=1)


def test_changes_of_plan_are_put_into_words(result):
    plan = result.plan.changed("redundancy", enabled=False).changed("sources", threshold=5.5)
    assert plan_changes(result.plan, plan) == ["Source mask threshold for filters 4 → 5.5", "Redundancy on → off"]


def test_the_error_of_an_image_from_elsewhere_is_that_of_independent_pixels(tmp_path):
    path = write_star_image(tmp_path / "a.fits", FLUX, "DN", pixel=1.0)
    fits.append(path, np.full((161, 141), 2.0), fits.Header({"EXTNAME": "ERR"}))
    found = SkyMap.read(path)
    total = found.pixel_sum(found.position_of(30, 30), Aperture(20))
    assert total.flux == pytest.approx(SKY * math.pi * 20**2, rel=1e-3)
    assert total.error == pytest.approx(2 * math.sqrt(math.pi) * 20, rel=0.02)  # pixels on the rim count in part


@pytest.mark.parametrize(
    ("cards", "pixel", "expected"),
    [
        ({"CHNLNUM": 2}, 4.0, (70, False)),
        ({"CHNLNUM": 2, "EXPTYPE": "pht", "FOVID": 119}, 4.0, (70, True)),
        ({"BAND": 70, "HIERARCH GRID PIXEL_SIZE": 0.0}, 2.0, (70, True)),
        ({"BAND": 70, "HIERARCH GRID PIXEL_SIZE": 2.0}, 2.0, (70, False)),
        ({"CHNLNUM": 2, "INSTRUME": "IRAC"}, 4.0, (0, False)),
    ],
)
def test_the_header_says_whose_aperture_corrections_apply(tmp_path, cards, pixel, expected):
    path = write_star_image(tmp_path / "a.fits", FLUX, pixel=pixel)
    with fits.open(path, "update") as hdus:
        hdus[0].header.update({"INSTRUME": "MIPS"} | cards)
    array = SkyMap.read(path).array
    assert (array.band, array.fine) == expected
