"""With no noise given, the fitter measures it. These ramps have noise and faults that its own model lacks."""

import numpy as np
import pytest
from astropy import units as u

import mipscore
from support.ramps import GAIN, READ_NOISE, READ_TIME, flicker, make_ramps


def fit(reads, read_time=READ_TIME, **options):
    return mipscore.fit_ramps(reads, read_time, GAIN, None, **options)


def pull(found, rate):
    """The scatter of the slopes over their stated errors."""
    return np.std((found.slope - rate) / found.error)


@pytest.mark.parametrize("n", [10, 32, 100])
@pytest.mark.parametrize(("read_noise", "walk", "rate"), [(15, 0, 5), (15, 3, 5), (4, 12, 5), (15, 0, 5000)])
def test_errors_match_the_scatter_for_white_noise_and_a_random_walk(n, read_noise, walk, rate):
    found = fit(make_ramps(3000, n, rate, read_noise=read_noise, walk=walk, seed=n).reads)
    # Short ramps cannot tell a random walk from 1/f noise, and the fitter then takes something between.
    assert pull(found, rate) == pytest.approx(1, abs=0.2 if walk else 0.06)
    assert np.mean(found.chi2) == pytest.approx(1, abs=0.16 if walk else 0.03)
    assert found.jumps.any(axis=0).mean() < 0.02
    assert found.poor_fit.mean() < 0.003


@pytest.mark.parametrize("n", [20, 50, 200])
@pytest.mark.parametrize("index", [0.7, 1.0, 1.4])
def test_errors_match_the_scatter_for_noise_of_any_colour(n, index):
    reads = make_ramps(3000, n, 5.0, seed=n).reads + 15 * flicker(n, 3000, index=index, seed=n)
    found = fit(reads)
    assert pull(found, 5) == pytest.approx(1, abs=0.2)
    assert found.jumps.any(axis=0).mean() < 0.04
    white_only = mipscore.fit_ramps(reads, READ_TIME, GAIN, READ_NOISE)
    assert pull(white_only, 5) > 1.5


def test_hits_do_not_pass_for_noise():
    ramps = make_ramps(5000, 60, 50.0, hit_interval=12.0, seed=4)
    found = fit(ramps.reads)
    assert found.jumps[ramps.hits > 100].mean() > 0.99
    assert pull(found, 50) == pytest.approx(1, abs=0.2)


def test_each_pixel_of_an_uneven_array_gets_its_own_noise():
    noise = np.tile([8.0, 24.0], 2000)
    found = fit(make_ramps(4000, 60, 5.0, read_noise=noise).reads)
    for half in (slice(0, None, 2), slice(1, None, 2)):
        assert np.std((found.slope[half] - 5) / found.error[half]) == pytest.approx(1, abs=0.25)
        assert found.jumps[:, half].any(axis=0).mean() < 0.03


def test_uneven_read_times():
    times = np.array([0, 3, 6, 9, 12, 25, 50, 100, 200, 300, 400.0])
    rng = np.random.default_rng(1)
    charge = rng.poisson(2 * GAIN * np.diff(times, prepend=0)[:, None], (11, 3000)).cumsum(axis=0) / GAIN
    found = fit(charge + rng.normal(0, 9, charge.shape), times)
    assert pull(found, 2) == pytest.approx(1, abs=0.15)
    assert not found.rejected.all(axis=1).any()


def test_a_shape_that_all_ramps_share_is_taken_out_and_leaves_the_slope_of_a_plain_line():
    time = READ_TIME * np.arange(50)
    wiggle = 25 * np.sin(time * 2.0)
    reads = make_ramps(2000, 50, 5.0).reads + wiggle[:, None]
    found = fit(reads)
    assert found.jumps.any(axis=0).mean() < 0.01
    assert np.mean(found.chi2) == pytest.approx(1, abs=0.05)
    assert np.mean(found.slope) == pytest.approx(5 + np.polyfit(time, wiggle, 1)[0], abs=0.15)
    assert mipscore.fit_ramps(reads, READ_TIME, GAIN, READ_NOISE).chi2.mean() > 1.3


