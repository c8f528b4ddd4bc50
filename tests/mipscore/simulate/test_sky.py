from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scipy.ndimage import gaussian_filter

from mipscore.errors import InputError
from mipscore.simulate.parameters import IDEAL_GE, Galaxy, ObservingPlan, Simulation, Sky
from mipscore.simulate.run import simulate
from mipscore.simulate.sky.patterns import power_law_noise
from support.shared import needs_shared, score
from support.simulated import compare, raw_files, simulated, tiny, true_sky, truth, truth_header

SMALL = Simulation(plan=ObservingPlan(legs=2, leg_dces=5), ge=IDEAL_GE)


def jy(folder):
    header = truth_header(folder)
    return (truth(folder) - header["BACKGRND"]).sum() * (header["FWHM"] / 7) ** 2 * 23.5045e-6


def frame_wcs(header):
    return WCS(header, naxis=2, fix=False)


@pytest.mark.parametrize(
    ("fine", "centre", "angle"), [(False, (0.0, 30.0), 0.0), (True, (83.0, -5.0), 61.0), (False, (200.0, 90.0), 250.0)]
)
def test_a_pixel_sees_the_truth_averaged_over_the_area_that_its_header_gives(fine, centre, angle):
    folder = simulated(SMALL, fine=fine, sky=Sky(centre=centre, radius=120.0), plan=replace(SMALL.plan, angle=angle))
    reads, header = fits.getdata(raw_files(folder)[2], header=True)
    seen = (reads[-1] - reads[0].astype(float))[:, :12] / (31 * header["SAMPTIME"]) / 10000 * (2894 if fine else 702)
    y, x = (np.indices((32 * 8, 12 * 8)) + 0.5) / 8 - 0.5
    expected = true_sky(folder, *frame_wcs(header).all_pix2world(x, y, 0)).reshape(32, 8, 12, 8).mean(axis=(1, 3))
    assert np.ptp(expected) > 50
    assert seen == pytest.approx(expected, abs=0.1, rel=0.004)


def test_the_fine_scale_is_as_distorted_as_in_the_paper():
    wcs = frame_wcs(fits.getheader(raw_files(simulated(SMALL, fine=True))[0]))
    y, x = np.indices((33, 33)) + 0.5
    p, q = wcs.sip_pix2foc(x, y, 1)
    corners = p + 1j * q
    area = ((corners[1:, 1:] - corners[:-1, :-1]).conj() * (corners[1:, :-1] - corners[:-1, 1:])).imag / 2
    assert (area.min(), area.max()) == pytest.approx((0.8913, 1.1929), abs=0.005)


@pytest.mark.parametrize(("psf", "tolerance", "fwhm"), [("gaussian", 1e-3, 18), ("telescope", 0.03, 16.5)])
def test_a_star_has_its_flux_position_and_width(psf, tolerance, fwhm):
    folder = simulated(SMALL, sky=Sky(kind="blank", stars=0, sources=((30.0, -20.0, 2.0),), psf=psf))
    (star,) = truth(folder, "STARS")
    header = truth_header(folder)
    assert jy(folder) == pytest.approx(2, rel=tolerance)
    centre = SkyCoord(header["CRVAL1"], header["CRVAL2"], unit="deg")
    offsets = centre.spherical_offsets_to(SkyCoord(star["RA"], star["DEC"], unit="deg"))
    assert [offset.arcsec for offset in offsets] == pytest.approx([30, -20], abs=0.01)
    peak, half = true_sky(folder, [star["RA"]] * 2, star["DEC"] + np.array([0, fwhm / 7200])) - 15
    assert half / peak == pytest.approx(0.5, abs=0.02)


def test_the_stated_fluxes_of_nebula_and_stars_add_up_to_the_image():
    folder = tiny()
    assert jy(folder) == pytest.approx(truth_header(folder)["EXTJY"] + truth(folder, "STARS")["JY"].sum(), rel=2e-3)


@pytest.mark.parametrize("kind", ["nebula", "cirrus"])
def test_the_sky_does_not_depend_on_the_scan_angle(kind):
    sky = Sky(kind=kind, radius=80.0, stars=3, star_field=140.0)
    folders = [simulated(SMALL, sky=sky, plan=replace(SMALL.plan, angle=angle)) for angle in (0.0, 70.0)]
    north, east = np.mgrid[-120:120:10, -120:120:10] / 3600
    first, second = (true_sky(folder, 83.2 + east, -12.6 + north) for folder in folders)
    assert first.std() > 1
    assert first == pytest.approx(second, rel=0.05)


def test_cirrus_noise_has_the_requested_power_law():
    power = np.abs(np.fft.fft2(power_law_noise(np.random.default_rng(1), 256, -3.0))) ** 2
    frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(256), np.fft.fftfreq(256)))
    assert np.polyfit(np.log(frequency.flat[1:]), np.log(power.flat[1:]), 1)[0] == pytest.approx(-3, abs=0.05)


