import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import mipscore
from support.ramps import GAIN, READ_NOISE, READ_TIME, make_ramps, stcal_fit

both_methods = pytest.mark.parametrize("method", ["likelihood", "paper"])


def fit(reads, read_noise=READ_NOISE, **options):
    return mipscore.fit_ramps(reads, READ_TIME, GAIN, read_noise, **options)


def line(n=32, rate=1000.0):
    return 3000 + rate * READ_TIME * np.arange(n)


def test_the_default_beats_stcal_and_knows_its_error():
    reads = make_ramps(20_000, hit_interval=12.0).reads
    ours = fit(reads)
    theirs = stcal_fit(reads.reshape(80, 100, -1), "LIKELY")[0]
    assert np.sqrt(np.mean((ours.slope - 500) ** 2)) <= 0.99 * np.sqrt(np.mean((theirs - 500.0) ** 2))
    assert np.std((ours.slope - 500) / ours.error) == pytest.approx(1, abs=0.1)


@both_methods
@pytest.mark.parametrize("rate", [5.0, 50.0, 5000.0])
def test_errors_allow_for_hits_too_small_to_find(method, rate):
    found = fit(make_ramps(4000, rate=rate, hit_interval=12.0, seed=3).reads, method=method)
    assert np.std((found.slope - rate) / found.error) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("size", [0, 50, 80, 3000])
def test_hits_all_of_one_size_imply_no_smaller_ones(size):
    reads = make_ramps(1000, rate=5.0).reads
    reads[40:] += size
    assert np.median(fit(reads).error / fit(reads, upward_bonus=0.7).error) < 1.03


@both_methods
@pytest.mark.parametrize("read", [1, 2, 15, 30, 31])
def test_a_hit_is_marked_at_the_first_read_after_it(method, read):
    found = fit(line() + 500 * (np.arange(32) >= read), method=method)
    assert np.flatnonzero(found.jumps).tolist() == [read]
    assert found.slope == pytest.approx(1000, rel=1e-4)


@both_methods
def test_a_long_ramp_has_all_its_many_hits_found(method):
    hits = np.arange(1000) % 20 == 10
    found = fit(line(1000) + 500 * np.cumsum(hits), method=method)
    np.testing.assert_array_equal(found.jumps, hits)
    assert found.slope == pytest.approx(1000, rel=1e-4)


@both_methods
@pytest.mark.parametrize("height", [400, -400])
def test_a_noise_spike_is_rejected_and_is_no_jump(method, height):
    found = fit(line() + height * (np.arange(32) == 12), method=method)
    assert not found.jumps.any()
    assert np.flatnonzero(found.rejected).tolist() == [12]
    assert found.slope == pytest.approx(1000, rel=1e-4)


@both_methods
def test_a_jump_too_small_for_one_difference_is_found_from_the_reads_around_it(method):
    size = 3 * np.sqrt(2) * READ_NOISE
    assert np.flatnonzero(fit(line(80, 10.0) + size * (np.arange(80) >= 40), method=method).jumps).tolist() == [40]


def test_a_marginal_jump_counts_only_if_it_is_upward():
    step = 27.0 * (np.arange(80) >= 40)
    assert fit(line(80, 10.0) + step, upward_bonus=0.7).jumps.any()
    assert not fit(line(80, 10.0) - step, upward_bonus=0.7).jumps.any()


@pytest.mark.parametrize(("hit_interval", "bonus"), [(12.0, 0.7), (1200.0, 0.0)])
def test_the_upward_threshold_is_lower_only_where_hits_are_frequent(hit_interval, bonus):
    reads = make_ramps(3000, hit_interval=hit_interval).reads
    np.testing.assert_array_equal(fit(reads).jumps, fit(reads, upward_bonus=bonus).jumps)
    assert np.any(fit(reads).jumps != fit(reads, upward_bonus=0.7 - bonus).jumps)


@both_methods
@pytest.mark.parametrize("first", [0, 1])
def test_saturation_from_the_first_reads_gives_nan_and_flags(method, first):
    found = fit(np.where(np.arange(32) >= first, 65535.0, 100.0), method=method, saturation=65500)
    assert np.isnan(found.slope) and np.isnan(found.error)
    assert found.rejected[first:].all()


@both_methods
def test_two_reads_before_saturation_give_their_slope(method):
    reads = np.minimum(line(rate=300_000.0), 65535)
    assert fit(reads, method=method, saturation=65500).slope == pytest.approx(300_000, rel=1e-5)


@both_methods
def test_no_two_reads_in_a_row_gives_nan(method):
    assert np.isnan(fit(np.where(np.arange(32) % 2, np.nan, line()), method=method).slope)


