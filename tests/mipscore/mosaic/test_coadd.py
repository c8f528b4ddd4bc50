import numpy as np
import pytest

from mipscore.mosaic.coadd import CoaddSettings, coadd
from mipscore.mosaic.geometry.grid import Grid
from mipscore.mosaic.geometry.overlaps import Overlaps
from support.frames import CENTRE, dithers, irac_frames, make_overlaps, make_pointing, middle, noisy, scan, star_frames
from support.shared import needs_shared

DEFAULT = CoaddSettings()
EQUAL = CoaddSettings(weighting="equal")


def uniform(overlaps, value=7.0):
    return (
        np.full(overlaps.shape, value, np.float32),
        np.ones(overlaps.shape, np.float32),
        np.ones(overlaps.shape, bool),
    )


@pytest.mark.parametrize("centre", [CENTRE, (0.0, 10.0), (359.99, -60.0), (40.0, 90.0), (0.0, -89.99)])
def test_a_uniform_field_is_flat_to_the_edge_and_keeps_its_flux(centre):
    overlaps = make_overlaps(make_pointing(dithers(4), centre=centre))
    mosaic = coadd(overlaps, *uniform(overlaps), DEFAULT)
    assert max(mosaic.sci.shape) < 160
    np.testing.assert_array_equal(np.isfinite(mosaic.sci), mosaic.cov > 0)
    np.testing.assert_allclose(mosaic.sci[mosaic.cov > 0], 7, rtol=1e-6)
    assert np.nansum(mosaic.sci * mosaic.cov, dtype=float) * 4**2 == pytest.approx(7 * 4 * 320**2, rel=1e-5)


def test_a_frame_shifted_half_a_pixel_half_covers_its_edges():
    pointing = make_pointing([(0, 0)], angle=0)
    overlaps = Overlaps(pointing, np.ones((32, 32), bool), np.ones(1, bool), Grid.centred((33, 33), *CENTRE, 10.0))
    mosaic = coadd(overlaps, *uniform(overlaps), DEFAULT)
    edge = np.r_[0.5, np.ones(31), 0.5]
    np.testing.assert_allclose(mosaic.cov, np.outer(edge, edge), rtol=1e-6)
    np.testing.assert_allclose(mosaic.sci, 7, rtol=1e-6)
    np.testing.assert_allclose(mosaic.err[1:-1, 1:-1], 0.5, rtol=1e-6)


def test_a_nan_weight_and_a_masked_pixel_of_1e9_have_no_effect():
    overlaps = make_overlaps(make_pointing(dithers(4)))
    sci, err, usable = noisy(np.zeros(overlaps.shape))
    usable[0, 9, 9] = usable[1, 20, 20] = usable[2, 4, 4] = False
    expected = coadd(overlaps, sci, err, usable, DEFAULT)
    sci[0, 9, 9] = 1e9
    err[1, 20, 20] = np.nan
    sci[2, 4, 4] = np.inf
    usable[1:] = True
    got = coadd(overlaps, sci, err, usable, DEFAULT)
    np.testing.assert_array_equal([got.sci, got.err, got.cov], [expected.sci, expected.err, expected.cov])


def test_nothing_usable_gives_an_empty_mosaic():
    overlaps = make_overlaps(make_pointing(dithers(2)))
    sci, err, usable = uniform(overlaps)
    mosaic = coadd(overlaps, sci, err, ~usable, DEFAULT)
    assert np.isnan(mosaic.sci).all() and np.isnan(mosaic.err).all() and not mosaic.cov.any()


@pytest.mark.parametrize("settings", [DEFAULT, EQUAL])
def test_err_matches_the_scatter_of_blank_sky(settings):
    overlaps = make_overlaps(make_pointing(scan(3, 30)))
    sigma = np.random.default_rng(1).lognormal(0, 0.5, overlaps.shape)
    mosaic = coadd(overlaps, *noisy(np.full(overlaps.shape, 15.0), sigma), settings)
    assert np.nanstd((mosaic.sci - 15) / mosaic.err) == pytest.approx(1, abs=0.02)
    assert np.nanmean((mosaic.sci - 15) / mosaic.err) == pytest.approx(0, abs=0.03)


