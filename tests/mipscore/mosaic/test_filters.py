import numpy as np
import pytest

from mipscore.instrument.observation import DCE_DTYPE
from mipscore.mosaic.filters import BackgroundMatchSettings, MedianFilterSettings, match_backgrounds, median_filter
from support.frames import dithers, make_overlaps, make_pointing, middle, noisy, scan, star_frames

FILTER = MedianFilterSettings(enabled=True)
MATCH = BackgroundMatchSettings(enabled=True)
SHAPE = (80, 32, 8)


def filtered(sci, usable, source=None, settings=FILTER, aors=0):
    dces = np.zeros(len(sci), DCE_DTYPE)
    dces["aorkey"] = aors
    return sci - median_filter(sci, usable, source, dces, settings)


def test_both_steps_are_off_by_default_and_widths_follow_the_archive():
    assert not MedianFilterSettings().enabled and not BackgroundMatchSettings().enabled
    by_band = [MedianFilterSettings.for_band(band) for band in (70, 160)]
    assert [(each.columns, each.width) for each in by_band] == [(True, 16), (False, 20)]


def test_column_and_pixel_offsets_are_removed():
    rng = np.random.default_rng(1)
    stripes = rng.normal(0, 5, (80, 1, 8)) + rng.normal(0, 5, (1, 32, 8))
    sci, _, usable = noisy(15 + stripes, 0.1)
    assert np.sqrt(np.mean(filtered(sci, usable) ** 2)) < 0.14


def test_the_time_median_is_of_the_neighbouring_usable_frames():
    sci, _, usable = noisy(np.zeros(SHAPE))
    usable[38] = False
    result = filtered(sci, usable, settings=FILTER.changed(columns=False, width=6))
    np.testing.assert_allclose(result[40], sci[40] - np.median(sci[[36, 37, 39, 41, 42, 43]], axis=0), atol=1e-6)
    np.testing.assert_allclose(result[0], sci[0] - np.median(sci[1:7], axis=0), atol=1e-6)


def test_a_wide_source_survives_only_under_the_mask():
    source = np.zeros(SHAPE, bool)
    source[25:55, :, 2:6] = True
    sci, _, usable = noisy(15 + 10.0 * source, 0.1)
    assert filtered(sci, usable, source)[source].mean() == pytest.approx(10, abs=0.05)
    assert filtered(sci, usable, source, FILTER.changed(mask_sources=False))[source].mean() < 0.5


def test_no_median_spans_two_aors():
    second = np.arange(80) >= 77
    sci, _, usable = noisy(np.zeros(SHAPE) + 50 * second[:, None, None], 0.1)
    assert np.abs(filtered(sci, usable, settings=FILTER.changed(columns=False), aors=second)).max() < 1


@pytest.mark.parametrize("frames", [1, 2, 5])
def test_offsets_are_finite_however_little_is_usable(frames):
    sci, _, usable = noisy(np.zeros((frames, 3, 20)))
    usable[:, 1] = False
    for source in (None, np.ones(sci.shape, bool)):
        assert np.isfinite(filtered(sci, usable, source)).all()


def test_frame_offsets_are_recovered_among_stars_and_hits_and_the_mean_is_kept():
    overlaps = make_overlaps(make_pointing(scan(3, 25)))
    rng = np.random.default_rng(1)
    steps = rng.normal(3, 2, 75)
    sky = 15 + sum(star_frames(overlaps, *middle(overlaps.grid), *each) for each in [(1e5, 1.8), (2e4, 25)])
    sci, err, usable = noisy(sky + steps[:, None, None], 0.3)
    sci[rng.random(sci.shape) < 0.003] += 300
    offsets = match_backgrounds(overlaps, sci, err, usable, MATCH)
    np.testing.assert_allclose(offsets, steps - steps.mean(), atol=0.06)
    assert offsets.mean() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("offsets", [[(0, 0)], [(0, 0), (50, 0)]])
def test_frames_that_overlap_no_other_are_left_alone(offsets):
    overlaps = make_overlaps(make_pointing(offsets))
    sci, err, usable = noisy(np.zeros(overlaps.shape) + 5 * np.arange(len(offsets))[:, None, None])
    assert match_backgrounds(overlaps, sci, err, usable, MATCH).tolist() == [0] * len(offsets)


def test_each_group_of_frames_keeps_its_own_level():
    overlaps = make_overlaps(make_pointing(np.vstack([dithers(3), dithers(2) + 60])))
    sci, err, usable = noisy(np.zeros(overlaps.shape) + np.array([1, 3, 99, 10, 16])[:, None, None], 0.05)
    usable[2] = False
    np.testing.assert_allclose(match_backgrounds(overlaps, sci, err, usable, MATCH), [-1, 1, 0, -3, 3], atol=0.02)
