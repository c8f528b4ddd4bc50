import numpy as np
import pytest
from scipy.ndimage import maximum_filter, minimum_filter
from scipy.spatial.distance import cdist

from mipscore.mosaic.coadd import CoaddSettings, coadd
from mipscore.mosaic.outlier_kernels import find_spikes
from mipscore.mosaic.outliers import OutlierSettings, find_outliers
from mipscore.robust import nanmedian
from support.frames import dithers, irac_frames, make_overlaps, make_pointing, middle, noisy, star_frames
from support.shared import needs_shared

DEFAULT = OutlierSettings()
INNER = np.s_[:, 9:23, 9:23]


def blank(frames, mosaic_pixel=4.0, reach=2.0):
    overlaps = make_overlaps(make_pointing(dithers(frames, reach)), mosaic_pixel=mosaic_pixel)
    return overlaps, *noisy(np.full(overlaps.shape, 15.0))


def add_hits(sci, rate, size, seed=3):
    hits = np.zeros(sci.shape, bool)
    hits[INNER] = np.random.default_rng(seed).random(hits[INNER].shape) < rate
    sci[hits] += size
    return hits


@pytest.mark.parametrize("size", [9, -9, 1e6])
@pytest.mark.parametrize(("frames", "mosaic_pixel"), [(4, 4.0), (10, 4.0), (10, 10.0), (10, 35.0), (150, 10.0)])
def test_hits_are_found_and_little_else(frames, mosaic_pixel, size):
    overlaps, sci, err, usable = blank(frames, mosaic_pixel)
    hits = add_hits(sci, 0.02, size)
    # Two hits on the same sky, in a stack of four, cannot be told from a star.
    places = np.column_stack([each[hits] for each in overlaps.centres()]) * mosaic_pixel
    alone = (cdist(places, places) < 20).sum(axis=1) == 1 if frames == 4 else slice(None)
    found = find_outliers(overlaps, sci, err, usable, DEFAULT).flagged
    assert found[hits][alone].mean() > 0.9
    assert found[~hits].mean() < 5e-4


@pytest.mark.parametrize(("band", "fwhm"), [(0, 1.0), (0, 1.4), (24, 2.0), (70, 1.6), (160, 2.2)])
@pytest.mark.parametrize(("frames", "mosaic_pixel"), [(2, 4.0), (3, 10.0), (12, 4.0), (12, 10.0), (12, 30.0)])
def test_the_cores_of_stars_are_never_clipped(frames, mosaic_pixel, band, fwhm):
    overlaps, sci, err, usable = blank(frames, mosaic_pixel)
    places = np.add(middle(overlaps.grid), np.array([(-63, -61), (-58, 67), (66, -54), (61, 59)]) / mosaic_pixel)
    stars = sum(star_frames(overlaps, *at, total, fwhm) for at, total in zip(places, [50, 300, 1e4, 1e6], strict=True))
    found = find_outliers(overlaps, sci + stars, err, usable, OutlierSettings.for_band(band)).flagged
    assert not found[stars > 3].any()


def test_without_protection_an_undersampled_core_is_clipped():
    overlaps, sci, err, usable = blank(30, 10.0)
    star = star_frames(overlaps, *middle(overlaps.grid), 1e4, 1.0)
    assert (
        find_outliers(overlaps, sci + star, err, usable, DEFAULT.changed(protection=0, threshold=2))
        .flagged[star > 3]
        .any()
    )


def test_a_hit_on_bright_smooth_emission_is_found():
    overlaps, sci, err, usable = blank(10)
    sci += star_frames(overlaps, *middle(overlaps.grid), 1e5, 25)
    hits = np.arange(9), np.repeat([8, 15, 22], 3), np.tile([8, 15, 22], 3)
    sci[hits] += 60
    assert find_outliers(overlaps, sci, err, usable, OutlierSettings.for_band(70)).flagged[hits].all()


def test_a_hit_on_a_well_sampled_star_is_found_by_its_sharpness():
    overlaps, sci, err, usable = blank(8, 10.0)
    star = star_frames(overlaps, *middle(overlaps.grid), 1e4, 2.3)
    settings = OutlierSettings.for_band(24)
    sci += star
    hits = [(n, *np.add(np.unravel_index(star[n].argmax(), star[n].shape), n)) for n in (0, 2)]
    for hit in hits:
        sci[hit] += 0.2 * star.max()
        assert not find_outliers(overlaps, sci, err, usable, settings.changed(spikes=0)).flagged[hit]
        found = find_outliers(overlaps, sci, err, usable, settings).flagged
        assert np.argwhere(found & (star > 1)).tolist() == [list(hit)]
        sci[hit] -= 0.2 * star.max()