def test_each_integration_has_its_own_shape_and_a_curved_one_an_error_that_covers_its_true_rate():
    reads = make_ramps(3 * 900, 50, 5.0).reads.reshape(50, 3, 30, 30)
    reads[:, 0] += 300 * (1 - np.exp(-np.arange(50) / 12))[:, None, None]
    found = fit(reads)
    assert found.jumps.any(axis=0).mean() < 0.01
    assert found.poor_fit[0].all() and found.poor_fit[1:].mean() < 0.003
    assert np.all(np.abs(found.slope[0] - 5) < 2 * found.error[0])
    assert np.std((found.slope[1:] - 5) / found.error[1:]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("scatter", [0.0, 1.0])
@pytest.mark.parametrize("off", [[0], [39], [0, 1, 39], [0, 1, 2, 3]])
def test_end_reads_that_are_off_the_line_are_rejected_and_no_others(off, scatter):
    reads = make_ramps(2000, 40, 50.0).reads
    rng = np.random.default_rng(2)
    for read in off:
        reads[read] += 150 * (-1) ** read * (1 - scatter + scatter * rng.normal(size=2000))
    found = fit(reads)
    assert np.flatnonzero(found.rejected.mean(axis=1) > 0.5).tolist() == off
    assert found.jumps.any(axis=0).mean() < 0.01
    assert np.mean(found.slope) == pytest.approx(50, abs=0.2)


@pytest.mark.parametrize("share", [0.1, 0.5, 1.0])
@pytest.mark.parametrize("size", [90, 800])
def test_a_step_at_one_read_of_many_ramps_is_a_jump_and_not_a_shape(share, size):
    reads = make_ramps(2000, 50, 5.0).reads
    struck = np.arange(2000) % 10 < 10 * share
    reads[20:, struck] += size
    found = fit(reads)
    assert found.jumps[19:22, struck].any(axis=0).mean() > 0.98
    assert found.jumps[:, ~struck].sum() < 0.05 * 2000
    assert np.mean(found.slope) == pytest.approx(5, abs=0.3)


def test_the_result_does_not_depend_on_the_unit_or_the_pedestal():
    reads = make_ramps(500, 20, 50.0, walk=3.0).reads.astype(float)
    plain = fit(reads)
    scaled = mipscore.fit_ramps((reads + 2**31) * 2.0**-20 * u.adu, READ_TIME, GAIN * 2**20)
    np.testing.assert_allclose(scaled.slope.value * 2**20, plain.slope, atol=0.01 * plain.error.min())
    np.testing.assert_allclose(scaled.error.value * 2**20, plain.error, rtol=0.01)


def test_one_ramp_is_enough():
    errors = [fit(make_ramps(1, 200, 5.0, seed=seed).reads[:, 0]).error for seed in range(9)]
    given = mipscore.fit_ramps(make_ramps(1, 200, 5.0).reads[:, 0], READ_TIME, GAIN, READ_NOISE).error
    assert np.median(errors) == pytest.approx(given, rel=0.2)


def test_noiseless_and_blank_ramps():
    assert fit(3000 + 100.0 * np.arange(20), 1.0).slope == pytest.approx(100)
    assert np.isnan(fit(np.full((20, 50), np.nan)).slope).all()
    assert fit(np.empty((20, 0))).slope.shape == (0,)


def test_two_reads_cannot_show_their_noise():
    with pytest.raises(mipscore.InputError, match="give read_noise"):
        fit(make_ramps(100, 2).reads)


@pytest.mark.parametrize("seed", range(12))
def test_any_reads_give_a_slope_with_an_error_or_neither(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(3, 30), rng.choice([1, 7, 60, 400])
    reads = np.cumsum(rng.choice([0, 1, 1, 1, 30, -30, 500], shape) * rng.uniform(0, 300, shape[1]), axis=0)
    reads[3:][rng.random(reads[3:].shape) < rng.choice([0, 0.3])] = rng.choice([np.nan, np.inf, 65535])
    found = fit(
        reads, rng.uniform(0.1, 9, shape[0]).cumsum() if seed % 2 else 1.0, method=["paper", "likelihood"][seed % 3 > 0]
    )
    np.testing.assert_array_equal(np.isfinite(found.slope), found.error > 0)
