"""Reads of any type, scale and pedestal; clipped reads; and the shortest ramps."""

import numpy as np
import pytest

import mipscore
from support.ramps import GAIN, READ_NOISE, READ_TIME, make_ramps

both_methods = pytest.mark.parametrize("method", ["likelihood", "paper"])


def fit(reads, scale=1.0, noise=READ_NOISE, **options):
    return mipscore.fit_ramps(reads, READ_TIME, GAIN / scale, noise * scale, **options)


def whole_ramps(count=300, n=20, **options):
    return make_ramps(count, n, **options).reads.round().astype(float)


def assert_true_slopes(found, rate):
    pulls = (found.slope - rate) / found.error
    assert abs(pulls.mean()) < 0.15 and pulls.std() == pytest.approx(1, abs=0.1)


def assert_same(found, plain, scale=1.0):
    np.testing.assert_array_equal([found.jumps, found.rejected], [plain.jumps, plain.rejected])
    np.testing.assert_allclose([found.slope / scale, found.error / scale], [plain.slope, plain.error], rtol=2e-5)


@both_methods
@pytest.mark.parametrize(
    ("pedestal", "dtype"), [(2**31, "u4"), (2**31, "f8"), (2**31, ">i8"), (-(2**31), "i4"), (2**36, "f8")]
)
def test_a_pedestal_changes_nothing(method, pedestal, dtype):
    reads = whole_ramps(hit_interval=3.0)
    assert_same(fit((reads + pedestal).astype(dtype), method=method), fit(reads, method=method))


@both_methods
@pytest.mark.parametrize("scale", [1e-25, 1e-6, 1e6, 1e25])
@pytest.mark.parametrize("noise", [READ_NOISE, 0.0])
def test_scaled_reads_give_the_same_slope_and_error_scaled(method, scale, noise):
    reads = make_ramps(300, 20, hit_interval=3.0, read_noise=noise).reads.astype(float)
    assert_same(fit(reads * scale, scale, noise, method=method), fit(reads, 1.0, noise, method=method), scale)


@pytest.mark.parametrize("pedestal", [0, -32768, 2**31])
def test_a_plateau_is_found_on_any_pedestal(pedestal):
    reads = np.minimum(whole_ramps(rate=30_000.0), 60_000) + np.random.default_rng(0).normal(0, 5, (20, 300))
    found = fit(reads + pedestal, saturation=65500 + pedestal)
    assert found.rejected[15:].all()
    assert_true_slopes(found, 30_000)


@both_methods
@pytest.mark.parametrize(
    ("dtype", "top"),
    [("u2", 65535), (">i2", 32767), ("i4", 2**31 - 1), ("i4", 65535), ("f4", 65535), ("f8", 32767), ("u2", 16383)],
)
@pytest.mark.parametrize("container", [np.asarray, np.ma.masked_array])
def test_reads_at_the_upper_rail_are_rejected(method, dtype, top, container):
    reads = np.minimum(whole_ramps(1000, rate=10_000.0, zero=0.0) + top - 7000, top)
    found = fit(container(reads.astype(dtype)), method=method)
    assert found.rejected[6:].all() and not found.rejected[:5].all(axis=1).any()
    assert_true_slopes(found, 10_000)


@both_methods
@pytest.mark.parametrize(("dtype", "rail"), [("u2", 0), ("i2", -32768), ("i4", 0), ("f4", 0), ("f8", -32768)])
@pytest.mark.parametrize(("rate", "start"), [(500.0, -300), (-500.0, 900), (60.0, -60)])
def test_reads_at_the_lower_rail_are_rejected(method, dtype, rail, rate, start):
    signal = whole_ramps(1000, 40, rate=abs(rate), zero=0.0) * np.sign(rate)
    reads = np.maximum(signal + start, 0) + rail
    found = fit(reads.astype(dtype), method=method)
    assert found.rejected[reads == rail].all()
    assert found.slope.mean() == pytest.approx(rate, rel=0.01)


def test_a_ramp_wholly_at_a_rail_has_no_slope():
    found = fit(np.tile(np.uint16([0, 65535]), (10, 1)))
    assert np.isnan(found.slope).all() and found.rejected.all()


def test_zeros_that_are_data_are_kept():
    reads = whole_ramps(rate=50.0, zero=0.0) - 30
    assert not fit(reads.astype(np.int16), threshold=8).rejected[:, reads.min(axis=0) < 0].any()
    assert not fit(50.0 * np.arange(20)).rejected.any()
    assert fit(np.zeros(20)).slope == 0
    assert np.flatnonzero(fit(500.0 * (np.arange(20) >= 7)).jumps).tolist() == [7]


@pytest.mark.parametrize(("dtype", "fill"), [("u2", 0), ("f4", 3e38), ("f8", -1e300)])
def test_fill_values_cost_only_their_reads(dtype, fill):
    reads = 1000.0 + 100 * np.arange(20)
    reads[[0, 15]] = fill
    found = fit(reads.astype(dtype))
    assert np.flatnonzero(found.rejected).tolist() == [0, 15]
    assert found.slope == pytest.approx(100 / READ_TIME)


def test_a_masked_or_dropped_read_at_the_rail_does_not_saturate_the_rest():
    reads = np.uint16([65535, 1100, 1200, 1300, 1400])
    for found in fit(reads, reject_first=1), fit(np.ma.masked_equal(reads, 65535)):
        assert found.slope == pytest.approx(100 / READ_TIME)


@both_methods
@pytest.mark.parametrize(("n", "read"), [(3, 1), (3, 2), (4, 1), (4, 2), (4, 3)])
@pytest.mark.parametrize("bonus", [0.0, 0.7])
def test_the_shortest_ramps_keep_their_slope_beside_a_hit(method, n, read, bonus):
    reads = whole_ramps(1000, n)
    reads[read:] += 2000
    found = fit(reads, method=method, upward_bonus=bonus)
    assert found.jumps[read].all()
    # The paper's clipping takes the rate as known, so it marks some false jumps among two or three differences.
    assert method == "paper" or found.jumps.sum() <= 1002
    assert_true_slopes(found, 500)


@both_methods
def test_two_differences_far_apart_lose_the_higher(method):
    for reads in [100, 150, np.nan, 250, 2300], [100, 2150, np.nan, 2250, 2300]:
        assert fit(reads, method=method, upward_bonus=0).slope == pytest.approx(50 / READ_TIME, rel=1e-4)


def test_three_reads_with_a_spike_between_have_no_slope():
    found = fit([1000.0, 3050.0, 1100.0])
    assert np.isnan(found.slope) and found.rejected.tolist() == [False, True, False]
