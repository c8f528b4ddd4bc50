from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from mipscore.analysis.sky.apertures import Aperture, find_correction, standard_apertures
from mipscore.analysis.sky.photometry import cut, measure_aperture, resample
from mipscore.errors import InputError
from mipscore.instrument.arrays import MIPS24, MIPS70, MIPS70_FINE, MIPS160
from mipscore.mosaic.coadd import CoaddSettings, Mosaic, coadd, coadd_weights
from mipscore.mosaic.geometry import overlaps as overlaps_module
from mipscore.mosaic.geometry.grid import Grid
from support.frames import (
    CENTRE,
    dithers,
    frame_wcs,
    make_overlaps,
    make_pointing,
    middle,
    noisy,
    star_frames,
    strong_distortion,
)
from support.point_sources import mean_correction

STANDARD = Aperture(35, 39, 65)
GRID = Grid.centred((60, 50), *CENTRE, 4.0)


def flat_mosaic(value=1.0):
    ones = np.ones(GRID.shape, np.float32)
    return Mosaic(ones * value, ones, ones, GRID)


def test_a_star_gives_its_flux_in_jansky_despite_a_neighbour_in_the_annulus():
    overlaps = make_overlaps(make_pointing(dithers(9)))
    x, y = middle(overlaps.grid)
    sky = 15 + star_frames(overlaps, x, y, 1000, 1.5) + star_frames(overlaps, x + 15, y, 100, 1.0)
    result = measure_aperture(coadd(overlaps, *noisy(sky, 0.1), CoaddSettings()), x, y, STANDARD, MIPS70)
    assert result.flux == pytest.approx(1000 * 10**2 * 23.5045e-6, rel=0.004)
    assert result.sky == pytest.approx(15, abs=0.03)
    assert result.corrected == pytest.approx((1.21 * result.flux, 1.21 * result.error), rel=0.01)
    assert "(published: 1.22)" in result.note


@pytest.mark.parametrize("aperture", [STANDARD, Aperture(8)])
def test_errors_match_the_scatter_of_many_trials(aperture):
    overlaps = make_overlaps(make_pointing(dithers(5, 1.0), shape=(16, 16)), (16, 16))
    sigma = np.random.default_rng(1).lognormal(0, 0.4, overlaps.shape)
    at = middle(overlaps.grid)
    fluxes = []
    for seed in range(600):
        cubes = noisy(np.zeros(overlaps.shape), sigma, seed)
        mosaic = coadd(overlaps, *cubes, CoaddSettings())
        fluxes.append(measure_aperture(mosaic, *at, aperture, MIPS70).flux)
    exact = measure_aperture(mosaic, *at, aperture, MIPS70, overlaps, coadd_weights(*cubes, CoaddSettings()))
    estimated = measure_aperture(mosaic, *at, aperture, MIPS70)
    assert exact.exact and not estimated.exact
    assert exact.error == pytest.approx(np.std(fluxes), rel=0.09)  # three standard errors
    assert estimated.error == pytest.approx(exact.error, rel=0.08)


def test_the_exact_error_is_that_of_the_flux_as_a_sum_of_measurements(monkeypatch):
    monkeypatch.setattr(overlaps_module, "TILE_OVERLAPS", 40)
    overlaps = make_overlaps(make_pointing(dithers(2, 1.0), shape=(5, 5)), (5, 5))
    _, err, usable = noisy(np.zeros(overlaps.shape), np.random.default_rng(1).lognormal(0, 0.4, overlaps.shape))
    results = []
    for kick in np.eye(err.size).reshape(-1, *err.shape):
        cubes = kick * err / 1000, err, usable, CoaddSettings()
        mosaic = coadd(overlaps, *cubes)
        results.append(measure_aperture(mosaic, 8.2, 7.6, Aperture(17), MIPS70, overlaps, coadd_weights(*cubes)))
    assert overlaps.tile_count > 4
    assert results[0].error == pytest.approx(1000 * np.linalg.norm([each.flux for each in results]), rel=1e-5)