def test_weights_are_inverse_variances_on_blank_sky():
    overlaps = make_overlaps(make_pointing([(0, 0), (0, 0)]))
    sci, err, usable = uniform(overlaps)
    sci[1] = 12
    err[1] = 2
    assert coadd(overlaps, sci, err, usable, DEFAULT).sci[50, 50] == pytest.approx(8)
    assert coadd(overlaps, sci, err, usable, EQUAL).sci[50, 50] == pytest.approx(9.5)


def test_frames_without_uncertainties_are_given_their_own_scatter():
    overlaps = make_overlaps(make_pointing(dithers(8)))
    sci, err, usable = noisy(np.zeros(overlaps.shape), 3.0)
    mosaic = coadd(overlaps, sci, err * np.nan, usable, DEFAULT)
    assert np.nanstd(mosaic.sci / mosaic.err) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("calibration", [0.02, 0.15])
@pytest.mark.parametrize(("total", "bound"), [(100, 0.01), (1000, 0.005), (100_000, 0.005)])
def test_errors_that_grow_with_the_signal_do_not_bias_a_star(total, bound, calibration):
    overlaps = make_overlaps(make_pointing(dithers(200)))
    star = star_frames(overlaps, *middle(overlaps.grid), total, fwhm=1.8)
    rng = np.random.default_rng(2)
    read = rng.lognormal(0, 0.2, (32, 32)) * np.maximum(star / 500, 1) ** 1.5  # saturation shortens the ramp
    read *= np.where(rng.random(star.shape) < 0.03, 4, 1)  # and so does a cosmic ray

    def uncertainty(signal):
        return np.sqrt(read**2 + 0.05 * np.maximum(signal, 0) + (calibration * signal) ** 2)

    err = uncertainty(star)
    usable = np.ones(star.shape, bool)
    core = tuple(slice(size // 2 - 9, size // 2 + 9) for size in overlaps.grid.shape)
    truth = np.nansum(coadd(overlaps, star, err, usable, EQUAL).sci)
    assert truth == pytest.approx(total * 6.25, rel=1e-3)
    # Noise of either sign cancels in the mean of the two, unless the weights follow it.
    noise = err * rng.standard_normal(star.shape)
    mosaics = [coadd(overlaps, seen + 15, uncertainty(seen), usable, DEFAULT) for seen in (star + noise, star - noise)]
    fluxes = [np.sum(mosaic.sci[core] - 15) for mosaic in mosaics]
    assert np.mean(fluxes) == pytest.approx(truth, rel=bound)
    plain = overlaps.accumulate(star, err**-2.0)
    assert np.sum(plain[0] / np.maximum(plain[1], 1e-30)) < 0.96 * truth


@needs_shared
def test_real_frames_agree_with_reproject_exact():
    from reproject import reproject_exact

    pointing, sci, err, systems = irac_frames(3)
    overlaps = make_overlaps(pointing, (256, 256), 1.2)
    mosaic = coadd(overlaps, sci, err, np.isfinite(sci), EQUAL)
    total, area = np.zeros((2, *mosaic.sci.shape))
    for image, wcs in zip(sci, systems, strict=True):
        for sums, values in ((total, np.nan_to_num(image)), (area, np.isfinite(image))):
            sums += np.nan_to_num(np.prod(reproject_exact((values.astype(float), wcs), mosaic.grid.wcs), axis=0))
    seen = area > 0.01
    np.testing.assert_allclose(mosaic.cov, area, atol=1e-4)
    np.testing.assert_allclose(mosaic.sci[seen], total[seen] / area[seen], rtol=1e-4, atol=1e-6)
