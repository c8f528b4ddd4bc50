"""`mipscore.measure`, on stars whose fluxes are known."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import gaussian_filter

import mipscore
from mipscore import InputError
from mipscore.analysis.sky.apertures import Aperture
from mipscore.analysis.sky.maps import SkyMap
from mipscore.analysis.sources.offset import measure_offset
from mipscore.instrument.arrays import MIPS160
from mipscore.simulate.parameters import ObservingPlan, Sky
from support.point_sources import GRID, places, star_image, write_archive_mosaic
from support.shared import DATA, needs_shared
from support.simulated import simulated, truth

STARS = [(40.3, 50.6, 0.9), (120.5, 40.2, 0.5), (60.0, 120.0, 0.3), (130.8, 115.4, 0.15)]
JY = [star[2] for star in STARS]


@pytest.fixture
def image(tmp_path):
    return write_archive_mosaic(tmp_path, star_image(STARS))


def distances(table, expected):
    return SkyCoord(table["RA"], table["DEC"]).separation(SkyCoord(*np.transpose(expected), unit="deg")).arcsec


@pytest.mark.parametrize("options", [{}, {"radius": 12}, {"radius": 0.6 * units.arcmin}, {"psf": True}], ids=str)
def test_total_fluxes_are_right_by_any_method(image, options):
    table = mipscore.measure(image, places(STARS), **options)
    assert np.all(np.abs(table["FLUX_TOTAL"].to_value("Jy") - JY) < 2 * table["FLUX_TOTAL_ERR"].value)
    assert table["FLUX_TOTAL"][0].value == pytest.approx(0.9, rel=0.015)
    assert np.all(table["FLUX"] < table["FLUX_TOTAL"]) and not table["FLAGS"].any() and table.meta["WARNINGS"] == []
    assert table["CAL_ERR"].value == pytest.approx(0.07 * table["FLUX_TOTAL"].value)


@pytest.mark.parametrize("psf", [False, True])
def test_a_row_without_a_position_is_kept_and_flagged(image, tmp_path, psf):
    ra, dec = places(STARS)[0].tolist()
    (tmp_path / "a.csv").write_text(f"name,ra_1,dec_1\nA,,\nB,{ra},{dec}\n")
    table = mipscore.measure(image, tmp_path / "a.csv", psf=psf, catalogue=tmp_path / "a.csv")
    assert "no_data" in table["NOTES"][0] and table["NOTES"][1] == "ok"
    assert table["FLUX_TOTAL"][1].value == pytest.approx(0.9, rel=0.015)
    assert any("1 row without a position: line 2" in each for each in table.meta["WARNINGS"])


def test_positions_come_in_many_forms(image, tmp_path):
    ra, dec = places(STARS)[0].tolist()
    (tmp_path / "a.csv").write_text(f"name,ra,dec\nVega,{ra},{dec}\n")
    centre = SkyCoord(ra, dec, unit="deg")
    forms = [(ra, dec), [(ra, dec)], np.radians([ra, dec]) * units.rad, centre.galactic, [centre], f"{ra} {dec}"]
    forms += [centre.to_string("hmsdms"), Table({"RA": [ra], "DEC": [dec]}), str(tmp_path / "a.csv")]
    tables = [mipscore.measure(image, each) for each in forms]
    assert [each["FLUX"][0].value for each in tables] == pytest.approx([tables[0]["FLUX"][0].value] * 9, rel=1e-4)
    assert tables[-1]["NAME"][0] == "Vega" and len(mipscore.measure(image, [], psf=True)) == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"positions": (10, 100)}, "give RA and Dec"),
        ({"positions": [1, 2, 3]}, "give RA and Dec"),
        ({"positions": 5}, "give RA and Dec"),
        ({"positions": "absent.csv"}, "absent.csv"),
        ({"radius": 50, "sky_inner": 40}, "inside the aperture"),
        ({"radius": np.nan}, "must be positive"),
        ({"band": 160}, "it is of 70 µm"),
        ({"threshold": 0}, "S/N of 1 or more"),
    ],
)
def test_bad_arguments_are_refused(image, options, cause):
    with pytest.raises(InputError, match=cause):
        mipscore.measure(image, **options)


def test_an_image_without_a_band_needs_to_be_told(tmp_path):
    path = write_archive_mosaic(tmp_path, star_image(STARS), channel=0)
    with pytest.raises(InputError, match="names no MIPS band"):
        mipscore.measure(path)
    assert mipscore.measure(path, band=70, psf=True)["FLUX_TOTAL"].value == pytest.approx(JY, rel=0.03)


def test_sources_are_found_but_not_the_rings_of_a_very_bright_one(tmp_path):
    stars = [(85.2, 80.7, 300.0), *STARS]
    table = mipscore.measure(write_archive_mosaic(tmp_path, star_image(stars)), psf=True)
    assert len(table) == 5 and distances(table, places(stars)).max() < 0.5
    assert table["FLUX_TOTAL"].value == pytest.approx([300, *JY], rel=0.03)
    assert len(mipscore.measure(write_archive_mosaic(tmp_path, 0))) == 0


def test_a_fit_centres_bright_sources_and_separates_a_close_pair(tmp_path):
    stars = [(80.0, 80.0, 0.6), (84.0, 80.0, 0.2), (30.0, 30.0, 0.0)]
    given = places(np.add(stars, (0.5, -0.4, 0)))
    table = mipscore.measure(write_archive_mosaic(tmp_path, star_image(stars)), given, psf=True)
    assert table["FLUX_TOTAL"].value == pytest.approx([0.6, 0.2, 0], abs=0.015)
    assert distances(table, places(stars))[:2].max() < 0.5 and distances(table, given)[2] < 1e-3
    assert list(table["NOTES"]) == ["blended", "blended", "ok"]


def test_flags_mark_what_spoils_a_flux(tmp_path):
    stars = [(40, 40, 0.5), (100, 40, 0.5), (166, 100, 0.5), (40, 110, 3.0), (100, 110, 0.0), (500, 500, 0.0)]
    light = star_image(stars) + gaussian_filter(star_image([(100, 110, 0.5)]), 2.5)
    coverage = np.full(GRID.shape, 8)
    light[39:42, 39:42] = np.nan
    coverage[25:55, 85:115] = 2
    table = mipscore.measure(write_archive_mosaic(tmp_path, light, coverage=coverage), places(stars), psf=True)
    assert list(table["NOTES"]) == ["saturated edge", "low_coverage", "edge", "nonlinear", "poor_fit", "edge no_data"]
    assert list(table["FLAGS"]) == [3, 4, 2, 128, 32, 10] and len(table.meta["WARNINGS"]) == 6
    assert table["FLUX_TOTAL"][:3].value == pytest.approx([0.5] * 3, rel=0.05) and np.isnan(table["FLUX"][5])


def test_a_source_at_160_um_is_flagged_for_the_leak(tmp_path):
    path = write_archive_mosaic(tmp_path, star_image([(80, 80, 1.0)], array=MIPS160), channel=3)
    table = mipscore.measure(path, places([(80, 80)]))
    assert table["FLAGS"][0] == 256 and "blue leak" in table.meta["WARNINGS"][0]
    assert table["FLUX_TOTAL"][0].value == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("psf", [False, True])
def test_the_error_takes_in_structure_that_the_uncertainty_file_lacks(tmp_path, psf):
    spots = places([(x, y) for x in range(25, 150, 30) for y in range(20, 150, 30)])
    pulls = []
    for seed in range(4):
        clouds = 20 * gaussian_filter(np.random.default_rng(seed + 10).normal(size=GRID.shape), 2.5)
        table = mipscore.measure(write_archive_mosaic(tmp_path, clouds), spots, psf=psf)
        pulls += list(table["FLUX_TOTAL"] / table["FLUX_TOTAL_ERR"])
    assert np.std(pulls) == pytest.approx(1, abs=0.2)


def test_an_error_that_is_only_noise_says_so(image):
    assert mipscore.measure(image, places([(85, 80)]), radius=200)["NOTES"][0] == "noise_only"


def test_a_colour_correction_is_its_own_column(image):
    table = mipscore.measure(image, places(STARS), temperature=50)
    assert table["FLUX_COLOUR"].value == pytest.approx(table["FLUX_TOTAL"].value / 0.893, rel=1e-3)
    assert mipscore.measure(image, places(STARS), index=-1).meta["COLOUR"] == pytest.approx(0.918, abs=1e-3)


def test_the_users_psf_is_fitted_and_gives_the_aperture_correction(tmp_path):
    def oval(x, y):
        return np.exp(-0.5 * ((x / 7) ** 2 + (y / 11) ** 2)) / (2 * np.pi * 77)

    rows, columns = np.indices(GRID.shape)
    path = write_archive_mosaic(tmp_path, 0.8 * oval(4 * (columns - 80.3), 4 * (rows - 70.6)) / 23.5045e-6)
    y, x = 1.5 * (np.indices((80, 91)) - 42.3)
    psf = tmp_path / "psf.fits"
    fits.writeto(psf, 7 * oval(x, y), fits.Header({"PIXSCALE": 1.5}))
    for options in ({"psf": True}, {"radius": 12}):
        table = mipscore.measure(path, places([(80.3, 70.6)]), psf_file=psf, **options)
        assert table["FLUX_TOTAL"][0].value == pytest.approx(0.8, rel=0.01)
    for cards, cause in (({}, "no pixel size"), ({"CDELT1": 15 / 3600}, "check its band")):
        fits.writeto(psf, oval(x, y), fits.Header(cards), overwrite=True)
        with pytest.raises(InputError, match=f"psf.fits.*{cause}"):
            mipscore.measure(path, psf_file=psf)


def test_a_physical_profile_from_zero_is_measured_ring_by_ring_on_a_cutout(tmp_path):
    path = write_archive_mosaic(tmp_path, np.zeros(GRID.shape))
    fits.setval(path, "LTV1", value=-40)
    (tmp_path / "rings.txt").write_text("physical\nannulus(121,71,0,5,9)\n")
    table = mipscore.measure(path, tmp_path / "rings.txt")
    np.testing.assert_allclose(GRID.to_pixel(table["RA"].value, table["DEC"].value), [[80, 80], [70, 70]], atol=1e-3)
    assert any("No sky is subtracted from 2 regions" in each for each in table.meta["WARNINGS"])


def test_regions_keep_their_own_shapes_and_skies(image, tmp_path):
    first, second, third, _ = (f"{ra},{dec}" for ra, dec in places(STARS))
    lines = [f'circle({first},20") # text={{A}}', f'annulus({first},50",70")', f"point({second})"]
    (tmp_path / "a.reg").write_text("\n".join(["icrs", *lines, f'box({third},60",50",0)']))
    table = mipscore.measure(image, tmp_path / "a.reg")
    assert table["NAME"][0] == "A" and table["RADIUS"][:2].value == pytest.approx([20, 35], rel=1e-3)
    assert table["FLUX_TOTAL"][:2].value == pytest.approx(JY[:2], rel=0.02) and np.isnan(table["FLUX_TOTAL"][2])
    assert table["FLUX"][2].value > 10 * 3000 * 23.5e-6 and "No sky is subtracted" in table.meta["WARNINGS"][0]


def test_the_offset_is_found_in_a_dense_catalogue_but_not_in_an_unrelated_one():
    rng = np.random.default_rng(0)
    found, others = (rng.uniform((10, 59.9), (10.4, 60.1), (count, 2)) for count in (30, 1500))
    moved = found + (np.array([2 * 2.0, -3.0]) + rng.normal(0, 0.3, found.shape)) / 3600
    offset = measure_offset(found, np.vstack([others, moved]), 6.0)
    assert offset[:2] == pytest.approx((2, -3), abs=3 * offset.error) and offset.matches == 30
    assert measure_offset(found, others, 6.0) is None and measure_offset(found[:0], others, 6.0) is None


@pytest.fixture(scope="module")
def scan():
    sky = Sky(kind="blank", stars=6, star_flux=(0.4, 0.9), psf="telescope")
    folder = simulated(sky=sky, plan=ObservingPlan(legs=4, leg_dces=21, stim_period=10))
    stars = truth(folder, "STARS")
    return mipscore.load(folder), np.column_stack([stars["RA"], stars["DEC"]]), stars["JY"]


def test_a_result_its_file_and_the_window_agree_and_give_the_true_fluxes(scan, tmp_path):
    observation, positions, true = scan
    result = mipscore.reduce(observation)
    result.write(tmp_path)
    path = tmp_path / "mips70_mosaic.fits"
    own, read = (mipscore.measure(each, positions) for each in (result, path))
    assert np.all(np.abs(own["FLUX_TOTAL"].value - true) < 3 * own["FLUX_TOTAL_ERR"].value)
    assert np.mean(own["FLUX_TOTAL"].value / true) == pytest.approx(1, abs=0.02)
    assert read["FLUX"].value == pytest.approx(own["FLUX"].value)
    assert read["FLUX_ERR"].value == pytest.approx(own["FLUX_ERR"].value, rel=0.15)
    shown = SkyMap.of(result).measure(positions[0], Aperture(35, 39, 65), observation.array)
    assert shown.corrected == pytest.approx((own["FLUX_TOTAL"][0].value, own["FLUX_TOTAL_ERR"][0].value))

    wide = {"positions": (83.2, -12.6), "radius": 170}
    errors = [mipscore.measure(each, **wide)["FLUX_ERR"][0].value for each in (result, path)]
    with fits.open(path) as hdus:
        fits.HDUList(hdus[:4]).writeto(tmp_path / "bare.fits")
    bare = mipscore.measure(tmp_path / "bare.fits", **wide)
    assert errors[1] == pytest.approx(errors[0], rel=0.05) and bare["FLUX_ERR"][0].value < 0.9 * errors[1]
    assert "noise_only" in bare["NOTES"][0]


def test_an_offset_is_measured_and_the_setting_removes_it(scan, tmp_path):
    observation, positions, _ = scan
    catalogue = SkyCoord(*positions.T, unit="deg").spherical_offsets_by(3 * units.arcsec, -2 * units.arcsec)
    meta = mipscore.measure(mipscore.reduce(observation), catalogue=catalogue).meta
    assert (meta["OFFEAST"], meta["OFFNORTH"], meta["NMATCH"]) == pytest.approx((3, -2, 6), abs=0.3)
    recipe = mipscore.Recipe().set("astrometry.east", meta["SETEAST"]).set("astrometry.north", meta["SETNORTH"])
    mipscore.reduce(observation, recipe).write(tmp_path)
    # The exported frames hold the offset, and the same recipe does not add it to them again.
    again = mipscore.reduce(mipscore.load(tmp_path / "mips70_frames.fits"), recipe)
    for each in (tmp_path / "mips70_mosaic.fits", again):
        meta = mipscore.measure(each, catalogue=catalogue).meta
        assert (meta["OFFEAST"], meta["OFFNORTH"]) == pytest.approx((0, 0), abs=0.1)
        assert (meta["SETEAST"], meta["SETNORTH"]) == pytest.approx((3, -2), abs=0.3)


@needs_shared
def test_the_real_helix_nebula_has_its_known_flux():
    path = next((DATA / "helix").glob("*M3*maic.fits"))
    table = mipscore.measure(path, (337.4106, -20.8371), radius=620, sky_inner=620, sky_outer=760)
    assert table["FLUX"][0].value == pytest.approx(296, rel=0.02)
