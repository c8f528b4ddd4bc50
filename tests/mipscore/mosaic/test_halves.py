import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from mipscore.mosaic.coadd import CoaddSettings, coadd_weighted, coadd_weights
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.halves.check import check_halves
from mipscore.mosaic.redundancy.findings import Uncertainty
from mipscore.pipeline.error_records import read_error_records
from support.frames import CENTRE, dithers, make_overlaps, make_pointing, middle, noisy, scan, star_frames
from support.random_fields import random_field, smoothed_error, with_and_without

FWHM = 20.0
"""Arcsec, which is two detector pixels and five of the mosaic."""
SIGMA = 3 * FWHM / 2.355


@pytest.fixture(scope="module", params=[(32, 32), (96, 96)], ids=["every pixel", "a subsample"])
def overlaps(request):
    shape = request.param
    return make_overlaps(make_pointing(scan(4, 24, step=shape[0] / 6.1, spacing=shape[0] / 2.2), shape), shape)


def checked(overlaps, cubes, stated=None):
    weights = coadd_weights(*cubes, CoaddSettings())
    mosaic = coadd_weighted(overlaps, weights)
    return check_halves(overlaps, weights, mosaic, fwhm=FWHM, stated=stated), mosaic


def smoothed_rms(mosaic):
    """Of the part that is covered at least half as often as usual."""
    deep = mosaic.cov > np.median(mosaic.cov[mosaic.cov > 0]) / 2
    total, weight = (gaussian_filter(each, SIGMA / 4) for each in (np.where(deep, mosaic.sci, 0), deep * 1.0))
    return np.std(total[deep] / weight[deep])


def stripes_rms(known):
    sigma = SIGMA / known.grid.pixel_size
    return np.std(gaussian_filter(known.stripes, (0, sigma, sigma)))


def patches(overlaps, width=4):
    """An error of rms 1 that is smooth in each frame, and new in the next."""
    error = gaussian_filter(np.random.default_rng(9).standard_normal(overlaps.shape), (0, width, width), mode="wrap")
    return error / error.std()


def stating(large_scale):
    stripes = np.zeros((6, 40, 40), np.float32)
    return Uncertainty(1.0, 2.0, large_scale, stripes, Grid.centred((40, 40), *CENTRE, 100.0))


@pytest.mark.parametrize("seed", range(4))
def test_noise_alone_raises_nothing_and_is_measured(overlaps, seed):
    check, mosaic = checked(overlaps, noisy(np.zeros(overlaps.shape), seed=seed))
    assert check.raised is None
    assert check.rms == pytest.approx(smoothed_rms(mosaic), rel=0.35)


def test_an_error_that_each_frame_has_to_itself_is_as_large_in_the_difference_as_in_the_mosaic(overlaps):
    check, mosaic = checked(overlaps, noisy(patches(overlaps)))
    assert check.rms == pytest.approx(smoothed_rms(mosaic), rel=0.25)
    assert 1 < check.raised.large_scale / smoothed_rms(mosaic) < 2.2
    assert stripes_rms(check.raised) == pytest.approx(check.raised.large_scale, rel=0.2)


def test_noise_that_is_understated_is_raised_to_its_true_size(overlaps):
    sci, err, usable = noisy(np.zeros(overlaps.shape), 3.0)
    check, mosaic = checked(overlaps, (sci, err / 3, usable))
    assert check.raised.large_scale == pytest.approx(smoothed_rms(mosaic), rel=0.3)


def test_a_stated_error_is_raised_with_its_stripes_but_never_lowered(overlaps):
    cubes = noisy(patches(overlaps))
    assert checked(overlaps, cubes, stating(5.0))[0].raised is None
    raised = checked(overlaps, cubes, stating(0.05))[0].raised
    assert raised.large_scale > 0.2
    assert stripes_rms(raised) == pytest.approx(raised.large_scale, rel=0.2)
    assert (raised.sky_rms, raised.drift_rms) == (1.0, 2.0)


def test_a_wide_error_adds_less_to_a_small_aperture_than_a_narrow_one(overlaps):
    def roughness(error):
        known = checked(overlaps, noisy(error))[0].raised
        return np.std(np.diff(known.stripes)) / known.large_scale

    offsets = np.random.default_rng(3).standard_normal((len(overlaps.used), 1, 1)) * np.ones(overlaps.shape)
    assert roughness(offsets) < 0.7 * roughness(patches(overlaps, width=1.5))


@pytest.mark.parametrize("total", [1e2, 1e3, 1e6])
def test_stars_a_steep_sky_and_an_asteroid_raise_nothing(overlaps, total):
    x, y = middle(overlaps.grid)
    sky = 0.5 * overlaps.centres()[0].astype(float)
    for right, up in np.random.default_rng(1).uniform(-60, 60, (8, 2)):
        sky += star_frames(overlaps, x + right, y + up, total, 2.0)
    sky[:48] += star_frames(overlaps, x - 8, y, total, 2.0)[:48]
    sky[48:] += star_frames(overlaps, x - 8, y + 20, total, 2.0)[48:]
    assert checked(overlaps, noisy(sky))[0].raised is None


@pytest.mark.parametrize("offsets", [[(0, 0)], [(0, 0), (96, 0), (0, 96), (96, 96)]], ids=["one frame", "abutting"])
def test_no_overlap_gives_no_check(offsets):
    overlaps = make_overlaps(make_pointing(offsets, (96, 96)), (96, 96))
    assert checked(overlaps, noisy(5 * patches(overlaps)))[0] is None


def test_two_frames_are_enough():
    overlaps = make_overlaps(make_pointing(dithers(2), (96, 96)), (96, 96))
    assert checked(overlaps, noisy(np.zeros(overlaps.shape)))[0].raised is None
    assert checked(overlaps, noisy(patches(overlaps)))[0].raised is not None


def test_stripes_that_were_left_in_are_stated_exported_and_read_back(tmp_path):
    field = random_field(11, tmp_path / "field")
    on, off = with_and_without(field)
    assert on.sky.uncertainty is on.sky.redundancy.uncertainty
    assert 0.5 < off.sky.uncertainty.large_scale / smoothed_error(field, off, 3.0) < 2
    assert "raised" in off.notes["coadd"].text and "raised" not in on.notes["coadd"].text

    path = off.write(tmp_path / "out")[0]
    header = fits.getheader(path)
    assert header["HALFDIFF"] == pytest.approx(off.sky.halves.rms, rel=0.01)
    assert "SKYRMS" not in header
    stored = read_error_records(path).drifts
    assert stored.large_scale == header["LSERR"] == pytest.approx(off.sky.uncertainty.large_scale, rel=0.01)
    np.testing.assert_array_equal(stored.stripes, off.sky.uncertainty.stripes)


def test_stated_stripes_stay_where_they_were_when_more_are_added(overlaps):
    coarse = stating(0.05)
    rows, columns = np.indices(coarse.grid.shape)
    coarse.stripes[:] = 1000 * (columns + 2 * rows)
    raised = checked(overlaps, noisy(patches(overlaps)), coarse)[0].raised
    row, column = np.array(raised.grid.shape) // 2
    x, y = coarse.grid.to_pixel(*raised.grid.to_sky(column, row))
    assert raised.stripes[:, row, column] == pytest.approx(1000 * (x + 2 * y), abs=10)