def write_sky(path, **cards):
    y, x = np.indices((80, 100))
    image = 4 + 50 * np.exp(-((x - 60) ** 2 + (y - 30) ** 2) / 50)
    image[0] = np.nan
    wcs = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "CRVAL1": 120.0, "CRVAL2": 3.0, "CRPIX1": 61, "CRPIX2": 31}
    fits.writeto(path, image, fits.Header(wcs | {"CDELT1": -4 / 3600, "CDELT2": 4 / 3600} | cards))
    return path


def test_a_fits_sky_keeps_its_flux_and_position(tmp_path):
    folder = simulated(sky=Sky(file=write_sky(tmp_path / "sky.fits")), ge=IDEAL_GE)
    peak = SkyCoord(120, 3, unit="deg", frame="galactic").icrs
    assert true_sky(folder, [peak.ra.deg], [peak.dec.deg]) == pytest.approx(54, rel=0.02)
    assert jy(folder) == pytest.approx(50 * 50 * np.pi * 16 * 23.5045e-6, rel=0.005)


def test_an_unusable_sky_file_is_refused_by_name(tmp_path):
    (tmp_path / "text.fits").write_text("not FITS")
    write_sky(tmp_path / "unit.fits", BUNIT="Jy/beam")
    fits.writeto(tmp_path / "plain.fits", np.ones((4, 4)))
    for name, cause in {"absent": "No such file", "text": "not a FITS file", "unit": "MJy/sr", "plain": "WCS"}.items():
        with pytest.raises(InputError, match=f"{name}.fits.*{cause}"):
            simulate(tmp_path / "out", Simulation(sky=Sky(file=tmp_path / f"{name}.fits")))
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    """A mosaic with 10% too much flux, a background 0.5 too high and ripples of rms 0.02."""
    folder = simulated(plan=ObservingPlan(legs=5, leg_dces=31), sky=Sky(radius=150.0, stars=4), ge=IDEAL_GE)
    ripples = gaussian_filter(np.random.default_rng(0).standard_normal(truth(folder).shape), (0, 25))
    ripples = gaussian_filter(ripples, (25, 0))
    image = 15.5 + 1.1 * (truth(folder) - 15) + 0.02 * ripples / ripples.std()
    path = tmp_path_factory.mktemp("mosaic") / "mosaic.fits"
    fits.writeto(path, image, truth_header(folder))
    return path, folder


def test_the_comparison_measures_known_flaws(flawed):
    figures = compare(*flawed)
    assert (figures.extended_flux, figures.point_flux) == pytest.approx((1.1, 1.1), abs=0.003)
    assert figures.background_error == pytest.approx(0.5, abs=0.02)
    assert figures.stripes == pytest.approx(0.02, rel=0.25)
    shifted = np.roll(truth(flawed[1]), 1, axis=0), truth_header(flawed[1])
    assert compare(shifted, flawed[1]).position_fwhm == pytest.approx(1 / 7, rel=0.03)


@needs_shared
def test_the_reference_scorer_reads_the_truth_and_agrees(flawed):
    path, folder = flawed
    ours = compare(path, folder)
    for name, value in score(path, folder / "truth.fits").items():
        assert getattr(ours, name) == pytest.approx(value, abs=0.003), name


@pytest.mark.parametrize(("radius", "inclination"), [(1.0, 0.0), (40.0, 90.0), (300.0, 60.0)])
def test_a_galaxy_of_any_size_has_its_stated_flux(radius, inclination):
    sky = Sky(kind="blank", stars=0, galaxy=Galaxy(20.0, radius, inclination))
    folder = simulated(SMALL, band=160, sky=sky, plan=ObservingPlan(legs=4, leg_dces=25))
    assert (jy(folder), truth_header(folder)["EXTJY"], truth_header(folder)["GALJY"]) == pytest.approx([20] * 3, 2e-3)


def test_a_galaxy_lies_along_its_position_angle():
    folder = simulated(SMALL, sky=Sky(kind="blank", stars=0, background=0.0, galaxy=Galaxy(20.0, 150.0, 80.0, 40.0)))
    around = SkyCoord(83.2, -12.6, unit="deg").directional_offset_by(np.radians([40, 220, 130, -40]), np.radians(0.02))
    values = true_sky(folder, around.ra.deg, around.dec.deg)
    assert values[:2].min() > 100 * np.abs(values[2:]).max()


@pytest.mark.parametrize("rms", [0.0, 30.0])
def test_cirrus_scales_with_its_rms(rms):
    unit, scaled = (truth(simulated(SMALL, sky=Sky(kind="cirrus", cirrus_rms=each, stars=0))) for each in (1.0, rms))
    assert scaled - 15 == pytest.approx(rms * (unit - 15), abs=1e-3)
