"""Unevenly spaced reads, against dense linear algebra and by Monte Carlo."""

import numpy as np
import pytest

import mipscore
from mipscore.ramps.fitting.block import RampBlock
from mipscore.ramps.fitting.fit import fit_block
from mipscore.ramps.fitting.uneven_lines import uneven_jump
from mipscore.ramps.settings import JumpSettings, SlopeSettings

GAIN = 2.0
NOISE = 8.0
SPARSE = np.array([0, 2.9, 27.9, 52.9, 77.9, 102.9])
STEPPED = np.array([0, 2.9, 5.9, 8.8, 11.7, 24.2, 49.2, 99.2, 199.2, 299.2, 399.2, 499.2])
FOWLER = np.array([0, 1, 2, 3, 300, 301, 302, 303.0])

both_methods = pytest.mark.parametrize("method", ["likelihood", "paper"])
sequences = pytest.mark.parametrize("times", [SPARSE, STEPPED, FOWLER], ids=["sparse", "stepped", "Fowler"])


def ramps(times, rate, count, seed=0):
    rng = np.random.default_rng(seed)
    electrons = rng.poisson(GAIN * rate * np.diff(times, prepend=0)[:, None], (len(times), count))
    return 1000 + electrons.cumsum(axis=0) / GAIN + rng.normal(0, NOISE, electrons.shape)


def covariance(times, per_second):
    return NOISE**2 * np.eye(len(times)) + per_second * np.minimum.outer(times, times)


def dense_solve(reads, times, per_second, steps=()):
    """Slope, error and χ² of a line with free steps, from the covariance of the reads themselves."""
    design = np.column_stack([times, np.ones(len(times)), *(np.arange(len(times)) >= step for step in steps)])
    inverse = np.linalg.inv(covariance(times, per_second))
    errors = np.linalg.inv(design.T @ inverse @ design)
    best = errors @ design.T @ inverse @ reads
    return best[0], np.sqrt(errors[0, 0]), (reads - design @ best) @ inverse @ (reads - design @ best)


@sequences
@pytest.mark.parametrize("rate", [0.0, 0.5, 50.0, 5000.0])
@pytest.mark.parametrize("steps", [(), (2,)])
def test_slope_and_error_match_a_dense_solve(times, rate, steps):
    reads = ramps(times, rate, 10)
    for step in steps:
        reads[step:] += 1e6
    found = mipscore.fit_ramps(reads, times, GAIN, NOISE, correlated_noise=3.0, threshold=8, upward_bonus=0)
    for ramp, slope, error in zip(reads.T, found.slope, found.error, strict=True):
        dense = dense_solve(ramp, times, max(slope, 0) / GAIN + 9 / np.diff(times).mean(), steps)
        assert slope == pytest.approx(dense[0], abs=0.01 * error)
        # The photon noise comes from the search's estimate of the rate, not from the final slope.
        assert error == pytest.approx(dense[1], rel=0.01)


@sequences
def test_significance_is_the_root_of_the_drop_in_chi_squared(times):
    reads = ramps(times, 0.0, 1)
    mean = np.diff(times).mean()
    noise = (np.float32([value]) for value in (NOISE**2, 0.3 * mean, 0))
    intervals = np.float32([1, *np.diff(times) / mean])
    block = RampBlock(reads, np.zeros(reads.shape, np.uint8), np.zeros(reads.shape, np.uint8), *noise, intervals)
    fit = fit_block(block, JumpSettings(enabled=False, bend=0), SlopeSettings(), explain=True)
    whole, *freed = (
        dense_solve(reads[:, 0], times, 0.3, steps)[2] for steps in [(), *np.arange(1, len(times))[:, None]]
    )
    np.testing.assert_allclose(fit.significance[1:, 0] ** 2, whole - np.array(freed), rtol=0.01, atol=1e-3)