@pytest.mark.parametrize("frames", [1, 12])
def test_a_spike_that_no_other_frame_contradicts_is_kept(frames):
    overlaps, sci, err, usable = blank(frames, 10.0)
    star = star_frames(overlaps, *middle(overlaps.grid), 1e4, 2.3)
    peaks = np.arange(star[0].size).reshape(star[0].shape) == star.reshape(frames, -1).argmax(axis=1)[:, None, None]
    sci += star * (1 + 0.25 * peaks)
    assert len(find_spikes(sci, err, usable, 4.0, 0.1)) == frames
    assert not find_outliers(overlaps, sci, err, usable, OutlierSettings.for_band(24)).flagged[peaks].any()


def test_one_frame_has_no_outliers():
    overlaps, sci, err, usable = blank(1)
    add_hits(sci, 0.05, 100)
    assert not find_outliers(overlaps, sci, err, usable, DEFAULT).flagged.any()


def test_of_two_frames_only_the_one_with_the_spike_loses_its_pixel():
    overlaps, sci, err, usable = blank(2)
    sci[0, 12, 12] += 50
    sci[1, 20, 18] -= 50
    assert np.argwhere(find_outliers(overlaps, sci, err, usable, DEFAULT).flagged).tolist() == [
        [0, 12, 12],
        [1, 20, 18],
    ]
    assert not find_outliers(overlaps, sci, err, usable, DEFAULT.changed(judge_pairs=False)).flagged.any()


def test_two_frames_with_different_backgrounds_are_both_kept():
    overlaps, sci, err, usable = blank(2)
    sci[1] += 20
    assert find_outliers(overlaps, sci, err, usable, DEFAULT).flagged.mean() < 0.002


@pytest.mark.parametrize("factor", [0.1, 1e-6, 0, np.nan])
@pytest.mark.parametrize("frames", [2, 3, 10])
def test_understated_or_missing_errors_cause_no_mass_rejection(frames, factor):
    overlaps, sci, err, usable = blank(frames)
    sci[0, 15, 15] += 30
    found = find_outliers(overlaps, sci, err * factor, usable, DEFAULT).flagged
    assert found[0, 15, 15]
    assert found.mean() < 0.002


def test_a_second_pass_finds_what_many_large_hits_hid():
    overlaps, sci, err, usable = blank(12)
    add_hits(sci, 0.12, 500)
    small = add_hits(sci, 0.08, 7, seed=4) & (sci < 100)
    once, repeated = (
        find_outliers(overlaps, sci, err, usable, DEFAULT.changed(repeat_above=p)).flagged for p in (100, 1)
    )
    assert repeated[once].all()
    assert repeated[small].sum() > once[small].sum()


def test_unusable_measurements_neither_vote_nor_are_flagged():
    overlaps, sci, err, usable = blank(7)
    sci[:4] = 1e9
    usable[:4] = False
    assert find_outliers(overlaps, sci, err, usable, DEFAULT).flagged.sum() <= 1
    assert not find_outliers(overlaps, sci, err, usable & False, DEFAULT).flagged.any()


@needs_shared
def test_real_frames_lose_their_cosmic_rays_and_keep_their_stars():
    from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture

    pointing, sci, err, _ = irac_frames()
    overlaps = make_overlaps(pointing, (256, 256), 1.2)
    usable = np.isfinite(sci)
    sums = np.array([overlaps.accumulate(sci, np.arange(12)[:, None, None] == n) for n in range(12)])
    median = nanmedian(sums[:, 0] / np.where(sums[:, 1] > 0.5, sums[:, 1], np.nan), axis=0)
    dirty = coadd(overlaps, sci, err, usable, CoaddSettings())
    clean = coadd(
        overlaps, sci, err, usable & ~find_outliers(overlaps, sci, err, usable, DEFAULT).flagged, CoaddSettings()
    )

    sky = np.nanmedian(median)
    dark = (dirty.cov > 4) & (median < sky + 0.1)
    before, after = (np.count_nonzero((mosaic.sci - median > 0.06) & dark) for mosaic in (dirty, clean))
    assert before > 1000 and after < before / 100

    filled = np.nan_to_num(median)
    peaks = (filled == maximum_filter(filled, 11)) & (filled > sky + 1) & (minimum_filter(dirty.cov, 11) > 6)
    places = np.argwhere(peaks)[:, ::-1]
    circle = CircularAperture(places, 4)
    ring = CircularAnnulus(places, 6, 10)
    ours, theirs = (
        ApertureStats(image, circle, local_bkg=ApertureStats(image, ring).median).sum for image in (clean.sci, median)
    )
    assert len(places) > 30
    assert np.median(ours / theirs) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose((ours / theirs)[np.argsort(theirs)[-8:]], 1, atol=0.03)