@both_methods
def test_flagged_first_reads_do_not_change_the_slope(method):
    reads = np.ma.masked_array(np.where(np.arange(32) < 4, 9e4, line()), np.arange(32) < 4)
    assert fit(reads, method=method).slope == pytest.approx(1000, rel=1e-5)
    assert fit(reads.data, method=method, reject_first=4).slope == pytest.approx(1000, rel=1e-5)


@both_methods
@pytest.mark.parametrize("n", [32, 80])
def test_a_bright_ramp_that_bends_by_5_percent_shows_its_hit_and_no_false_jumps(method, n):
    signal = make_ramps(200, n, rate=400_000 / n, zero=0.0).reads
    bent = signal * (1 - 0.05 * signal / signal.max())
    assert fit(bent, method=method).jumps.sum() <= 2
    jumps = fit(bent + 400 * (np.arange(n) >= 20)[:, None], method=method).jumps
    assert jumps[20].all() and jumps.sum() <= 202


@both_methods
def test_a_plateau_below_the_limit_is_saturation(method):
    reads = np.minimum(line(rate=30_000.0), 60_000) + np.random.default_rng(0).normal(0, READ_NOISE, 32)
    found = fit(reads, method=method, saturation=65500)
    assert found.slope == pytest.approx(30_000, rel=2e-3)
    assert found.rejected[15:].all() and not found.jumps.any()


@both_methods
@pytest.mark.parametrize("rate", [0.0, 1000.0])
def test_a_noiseless_ramp_gives_its_slope(method, rate):
    found = fit(line(rate=rate), read_noise=0.0, method=method)
    assert found.slope == pytest.approx(rate, abs=0.01)
    assert not found.jumps.any()


def test_a_falling_unsigned_ramp_does_not_wrap_around():
    assert fit(line(rate=-500.0).astype(np.uint16)).slope == pytest.approx(-500, rel=1e-3)


@both_methods
def test_the_result_does_not_depend_on_the_number_of_threads(method, monkeypatch):
    reads = make_ramps(31 * 550, 20, hit_interval=3.0).reads.reshape(20, 31, -1)
    fits = []
    for threads in "14":
        monkeypatch.setenv("MIPSVIEW_THREADS", threads)
        fits.append(fit(reads, method=method))
    for name in ("slope", "error", "jumps"):
        np.testing.assert_array_equal(getattr(fits[0], name), getattr(fits[1], name))


def test_the_reads_are_left_as_they_were():
    reads = make_ramps(10, hit_interval=2.0).reads
    reads[5, 3] = np.nan
    before = reads.copy()
    fit(reads)
    np.testing.assert_array_equal(reads, before)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"reads": [1.0]}, "reads must be shaped"),
        ({"read_time": 0}, "read_time"),
        ({"gain": 0}, "gain"),
        ({"read_noise": -1}, "read_noise"),
        ({"read_noise": np.ones(3)}, "shape of one read"),
        ({"method": "best"}, "method"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(mipscore.InputError, match=cause):
        mipscore.fit_ramps(**{"reads": np.ones((5, 2)), "read_time": 1, "gain": 1, "read_noise": 1} | arguments)


any_reads = arrays.arrays(
    np.float32,
    st.tuples(st.integers(2, 40), st.integers(0, 40)),
    elements=st.floats(-7e4, 7e4, width=32) | st.sampled_from([np.nan, np.inf, 0.0, 65535.0]),
)


@both_methods
@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(reads=any_reads, noise=st.sampled_from([0.0, 15.0]), after=st.integers(0, 20))
def test_any_reads_give_a_slope_with_an_error_or_neither(method, reads, noise, after):
    found = fit(reads, noise, method=method, saturation=65500, reject_after_hit=after)
    has_slope = np.isfinite(found.slope)
    np.testing.assert_array_equal(has_slope, found.error > 0)
    np.testing.assert_array_equal(
        has_slope, (~(found.rejected[1:] | found.rejected[:-1] | found.jumps[1:])).any(axis=0)
    )
    assert found.rejected[~np.isfinite(reads)].all() and not found.jumps[0].any()


@both_methods
@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(seed=st.integers(0, 1000), n=st.integers(3, 80))
def test_a_ramp_is_fitted_alike_in_any_company(method, seed, n):
    reads = make_ramps(70, n, 5.0 * seed, hit_interval=2.0, seed=seed).reads
    options = {"method": method, "upward_bonus": 0.7}
    np.testing.assert_array_equal(fit(reads[:, :40:-1], **options).slope[::-1], fit(reads, **options).slope[41:])