@pytest.mark.parametrize(("gap", "resume"), [(2, 2), (6, 6), (5, 6)])
def test_the_two_line_step_has_the_variance_of_the_full_covariance(gap, resume):
    reads = ramps(STEPPED, 5.0, 1)[:, 0]
    unit = np.eye(len(STEPPED))
    at = (STEPPED[gap - 1] + STEPPED[resume]) / 2
    left, right = (np.polyfit(STEPPED[part] - at, unit[part], 1)[1] for part in (slice(gap), slice(resume, None)))
    weights = right - left
    intervals = np.diff(STEPPED, prepend=-1).astype(np.float32)
    step, sigma = uneven_jump(np.append(0, reads.cumsum()), intervals, 0, gap, resume, len(reads), NOISE**2, 2.5)
    assert step == pytest.approx(weights @ reads, abs=1e-3)
    assert step / sigma == pytest.approx(np.sqrt(weights @ covariance(STEPPED, 2.5) @ weights), rel=1e-5)


@both_methods
@sequences
@pytest.mark.parametrize("rate", [0.1, 5.0, 500.0])
def test_errors_match_the_scatter_and_false_jumps_are_rare(method, times, rate):
    found = mipscore.fit_ramps(ramps(times, rate, 4000, seed=1), times, GAIN, NOISE, method=method)
    pulls = (found.slope - rate) / found.error
    assert pulls.std() == pytest.approx(1, abs=0.04)
    assert abs(pulls.mean()) < 0.07
    assert found.jumps.any(axis=0).mean() < 0.003


@both_methods
@pytest.mark.parametrize("times", [SPARSE, STEPPED, FOWLER, np.array([0, 2.9, 203])], ids=len)
def test_a_hit_is_found_in_any_interval(method, times):
    struck = 1 + np.arange(2000) % (len(times) - 1)
    after = np.arange(len(times))[:, None] - struck
    found = mipscore.fit_ramps(ramps(times, 20.0, 2000) + 20_000 * (after >= 0), times, GAIN, NOISE, method=method)
    assert (found.jumps == (after == 0)).all(axis=0).mean() > 0.995
    assert np.std((found.slope - 20) / found.error) == pytest.approx(1, abs=0.06)


@both_methods
@pytest.mark.parametrize("read", [2, 4, 7])
def test_a_spike_between_unequal_intervals_is_no_jump(method, read):
    found = mipscore.fit_ramps(100 + 2 * STEPPED + 900 * (np.arange(12) == read), STEPPED, GAIN, NOISE, method=method)
    assert np.flatnonzero(found.rejected).tolist() == [read] and not found.jumps.any()
    assert found.slope == pytest.approx(2, rel=1e-4)


@both_methods
def test_a_bend_is_no_run_of_jumps_and_a_plateau_is_saturation(method):
    signal = ramps(STEPPED, 120.0, 200)
    assert mipscore.fit_ramps(signal * (1 - 0.05 * signal / 6e4), STEPPED, GAIN, NOISE, method=method).jumps.sum() <= 2
    found = mipscore.fit_ramps(np.minimum(signal, 30_000), STEPPED, GAIN, NOISE, method=method, saturation=65500)
    assert found.rejected[9:].all() and found.slope.mean() == pytest.approx(120, rel=2e-3)


@both_methods
def test_short_intervals_after_long_ones_are_no_plateau(method):
    times = np.array([0, 100, 200, 300, 301, 302, 303.0])
    assert not mipscore.fit_ramps(150 * times, times, GAIN, NOISE, method=method, saturation=65500).rejected.any()


@both_methods
def test_even_times_from_any_origin_give_the_result_of_their_interval(method):
    times = 0.131 * np.arange(20)
    reads = ramps(times, 500.0, 50)
    ours, plain = (mipscore.fit_ramps(reads, each, GAIN, NOISE, method=method) for each in (7000 + times, 0.131))
    np.testing.assert_allclose([ours.slope, ours.error], [plain.slope, plain.error], rtol=1e-9)