def test_an_aperture_over_the_edge_says_how_much_it_holds():
    half = measure_aperture(flat_mosaic(), -0.5, 30, Aperture(20), MIPS70)
    assert half.covered == pytest.approx(0.5)
    assert half.flux == pytest.approx(np.pi * 20**2 / 2 * 23.5045e-6, rel=1e-4)
    for mosaic, x in [(flat_mosaic(), 500), (flat_mosaic(), np.nan), (flat_mosaic(np.nan), 25)]:
        nothing = measure_aperture(mosaic, x, 30, STANDARD, MIPS70)
        assert np.isnan(nothing.flux) and nothing.covered == 0


def test_an_image_without_uncertainties_takes_them_from_the_annulus():
    sci = np.random.default_rng(0).normal(0, 1, GRID.shape)
    stated = replace(flat_mosaic(), sci=sci)
    errors = [measure_aperture(m, 25, 30, STANDARD, MIPS70).error for m in (stated, replace(stated, err=sci * np.nan))]
    assert errors[1] == pytest.approx(errors[0], rel=0.15)


def test_published_corrections_are_only_for_tabulated_apertures():
    assert find_correction(MIPS24, Aperture(7, 7, 13)).factor == 2.05
    assert find_correction(MIPS24, Aperture(20)).factor == 1.12
    assert find_correction(MIPS160, Aperture(24.1, 64, 128)).factor == 2.603
    assert not find_correction(MIPS160, Aperture(48, 64, 128)).confirmed
    assert find_correction(MIPS70_FINE, STANDARD) is None
    assert standard_apertures(MIPS70)[0].aperture == STANDARD
    odd = measure_aperture(flat_mosaic(), 25, 30, Aperture(30, 39, 65), MIPS70)
    assert odd.published is None and 1.22 < odd.correction.factor < 1.5
    with pytest.raises(InputError, match="rising order"):
        Aperture(10, 30, 20)


@pytest.mark.parametrize("array", [MIPS24, MIPS70, MIPS160], ids=lambda array: str(array.band))
def test_the_model_gives_the_published_corrections(array):
    for known in standard_apertures(array):
        # This annulus lies on the first ring, so the figure depends on how its sky is averaged.
        on_ring = known.aperture == Aperture(7, 7, 13)
        assert mean_correction(array, known.aperture) == pytest.approx(known.factor, rel=0.1 if on_ring else 0.05)


def test_a_cut_follows_a_plane_and_is_nan_off_the_data():
    y, x = np.indices(GRID.shape)
    image = np.where(x == 20, np.nan, x + 2.0 * y)
    distance, values = cut(image, GRID, (1, 2), (13, 18))
    assert distance == pytest.approx(np.linspace(0, 80, 21))
    np.testing.assert_allclose(values, np.linspace(5, 49, 21))
    assert np.flatnonzero(np.isnan(cut(image, GRID, (-2, 5), (30, 5))[1])).tolist() == [0, 1, 22]


def galactic_wcs():
    centre = SkyCoord(*CENTRE, unit="deg").galactic
    cards = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL1": centre.l.deg, "CRVAL2": centre.b.deg}
    return WCS(cards | {"CRPIX1": 16, "CRPIX2": 16, "CDELT1": -1 / 360, "CDELT2": 1 / 360})


@pytest.mark.parametrize("kind", ["tangent", "distorted", "galactic"])
def test_another_image_lands_on_the_same_sky(kind):
    pointing = make_pointing([(1, 2)], sip=strong_distortion() * (kind == "distorted"))
    wcs = galactic_wcs() if kind == "galactic" else frame_wcs(pointing, 0)
    grid = Grid.centred((150, 150), *CENTRE, 4.0)
    x, y = grid.wcs.world_to_pixel(wcs.pixel_to_world(*np.indices((32, 32))[::-1]))
    result = resample(x + 2 * y, Grid.from_wcs(wcs, (32, 32)), grid)
    rows, columns = np.indices(grid.shape)
    np.testing.assert_allclose(result[55:95, 55:95], (columns + 2 * rows)[55:95, 55:95], atol=0.02)
    assert np.isfinite(result).sum() == pytest.approx(32**2 * 6.25, rel=0.03)


def test_a_finer_image_keeps_its_flux():
    fine = Grid.centred((200, 200), *CENTRE, 1.0, 30)
    image = np.zeros(fine.shape)
    image[100:102, 90:92] = 1
    assert np.nansum(resample(image, fine, GRID)) * 16 == pytest.approx(4, rel=0.03)
